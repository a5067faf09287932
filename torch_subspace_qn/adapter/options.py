"""The options in `param_groups`, checked."""

import math
from collections.abc import Callable
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from ..checkpoints.format import migrate_group
from ..iteration.options import Options
from ..subspace.algorithms import ALGORITHMS

Group = dict[str, Any]
SHARED = tuple(field.name for field in fields(Options))

# For each number: its kind, whether it may be None, and its range.
_NUMBERS: dict[str, tuple[type, bool, Callable[[float], bool], str]] = {
    "lr": (float, False, lambda v: 0 <= v < math.inf, "a finite number, 0 or more"),
    "max_iter": (int, False, lambda v: v >= 1, "an integer, 1 or more"),
    "max_eval": (int, True, lambda v: v >= 1, "an integer, 1 or more"),
    "tolerance_grad": (float, True, lambda v: v >= 0, "a number, 0 or more"),
    "tolerance_change": (float, True, lambda v: v >= 0, "a number, 0 or more"),
    "history_size": (int, True, lambda v: v >= 2, "an integer, 2 or more"),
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
}


def checked(name: str, value: Any) -> Any:
    """The option as a plain Python value, or an error that names it."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if name in _CHOICES:
        choices = _CHOICES[name]
        if not isinstance(value, str | Real | None) or value not in choices:
            raise ValueError(f"{name} must be one of {choices}, got {value!r}")
        return choices[choices.index(value)]
    kind, optional, in_range, description = _NUMBERS[name]
    if value is None and optional:
        return None
    number: Any = value
    # torch.optim.LBFGS takes max_iter=1e4, so whole floats pass as integers.
    if (
        not isinstance(value, Real)
        or isinstance(value, bool)
        or (kind is int and not (isinstance(value, Integral) or float(value).is_integer()))
        or not in_range(number)
    ):
        raise ValueError(f"{name} must be {'None or ' * optional}{description}, got {value!r}")
    return kind(value)


def read_options(groups: list[Group]) -> Options:
    values = {}
    for name in SHARED:
        values[name], *others = (checked(name, group[name]) for group in groups)
        for index, other in enumerate(others, 1):
            if other != values[name]:
                raise ValueError(
                    f"The parameter groups form one problem and must agree on {name}, but group 0 "
                    f"has {name}={values[name]!r} and group {index} has {name}={other!r}"
                )
    options = Options(**values)
    if options.algorithm != "auto" and has_bounds(groups):
        raise ValueError(f"bounds need algorithm='auto', got algorithm={options.algorithm!r}")
    return options


def has_bounds(groups: list[Group]) -> bool:
    return any(group["bounds"] is not None for group in groups)


def all_parameters(groups: list[Group]) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def saved_groups(state_dict: dict[str, Any], groups: list[Group]) -> list[Group]:
    """The groups of a state_dict, or an error if they do not match ours."""
    saved: list[Group] = [migrate_group(g) for g in state_dict.get("param_groups") or [{}]]
    needed = (*SHARED, "bounds", "initial_hessian", "params")
    if missing := {key for group in saved for key in needed if key not in group}:
        raise ValueError(f"This state_dict is damaged: it lacks {', '.join(sorted(missing))}")
    sizes = [[len(group["params"]) for group in some] for some in (saved, groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"This state_dict has parameter groups of sizes {sizes[0]}, not {sizes[1]}"
        )
    return saved
