"""criteria.py and scales.py for one problem, whose variables may lie on several ranks."""

import math
from types import SimpleNamespace

from torch import Tensor

from ..problem.box import Box
from ..problem.evaluator import Evaluator
from ..problem.points import Point, max_norm
from ..problem.sample import Sample
from ..ranks.interface import Ranks
from ..subspace.algorithms import LONGEST_HISTORY
from . import criteria, scales


def smallest_scale(point: Point, ranks: Ranks) -> float:
    """Return the least |xᵢ| that is not 0, or 1 if that is less. It stands in for those at 0."""
    (inverse,) = ranks.measure([], [max_norm(point.x.reciprocal().nan_to_num_(posinf=0, neginf=0))])
    return 1 / max(inverse, 1.0)


def sensitivities(point: Point, floor: float, eps: float, ranks: Ranks) -> tuple[float, float]:
    """Return the sums of `criteria.sensitivities` over all ranks."""
    sums = criteria.sensitivities(point.projected_gradient, point.x.abs(), floor, eps)
    by_size, by_rounding = ranks.measure(sums, [])
    return by_size, by_rounding


def _row(held: Tensor, ranks: Ranks) -> Tensor:
    """Return the whole vector, as the one problem of a batch."""
    return ranks.whole(held.to(ranks.space(held.dtype).small_dtype))[None]


def _box_in_a_row(box: Box | None, ranks: Ranks) -> Box | None:
    return box and Box(*(side if side is None else _row(side, ranks) for side in box))


def has_mixed_scales(point: Point, ranks: Ranks) -> bool:
    """Apply `scales.are_mixed` to one problem."""
    if ranks.partition.n > LONGEST_HISTORY:
        return False
    x = _row(point.x, ranks)
    g = _row(point.g, ranks)
    return bool(scales.are_mixed(x, g.new_full((1,), point.loss), g))


def has_vanished_at_bound(old: Point, new: Point, box: Box, ranks: Ranks) -> bool:
    """Apply `Box.has_vanished` to one problem."""
    if ranks.size == 1:
        return bool(box.has_vanished(old, new))
    whole = _box_in_a_row(box, ranks)
    assert whole is not None
    ends = (
        SimpleNamespace(x=_row(p.x, ranks), g=_row(p.g, ranks), loss=p.loss) for p in (old, new)
    )
    return bool(whole.has_vanished(*ends))


def base_point(
    evaluator: Evaluator, movable: Tensor, longest: float, floor: float
) -> scales.BasePoint:
    """Describe the current point. `movable` is 0 on the held variables that no probe may move."""
    current = evaluator.current
    ranks = evaluator.ranks
    box = evaluator.box
    x = _row(current.x, ranks)
    g = _row(current.g, ranks)
    box = _box_in_a_row(box, ranks)
    loss, most, least = (g.new_full((1,), number) for number in (current.loss, longest, floor))
    return scales.BasePoint(
        x, loss, g, box, _row(movable, ranks) > 0, most, least, evaluator.limits.eps
    )


def respond(
    evaluator: Evaluator, sample: Sample, probe: scales.Probe
) -> tuple[scales.Response, bool]:
    """Evaluate a probe, and also return whether the closure has moved the parameters."""
    current = evaluator.current
    ranks = evaluator.ranks
    box = evaluator.box
    step = probe.steps[0, ranks.held_positions()].to(current.x.dtype)
    there = evaluator.probe(1.0, step.masked_fill(step == 0, -0.0), sample)  # which changes no bit
    steps, changes = (
        _row(b, ranks) - _row(a, ranks) for a, b in ((current.x, there.x), (current.g, there.g))
    )
    changes = changes if there.finite else changes * math.nan
    response = scales.Response(steps, steps.new_full((1,), there.loss - current.loss), changes)
    return response, there.edited or evaluator.box is not box
