"""Algorithm 1 of Buhmann and Siegel, with any model of H."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from ..problem.objective import Objective
from ..result import Status
from .budget import Budget
from .inverse_hessian import Phase
from .options import Options
from .recovery import Stage
from .search import Line, NoMove
from .state import IterationState
from .stopping import Stop

_UNFINISHED = (Status.MAX_ITER, Status.MAX_EVAL, Status.MAX_TIME, Status.CALLBACK)


class Change(Enum):
    """What the caller knows of the objective, beside the one that was last evaluated."""

    UNKNOWN = auto()
    NONE = auto()
    """The gradient in hand still holds, whatever the closure gives."""
    SLIGHT = auto()
    """It is another estimate of the same function."""


class Loop:
    """One run: a call of `step` or `minimize`."""

    def __init__(
        self, state: IterationState, objective: Objective, budget: Budget, options: Options
    ) -> None:
        self._objective, self._budget, self._options = objective, budget, options
        self._hessian, self._search, self._stopping = state.hessian, state.search, state.stopping
        self._recovery, self._diagnosis = state.recovery, state.diagnosis
        self._jitter, self._points = state.jitter, state.points
        self.first_loss: Any = None

    def run(
        self, drive: Callable[[bool], Stop] | None = None, change: Change = Change.UNKNOWN
    ) -> Stop:
        """`drive` stands in for calling `advance` to the end. It gets what `begin` returned."""
        objective, budget, at_best = self._objective, self._budget, False
        try:
            changed = self.begin(change)
            budget.begin()
            stop = drive(changed) if drive else None
            while stop is None:
                stop = self.advance()
            going_back = budget.finish(stop)
            stop, at_best = going_back or stop, not going_back
        finally:
            if budget.best and not at_best:
                objective.return_to(budget.best)
                objective.return_here()
                self._points.forget()  # H has moved on, so the next run must hand it the gradient
            else:
                objective.return_here()
        objective.end(finished=stop.status not in _UNFINISHED)
        return stop

    def begin(self, change: Change) -> bool:
        """Step 0: evaluate x. True if it or the loss has changed, so that H is all that is kept."""
        objective, stopping = self._objective, self._stopping
        start, new = objective.evaluate_start()
        if self.first_loss is None:
            self.first_loss = objective.calls.returned
        if not new and change is Change.UNKNOWN:
            rounding = stopping.roughness.rounding(start, objective.limits.eps)
            new = not self._jitter.explains(start, objective, rounding)
        changed = new or change is Change.SLIGHT
        objective.begin(start, changed)
        if changed:
            (stopping.begin if new else stopping.go_on)(objective.here)
            self._jitter.forget()
            if new:
                self._hessian.variables.find_dormant(start)
            self._hessian.rebase(objective.here)
            self._search.abandon()
            self._recovery.begin(objective, self._options)
        return changed

    def advance(self) -> Stop | None:
        stop = self._recovery.verdict(self._objective, self._options)
        return stop or self._budget.spent() or self._iterate()

    def _iterate(self) -> Stop | None:
        objective, hessian, options = self._objective, self._hessian, self._options
        stopping, recovery, budget = self._stopping, self._recovery, self._budget
        here = objective.here
        budget.count_attempt()
        if recovery.probing:
            recovery.probe(objective, options)
            return None

        # Step 1: the direction d = −Hg.
        if hessian.phase is Phase.STALE and recovery.stage is not Stage.RESCALING:
            recovery.restart(objective, options)
        fallback = recovery.falling_back
        direction = (
            recovery.direction(objective, options)
            if fallback
            else hessian.direction(here, objective.box)
        )
        line = Line.along(direction, objective)
        if not line.descends:
            budget.count_restarts(hessian.phase is not Phase.FRESH)
            return recovery.after_ascent(objective, options)

        # Step 2: the step α, and x ← x + αd.
        guess = 1.0 if options.fixed_steps or fallback else hessian.first_trial(line.slope)
        slack = stopping.roughness.allowance(here)
        search = self._search.start(here, line, guess, stopping.horizon, slack, options)
        move = self._search.run(search, line, objective, options.lr)
        if move is NoMove.FAILED:
            return recovery.after_failure(search, objective, options)
        if move is NoMove.NEW_BOUNDS:
            hessian.rebase(objective.here)
        if isinstance(move, NoMove):
            return None
        if move.drop < -here.slack and not options.fixed_steps:  # allowed, since the loss is rough
            objective.remember_lowest()

        # Step 3: the update of H.
        if fallback:
            budget.count_restarts(recovery.accept_fallback(move, line, objective, options))
        else:
            hessian.invalidate()  # until it has caught up
            objective.accept(move.new)
            budget.count_restarts(hessian.update(move, progress=not stopping.idle))
        self._search.radius.record(move.length)
        stopping.record(move.new, move.reach, move.drop)
        recovery.after_move(search, move, objective, options)
        if options.warns and not stopping.has_settled(move.new):  # then rounding may be to blame
            self._diagnosis.after_move(search, move, objective)
        return budget.count_move(move) or stopping.small_change(move.drop, options)
