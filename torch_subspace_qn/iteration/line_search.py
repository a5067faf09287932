"""A strong-Wolfe search that sees only scalars.

It brackets and zooms as in Nocedal and Wright's Algorithms 3.5 and 3.6, except that:

- the caller drives it (read `step`, evaluate, `tell`), and so owns the budget;
- a trial that is not finite counts as too long;
- losses are compared up to `slack`, their rounding error, so that where they no longer differ the
  slopes decide alone, as in Hager and Zhang's approximate Wolfe conditions;
- at a kink, where no step need meet the strong conditions, the weak ones do.
"""

import math
from typing import NamedTuple

from . import criteria
from .criteria import LEAST_GROWTH, MARGIN, MAX_TRIALS, MOST_GROWTH

# A smooth slope varies in proportion to the bracket's width, so it cannot last through this zoom.
_KINK_ZOOM = 100.0
# A safeguard, not a tuned value: the cubic's curvature can come out negative.
_MOST_CURVATURE_CHANGE = 5.0
# A fixed step may raise the loss by this share. With no limit, five of six runs on small batches
# diverge. At 0, 8% more evaluations buy nothing.
_MOST_RISE = 0.5


class Trial(NamedTuple):
    step: float
    loss: float
    slope: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.slope)


class WolfeSearch:
    """Invariant: `low` is the best trial with sufficient decrease, and slopes down to `high`."""

    def __init__(
        self,
        origin: Trial,
        first: float,
        longest: float,
        c1: float,
        c2: float,
        slack: float,
        max_trials: int = MAX_TRIALS,
    ) -> None:
        self.origin, self.longest, self.c1, self.c2, self.slack = origin, longest, c1, c2, slack
        self.low, self.max_trials = origin, max_trials
        self.high: Trial | None = None
        self.trials: list[Trial] = []
        self.step: float | None = min(first, longest)
        """Where to evaluate next; None once the search is over."""
        self.succeeded = False
        """Whether the last trial is to be accepted."""
        self._brackets: list[tuple[float, float]] = []  # width and jump in slope

    @property
    def improved(self) -> bool:
        """Whether `low` is a safe step to fall back on."""
        return self.low.loss < self.origin.loss - self.slack

    def tell(self, trial: Trial) -> None:
        self.trials.append(trial)
        previous, origin = self.low, self.origin
        repeated = self.high and trial.finite and trial[1:] in (self.low[1:], self.high[1:])
        decreased = trial.finite and criteria.decreases_enough(origin, trial, self.c1, self.slack)
        if decreased and criteria.is_flat_enough(origin, trial, self.c2):
            self.succeeded = True
        elif not decreased or trial.loss > self.low.loss + self.slack:
            self.high = trial
        else:
            if trial.slope * (trial.step - previous.step) > 0:
                self.high = previous
            self.low = trial
            self.succeeded = self.high is None and trial.step >= self.longest
        if self.high is not None:
            jump = abs(self.high.slope - self.low.slope)
            self._brackets.append((abs(self.high.step - self.low.step), jump))
            if decreased and trial.slope > 0 and trial.loss < origin.loss and self._at_kink():
                self.succeeded = True

        cornered = self.high and criteria.is_cornered(
            origin, self.low, self.high, self.c2, self.slack
        )
        if self.succeeded or repeated or cornered or len(self.trials) >= self.max_trials:
            self.step = None
        elif self.high is None:
            self.step = min(_extrapolate(previous, trial, self.slack), self.longest)
        else:
            step = self.low.step + self._zoom(self.high) * (self.high.step - self.low.step)
            self.step = None if step in (self.low.step, self.high.step) else step

    def settle_for(self, trial: Trial) -> None:
        """End with this trial, whatever the conditions say."""
        self.trials.append(trial)
        self.succeeded, self.step = True, None

    def _at_kink(self) -> bool:
        """Whether the bracket has closed in on a jump in the slope that does not shrink with it."""
        width, jump = self._brackets[-1]
        return any(w > _KINK_ZOOM * width and j < 2 * jump for w, j in self._brackets)

    def _zoom(self, high: Trial) -> float:
        """How far to go from `low` towards `high`, as a share of the way."""
        if not high.finite:
            if self.low.step > 0:
                return 0.5
            return max(0.5 ** len(self.trials), 1e-3)  # the first guess may be wrong by any factor
        if len(self._brackets) > 2 and self._brackets[-1][0] > 0.66 * self._brackets[-3][0]:
            return 0.5
        share = _minimizer(self.low, high, self.slack)
        return min(max(share, MARGIN), 1 - MARGIN) if share > 0 else 0.5


