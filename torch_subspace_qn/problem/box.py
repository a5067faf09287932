"""Lower and upper bounds on a flat vector."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A careful step goes this share of the way to a bound. At 0.75, peaks and decays from too high a
# start are lost far more often.
_TO_BOUND = 0.5
# It lands once the rest of the way is worth only this share of the loss. At 0.1, they are lost too.
_LANDING = 1e-2
# Steps are careful with up to this many bounded variables, as in fits. Large quadratic programs
# would take up to eight times the evaluations.
MOST_APPROACHING = 300
# A model may have vanished if a variable that heads for a bound keeps less than this share of its
# slope. At 1e-2, that happens by chance to one of a hundred variables.
_VANISHED_SHARE = 1e-3
# A step's gain counts as a quadratic's if the slopes at its ends give it to within this share.
# At 1e-2, one peak in 200 that has vanished passes for a quadratic by chance.
_QUADRATIC_WITHIN = 1e-4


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

    def has_vanished(self, old: Any, new: Any) -> Tensor:
        """Return whether a step towards a bound has left a variable that is hardly felt.

        A model may vanish there, as a peak does at its least width, and no gradient then leads
        back. At the minimum of a quadratic the slopes vanish too, but they explain the gain.
        Both points have `x`, `g` and `loss`. The variables are along the last axis.
        """
        step = new.x - old.x
        further = torch.add(old.x, step, alpha=1 / _TO_BOUND)
        is_near = self.clamp(further) != further
        is_unfelt = new.g.abs() < _VANISHED_SHARE * old.g.abs()
        drop = old.loss - new.loss
        by_slopes = -((old.g + new.g) * step).sum(-1) / 2
        is_quadratic = (by_slopes - drop).abs() <= _QUADRATIC_WITHIN * drop
        return (is_near & is_unfelt).any(-1) & ~is_quadratic

    def reachable(self, x: Tensor, gradient: Tensor, loss: Any, start_loss: Any) -> "Box":
        """Return the part of the box that one careful step from x may reach.

        A variable goes part of the way to a bound, until the rest would hardly change the loss.
        """
        enough = _LANDING * (abs(loss) + abs(start_loss - loss))

        def nearer(side: Tensor) -> Tensor:
            way = side - x
            partway = torch.add(x, way, alpha=_TO_BOUND)
            return partway.where(((way * gradient).abs_() > enough) & (partway != x), side)

        return Box(*(side if side is None else nearer(side) for side in self))

    def where(self, mask: Tensor, other: "Box") -> "Box":
        """Return this box where a mask is true, and elsewhere another with the same sides."""
        pairs = zip(self, other, strict=True)
        return Box(*(a if a is None or b is None else a.where(mask, b) for a, b in pairs))

    def within(self, outer: "Box") -> "Box":
        return Box(*(side if side is None else outer.clamp(side) for side in self))
