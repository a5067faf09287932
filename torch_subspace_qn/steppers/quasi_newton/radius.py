"""How far a first trial may go. A rejected one is not free: it can raise, or spoil buffers."""

import math

from ...problem.points import Point
from ...subspace.stateful import Stateful

# On a CNN with BatchNorm and small batches, 2 to 10 do alike, and no limit ruins the running
# statistics. At 2, a far start with badly scaled variables takes half as many evaluations again.
_GROWTH = 4.0
# Steps are remembered for about ten iterations. No other value has been tried.
_DECAY = 0.9


class TrustRadius(Stateful):
    """A search passes it only by way of trials that lower the loss, tenfold each time."""

    state_fields = ("_safe",)

    def __init__(self) -> None:
        self._safe = 0.0
        """The length of the longest recent step, or 0 before the first."""

    def record(self, length: float) -> None:
        self._safe = max(length, _DECAY * self._safe)

    def around(self, point: Point) -> float:
        """It is never less than the largest variable, so that short steps cannot trap a run."""
        return max(_GROWTH * self._safe, point.size) if self._safe else math.inf
