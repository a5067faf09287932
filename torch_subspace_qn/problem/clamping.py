"""Closures that edit the parameters, as in clamping an image, and the bounds that this implies."""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum

import torch
from torch import Tensor

from ..ranks.interface import Ranks
from ..subspace.stateful import Stateful
from .box import Box
from .parameters import Flat, Parameters
from .points import Point, max_norm, projected

_NO_EDIT = torch.zeros((), device="cpu")


class EditTime(Enum):
    """When a closure edits the parameters, which says whether its loss is of the edited ones."""

    UNKNOWN = "unknown"
    BEFORE_LOSS = "before the loss"
    AFTER_LOSS = "after the loss"


def edit_size(parameters: Parameters, written: Flat, scratch: Flat, short: bool) -> Tensor:
    """How far the parameters are from `written`. Version counters would miss edits of `.data`."""
    parameters.read(scratch, written)
    if short and scratch.vector.tolist() == written.vector.tolist():
        return _NO_EDIT
    return max_norm(scratch.vector.sub_(written.vector))


def read_edits(parameters: Parameters, written: Flat) -> None:
    parameters.read(written, Flat(written.vector.clone(), parameters.shapes))


class Clamping(Stateful):
    """A move that the closure undoes entirely is taken for a bound."""

    state_fields = ("_lower", "_upper", "_edit_time")

    def __init__(self) -> None:
        self._lower: Tensor | None = None
        self._upper: Tensor | None = None
        self._edit_time = EditTime.UNKNOWN

    @property
    def inferred(self) -> Box | None:
        """The user's bounds, tightened where the closure was seen to clamp; None if nowhere."""
        return None if self._lower is None else Box(self._lower, self._upper)

    def confine(self, bounds: Box | None) -> None:
        if bounds and self.inferred:
            self._lower, self._upper = self.inferred.within(bounds)

    def forget(self) -> None:
        self._lower = None
        self._upper = None

    def settle(self, point: Point, evaluate_again: Callable[[], Point]) -> Point:
        """An edited point's true loss and gradient, which may have come before the edit."""
        if self._edit_time is EditTime.BEFORE_LOSS or not math.isfinite(point.loss):
            return point
        again = evaluate_again()
        if self._edit_time is EditTime.UNKNOWN:
            stale = abs(again.loss - point.loss) > again.loss_error
            self._edit_time = EditTime.AFTER_LOSS if stale else EditTime.BEFORE_LOSS
        return replace(again, edited=True)

    def infer(
        self,
        box: Box | None,
        current: Point,
        trial: Point,
        step: float,
        direction: Tensor,
        ranks: Ranks,
    ) -> tuple[Point, Point] | None:
        """Look for new bounds. If there are any, return both points with their new active sets."""
        x = current.x
        stuck = (trial.x == x) & (torch.add(x, direction, alpha=step) != x)
        if not ranks.anywhere(stuck):
            return None
        lower, upper = box or (None, None)
        self._lower = torch.where(stuck & (direction < 0), x, -math.inf if lower is None else lower)
        self._upper = torch.where(stuck & (direction > 0), x, math.inf if upper is None else upper)

        def within(point: Point) -> Point:
            active = Box(self._lower, self._upper).active(point.x, point.g)
            (grad_norm,) = ranks.measure([], [max_norm(projected(point.g, active))])
            return replace(point, active=active, grad_norm=grad_norm)

        return within(current), within(trial)