def end_curvature(origin: Trial, last: Trial, slack: float) -> float:
    """The curvature at `last` of the cubic through both trials, over its mean between them."""
    turn = last.step * (last.slope - origin.slope)
    if not turn > 1e3 * slack:  # the losses have too few digits to tell
        return 1.0
    excess = 6 * (origin.loss - last.loss) + 3 * last.step * (origin.slope + last.slope)
    # On a convex loss it is within 3 turns. Far more suggests a gradient that is off by a factor.
    if abs(excess) <= slack or excess > 7 * turn:
        return 1.0
    return min(max(1 + excess / turn, 1 / _MOST_CURVATURE_CHANGE), _MOST_CURVATURE_CHANGE)


def _extrapolate(previous: Trial, last: Trial, slack: float) -> float:
    share = _minimizer(previous, last, slack)
    if not share > 1:
        return MOST_GROWTH * last.step
    step = previous.step + share * (last.step - previous.step)
    return min(max(step, LEAST_GROWTH * last.step), MOST_GROWTH * last.step)


def _minimizer(a: Trial, b: Trial, slack: float) -> float:
    """Where a curve through both trials is lowest, with a at 0 and b at 1; NaN if nowhere.

    In units in which the slope at a is −1, so that no scale of the loss can overflow.
    """
    unit = -a.slope * (b.step - a.step)
    if not unit > 0:
        return math.nan
    turn = 1 - b.slope / a.slope  # the change in slope
    if abs(b.loss - a.loss) <= 10 * slack:
        return 1 / turn if turn > 0 else math.nan
    rise = (b.loss - a.loss) / unit + 1  # above the tangent at a
    if turn > 3 * rise > 3:
        # Steeper than any cubic: fit −u + rise·uᵖ, which is exact for a quartic wall.
        return math.pow(turn, -1 / (turn / rise - 1))
    square, cube = 3 * rise - turn, turn - 2 * rise
    size = max(abs(square), 1.0)
    discriminant = (square / size) ** 2 + 3 * cube / size / size
    if not discriminant >= 0:
        return math.nan
    denominator = square + size * math.sqrt(discriminant)
    return 1 / denominator if denominator > 0 else math.nan


class FixedStep(WolfeSearch):
    """No search: take the first trial that is finite, halving the step until one is."""

    def tell(self, trial: Trial) -> None:
        self.trials.append(trial)
        self.succeeded = self._acceptable(trial)
        over = self.succeeded or len(self.trials) >= self.max_trials
        self.step = None if over else self._shortened(trial)

    def _acceptable(self, trial: Trial) -> bool:
        return trial.finite

    def _shortened(self, trial: Trial) -> float:
        return trial.step / 2


class GuardedStep(FixedStep):
    """The same, but a step that blows the loss up is shortened too."""

    def _acceptable(self, trial: Trial) -> bool:
        start = self.origin.loss
        return trial.finite and trial.loss <= start + max(_MOST_RISE * abs(start), self.slack)

    def _shortened(self, trial: Trial) -> float:
        share = _minimizer(self.origin, trial, self.slack) if trial.finite else 0.5
        return trial.step * (min(max(share, 0.1), 0.5) if share > 0 else 0.5)
