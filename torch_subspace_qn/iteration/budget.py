"""What one run has spent, and what it reports."""

from collections.abc import Callable
from typing import Any

from ..problem.objective import Objective
from ..result import Progress, Result, Status
from .inverse_hessian import InverseHessian
from .options import Options
from .search import Move
from .stopping import Stop

Observer = Callable[[Progress], Any]


class Budget:
    def __init__(
        self,
        objective: Objective,
        hessian: InverseHessian,
        options: Options,
        observer: Observer | None,
        on_attempt: Callable[[int, float], None],
    ) -> None:
        self._objective, self._hessian = objective, hessian
        self._options, self._observer = options, observer
        self._n_iter = self._n_restarts = 0
        self._step_length = 0.0
        self._on_attempt = on_attempt

    def spent(self) -> Stop | None:
        options = self._options
        if self._n_iter >= options.max_iter:
            return Stop(
                Status.MAX_ITER, f"Reached max_iter={options.max_iter}. Go on, or raise it."
            )
        if options.lr == 0:
            return Stop(Status.MAX_ITER, "No step is taken while lr is 0.")
        if self._objective.calls.exhausted:
            return Stop(
                Status.MAX_EVAL, f"Reached max_eval={options.max_eval}. Go on, or raise it."
            )
        return None

    def count_attempt(self) -> None:
        objective = self._objective
        self._on_attempt(self._n_iter + 1, objective.calls.sign * objective.here.loss)

    def count_restarts(self, count: int) -> None:
        self._n_restarts += count

    def count_move(self, move: Move) -> Stop | None:
        """Count an iteration, and show it to the observer, which may ask to stop."""
        self._n_iter += 1
        self._step_length, stop = move.length, False
        if self._observer:
            self._objective.return_here()
            stop = bool(self._observer(self._progress()))
        # Every rank votes, for some may have a callback where others have none.
        if self._objective.ranks.anyone(stop):
            return Stop(Status.CALLBACK, "The callback asked to stop.")
        return None

    def _progress(self) -> Progress:
        here, calls = self._objective.here, self._objective.calls
        return Progress(
            loss=calls.sign * here.loss,
            grad_norm=here.grad_norm,
            n_iter=self._n_iter,
            n_evals=calls.count,
            n_restarts=self._n_restarts,
            step_length=self._step_length,
            subspace_size=self._hessian.size,
        )

    def result(self, stop: Stop) -> Result:
        progress = self._progress()
        return Result(
            **vars(progress),
            status=stop.status,
            converged=stop.status is Status.CONVERGED
            or (stop.status is Status.PRECISION and not self._options.tolerance_grad),
            message=f"{stop.reason} (loss {progress.loss:.6g}, gradient {progress.grad_norm:.2e}, "
            f"{progress.n_iter} iterations, {progress.n_evals} evaluations)",
        )
