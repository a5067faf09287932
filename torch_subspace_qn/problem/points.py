"""Evaluated points, and the few n-vectors that they take turns in."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..subspace.stateful import Snapshot, Stateful, copied
from .parameters import Flat


def max_norm(v: Tensor) -> Tensor:
    """‖v‖∞. On CPU, torch's own norm is 10 times slower than this for long vectors."""
    if v.is_cpu and v.numel() > 2**15:
        low, high = torch.aminmax(v)
        return torch.maximum(high, low.neg_())
    if v.is_cpu and v.numel() > 256:
        return v.abs().amax()
    return torch.linalg.vector_norm(v, math.inf) if v.numel() else v.new_zeros(())


def host_max_norm(v: list[float]) -> float:
    sizes = list(map(abs, v))
    return math.nan if math.isnan(sum(sizes)) else max(sizes, default=0.0)


def host_dot(u: list[float], v: list[float]) -> float:
    return sum(map(operator.mul, u, v))


def projected(gradient: Tensor, active: Tensor | None) -> Tensor:
    return gradient if active is None else torch.where(active, 0, gradient)


@dataclass(frozen=True)
class Point:
    """An evaluation. Loss and gradient are those to minimise: negated under `maximize`."""

    position: Flat
    gradient: Flat
    loss: float = math.nan
    loss_error: float = 0.0
    """The rounding error of the loss."""
    slope: float = math.nan
    grad_norm: float = math.nan
    size: float = 0.0
    """‖x‖∞"""
    edited: bool = False
    """Whether the closure moved the parameters away from where they were put."""
    has_gradient: list[bool] | None = None
    """For each parameter. None if the point has not been evaluated."""
    active: Tensor | None = None
    """The active set, if there are bounds."""
    term_losses: Tensor | None = None
    """The mean of each sampled term, without its weight. It is not saved."""
    residuals: Any = None
    """This rank's residuals with their Jacobian, if the evaluation needed them."""

    @property
    def x(self) -> Tensor:
        return self.position.vector

    @property
    def g(self) -> Tensor:
        return self.gradient.vector

    @property
    def projected_gradient(self) -> Tensor:
        return projected(self.g, self.active)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.slope)


_SCALARS = ("loss", "loss_error", "grad_norm", "size", "has_gradient")


class Points(Stateful):
    """The accepted point `current`, and the buffers of the next trial.

    A point is valid until its buffers are used again: the one just left until the next trial.
    """

    def __init__(self, allocate: Callable[[], Flat]) -> None:
        self._allocate = allocate
        self.current = Point(allocate(), allocate())
        self.next_position = allocate()
        self.next_gradient = allocate()
        self._kept_gradient: Flat | None = None
        self.lowest: Point | None = None
        """A copy of an accepted point, while noise has let the current one rise above it."""

    def keep(self, trial: Point) -> None:
        """Set the latest trial's gradient aside, in case no later trial is better."""
        self.next_gradient = self._kept_gradient or self._allocate()
        self._kept_gradient = trial.gradient

    def accept(self, trial: Point) -> None:
        if trial.gradient is self._kept_gradient:
            self._kept_gradient = self.next_gradient
        left = self.current
        self.current = trial
        self.next_position = left.position
        self.next_gradient = left.gradient

    def amend(self, current: Point) -> None:
        """Replace what is known of the accepted point."""
        self.current = current

    def forget(self, x: Tensor | None = None) -> None:
        """Count the accepted point as not evaluated, and perhaps move it to x."""
        self.current = replace(self.current, has_gradient=None)
        self.lowest = None
        if x is not None:
            self.current.x.copy_(x)

    def copy_of_current(self) -> Point:
        """Return the accepted point in buffers of its own."""
        copy = self._point_from(_values(self.current))
        return replace(copy, term_losses=self.current.term_losses)

    def _point_from(self, values: Snapshot) -> Point:
        point = Point(
            self._allocate(), self._allocate(), **{k: copied(values[k]) for k in _SCALARS}
        )
        point.x.copy_(values["x"])
        point.g.copy_(values["g"])
        return point

    def snapshot(self) -> Snapshot:
        lowest = _values(self.lowest) if self.lowest else None
        return copied({"current": _values(self.current), "lowest": lowest})

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        self.current = self._point_from(snapshot["current"])
        self.lowest = snapshot["lowest"] and self._point_from(snapshot["lowest"])


def _values(point: Point) -> Snapshot:
    return {name: getattr(point, name) for name in ("x", "g", *_SCALARS)}
