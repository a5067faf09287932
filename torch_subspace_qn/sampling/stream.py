"""One iteration per batch, on a running mean of gradients that the pairs move along.

Two evaluations on the same batch give a clean pair (s, y), and ḡ + y is the mean at the new point:
Cutkosky and Orabona's STORM estimator, with H as the preconditioner. Evidence for the constants is
from the tables of docs/benchmarks.md, on other seeds.
"""

import math

from torch import Tensor

from ..iteration.inverse_hessian import InverseHessian, Phase
from ..iteration.options import Options
from ..iteration.radius import TrustRadius
from ..iteration.search import Line, Move, measured_move
from ..problem.objective import Objective
from .schedule import Schedule

# Steps from 0.9 to 1.4 do alike. Windows of 2.5 and 7 end on an error a quarter higher.
_STEP, _WINDOW = 1.0, 4
# The step falls with the share of the budget that is left, down to this, and the window grows as
# its inverse. A fixed window ends 1.5 times higher.
_LEAST_SHARE = 0.02
# A phase has this many iterations, or this share of those so far.
_SHORTEST_PHASE, _PHASE_SHARE = 30, 0.15
# Noise sets the pace once a phase gains less than this share of one sample's standard deviation.
_SLOW_GAIN = 0.05
# A batch's loss may rise by so many standard errors.
_RISE = 3
_SHORTENING, _MOST_TRIALS, _MOST_FAILURES = 3, 8, 10


class Stream:
    """The accepted point's gradient is the running mean, so checkpoints hold it."""

    def __init__(self, schedule: Schedule, radius: TrustRadius) -> None:
        self._schedule, self._radius = schedule, radius
        self.spread: float | None = None
        """The standard deviation of one sample's loss. None while it is due to be measured."""
        self._losses: list[float] = []
        """Of this phase's batches, each before it was fitted."""
        self._last_mean, self._failures = math.inf, 0

    @property
    def is_stuck(self) -> bool:
        """Only the full iteration can tell why."""
        return self._failures >= _MOST_FAILURES

    def step(
        self, objective: Objective, hessian: InverseHessian, options: Options, left: float
    ) -> Move | None:
        """Evaluate a new batch, and move. `left` is the share of the budget that is left."""
        schedule, left = self._schedule, max(left, _LEAST_SHARE)
        start, moved = objective.evaluate_start()
        schedule.steps, self._failures = schedule.steps + 1, self._failures + 1
        self._losses.append(start.loss)
        tilt = (objective.here.g - start.g).mul_(1 - left / _WINDOW)
        objective.begin(objective.tilted(start, tilt.zero_() if moved else tilt), changed=True)
        here = objective.here
        hessian.rebase(here)
        if here.grad_norm == 0:
            return None
        if hessian.phase is Phase.STALE:
            hessian.restart(here, hessian.first_scale(here, False, objective.limits.eps))
        line = Line.along(hessian.direction(here, objective.box), objective)
        if not line.descends:
            hessian.invalidate()
            return None
        step = options.lr * _STEP * left / schedule.cooling
        step = min(step, min(options.max_step or math.inf, self._radius.around(here)) / line.length)
        if move := self._guarded_move(step, line, tilt, objective):
            hessian.invalidate()  # until it has caught up
            objective.accept(move.new)
            hessian.update(move, progress=True)
            self._radius.record(move.length)
        if move or objective.calls.exhausted:
            self._failures = 0
        return move

    def _guarded_move(
        self, step: float, line: Line, tilt: Tensor, objective: Objective
    ) -> Move | None:
        """The tilted loss may be unbounded below, so the batch's own must not rise much either."""
        here, noise = objective.here, (self.spread or 0) / math.sqrt(max(self._schedule.sizes))
        highest = here.loss + here.slack + _RISE * noise
        for _ in range(_MOST_TRIALS):
            if objective.calls.exhausted:
                break
            trial = objective.tilted(objective.probe(step, line.direction), tilt, line.direction)
            if trial.finite and trial.loss <= highest and trial.slope <= -line.slope / 2:
                return measured_move(step, trial, 1.0, line, objective)
            step /= _SHORTENING
        return None

    def has_ended_a_phase(self) -> bool:
        return len(self._losses) >= max(_SHORTEST_PHASE, _PHASE_SHARE * self._schedule.steps)

    def end_phase(self) -> float:
        """The factor for the batch, which divides the step too, so that noise falls as 1/steps."""
        count, mean = len(self._losses), sum(self._losses) / len(self._losses)
        slow = self._last_mean - mean <= _SLOW_GAIN * (self.spread or 0)
        self._last_mean, self._losses, self.spread = mean, [], None
        factor = math.sqrt(1 + min(count / self._schedule.steps, 0.5)) if slow else 1.0
        self._schedule.cooling *= factor
        return factor
