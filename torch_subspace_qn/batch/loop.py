"""Algorithm 1 for many problems. A round evaluates each unfinished one once, wherever it is."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration import criteria
from ..result import Status
from . import line_search, stopping
from .curvature import Curvature, Pair, curvature_kind
from .line_search import Search
from .problems import Points, Problems
from .rows import choose, dot, length, max_norm, take
from .stopping import CODES, RUNNING, Record, Standing

Evaluate = Callable[[Tensor, Problems], Points]


class Model(NamedTuple):
    """H, for the variables x/`scaling`."""

    curvature: Curvature
    scaling: Tensor
    fallback_loss: Tensor
    """The loss at the latest restart after a failure. Another needs a clear gain on it."""


class State(NamedTuple):
    problems: Problems
    here: Points
    now: Standing
    record: Record
    model: Model
    status: Tensor
    direction: Tensor
    search: Search
    low: Points
    """The point of the search's `low`."""


def begin(problems: Problems, here: Points, history: int) -> State:
    finfo, now = torch.finfo(here.x.dtype), _standing(problems, here)
    record, zero = stopping.begin(now, finfo), torch.zeros_like(now.loss)
    curvature = curvature_kind(here.x.shape[1], history).empty(here.g, history)
    model = Model(curvature, torch.ones_like(here.g), zero + math.inf)
    smallest = torch.where(here.g == 0, math.inf, now.magnitudes).amin(1).clamp(min=1)
    mixed = (now.size >= criteria.MIXED_RATIO * smallest) & (here.x.shape[1] <= history)
    model = _restart(model, problems.rows >= 0, mixed, now, finfo)
    direction, search = _new_search(problems, here, now, record, model)
    status = torch.where(now.loss.isnan(), CODES[Status.SEARCH_FAILED], RUNNING)
    state = State(problems, here, now, record, model, status, direction, search, here)
    return _judge(state, stopping.stationary(record, now, finfo.eps), n_evals=1)


def advance(state: State, evaluate: Evaluate, n_evals: int) -> State:
    """One round, which makes each problem's evaluation number `n_evals`."""
    problems, old, finfo = state.problems, state.here, torch.finfo(state.here.x.dtype)

    # Step 2: one more trial of each search, along a path that bends at the bounds.
    x = torch.addcmul(old.x, state.search.step[:, None], state.direction).to(old.x.dtype)
    x = problems.box.clamp(x) if problems.box else x
    trial = evaluate(x, problems)
    path = problems.box.feasible(x, state.direction) if problems.box else state.direction
    search, outcome = line_search.tell(state.search, trial.loss, dot(trial.g, path))
    low = choose(outcome.is_low, trial, state.low)
    cut_short = problems.limits.max_eval <= n_evals
    moved = outcome.succeeded | ((outcome.over | cut_short) & line_search.improved(search))
    here = choose(moved, low, old)

    # Step 3: the update of H.
    s, now = (here.x - old.x).to(here.g.dtype), _standing(problems, here)
    record = stopping.record_move(state.record, moved, now, max_norm(s), old.loss - here.loss)
    pair = _pair(problems, old, here, s, state.model.scaling)
    model = state.model._replace(curvature=state.model.curvature.updated(pair))

    # After a failure or a stall, start afresh with each variable at its own scale, or give up.
    flat = stopping.stationary(record, now, finfo.eps)
    stuck = (outcome.over & ~moved) | stopping.stalled(record, now, problems.limits, finfo)
    gained = now.loss < model.fallback_loss - criteria.CONVINCING * now.slack
    retry = stuck & gained & ~(flat & problems.limits.tolerance_grad.isnan())
    model = _restart(model, retry, retry, now, finfo)
    model = model._replace(fallback_loss=torch.where(retry, now.loss, model.fallback_loss))
    record = record._replace(idle=torch.where(retry, 0, record.idle))
    at_edge = ~moved & search.high.step.isfinite() & search.high.loss.isnan()
    status = torch.where(stuck & ~retry, stopping.dead_end(record, now, at_edge, finfo), RUNNING)

    # Step 1: the next direction, where a search is over.
    fresh = (*_new_search(problems, here, now, record, model), here)
    line = choose(outcome.over | retry, fresh, (state.direction, search, low))
    return _judge(State(problems, here, now, record, model, status, *line), flat, n_evals)


