"""Algorithm 1 of Buhmann and Siegel, with any model of H."""

from typing import Any

from ..problem.objective import Objective
from ..problem.points import Point
from ..result import Result, Status
from .budget import Budget
from .inverse_hessian import Phase, Start
from .options import Options
from .search import Line, Move, NoMove
from .state import IterationState
from .stopping import Stop

_UNFINISHED = (Status.MAX_ITER, Status.MAX_EVAL, Status.CALLBACK)


class Loop:
    """One run: a call of `step` or `minimize`."""

    def __init__(
        self, state: IterationState, objective: Objective, budget: Budget, options: Options
    ) -> None:
        self._objective, self._budget, self._options = objective, budget, options
        self._hessian, self._search, self._stopping = state.hessian, state.search, state.stopping
        self._recovery, self._diagnosis = state.recovery, state.diagnosis
        self.first_loss: Any = None

    def run(self) -> Result:
        try:
            self._begin()
            stop = None
            while stop is None:
                stop = self._reason_to_stop() or self._iterate()
        finally:
            self._objective.return_here()
        self._objective.end(finished=stop.status not in _UNFINISHED)
        return self._budget.result(stop)

    def _begin(self) -> None:
        """Step 0: evaluate x. If the user has changed it or the loss, H is all that is kept."""
        changed = self._objective.begin()
        self.first_loss = self._objective.calls.returned
        if changed:
            self._stopping.begin(self._objective.here)
            self._hessian.rebase(self._objective.here)
            self._search.abandon()
            self._recovery.reset()

    def _reason_to_stop(self) -> Stop | None:
        return (
            self._recovery.verdict(self._objective.here, self._options)
            or self._recovery.dead_end(self._options)
            or self._budget.spent()
        )

    def _iterate(self) -> Stop | None:
        objective, hessian, options = self._objective, self._hessian, self._options
        recovery, budget = self._recovery, self._budget
        budget.count_attempt()

        # Step 1: the direction d = −Hg.
        line = self._direction()
        if not line.descends:
            budget.count_restarts(hessian.phase is not Phase.FRESH)
            return recovery.after_ascent(objective, options)

        # Step 2: the step α, and x ← x + αd.
        guess = 1.0 if options.fixed_steps or recovery.retrying else hessian.first_trial(line.slope)
        search = self._search.start(objective.here, line, guess, self._stopping.horizon, options)
        move = self._search.run(search, line, objective, options.lr)
        if move is NoMove.FAILED:
            return recovery.after_failure(search, objective, options)
        if move is NoMove.NEW_BOUNDS:
            hessian.rebase(objective.here)
        if isinstance(move, NoMove):
            return None
        hessian.invalidate()  # until it has caught up
        objective.accept(move.new)

        # Step 3: the update of H.
        self._stopping.record(move.new, move.reach, move.drop)
        self._update(move)
        recovery.after_move(search, objective, options)
        self._diagnosis.after_move(search, move, objective)
        return budget.count_move(move) or self._stopping.small_change(move.drop, options)

    def _direction(self) -> Line:
        objective, hessian, here = self._objective, self._hessian, self._objective.here
        if hessian.phase is Phase.STALE:
            hessian.restart(here, self._start_at(here))
            self._search.abandon()
            self._recovery.reset()
        if self._recovery.retrying:
            return Line.along(hessian.steepest_descent(here, self._start_at(here)), objective)
        return Line.along(hessian.direction(here, objective.box), objective)

    def _update(self, move: Move) -> None:
        hessian, retried = self._hessian, self._recovery.retrying
        if retried:  # the move was the first after a restart
            hessian.restart(move.old, self._start_at(move.old))
            hessian.direction(move.old, move.box)
        self._budget.count_restarts(hessian.update(move, not self._stopping.idle) + retried)

    def _start_at(self, point: Point) -> Start:
        eps = self._objective.limits.eps
        return self._hessian.first_scale(point, self._options.fixed_steps, eps)
