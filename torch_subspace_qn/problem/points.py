"""Evaluated points, and the few n-vectors that they take turns in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..subspace.stateful import Snapshot, Stateful, copied
from .parameters import Flat


def max_norm(v: Tensor) -> Tensor:
    """‖v‖∞. On CPU, torch's own norm is 10 times slower than this for long vectors."""
    if v.numel() > 2048:
        low, high = torch.aminmax(v)
        return torch.maximum(high, low.neg_())
    return torch.linalg.vector_norm(v, math.inf) if v.numel() else v.new_zeros(())


def projected(gradient: Tensor, active: Tensor | None) -> Tensor:
    return gradient if active is None else torch.where(active, 0, gradient)


@dataclass(frozen=True)
class Point:
    """An evaluation. Loss and gradient are those to minimise: negated under `maximize`."""

    position: Flat
    gradient: Flat
    loss: float = math.nan
    slack: float = 0.0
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


_SCALARS = ("loss", "slack", "grad_norm", "size", "has_gradient")


class Points(Stateful):
    """The accepted point `here`, and the buffers of the next trial.

    A point is valid until its buffers are used again: the one just left until the next trial.
    """

    def __init__(self, allocate: Callable[[], Flat]) -> None:
        self._allocate = allocate
        self.here = Point(allocate(), allocate())
        self.next_position, self.next_gradient = allocate(), allocate()
        self._kept_gradient: Flat | None = None

    def keep(self, trial: Point) -> None:
        """Set the latest trial's gradient aside, in case no later trial is better."""
        self.next_gradient = self._kept_gradient or self._allocate()
        self._kept_gradient = trial.gradient

    def accept(self, trial: Point) -> None:
        if trial.gradient is self._kept_gradient:
            self._kept_gradient = self.next_gradient
        left, self.here = self.here, trial
        self.next_position, self.next_gradient = left.position, left.gradient

    def amend(self, here: Point) -> None:
        """Replace what is known of the accepted point."""
        self.here = here

    def forget(self, x: Tensor | None = None) -> None:
        """Count the accepted point as not evaluated, and perhaps move it to x."""
        self.here = replace(self.here, has_gradient=None)
        if x is not None:
            self.here.x.copy_(x)

    def snapshot(self) -> Snapshot:
        return {name: copied(getattr(self.here, name)) for name in ("x", "g", *_SCALARS)}

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        self.here = replace(self.here, **{name: copied(snapshot[name]) for name in _SCALARS})
        self.here.x.copy_(snapshot["x"])
        self.here.g.copy_(snapshot["g"])
