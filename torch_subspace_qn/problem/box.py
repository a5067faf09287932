"""Lower and upper bounds on a flat vector."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A step goes this share of the way to a bound, until the rest is worth only the second share of the
# loss. At 0.75 or at 0.1, peaks and decays from too high a start are lost far more often.
_TO_BOUND, _LANDING = 0.5, 1e-2
# That is for fits, with up to so many bounded variables. Large quadratic programs would take up to
# eight times the evaluations.
MOST_APPROACHING = 300


class Box(NamedTuple):
    """A side that bounds nothing is None, which saves its passes. At least one is a tensor."""

    lower: Tensor | None
    upper: Tensor | None

    def clamp(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.clamp(x, self.lower, self.upper, out=out)

    def touching(self, x: Tensor) -> Tensor:
        return reduce(torch.logical_or, (x == side for side in self if side is not None))

    def _pushed(self, x: Tensor, push: Tensor, down: bool) -> Tensor:
        """Where x is on a bound, and a move by `push` (its negative if `down`) stays there."""
        tests = (torch.ge, torch.le) if down else (torch.le, torch.ge)
        masks = (
            (x == side).logical_and_(test(push, 0))
            for side, test in zip(self, tests, strict=True)
            if side is not None
        )
        return reduce(torch.logical_or, masks)

    def active(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The active set: variables on a bound that the negative gradient points past."""
        return self._pushed(x, gradient, down=True)

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        """The direction, less the entries that would leave the box at once."""
        return torch.where(self._pushed(x, direction, down=False), 0, direction)

    def count_bounded(self) -> Tensor:
        """Return the number of variables that have a finite bound, along the last axis."""
        return reduce(torch.logical_or, (s.isfinite() for s in self if s is not None)).sum(-1)

    def reachable(self, x: Tensor, gradient: Tensor, loss: Any, start_loss: Any) -> "Box":
        """Return the part of the box that one step from x may reach.

        A model may vanish at a bound, as a peak does at its least width, and then no gradient leads
        back. So a variable goes only part of the way, until the rest would hardly change the loss.
        """
        enough = _LANDING * (abs(loss) + abs(start_loss - loss))

        def nearer(side: Tensor) -> Tensor:
            way = side - x
            partway = torch.add(x, way, alpha=_TO_BOUND)
            return partway.where(((way * gradient).abs_() > enough) & (partway != x), side)

        return Box(*(side if side is None else nearer(side) for side in self))

    def within(self, outer: "Box") -> "Box":
        return Box(*(side if side is None else outer.clamp(side) for side in self))
