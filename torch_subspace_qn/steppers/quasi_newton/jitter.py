"""Tells a new objective from the old one summed in another order, as on a GPU."""

import math

from ...problem.objective import Objective
from ...problem.points import Point

# A gap counts as jitter up to this multiple of the one that was measured.
_MARGIN = 10


class Jitter:
    """It belongs to the hardware, so it is not saved."""

    def __init__(self) -> None:
        self._level = 0.0
        """How far two gradients at one point have been seen to differ."""
        self._changes = 0
        """Runs in a row that began on a real change, though the loss was the same."""

    def forget(self) -> None:
        self._level = 0.0

    def explains(self, new: Point, objective: Objective, loss_rounding: float) -> bool:
        """Whether `new` is the accepted point's evaluation over again. May take one more."""
        old = objective.current
        if abs(new.loss - old.loss) > loss_rounding:
            return False
        gap = objective.gradient_gap(new, old)
        # Half the digits cover another processor, or other ranks. Near a minimum the gradient's
        # terms cancel, and only a second evaluation can tell how many digits are left.
        same = gap <= max(math.sqrt(objective.limits.eps) * old.grad_norm, _MARGIN * self._level)
        if not same:
            self._changes += 1
            # Ever more rarely, so that an objective which keeps changing does not keep paying.
            if self._changes.bit_count() == 1 and not objective.calls.exhausted:
                again = objective.gradient_gap(objective.evaluate_again(new), new)
                self._level = again if math.isfinite(again) else 0.0
                same = gap <= _MARGIN * self._level
        self._changes *= not same
        return same
