"""The options in `param_groups`, checked."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import MISSING, fields
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from ..run.options import Options
from ..subspace.algorithms import ALGORITHMS

Group = dict[str, Any]
SHARED = tuple(field.name for field in fields(Options) if field.default is MISSING)
PER_PARAMETER = ("bounds", "initial_hessian", "shapes", "weight_decay")

# For each number: its kind, whether it may be None, and its range.
_NUMBERS: dict[str, tuple[type, bool, Callable[[float], bool], str]] = {
    "lr": (float, False, lambda v: 0 <= v < math.inf, "a finite number, 0 or more"),
    "weight_decay": (float, True, lambda v: 0 <= v < math.inf, "a finite number, 0 or more"),
    "max_iter": (int, False, lambda v: v >= 0, "a number, 0 or more"),
    "max_eval": (int, True, lambda v: v >= 0, "a number, 0 or more"),
    "max_time": (float, True, lambda v: v >= 0, "a number of seconds, 0 or more"),
    "tolerance_grad": (float, True, lambda v: v == v, "a number"),
    "tolerance_change": (float, True, lambda v: v == v, "a number"),
    "history_size": (int, True, lambda v: v >= 1, "a number, 1 or more"),
    "max_step": (float, True, lambda v: v > 0, "a positive number"),
    "psi": (float, False, math.isfinite, "a finite number"),
    "span_threshold": (float, True, lambda v: 0 <= v < 1, "a number in [0, 1)"),
    "c1": (float, True, lambda v: 0 < v < 1, "a number in (0, 1)"),
    "c2": (float, False, lambda v: 0 < v < 1, "a number in (0, 1)"),
}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "line_search_fn": ("strong_wolfe", None),
    "algorithm": ALGORITHMS,
    "preconditioner": ("auto", "kronecker", None),
    "maximize": (False, True),
    "repeat_draws": (False, True),
}
# Each step checks every option, and the test for an abstract class is slow, so those come last.
_REAL_TYPES = (int, float, Real)
_CHOICE_TYPES = (str, type(None), *_REAL_TYPES)
_ARRAY_TYPES = (np.ndarray, Tensor)


def checked(name: str, value: Any) -> Any:
    """The option as a plain Python value, or an error that names it."""
    if isinstance(value, _ARRAY_TYPES):
        if math.prod(value.shape) != 1:
            raise ValueError(f"Tensor {name} must be 1-element, got shape {tuple(value.shape)}")
        value = value.item()
    if name in _CHOICES:
        choices = _CHOICES[name]
        if not isinstance(value, _CHOICE_TYPES) or value not in choices:
            raise ValueError(f"{name} must be one of {choices}, got {value!r}")
        return choices[choices.index(value)]
    kind, optional, in_range, description = _NUMBERS[name]
    if value is None and optional:
        return None
    number: Any = value
    if not isinstance(value, _REAL_TYPES) or not in_range(number):
        allowed = f"None or {description}" if optional else description
        raise ValueError(f"{name} must be {allowed}, got {value!r}")
    if kind is int:  # torch only ever compares with these, so it takes 1e4, 12.5 and inf
        return math.ceil(min(number, sys.maxsize))
    return max(float(number), 0.0) if name.startswith("tolerance") else float(number)


def exception_types(value: Any) -> tuple[type[Exception], ...]:
    kinds = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"recover_from must list subclasses of Exception, got {value!r}")
    return kinds


def _value(name: str, group: Group) -> Any:
    value = group[name]
    # Schedulers that anneal to 0 can overshoot it.
    if name == "lr" and "initial_lr" in group and isinstance(value, Real | Tensor) and value < 0:
        return 0.0
    return checked(name, value)


def read_options(groups: list[Group]) -> Options:
    values = {}
    for name in SHARED:
        values[name], *others = (_value(name, group) for group in groups)
        for index, other in enumerate(others, 1):
            if other != values[name]:
                raise ValueError(
                    f"The parameter groups form one problem and must agree on {name}, but group 0 "
                    f"has {name}={values[name]!r} and group {index} has {name}={other!r}"
                )
    for group in groups:
        weight_decay_of(group)
    options = Options(**values)
    if has_bounds(groups) and not options.is_default_method:
        raise ValueError(f"bounds need algorithm='auto', got algorithm={options.algorithm!r}")
    return options


def warn_if_immobile(options: Options) -> None:
    if options.max_eval is not None and options.max_eval < 2 and options.max_iter:
        warnings.warn(
            f"With max_eval={options.max_eval}, SubspaceBFGS can never move: the cap is exact, and "
            "the first call of each step is at the current point. Use None, or 2 or more.",
            stacklevel=2,
        )


def weight_decay_of(group: Group) -> float:
    return checked("weight_decay", group["weight_decay"]) or 0.0


def has_bounds(groups: list[Group]) -> bool:
    return any(group["bounds"] is not None for group in groups)


def all_parameters(groups: list[Group]) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def parameter_names(groups: list[Group]) -> list[str | None]:
    """Return the name that came with each parameter, or None."""
    return [name for g in groups for name in g.get("param_names") or [None] * len(g["params"])]


def fitted_groups(saved: list[Group], groups: list[Group]) -> list[Group]:
    """Saved groups, with ours' value for any option that they lack; an error if they do not fit."""
    if not all(isinstance(group, dict) and "params" in group for group in saved):
        raise ValueError("This state_dict is damaged: a parameter group lacks params")
    sizes = [[len(group["params"]) for group in some] for some in (saved, groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"This state_dict has parameter groups of sizes {sizes[0]}, not {sizes[1]}"
        )
    names = (*SHARED, *PER_PARAMETER)
    pairs = zip(saved, groups, strict=True)
    return [{name: ours[name] for name in names} | theirs for theirs, ours in pairs]
