"""Variables of very different scales, which can stall a run far from its minimum."""

import math

import torch
from torch import Tensor

from ..problem.objective import Objective
from ..problem.points import Point, max_norm
from ..ranks.interface import Ranks
from ..subspace.algorithms import LONGEST_HISTORY
from ..subspace.stateful import Stateful
from .criteria import MIXED_RATIO, is_stationary, natural_sizes, sensitivities
from .dormant import Dormant

# With more variables, each probe moves several.
_MOST_PROBES = 16


def smallest_scale(point: Point, ranks: Ranks) -> float:
    """The least |xᵢ| that is not 0, and at most 1. It stands in for the scale of those that are."""
    (inverse,) = ranks.measure([], [max_norm(point.x.reciprocal().nan_to_num_(posinf=0, neginf=0))])
    return 1 / max(inverse, 1.0)


def looks_stationary(point: Point, floor: float, eps: float, ranks: Ranks) -> bool:
    sums = sensitivities(point.projected_gradient, point.x.abs(), floor, eps)
    by_size, by_rounding = ranks.measure(sums, [])
    return is_stationary(by_size, by_rounding, point.loss, eps)


def has_mixed_scales(point: Point, ranks: Ranks) -> bool:
    """Whether steps that suit the largest variables of a small problem would scatter the rest."""
    # A problem whose whole Hessian fits in the history can undo a bad guess of the scales.
    if point.size < MIXED_RATIO or ranks.partition.n > LONGEST_HISTORY:
        return False
    return ranks.anywhere(point.x.abs().clamp_(min=1) <= point.size / MIXED_RATIO)


class DiagonalProbe(Stateful):
    """Measures the Hessian's diagonal D by differences, one evaluation at a time."""

    state_fields = ("_roots", "_done")

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._roots: Tensor | None = None
        self._done = 0

    def advance(self, objective: Objective, dormant: Dormant, longest: float) -> bool:
        """Move the next group of variables. True once all have been."""
        here, eps, ranks = objective.here, objective.limits.eps, objective.ranks
        groups, share = min(ranks.partition.n, _MOST_PROBES), eps ** (1 / 3)
        sizes = natural_sizes(here.x.abs(), here.g, here.loss, eps)
        largest = longest / share / math.sqrt(math.ceil(ranks.partition.n / groups))
        sizes.clamp_(max=min(largest, torch.finfo(sizes.dtype).max))
        chosen = ranks.held_positions() % groups == self._done
        direction = dormant.held(torch.where(here.g > 0, -sizes, sizes) * chosen, here.g)
        if objective.box:
            direction = torch.where(objective.box.active(here.x, -direction), -direction, direction)
        there = objective.probe(share, direction)
        # A change below rounding level counts as one at that level.
        change = torch.maximum((there.g - here.g).abs(), eps * here.g.abs())
        roots = (change.sqrt_() / (share * sizes).sqrt_()).nan_to_num_(0.0, 0.0)
        self._roots = torch.where(chosen, roots, 0 if self._roots is None else self._roots)
        self._done += 1
        return self._done == groups

    def scaling(self, ranks: Ranks) -> Tensor:
        """D^(−1/2). Variables of which nothing was learned count as the stiffest."""
        assert self._roots is not None
        (stiffest,) = ranks.measure([], [max_norm(self._roots)])
        return torch.where(self._roots > 0, self._roots, stiffest or 1.0).reciprocal_()
