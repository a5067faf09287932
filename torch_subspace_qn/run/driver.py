"""The one loop, which every call of `step` or `minimize` runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..preconditioner.learner import tuning_for
from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..result import Progress, Result, Status
from .budget import Budget
from .iterate import Iterate
from .log import logger
from .method import (
    Change,
    Context,
    Continue,
    Control,
    Evaluate,
    FinalLoss,
    GoBack,
    Method,
    Moved,
    Outcome,
    Retry,
)
from .options import Options
from .termination import Cause, Stop
from .validation import Validation

Observer = Callable[[Progress], Any]

# A run ends after this many turns in a row that make no move. Fallbacks and changes of sample take
# a few dozen at most, but a loss that keeps drifting by itself could ask for retries for ever.
_MOST_IDLE_TURNS = 300
_IDLE = (
    f"No step was found in {_MOST_IDLE_TURNS} attempts in a row. Look for a loss that changes by "
    "itself from one call to the next."
)


class Driver:
    """Carries out a controller's orders until something ends the run.

    It alone moves the accepted point, applies the tolerances and the budget, and makes the result.
    `on_attempt` gets the number of each iteration that is begun, and the loss before it.
    `rounding_advice` is added to an end that too few digits in a float32 loss may have caused.
    """

    def __init__(
        self,
        controller: Control,
        evaluator: Evaluator,
        iterate: Iterate,
        options: Options,
        observer: Observer | None,
        validation: Validation | None,
        on_attempt: Callable[[int, float], None],
        rounding_advice: str,
    ) -> None:
        self._controller = controller
        self._evaluator = evaluator
        self._iterate = iterate
        self._options = options
        self._observer = observer
        self._validation = validation
        self._on_attempt = on_attempt
        self._rounding_advice = rounding_advice
        self._budget = Budget(evaluator, options)
        self._n_restarts = 0
        self._step_length = 0.0
        self._idle_turns = 0
        self._last_mover: Method | None = None
        """The method whose step has led to the accepted point in this run."""
        self.result: Result | None = None
        """How the run ended. It stays None if the start could not be evaluated."""

    def run(self) -> Any:
        """Iterate to the end, and return what the loss first returned.

        Whatever is raised, the parameters and `result` are left in order.
        """
        evaluator = self._evaluator
        validation = self._validation
        stop = Stop(Cause.INTERRUPTED)
        last_is_best = False
        try:
            ended = self._loop()
            if order := self._controller.finish():
                self._go_back(order)
            last_is_best = not (validation and validation.finish(self._budget.n_iter))
            stop = ended
        finally:
            best = validation.best if validation and not last_is_best else None
            if best:
                self._iterate.go_back(evaluator, best)
            evaluator.finish()
            if validation and best:
                self._iterate.points.forget()  # H has moved on, and needs this point's gradient
                stop = validation.explain_return(stop)
            if validation:
                validation.buffers.restore()
            if evaluator.has_started:
                self.result = self._result(stop, None)
        self.result = self._result(stop, self._controller.final_loss())
        if validation:  # an estimate of that loss runs the model once more
            validation.buffers.restore()
        logger.debug("End: %s", self.result.message)
        if stop.is_final or stop.cause is Cause.VALIDATION:
            evaluator.forget_inferred_bounds()
        return evaluator.first_loss

    def _loop(self) -> Stop:
        budget = self._budget
        while not self._evaluator.has_started:
            self._take_turn()
        if self._validation:
            self._validation.after_iteration(0)
        outcome = None
        while True:
            if stop := self._review(outcome) or budget.check():
                return stop
            if self._idle_turns >= _MOST_IDLE_TURNS:
                return Stop(Cause.SEARCH_FAILED, _IDLE)
            self._on_attempt(budget.n_iter + 1, self._users(self._evaluator.current.loss))
            outcome = self._take_turn()
            if isinstance(outcome, Moved):
                self._idle_turns = 0
                if stop := self._report():
                    return stop
            elif not (isinstance(outcome, Retry) and outcome.is_probe):
                self._idle_turns += 1

    def _take_turn(self) -> Outcome | None:
        """Carry out one order. If that was to look for a step, return what was found."""
        controller = self._controller
        budget_left = self._budget.share_left()
        try:
            order = controller.next(budget_left)
            if isinstance(order, Continue):
                return self._step(order, budget_left)
            if isinstance(order, Evaluate):
                controller.evaluated(*self._iterate.evaluate(self._evaluator, order))
            elif order:
                self._go_back(order)
        except controller.setbacks as setback:
            controller.recover(setback)
        return None

    def _step(self, order: Continue, budget_left: float) -> Outcome:
        validation = self._validation
        lags = validation is not None and self._budget.n_iter > 1 and validation.is_lagging()
        context = Context(budget_left, tuning_for(order.regime, lags))
        outcome = order.method.step(order.sample, context)
        if isinstance(outcome, Moved):
            self._iterate.accept(outcome)
            self._n_restarts += order.method.learn(outcome)
            self._budget.n_iter += 1
            self._step_length = outcome.length
            self._last_mover = order.method
        elif isinstance(outcome, Retry):
            self._n_restarts += outcome.restarts
        self._controller.record(outcome)
        return outcome

    def _go_back(self, order: GoBack) -> None:
        self._iterate.go_back(self._evaluator, order.point)
        self._last_mover = None
        self._controller.reset(Change.POINT)

    def _review(self, outcome: Outcome | None) -> Stop | None:
        """Apply the stopping tests, and ask the controller whether their end is the run's."""
        controller = self._controller
        if not controller.is_ready:
            return None
        if isinstance(outcome, Stop):
            stop: Stop | None = outcome
        else:
            stop = self._iterate.test(outcome, self._options) or controller.method.check()
        try:
            decision = controller.review(stop)
        except controller.setbacks as setback:
            controller.recover(setback)
            return None
        if isinstance(decision, GoBack):
            self._go_back(decision)
            return None
        return decision

    def _report(self) -> Stop | None:
        """Show an iteration to the log, the validation and the callback."""
        evaluator = self._evaluator
        n_iter = self._budget.n_iter
        logger.debug("Iteration %d: loss %g.", n_iter, self._users(evaluator.current.loss))
        overfitting = self._validation.after_iteration(n_iter) if self._validation else None
        asked = False
        if self._observer:
            asked = bool(evaluator.call(self._observer, self._progress(evaluator.current)))
        # Every rank votes, for some may have a callback where others have none.
        return Stop(Cause.CALLBACK) if evaluator.ranks.anyone(asked) else overfitting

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
            method=(self._last_mover or self._controller.method).name,
            term_losses=None if point.term_losses is None else tuple(point.term_losses.tolist()),
            **self._controller.summary()._asdict(),
        )

    def _result(self, stop: Stop, estimate: FinalLoss | None) -> Result:
        progress = self._progress(self._evaluator.lowest)
        if estimate:
            loss = self._users(estimate.loss)
            progress = replace(progress, loss=loss, term_losses=estimate.term_losses)
        if self._validation:
            progress = replace(progress, validation_loss=self._validation.lowest)
        is_at_precision = stop.cause.is_at_precision and not self._options.tolerance_grad
        message = stop.message
        if stop.cause.may_be_rounding and self._evaluator.limits.bits == 32:
            message = f"{message} {self._rounding_advice}"
        return Result(
            **vars(progress),
            status=stop.status,
            converged=stop.status is Status.CONVERGED or is_at_precision,
            message=f"{message} (loss {progress.loss:.6g}, gradient {progress.grad_norm:.2e}, "
            f"{progress.n_iter} iterations, {progress.n_evals} evaluations)",
        )
