"""The options in `param_groups`, checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from .subspace.model import Settings
from .subspace.table import ALGORITHMS, Algorithm, default_memory, default_threshold

Group = dict[str, Any]


@dataclass(frozen=True)
class Options:
    """What all groups must agree on, since they form one problem."""

    lr: float
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    history_size: int | None
    line_search_fn: str | None
    algorithm: Algorithm
    maximize: bool
    max_step: float | None
    psi: float
    span_threshold: float | None
    c1: float | None
    c2: float

    def __post_init__(self) -> None:
        if self.c1 is not None and self.c1 >= self.c2:
            raise ValueError(f"c1 must be less than c2, got c1={self.c1} and c2={self.c2}")
        if self.psi and self.algorithm == "auto":
            raise ValueError("psi needs a numbered algorithm: algorithm='auto' chooses its own")

    @property
    def decrease(self) -> float:
        return min(1e-4, self.c2 / 2) if self.c1 is None else self.c1

    def settings(self, n: int, bounded: bool) -> Settings:
        threshold = self.span_threshold
        return Settings(
            memory=self.history_size or default_memory(self.algorithm, n, bounded),
            threshold=default_threshold(self.algorithm) if threshold is None else threshold,
            psi=self.psi,
        )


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
