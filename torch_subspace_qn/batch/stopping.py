"""run/stopping.py's tests, for each problem.

A round asks only whether a problem's descent is over. Why is worked out afterwards, once for all.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import criteria
from ..problem.evaluator import rounding_share
from ..run.termination import Cause, stall_causes
from .problems import BatchPoints, Limits, Problems
from .rows import max_norm


class RunRecord(NamedTuple):
    """What the tests remember of a problem. It is kept stacked, with a column for each."""

    start_loss: Tensor
    start_gradient: Tensor
    divergence_bound: Tensor
    """No variable is taken beyond this."""
    smallest_scale: Tensor
    lowest_loss: Tensor
    lowest_gradient: Tensor
    evaluations: Tensor
    iterations: Tensor
    stall_count: Tensor
    travelled: Tensor
    radius: Tensor
    """How far a first trial may move any scaled variable, or 0 before a descent's first step."""
    last_move: Tensor
    """‖s‖∞ of the latest round, or NaN if it made no move."""
    last_drop: Tensor
    """How far the latest round changed the loss, or NaN if it made no move."""
    failure: Tensor
    """0 unless that round's search has failed, and NaN if at the edge of the domain."""
    has_vanished: Tensor
    """1 if that round's step was taken back, since the model had vanished at a bound."""


class PointSummary(NamedTuple):
    """An accepted point, as the tests see it."""

    loss: Tensor
    loss_error: Tensor
    active: Tensor | None
    projected: Tensor
    grad_norm: Tensor
    magnitudes: Tensor
    """|x|, but 0 for variables that the loss ignores, so that padding changes nothing."""
    size: Tensor


def summarize(points: BatchPoints, problems: Problems) -> PointSummary:
    x, loss, g = points
    active = None if problems.sides is None else problems.blocked(x, g >= 0)
    projected = g if active is None else g.masked_fill(active, 0)
    loss_error = loss.abs() * rounding_share(torch.finfo(x.dtype).eps)
    sizes = x.abs() * g.sign().abs_()
    return PointSummary(
        loss, loss_error, active, projected, max_norm(projected), sizes, sizes.amax(1)
    )


def begin(now: PointSummary, limits: torch.finfo) -> RunRecord:
    divergence_bound = (criteria.DIVERGENCE_FACTOR * now.size.clamp(min=1)).clamp(
        max=limits.max / 2
    )
    smallest = torch.where(now.magnitudes > 0, now.magnitudes, 1).amin(1).clamp(max=1)
    zero = torch.zeros_like(now.loss)
    loss = now.loss
    norm = now.grad_norm
    return afresh(
        RunRecord(loss, norm, divergence_bound, smallest, loss, norm, zero + 1, *[zero] * 8)
    )


def afresh(record: RunRecord) -> RunRecord:
    """For another descent."""
    zero = torch.zeros_like(record.stall_count)
    nan = torch.full_like(record.stall_count, math.nan)
    return record._replace(
        stall_count=zero, radius=zero, last_move=nan, last_drop=nan, failure=zero, has_vanished=zero
    )


def after_round(
    record: RunRecord, moved: Tensor, now: PointSummary, move: Tensor, drop: Tensor
) -> RunRecord:
    """`move` and `drop` are 0 unless the problem has `moved`."""
    lower = now.loss < record.lowest_loss - now.loss_error
    flatter = now.grad_norm < 0.9 * record.lowest_gradient
    last_move, last_drop = torch.stack([move, drop.abs()]).masked_fill_(~moved, math.nan)
    return record._replace(
        lowest_loss=torch.where(lower, now.loss, record.lowest_loss),
        lowest_gradient=torch.where(flatter, now.grad_norm, record.lowest_gradient),
        evaluations=record.evaluations + 1,
        iterations=record.iterations + moved,
        stall_count=(record.stall_count + (last_drop <= now.loss_error)).masked_fill_(
            lower | flatter, 0
        ),
        travelled=record.travelled + move,
        last_move=last_move,
        last_drop=last_drop,
    )


class StopReasons(NamedTuple):
    """The reasons for which a descent is over."""

    within_tolerance: Tensor
    settled: Tensor
    stuck: Tensor
    vanished: Tensor
    runaway: Tensor
    out_of_iterations: Tensor
    out_of_evaluations: Tensor

    def any(self) -> Tensor:
        return torch.stack(self).any(0)


def stop_reasons(
    record: RunRecord, now: PointSummary, limits: Limits, finfo: torch.finfo
) -> StopReasons:
    move = record.last_move
    tolerance = limits.tolerance_grad
    change = limits.tolerance_change
    small_gradient = now.grad_norm <= tolerance.nan_to_num(0.0).clamp(min=0)
    small_change = torch.minimum(move, record.last_drop) < change
    extent = torch.maximum(now.size, record.travelled)
    fall = now.grad_norm / record.start_gradient
    settled = criteria.has_converged(move, extent, fall, finfo.eps) & tolerance.isnan()
    patience = criteria.patience(record.iterations - record.stall_count)
    patience = torch.where(torch.fmax(tolerance, change).isnan(), patience, 3 * patience)
    return StopReasons(
        small_gradient | small_change,
        settled,
        (record.stall_count >= patience)
        | criteria.is_step_negligible(record, now.size, finfo)
        | (record.failure != 0),
        record.has_vanished > 0,
        now.size >= record.divergence_bound / 2,
        record.iterations >= limits.max_iter,
        record.evaluations >= limits.max_eval,
    )


def stationary(record: RunRecord, now: PointSummary, eps: float) -> Tensor:
    floor = record.smallest_scale[:, None]
    sums = criteria.sensitivities(now.projected, now.magnitudes, floor, eps)
    return criteria.is_stationary(*sums, now.loss, eps)


def end_codes(
    record: RunRecord, now: PointSummary, seen: StopReasons, finfo: torch.finfo
) -> Tensor:
    """How each problem ends, unless it is given another descent."""
    mean_slope = ((record.start_loss - now.loss) / record.travelled).nan_to_num(0.0)
    start_size = record.divergence_bound / criteria.DIVERGENCE_FACTOR
    stuck = seen.stuck
    _, by_rounding = criteria.sensitivities(now.projected, now.magnitudes, 0, finfo.eps)
    at_edge = record.failure.isnan()
    stalls = stall_causes(record, now, start_size, mean_slope, by_rounding, at_edge, finfo)
    codes = torch.full_like(stuck, Cause.INTERRUPTED.code, dtype=torch.long)
    stuck = stuck & ~seen.vanished
    for end, holds in (  # the later overrule the earlier
        (Cause.MAX_EVAL, seen.out_of_evaluations),
        (Cause.MAX_ITER, seen.out_of_iterations),
        (Cause.PRECISION, stuck),
        *((cause, stuck & holds) for cause, holds in reversed(stalls)),
        (Cause.CONVERGED, seen.within_tolerance | seen.settled),
        (Cause.UNBOUNDED, seen.runaway & (record.iterations > 0)),
    ):
        codes.masked_fill_(holds, end.code)
    return codes
