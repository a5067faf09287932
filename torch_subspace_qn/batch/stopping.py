"""iteration/stopping.py's tests, for each problem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration import criteria
from ..problem.objective import rounding_share
from ..result import Status
from .problems import Limits, Points
from .rows import choose, max_norm

RUNNING = -1
CODES = {status: code for code, status in enumerate(Status)}


class Record(NamedTuple):
    """What the tests remember of a problem's accepted points."""

    start_loss: Tensor
    start_gradient: Tensor
    horizon: Tensor
    """No variable is taken beyond this."""
    smallest_scale: Tensor
    lowest_loss: Tensor
    lowest_gradient: Tensor
    iterations: Tensor
    idle: Tensor
    last_move: Tensor
    last_drop: Tensor
    travelled: Tensor


class Standing(NamedTuple):
    """An accepted point, as the tests see it."""

    loss: Tensor
    slack: Tensor
    active: Tensor | None
    projected: Tensor
    grad_norm: Tensor
    magnitudes: Tensor
    """|x|, but 0 for variables that the loss ignores, so that padding changes nothing."""
    size: Tensor


def standing(points: Points, active: Tensor | None) -> Standing:
    projected = points.g if active is None else torch.where(active, 0, points.g)
    slack = points.loss.abs() * rounding_share(torch.finfo(points.x.dtype).eps)
    sizes = torch.where(points.g == 0, 0, points.x.abs()).to(projected.dtype)
    return Standing(
        points.loss, slack, active, projected, max_norm(projected), sizes, sizes.amax(1)
    )


def begin(now: Standing, limits: torch.finfo) -> Record:
    horizon = (criteria.RUNAWAY * now.size.clamp(min=1)).clamp(max=limits.max / 2)
    smallest = torch.where(now.magnitudes > 0, now.magnitudes, 1).amin(1).clamp(max=1)
    zero, firsts = torch.zeros_like(now.loss), (now.loss, now.grad_norm)
    endless = zero + math.inf
    return Record(*firsts, horizon, smallest, *firsts, zero, zero, endless, endless, zero)


def record_move(record: Record, moved: Tensor, now: Standing, move: Tensor, drop: Tensor) -> Record:
    lower = now.loss < record.lowest_loss - now.slack
    flatter = now.grad_norm < 0.9 * record.lowest_gradient
    after = record._replace(
        lowest_loss=torch.where(lower, now.loss, record.lowest_loss),
        lowest_gradient=torch.where(flatter, now.grad_norm, record.lowest_gradient),
        iterations=record.iterations + 1,
        idle=torch.where(lower | flatter, 0, record.idle + (drop.abs() <= now.slack)),
        last_move=move,
        last_drop=drop.abs(),
        travelled=record.travelled + move,
    )
    return choose(moved, after, record)


def stationary(record: Record, now: Standing, eps: float) -> Tensor:
    sums = criteria.sensitivities(
        now.projected, now.magnitudes, record.smallest_scale[:, None], eps
    )
    return criteria.is_stationary(*sums, now.loss, eps)


def converged(record: Record, now: Standing, flat: Tensor, limits: Limits, eps: float) -> Tensor:
    """`flat` is `stationary`'s verdict."""
    extent, fall = torch.maximum(now.size, record.travelled), now.grad_norm / record.start_gradient
    settled = criteria.has_settled(record.last_move, extent, fall, eps) & flat
    tolerance, change = limits.tolerance_grad, limits.tolerance_change
    small_gradient = (now.grad_norm == 0) | (now.grad_norm <= tolerance)
    small_change = (change > 0) & ((record.last_move <= change) | (record.last_drop < change))
    return small_gradient | small_change | (settled & tolerance.isnan())


def stalled(record: Record, now: Standing, limits: Limits, finfo: torch.finfo) -> Tensor:
    relative = limits.tolerance_grad.isnan() & limits.tolerance_change.isnan()
    patience = criteria.patience(record.iterations - record.idle) * torch.where(relative, 1, 3)
    frozen = record.last_move <= finfo.eps * torch.minimum(record.smallest_scale, now.size)
    cornered = (record.last_move <= finfo.eps**2 * record.travelled) & _steep(record, now, finfo)
    tiny = now.grad_norm < finfo.tiny
    return (record.idle >= patience) | (frozen & (record.idle > 2)) | cornered | tiny


def _steep(record: Record, now: Standing, finfo: torch.finfo) -> Tensor:
    mean_slope = ((record.start_loss - now.loss) / record.travelled).nan_to_num(0.0)
    return criteria.is_steep(now.grad_norm, record.start_gradient, mean_slope, finfo)


def dead_end(record: Record, now: Standing, at_edge: Tensor, finfo: torch.finfo) -> Tensor:
    """The status of a problem that is stuck. `at_edge`: its last trials were not finite."""
    steep, start_size = _steep(record, now, finfo), record.horizon / criteria.RUNAWAY
    expected = torch.maximum(record.start_loss.abs(), record.start_gradient * start_size)
    kink = steep & (record.travelled > 10 * math.sqrt(finfo.eps) * now.size)
    status = torch.where(kink | at_edge, CODES[Status.SEARCH_FAILED], CODES[Status.PRECISION])
    falling = steep & (now.loss < record.start_loss - 1e4 * expected)
    return torch.where(falling, CODES[Status.UNBOUNDED], status)