def _standing(problems: Problems, points: Points) -> Standing:
    return stopping.standing(
        points, problems.box.active(points.x, points.g) if problems.box else None
    )


def _pair(problems: Problems, old: Points, new: Points, s: Tensor, scaling: Tensor) -> Pair:
    y = new.g - old.g
    if problems.box:  # the change on variables that sat still would swamp τ
        y = torch.where(problems.box.touching(new.x) & (s == 0), 0, y)
    s, y = s / scaling, y * scaling
    s_length, y_length = length(s), length(y)
    s, y, ratio = s / s_length[:, None], y / y_length[:, None], s_length / y_length
    usable = (dot(s, y) > torch.finfo(s.dtype).eps) & ratio.isfinite()
    s, y = (torch.where(usable[:, None], v, 0) for v in (s, y))
    return Pair(s, y, torch.where(usable, ratio, 0), usable)


def _restart(
    model: Model, chosen: Tensor, rescale: Tensor, now: Standing, finfo: torch.finfo
) -> Model:
    """Start some problems from a multiple of I that gives a step of unit length."""
    rows = chosen.nonzero()[:, 0]
    if not len(rows):
        return model
    now = take(now, rows)
    sizes = criteria.natural_sizes(now.magnitudes, now.projected, now.loss[:, None], finfo.eps)
    scaling = torch.where(rescale[rows, None], sizes, 1)
    gradient, size = now.projected * scaling, max_norm(now.magnitudes / scaling)
    # It must be long enough to change x.
    scale = torch.maximum(1 / length(gradient), finfo.eps ** (2 / 3) * size / max_norm(gradient))
    model.scaling[rows] = scaling
    return model._replace(curvature=model.curvature.restarted(rows, scale))


def _new_search(
    problems: Problems, here: Points, now: Standing, record: Record, model: Model
) -> tuple[Tensor, Search]:
    gradient = now.projected * model.scaling
    direction = model.curvature.direction(gradient, now.active) * model.scaling
    if problems.box:
        direction = problems.box.feasible(here.x, direction)
    slope = dot(now.projected, direction)
    # Where rounding has cost H its definiteness, steepest descent stands in.
    steepest = gradient * model.scaling * -model.curvature.scale[:, None]
    direction = choose((slope < 0) & slope.isfinite(), direction, steepest).nan_to_num(
        0.0, 0.0, 0.0
    )
    room = (record.horizon - now.size).clamp(min=0) / max_norm(direction)
    longest = torch.minimum(room, problems.limits.max_step / length(direction)).nan_to_num(0.0)
    slope, first = dot(now.projected, direction), torch.ones_like(longest)
    return direction, line_search.start(now.loss, slope, now.slack, first, longest)


def _judge(state: State, flat: Tensor, n_evals: int) -> State:
    """Give the problems that are done their status. The later tests overrule the earlier."""
    record, now, limits = state.record, state.now, state.problems.limits
    status = torch.where(limits.max_eval <= n_evals, CODES[Status.MAX_EVAL], RUNNING)
    status = torch.where(record.iterations >= limits.max_iter, CODES[Status.MAX_ITER], status)
    status = torch.where(state.status == RUNNING, status, state.status)
    done = stopping.converged(record, now, flat, limits, torch.finfo(state.here.x.dtype).eps)
    status = torch.where(done & ~now.loss.isnan(), CODES[Status.CONVERGED], status)
    runaway = (now.size >= record.horizon / 2) & (record.iterations > 0)
    return state._replace(status=torch.where(runaway, CODES[Status.UNBOUNDED], status))
