"""One iteration per batch, on a running mean of gradients that the pairs move along.

Two evaluations on the same batch give a clean pair (s, y), and ḡ + y is the mean at the new point:
Cutkosky and Orabona's STORM estimator, with H as the preconditioner. Evidence for the constants is
from the tables of docs/benchmarks.md, on other seeds.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..preconditioner.learner import Tuning
from ..problem.evaluator import Evaluator
from ..problem.sample import Need, Sample
from ..run.log import logger
from ..run.method import Change, Context, Moved, Outcome, Retry
from ..run.options import Options
from ..run.termination import Cause, Stop
from .quasi_newton.inverse_hessian import Readiness
from .quasi_newton.line import Line, Move
from .quasi_newton.search import measured_move
from .quasi_newton.state import QuasiNewtonState

# The multiple of −Hḡ that a step starts from. Values from 0.9 to 1.4 do alike.
_STEP = 1.0
# The running mean is over about this many batches. With 2.5 or 7, the error is a quarter higher.
_WINDOW = 4
# The step falls with the share of the budget that is left, down to this, and the window grows as
# its inverse. A fixed window ends 1.5 times higher.
_LEAST_SHARE = 0.02
# A batch's loss may rise by this many standard errors.
_RISE = 3
# A trial that fails is followed by one that is shorter by this factor.
_SHORTENING = 3
# The most trials on one batch.
_MOST_TRIALS = 8
# The method gives up after this many batches in a row that give no step.
_MOST_FAILURES = 10


class FreshBatch(NamedTuple):
    """The sample of one iteration, with what is known of its noise."""

    sample: Sample
    standard_error: float
    """That of the batch's loss."""
    step_decay: float
    """What the step is divided by."""


@dataclass(frozen=True)
class _Stepped(Moved):
    """A step, with what H learns from it."""

    move: Move
    tuning: Tuning


class Minibatch:
    """A `Method` with no search. The accepted point's gradient is the running mean."""

    name = "mini-batch"

    def __init__(self, state: QuasiNewtonState, evaluator: Evaluator, options: Options) -> None:
        self._state = state
        self._hessian = state.hessian
        self._radius = state.search.radius
        self._evaluator = evaluator
        self._options = options
        self._failures = 0

    def reset(self, change: Change) -> None:
        """Count failures anew. H is the quasi-Newton method's, which resets it."""
        self._failures = 0

    def check(self) -> Stop | None:
        """Return the end if no batch gives a step. Only the full iteration can tell why."""
        if self._failures < _MOST_FAILURES:
            return None
        return Stop(Cause.SEARCH_FAILED, "No batch gives a step.")

    def step(self, batch: FreshBatch, context: Context) -> Outcome:
        move = self._find_move(batch, max(context.budget_left, _LEAST_SHARE))
        if move is None:
            self._failures += 1
            return Retry()
        self._failures = 0
        self._hessian.invalidate()  # in case an exception comes before `learn` has caught up
        return _Stepped(
            move.new,
            move.length,
            move.inf_norm,
            move.drop,
            is_searched=False,
            move=move,
            tuning=context.tuning,
        )

    def learn(self, moved: _Stepped) -> int:
        return int(self._state.update(moved.move, moved.tuning))

    def _find_move(self, batch: FreshBatch, budget_left: float) -> Move | None:
        """Mix the batch's gradient into the running mean ḡ, and step along −Hḡ."""
        evaluator = self._evaluator
        hessian = self._hessian
        options = self._options
        start, known = evaluator.evaluate_in_place(batch.sample, Need.GRADIENT)
        correction = (evaluator.current.g - start.g).mul_(1 - budget_left / _WINDOW)
        # A batch with no gradient at all may mean the end, which the mean would hide for long.
        if known is None or start.grad_norm == 0:
            correction.zero_()
        evaluator.refresh(evaluator.with_correction(start, correction))
        current = evaluator.current
        hessian.rebase(current)
        self._radius.begin()
        if current.grad_norm == 0:
            return None
        if hessian.phase is Readiness.STALE:
            hessian.restart(current, hessian.first_scale(current, False, evaluator.limits.eps))
        line = Line.along(hessian.direction(current, evaluator.box), evaluator)
        if not line.descends:
            logger.info("Restart: the direction does not lead downhill.")
            hessian.invalidate()
            return None
        step = options.lr * _STEP * budget_left / batch.step_decay
        longest = min(
            self._radius.longest_step(line, evaluator), (options.max_step or math.inf) / line.length
        )
        return self._backtrack(min(step, longest), line, correction, batch)

    def _backtrack(
        self, step: float, line: Line, correction: Tensor, batch: FreshBatch
    ) -> Move | None:
        """Shorten the step until it neither overshoots nor raises the batch's own loss much.

        The slopes alone would not do, since the corrected loss may be unbounded below.
        """
        evaluator = self._evaluator
        highest = (
            evaluator.current.loss + evaluator.current.loss_error + _RISE * batch.standard_error
        )
        for _ in range(_MOST_TRIALS):
            if evaluator.calls.exhausted:
                break
            trial = evaluator.probe(step, line.direction, batch.sample)
            trial = evaluator.with_correction(trial, correction, line.direction)
            if trial.finite and trial.loss <= highest and trial.slope <= -line.slope / 2:
                return measured_move(step, trial, 1.0, line, evaluator)
            step /= _SHORTENING
        return None
