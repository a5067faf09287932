"""Algorithm 1 for many problems. A round evaluates each unfinished one once, wherever it is."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import criteria
from ..subspace.algorithms import LONGEST_HISTORY
from . import line_search, stopping
from .curvature import Curvature, Pair
from .line_search import Search
from .problems import BatchPoints, Function, Problems
from .rows import dot, length, max_norm
from .stopping import PointSummary, RunRecord


class State(NamedTuple):
    """All that the unfinished problems need for their next round."""

    problems: Problems
    current: BatchPoints
    record: Tensor
    """A `RunRecord`, stacked."""
    curvature: Curvature
    """H, for the variables x/`scaling`."""
    scaling: Tensor
    is_careful: Tensor
    """Whether steps approach the bounds, and do not land on them at once."""
    any_careful: bool
    direction: Tensor
    search: Search
    low: BatchPoints
    """The point of the search's `low`."""

    def take(self, index: Tensor) -> "State":
        rows = self.scaling, self.is_careful, self.direction, *self.curvature
        scaling, is_careful, direction, *curvature = (part.index_select(0, index) for part in rows)
        return State(
            self.problems.take(index),
            self.current.take(index),
            self.record.index_select(1, index),
            type(self.curvature)(*curvature),
            scaling,
            is_careful,
            self.any_careful,
            direction,
            Search(self.search.table.index_select(1, index)),
            self.low.take(index),
        )


def begin(
    problems: Problems,
    current: BatchPoints,
    record: RunRecord,
    curvature: Curvature,
    scaling: Tensor,
    is_careful: Tensor,
) -> State:
    now = stopping.summarize(current, problems)
    direction, search = _new_search(problems, current, now, record, curvature, scaling)
    if not problems.box:  # which would say where the domain ends
        if direction.shape[1] <= criteria.MOST_MINDING_EDGES:
            edges = _edges(current, record, direction)
        else:
            leading = criteria.leading(direction, length(direction)[:, None])
            edges = _edges(current, record, leading)._replace(shares=criteria.ONCE_TO_EDGE)
        search.stop_short_of_edges(edges)
    any_careful = problems.box is not None and bool(is_careful.any())
    line = direction, search
    return State(
        problems,
        current,
        torch.stack(record),
        curvature,
        scaling,
        is_careful,
        any_careful,
        *line,
        current,
    )


def advance(state: State, function: Function) -> tuple[State, Tensor]:
    """One round. Also returns whose descent it has ended."""
    problems = state.problems
    old = state.current
    scaling = state.scaling
    record = RunRecord(*state.record)
    limits = problems.limits
    box = problems.box
    finfo = torch.finfo(old.x.dtype)

    # Step 2: one more trial of each search, along a path that bends at the bounds.
    straight = torch.addcmul(old.x, state.search.step[:, None], state.direction).to(old.x.dtype)
    if box and state.any_careful:
        near = box.reachable(old.x, old.g, old.loss[:, None], record.start_loss[:, None])
        box = near.where(state.is_careful[:, None], box)
    trial = function(box.clamp(straight) if box else straight, problems)
    path = state.direction.masked_fill(trial.x != straight, 0) if box else state.direction
    slope = dot(trial.g, path)
    loss = torch.add(trial.loss, trial.loss + slope, alpha=0)  # NaN unless both are finite
    vanished = criteria.has_vanished(old.loss, record.start_loss, finfo.eps)
    search, outcome = line_search.tell(state.search, loss, slope, vanished)
    low = trial.where(outcome.is_low, state.low)
    last = outcome.over | (record.evaluations + 1 >= limits.max_eval)
    moved = outcome.succeeded | (last & search.improved)
    if box and old.x.shape[1] <= LONGEST_HISTORY:
        is_taken_back = moved & ~state.is_careful & box.has_vanished(old, low)
        moved &= ~is_taken_back
        record = record._replace(has_vanished=is_taken_back.to(record.has_vanished.dtype))
    current = low.where(moved, old)

    # Step 3: the update of H.
    s = (current.x - old.x).to(current.g.dtype)
    now = stopping.summarize(current, problems)
    scaled = s / scaling
    record = stopping.after_round(record, moved, now, max_norm(s), old.loss - current.loss)
    recent = torch.where(moved, criteria.RADIUS_DECAY * record.radius, record.radius)
    radius = torch.maximum(recent, criteria.RADIUS_GROWTH * max_norm(scaled))
    # Once the loss has vanished, rounding is to blame for a search that gives up.
    in_vain = vanished & ~outcome.succeeded
    failure = torch.where(outcome.over, torch.where(moved, in_vain, search.far_side), 0)
    record = record._replace(failure=failure, radius=radius)
    y = current.g - old.g
    if box:  # the change on variables that sat still would swamp τ
        y.masked_fill_(s == 0, 0)
    curvature = state.curvature.updated(_pair(scaled, y * scaling))

    # Step 1: the next direction, where a search is over.
    direction, fresh = _new_search(problems, current, now, record, curvature, scaling)
    direction = torch.where(moved[:, None], direction, state.direction)
    going_on = Search(torch.where(moved, fresh.table, search.table))
    if not box and direction.shape[1] <= criteria.MOST_MINDING_EDGES:
        edges = _edges(current, record, direction)
        has_curvature = (record.iterations > 0)[:, None]
        rates = edges.without_targets().rates.where(has_curvature, edges.rates)
        going_on.stop_short_of_edges(edges._replace(rates=rates))
    line = direction, going_on
    state = State(
        problems,
        current,
        torch.stack(record),
        curvature,
        scaling,
        state.is_careful,
        state.any_careful,
        *line,
        low,
    )
    return state, stopping.stop_reasons(record, now, limits, finfo).any()


def _edges(current: BatchPoints, record: RunRecord, direction: Tensor) -> criteria.Edges:
    scale = torch.maximum(record.smallest_scale, record.travelled)
    return criteria.find_edges(current.x, direction, scale[:, None])


def _pair(s: Tensor, y: Tensor) -> Pair:
    both = torch.stack([s, y])
    lengths = length(both)
    both /= lengths[..., None]
    cosine = dot(*both)
    ratio = lengths[0] / lengths[1]
    usable = (cosine > torch.finfo(s.dtype).eps) & (ratio < torch.inf)
    s, y = both.masked_fill_(~usable[:, None], 0)
    return Pair(s, y, cosine, ratio.nan_to_num(0.0, 0.0), usable)


def _new_search(
    problems: Problems,
    current: BatchPoints,
    now: PointSummary,
    record: RunRecord,
    curvature: Curvature,
    scaling: Tensor,
) -> tuple[Tensor, Search]:
    gradient = now.projected * scaling
    step = curvature.direction(gradient, now.active)
    if problems.sides is not None:
        step.masked_fill_(problems.blocked(current.x, step < 0), 0)
    # Where rounding has cost H its definiteness, steepest descent stands in.
    descends = dot(gradient, step)[:, None] < 0
    step = torch.where(descends, step, gradient * -curvature.scale[:, None])
    near = (record.radius / max_norm(step)).masked_fill_(record.radius == 0, 1)
    direction = step.mul_(scaling).nan_to_num_(0.0, 0.0, 0.0)
    room = torch.minimum(record.divergence_bound - now.size, problems.limits.max_step)
    longest = (room / length(direction)).nan_to_num(0.0)
    slope = dot(now.projected, direction)
    first = torch.fmin(longest.clamp(0, 1), near)
    return direction, line_search.start(now.loss, slope, now.loss_error, first, longest)
