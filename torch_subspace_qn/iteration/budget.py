"""What one run has spent, and what it reports."""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..metric.learner import Tuning
from ..problem.objective import Objective
from ..problem.points import Point
from ..result import Progress, Result, Status
from .inverse_hessian import InverseHessian
from .options import Options
from .search import Move
from .stopping import Stop
from .validation import Validation

Observer = Callable[[Progress], Any]

# A bold metric fits noise before the last of the signal. On a small noisy regression, this one ends
# on an error a fifth lower. It would slow a run that generalises, so it waits for a lag.
_WARY = Tuning(damping=200)


class Budget:
    def __init__(
        self,
        objective: Objective,
        hessian: InverseHessian,
        options: Options,
        observer: Observer | None,
        on_attempt: Callable[[int, float], None],
        validation: Validation | None,
    ) -> None:
        self._objective, self._hessian = objective, hessian
        self._options, self._observer = options, observer
        self.n_iter = self._n_restarts = 0
        self._step_length = 0.0
        self._on_attempt = on_attempt
        self._validation, self._start = validation, time.perf_counter()
        self._time_share = 0.0
        """How much of `max_time` the slowest rank has used."""

    def spent(self) -> Stop | None:
        options = self._options
        if self.n_iter >= options.max_iter:
            return Stop(
                Status.MAX_ITER, f"Reached max_iter={options.max_iter}. Go on, or raise it."
            )
        if options.lr == 0:
            return Stop(Status.MAX_ITER, "No step is taken while lr is 0.")
        if self._objective.calls.exhausted:
            return Stop(
                Status.MAX_EVAL, f"Reached max_eval={options.max_eval}. Go on, or raise it."
            )
        if options.max_time is not None:
            seconds = self._objective.ranks.slowest(time.perf_counter() - self._start)
            if seconds >= options.max_time:
                reason = f"Reached max_time={options.max_time:g}. Go on, or raise it."
                return Stop(Status.MAX_TIME, reason)
            self._time_share = seconds / options.max_time
        return None

    def share_left(self) -> float:
        """Of the tightest budget, as of `spent`. One step of many has no end in sight."""
        options = self._options
        if not options.final:
            return 1.0
        evaluations = self._objective.calls.count / (options.max_eval or sys.maxsize)
        return 1 - max(self.n_iter / options.max_iter, evaluations, self._time_share)

    def begin(self) -> None:
        if self._validation:
            self._validation.after_iteration(0)

    @property
    def best(self) -> Point | None:
        """Where the validation loss was lowest."""
        return self._validation.best if self._validation else None

    def finish(self, stop: Stop) -> Stop | None:
        """What to report in its place, if the run is to go back to `best`."""
        if not (self._validation and self._validation.finish(self.n_iter)):
            return None
        solved = stop.status in (Status.CONVERGED, Status.PRECISION)  # but not at that point
        return Stop(
            Status.VALIDATION if solved else stop.status,
            f"{stop.reason} The parameters are back at iteration "
            f"{self._validation.best_iteration}, where the validation loss was lowest.",
        )

    def count_attempt(self) -> None:
        objective = self._objective
        self._on_attempt(self.n_iter + 1, objective.calls.sign * objective.here.loss)

    def count_restarts(self, count: int) -> None:
        self._n_restarts += count

    def count_move(self, move: Move) -> Stop | None:
        """Count an iteration, and show it to the observer, which may ask to stop."""
        self.n_iter += 1
        self._step_length, stop = move.length, False
        overfitting = self._validation.after_iteration(self.n_iter) if self._validation else None
        if self._validation:
            self._hessian.variables.tuning = _WARY if self._validation.is_lagging() else Tuning()
        if self._observer:
            self._objective.return_here()
            stop = bool(self._observer(self._progress()))
        # Every rank votes, for some may have a callback where others have none.
        if self._objective.ranks.anyone(stop):
            return Stop(Status.CALLBACK, "The callback asked to stop.")
        return overfitting

    def _progress(self) -> Progress:
        here, calls = self._objective.here, self._objective.calls
        return Progress(
            loss=calls.sign * here.loss,
            grad_norm=here.grad_norm,
            n_iter=self.n_iter,
            n_evals=calls.count,
            n_restarts=self._n_restarts,
            step_length=self._step_length,
            subspace_size=self._hessian.size,
            validation_loss=self._validation.latest if self._validation else None,
        )

    def result(self, stop: Stop, loss: float | None = None) -> Result:
        """`loss` is a better estimate than the accepted point's, if there is one."""
        progress = self._progress()
        if loss is not None:
            progress = replace(progress, loss=self._objective.calls.sign * loss)
        if self._validation:
            progress = replace(progress, validation_loss=self._validation.lowest)
        return Result(
            **vars(progress),
            status=stop.status,
            converged=stop.status is Status.CONVERGED
            or (stop.status is Status.PRECISION and not self._options.tolerance_grad),
            message=f"{stop.reason} (loss {progress.loss:.6g}, gradient {progress.grad_norm:.2e}, "
            f"{progress.n_iter} iterations, {progress.n_evals} evaluations)",
        )
