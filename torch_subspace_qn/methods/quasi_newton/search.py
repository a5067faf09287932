"""Step 2 of Algorithm 1: a line search on the objective, which a budget may cut short."""

import math
from enum import Enum, auto

import torch

from ...numerics.criteria import MAX_TRIALS
from ...problem.evaluator import Evaluator
from ...problem.points import Point, max_norm
from ...problem.sample import Sample
from ...run.options import Options
from ...subspace.stateful import Stateful
from .line import Line, Move
from .line_search import FixedStep, GuardedStep, Trial, WolfeSearch, end_curvature
from .radius import StepLimits, TrustRadius


class NoMove(Enum):
    """Why a search has given no step."""

    FAILED = auto()
    OUT_OF_BUDGET = auto()
    NEW_BOUNDS = auto()
    """The closure was seen to clamp, so the direction is out of date."""


class StepSearch(Stateful):
    """Remembers a search that was cut short, so that it does not matter where a run ends."""

    state_fields = ("radius", "_unfinished", "_next_step")

    def __init__(self, radius: TrustRadius) -> None:
        self.radius = radius
        self._unfinished: list[list[float]] = []
        self._next_step = 1.0
        """What such a search would have tried next, as a multiple of lr."""

    def abandon(self) -> None:
        """Forget any search that was cut short."""
        self._unfinished = []

    def suspend(self, search: WolfeSearch) -> None:
        """Keep a search's trials, so that the next run need not repeat them."""
        self._unfinished = [list(trial) for trial in search.trials]

    def start(
        self,
        current: Point,
        line: Line,
        guess: float,
        step_limits: StepLimits,
        divergence_bound: float,
        loss_error: float,
        options: Options,
    ) -> WolfeSearch:
        """Begin a search at the step `guess` · lr, or take up one that was cut short."""
        longest = max(divergence_bound - current.size, 0.0) / line.inf_norm
        longest = min(longest, step_limits.longest)
        if options.max_step is not None:
            longest = min(longest, options.max_step / line.length)
        origin = Trial(0.0, current.loss, line.slope)
        first = options.lr * self._next_step
        if self._next_step == 1:
            first *= guess
        kind = WolfeSearch
        if options.fixed_steps:
            kind = GuardedStep if options.is_default_method else FixedStep
        settings = (
            longest,
            options.decrease,
            options.c2,
            loss_error,
            options.max_trials or MAX_TRIALS,
            step_limits.first,
            step_limits.edges,
            step_limits.has_vanished,
        )
        search = kind(origin, first, *settings)
        if all(trial[0] <= longest for trial in self._unfinished):
            for trial in self._unfinished:
                search.tell(Trial(*trial))
        if search.succeeded or search.improved:  # the options have changed; the gradient is gone
            return kind(origin, first, *settings)
        return search

    def run(
        self, search: WolfeSearch, line: Line, evaluator: Evaluator, sample: Sample, lr: float
    ) -> Move | NoMove:
        """Search as far as the budget allows."""
        point = lowest = evaluator.current
        while search.step is not None and not evaluator.calls.exhausted:
            box = evaluator.box
            step = search.step
            point = evaluator.probe(step, line.direction, sample)
            trial = Trial(step, point.loss, point.slope)
            # An edited point is off the line, so its slope means nothing: any decrease will do.
            if point.edited and point.finite and point.loss < evaluator.current.loss:
                search.settle_for(trial)
            elif evaluator.box is not box:
                self.abandon()
                return NoMove.NEW_BOUNDS
            else:
                search.tell(trial)
            if search.low is trial and not search.succeeded:
                evaluator.keep(lowest := point)

        self._unfinished = []
        self._next_step = 1.0
        if search.succeeded:
            return _move(search, search.trials[-1].step, point, line, evaluator)
        if search.improved:
            step = search.low.step
            if search.step is not None and search.low.slope <= search.origin.slope:
                self._next_step = search.step / lr  # the update will not lengthen it
            point = evaluator.recall(lowest, step, line.direction)
            return _move(search, step, point, line, evaluator)
        if search.step is None:
            return NoMove.FAILED
        self.suspend(search)
        self._next_step = search.step / lr
        return NoMove.OUT_OF_BUDGET


def _move(search: WolfeSearch, step: float, new: Point, line: Line, evaluator: Evaluator) -> Move:
    last = Trial(step, new.loss, new.slope)
    ratio = 1.0 if new.edited else end_curvature(search.origin, last, search.loss_error)
    return measured_move(step, new, ratio, line, evaluator)


def measured_move(step: float, new: Point, ratio: float, line: Line, evaluator: Evaluator) -> Move:
    """Describe the move to `new`, whose `end_curvature` is `ratio`."""
    old = evaluator.current
    length = step * line.length
    inf_norm = step * line.inf_norm
    if evaluator.box or new.edited:
        s = new.x - old.x
        square, inf_norm = evaluator.ranks.measure([torch.dot(s, s)], [max_norm(s)])
        length = math.sqrt(square)
    return Move(old, new, evaluator.step_box, step, ratio, length, inf_norm)
