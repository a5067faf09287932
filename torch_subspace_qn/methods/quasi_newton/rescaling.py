"""Variables of very different scales, which can stall a run far from its minimum."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics import scales
from ...numerics.single import base_point, respond
from ...problem.evaluator import Evaluator
from ...problem.points import max_norm
from ...problem.sample import Sample
from ...subspace.stateful import Stateful
from .zero_gradients import ZeroGradientMask


class HessianEstimate(NamedTuple):
    """What probes have shown of the Hessian."""

    scaling: Tensor
    """D^(−1/2) for the Hessian's diagonal D."""
    direction: Tensor | None
    """Newton's, or None if that would gain nothing."""
    inverse: Tensor | None = None
    """Of the whole Hessian, for the variables x/`scaling`."""
    longest: float = math.inf
    """The multiple of the direction that moves some variable by its own size."""


def first_scaling(estimate: HessianEstimate, evaluator: Evaluator) -> Tensor:
    """Return the multiple of the scaling at which a step of unit length is Newton's over n."""
    ranks = evaluator.ranks
    slopes = evaluator.current.projected_gradient * estimate.scaling
    length = math.sqrt(ranks.measure([torch.dot(slopes, slopes)], [])[0])
    return estimate.scaling * (length / ranks.partition.n if 0 < length < math.inf else 1)


class ProbeLimits(NamedTuple):
    """What probes may move, how far, and the size that stands in for one near 0."""

    zero_gradients: ZeroGradientMask
    longest: float
    smallest_scale: float


class HessianProbe(Stateful):
    """Makes the measurements of scales.py on a small problem, one evaluation at a time.

    It saves just the responses, and goes through them again after a checkpoint or an interrupt.
    """

    state_fields = ("_responses",)

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._responses: list[list[Tensor]] = []
        self._paused: (
            tuple[scales.Measurement[HessianEstimate], scales.Probe | HessianEstimate] | None
        ) = None

    def advance(
        self, evaluator: Evaluator, sample: Sample, limits: ProbeLimits, whole: bool
    ) -> HessianEstimate | None:
        """Probe the diagonal or the `whole` Hessian once more. Return None until the last."""
        paused = self._paused
        self._paused = None
        if paused is None:
            measurement = _measure(evaluator, limits, whole)
            wanted = _resume(measurement, None)
            for response in self._responses:
                if isinstance(wanted, scales.Probe):
                    wanted = _resume(measurement, scales.Response(*response))
        else:
            measurement, wanted = paused
        if isinstance(wanted, scales.Probe):
            self._responses.append(list(respond(evaluator, sample, wanted)[0]))
            wanted = _resume(measurement, scales.Response(*self._responses[-1]))
        self._paused = measurement, wanted
        return wanted if isinstance(wanted, HessianEstimate) else None


def _resume(
    measurement: scales.Measurement[HessianEstimate], response: Any
) -> scales.Probe | HessianEstimate:
    try:
        return measurement.send(response)
    except StopIteration as end:
        estimate: HessianEstimate = end.value
        return estimate


def _measure(
    evaluator: Evaluator, limits: ProbeLimits, whole: bool
) -> scales.Measurement[HessianEstimate]:
    current = evaluator.current
    held = evaluator.ranks.held_positions()
    base = base_point(
        evaluator, limits.zero_gradients.held(torch.ones_like(current.g), current.g), *limits[1:]
    )
    diagonal = yield from scales.measure_diagonal(base)
    scaling = diagonal.scaling
    direction = None
    inverse = None
    longest = math.inf
    if whole:
        directions = yield from scales.measure_inverse(base, diagonal)
        inverse = scales.scaled_inverse(directions, scaling)[0]
        step = scales.newton_step(base, directions)
        if scales.promises_gain(base, diagonal, step):
            direction = step[0, held].to(current.x.dtype)
            sizes = diagonal.sizes.maximum(base.x.abs()).clamp(min=1)
            longest = float((sizes / step.abs()).min())
    return HessianEstimate(scaling[0, held].to(current.x.dtype), direction, inverse, longest)


class DiagonalProbe(Stateful):
    """Measures just the Hessian's diagonal, for any n, in the memory of one vector."""

    state_fields = ("_roots", "_done")

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._roots: Tensor | None = None
        self._done = 0

    def advance(
        self, evaluator: Evaluator, sample: Sample, limits: ProbeLimits, whole: bool
    ) -> HessianEstimate | None:
        """Make the next probe, and return None until the last."""
        current = evaluator.current
        ranks = evaluator.ranks
        if self._done < scales.GROUPS:
            self._probe(evaluator, sample, limits)
        if self._done < scales.GROUPS or self._roots is None:
            return None
        # Variables of which nothing was learned count as the stiffest.
        (stiffest,) = ranks.measure([], [max_norm(self._roots)])
        scaling = torch.where(self._roots > 0, self._roots, stiffest or 1.0).reciprocal_()
        return HessianEstimate(scaling, (current.projected_gradient * scaling).mul_(scaling).neg_())

    def _probe(self, evaluator: Evaluator, sample: Sample, limits: ProbeLimits) -> None:
        current = evaluator.current
        eps = evaluator.limits.eps
        ranks = evaluator.ranks
        share = eps ** (1 / 3)
        together = math.ceil(ranks.partition.n / scales.GROUPS)
        # A variable near 0 may be far below its scale, which its slope hints at.
        hinted = (abs(current.loss) / current.g.abs()).nan_to_num_(1.0).clamp_(eps, 1.0)
        largest = min(limits.longest / share / math.sqrt(together), torch.finfo(hinted.dtype).max)
        sizes = torch.maximum(current.x.abs(), hinted).clamp_(max=largest)
        chosen = ranks.held_positions() % scales.GROUPS == self._done
        direction = limits.zero_gradients.held(
            scales.towards_zero(current.x, current.g, sizes) * chosen, current.g
        )
        if evaluator.box:
            direction = torch.where(
                evaluator.box.active(current.x, -direction), -direction, direction
            )
        there = evaluator.probe(share, direction, sample)
        # A change below rounding level counts as one at that level.
        change = torch.maximum((there.g - current.g).abs(), eps * current.g.abs())
        roots = (change.sqrt_() / (share * sizes).sqrt_()).nan_to_num_(0.0, 0.0)
        self._roots = torch.where(chosen, roots, 0 if self._roots is None else self._roots)
        self._done += 1
