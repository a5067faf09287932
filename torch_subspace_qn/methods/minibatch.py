"""One iteration per batch, on a running mean of gradients that the pairs move along.

Two evaluations on the same batch give a clean pair (s, y), and ḡ + y is the mean at the new point:
Cutkosky and Orabona's STORM estimator, with H as the preconditioner. Evidence for the constants is
from the tables of docs/benchmarks.md, on other seeds.
"""

import math

from torch import Tensor

from ..preconditioner.learner import Regime, tuning_for
from ..problem.evaluator import Evaluator
from ..run.log import logger
from ..run.options import Options
from ..run.stepper import Context, Outcome, Summary
from ..run.termination import Stop
from ..sampling.closure import SampledClosure
from ..sampling.schedule import BatchHistory
from .quasi_newton.inverse_hessian import Phase
from .quasi_newton.line import Line, Move
from .quasi_newton.search import measured_move
from .quasi_newton.state import Change, IterationState

# Steps from 0.9 to 1.4 do alike. Windows of 2.5 and 7 end on an error a quarter higher.
_STEP, _WINDOW = 1.0, 4
# The step falls with the share of the budget that is left, down to this, and the window grows as
# its inverse. A fixed window ends 1.5 times higher.
_LEAST_SHARE = 0.02
# A batch's loss may rise by so many standard errors.
_RISE = 3
_SHORTENING, _MOST_TRIALS, _MOST_FAILURES = 3, 8, 10


class Minibatch:
    """A `Stepper` with no search. The current point's gradient is the running mean."""

    def __init__(
        self, closure: SampledClosure, state: IterationState, evaluator: Evaluator, options: Options
    ) -> None:
        self._closure, self._evaluator, self._options = closure, evaluator, options
        self._hessian, self._radius = state.hessian, state.search.radius
        self._state, self._schedule = state, closure.memory.schedule

    def start(self) -> None:
        """Evaluate the first batch. The running mean is kept, unless the parameters have moved."""
        self._state.evaluate_start(self._evaluator, self._options, Change.NONE)

    def check(self) -> Stop | None:
        """Return None, since one batch proves nothing."""
        return None

    def finish(self) -> None:
        """Do nothing, since every accepted point stands."""

    def summary(self) -> Summary:
        return Summary(self._hessian.size, tuple(self._schedule.sizes))

    def final_loss(self) -> float:
        return self._evaluator.current.loss

    def step(self, context: Context) -> Outcome:
        """Draw a batch, and move. It ends the mini-batch phase if no batch gives a step."""
        closure, evaluator, schedule = self._closure, self._evaluator, self._schedule
        closure.samples = closure.estimator.uniform(schedule.sizes)
        history = closure.memory.batches = closure.memory.batches or BatchHistory()
        if history.spread is None:
            history.spread = math.sqrt(sum(closure.estimator.estimate(closure.samples).variances))
        history.failures += 1
        move = self._find_move(history, max(context.budget_left, _LEAST_SHARE))
        if move is None:
            # Only the full iteration can tell why.
            schedule.streaming = history.failures < _MOST_FAILURES
            if not schedule.streaming:
                logger.info("Fallback: no batch gives a step, so one sample is fitted at a time.")
            return Outcome()
        tuning = tuning_for(Regime.MINIBATCH, context.validation_lags)
        return Outcome(move.length, self._state.commit(evaluator, move, tuning))

    def _find_move(self, history: BatchHistory, budget_left: float) -> Move | None:
        """Mix the batch's gradient into the running mean ḡ, and step along −Hḡ."""
        evaluator, hessian, options = self._evaluator, self._hessian, self._options
        start, known = evaluator.evaluate_start()
        self._schedule.steps += 1
        history.losses.append(start.loss)
        correction = (evaluator.current.g - start.g).mul_(1 - budget_left / _WINDOW)
        if known is None:
            correction.zero_()
        evaluator.begin(evaluator.with_correction(start, correction))
        current = evaluator.current
        hessian.rebase(current)
        self._radius.begin()
        if current.grad_norm == 0:
            return None
        if hessian.phase is Phase.STALE:
            hessian.restart(current, hessian.first_scale(current, False, evaluator.limits.eps))
        line = Line.along(hessian.direction(current, evaluator.box), evaluator)
        if not line.descends:
            logger.info("Restart: the direction does not lead downhill.")
            hessian.invalidate()
            return None
        step = options.lr * _STEP * budget_left / self._schedule.step_decay
        longest = min(
            self._radius.longest_step(line, evaluator), (options.max_step or math.inf) / line.length
        )
        noise = (history.spread or 0) / math.sqrt(max(self._schedule.sizes))
        move = self._backtrack(min(step, longest), line, correction, noise)
        if move or evaluator.calls.exhausted:
            history.failures = 0
        return move

    def _backtrack(self, step: float, line: Line, correction: Tensor, noise: float) -> Move | None:
        """Shorten the step until it neither overshoots nor raises the batch's own loss much.

        The slopes alone would not do, since the corrected loss may be unbounded below.
        """
        evaluator = self._evaluator
        highest = evaluator.current.loss + evaluator.current.loss_error + _RISE * noise
        for _ in range(_MOST_TRIALS):
            if evaluator.calls.exhausted:
                break
            trial = evaluator.probe(step, line.direction)
            trial = evaluator.with_correction(trial, correction, line.direction)
            if trial.finite and trial.loss <= highest and trial.slope <= -line.slope / 2:
                return measured_move(step, trial, 1.0, line, evaluator)
            step /= _SHORTENING
        return None
