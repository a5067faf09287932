"""The one loop, which every call of `step` or `minimize` runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..result import Progress, Result, Status
from .budget import Budget
from .log import logger
from .options import Options
from .stepper import Context, Stepper
from .termination import Cause, Stop
from .validation import Validation

Observer = Callable[[Progress], Any]


class Driver:
    """Calls a stepper until something ends the run, and then leaves the parameters in order.

    `on_attempt` gets the number of each iteration that is begun, and the loss before it.
    """

    def __init__(
        self,
        stepper: Stepper,
        evaluator: Evaluator,
        options: Options,
        observer: Observer | None,
        validation: Validation | None,
        on_attempt: Callable[[int, float], None],
    ) -> None:
        self._stepper, self._evaluator, self._options = stepper, evaluator, options
        self._observer, self._validation, self._on_attempt = observer, validation, on_attempt
        self._budget = Budget(evaluator, options)
        self._n_restarts, self._step_length = 0, 0.0
        self.result: Result | None = None
        """How the run ended. It stays None if the start could not be evaluated."""

    def run(self) -> None:
        """Iterate to the end. Whatever is raised, the parameters and `result` are left in order."""
        evaluator, validation = self._evaluator, self._validation
        stop, last_is_best = Stop(Cause.INTERRUPTED), False
        try:
            ended = self._iterate()
            self._stepper.finish()
            last_is_best = not (validation and validation.finish(self._budget.n_iter))
            stop = ended
        finally:
            best = validation.best if validation and not last_is_best else None
            evaluator.finish(best)
            if validation and best:
                stop = validation.explain_return(stop)
            if validation:
                validation.buffers.restore()
            if evaluator.first_loss is not None:
                self.result = self._result(stop, evaluator.lowest.loss)
        self.result = self._result(stop, self._stepper.final_loss())
        if validation:  # an estimate of that loss runs the model once more
            validation.buffers.restore()
        logger.debug("End: %s", self.result.message)
        if stop.is_final or stop.cause is Cause.VALIDATION:
            evaluator.forget_inferred_bounds()

    def _iterate(self) -> Stop:
        stepper, budget, validation = self._stepper, self._budget, self._validation
        stepper.start()
        if validation:
            validation.after_iteration(0)
        while True:
            if stop := stepper.check() or budget.check():
                return stop
            self._on_attempt(budget.n_iter + 1, self._users(self._evaluator.current.loss))
            lags = validation is not None and budget.n_iter > 1 and validation.is_lagging()
            outcome = stepper.step(Context(budget.share_left(), lags))
            self._n_restarts += outcome.restarts
            if outcome.step_length is not None and (stop := self._accept(outcome.step_length)):
                return stop
            if outcome.stop:
                return outcome.stop

    def _accept(self, step_length: float) -> Stop | None:
        """Count an iteration, and show it to the validation and the callback."""
        budget, validation, asked = self._budget, self._validation, False
        budget.n_iter, self._step_length = budget.n_iter + 1, step_length
        current = self._evaluator.current
        logger.debug("Iteration %d: loss %g.", budget.n_iter, self._users(current.loss))
        overfitting = validation.after_iteration(budget.n_iter) if validation else None
        if self._observer:
            self._evaluator.write_parameters()
            asked = bool(self._observer(self._progress(current)))
        # Every rank votes, for some may have a callback where others have none.
        return Stop(Cause.CALLBACK) if self._evaluator.ranks.anyone(asked) else overfitting

    def _users(self, loss: float) -> float:
        """Give a loss the sign that the closure gave it."""
        return self._evaluator.calls.sign * loss

    def _progress(self, point: Point) -> Progress:
        return Progress(
            loss=self._users(point.loss),
            grad_norm=point.grad_norm,
            n_iter=self._budget.n_iter,
            n_evals=self._evaluator.calls.count,
            n_restarts=self._n_restarts,
            step_length=self._step_length,
            validation_loss=self._validation.latest if self._validation else None,
            **self._stepper.summary()._asdict(),
        )

    def _result(self, stop: Stop, loss: float) -> Result:
        progress = replace(self._progress(self._evaluator.lowest), loss=self._users(loss))
        if self._validation:
            progress = replace(progress, validation_loss=self._validation.lowest)
        return Result(
            **vars(progress),
            status=stop.status,
            converged=stop.status is Status.CONVERGED
            or (stop.cause.is_at_precision and not self._options.tolerance_grad),
            message=f"{stop.message} (loss {progress.loss:.6g}, gradient {progress.grad_norm:.2e}, "
            f"{progress.n_iter} iterations, {progress.n_evals} evaluations)",
        )
