"""A strong-Wolfe search that sees only scalars.

It brackets and zooms as in Nocedal and Wright's Algorithms 3.5 and 3.6, except that:

- the caller drives it (read `step`, evaluate, `tell`), and so owns the budget;
- a trial that is not finite counts as too long;
- losses are compared up to `loss_error`, so that where they no longer differ the
  slopes decide alone, as in Hager and Zhang's approximate Wolfe conditions;
- at a kink, where no step need meet the strong conditions, the weak ones do;
- it gives up at a jump in the loss, which no zoom would resolve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...numerics import criteria
from ...numerics.criteria import (
    EDGE_REACHED,
    LEAST_GROWTH,
    MARGIN,
    MAX_TRIALS,
    MOST_GROWTH,
    Edges,
)

# A smooth slope varies in proportion to the bracket's width, so it cannot last through this zoom.
_KINK_ZOOM = 100.0
# Nor can the change of a smooth loss that its slopes leave unexplained. Noise and drift do.
_JUMP_ZOOM = 7.0
# A safeguard, not a tuned value: the cubic's curvature can come out negative.
_MOST_CURVATURE_CHANGE = 5.0
# A fixed step may raise the loss by this share. With no limit, five of six runs on small batches
# diverge. At 0, 8% more evaluations buy nothing.
_MOST_RISE = 0.5


class Trial(NamedTuple):
    """The loss and its slope at one step along the line."""

    step: float
    loss: float
    slope: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.slope)


class _Bracket(NamedTuple):
    width: float
    slope_change: float
    """The change in slope across it."""
    jump: float
    """The `unexplained` change in the loss."""


def unexplained(a: Trial, b: Trial) -> float:
    """Return how far the change of the loss lies outside what the slopes allow, if clearly."""
    low, high = sorted((b.step - a.step) * slope for slope in (a.slope, b.slope))
    change = b.loss - a.loss
    excess = max(low - change, change - high)
    return excess if max(-low, high) / 2 < excess < math.inf else 0.0


class WolfeSearch:
    """One search, whose `low` is the best trial with sufficient decrease, and slopes to `high`."""

    def __init__(
        self,
        origin: Trial,
        first: float,
        longest: float,
        c1: float,
        c2: float,
        loss_error: float,
        max_trials: int = MAX_TRIALS,
        near: float = math.inf,
        edges: tuple[Edges, ...] = (),
        has_vanished: bool = False,
    ) -> None:
        """`first` is the step that is wanted. The last three arguments are `StepLimits`."""
        self.wanted = min(first, longest)
        self.origin = origin
        self.longest = longest
        self.c1 = c1
        self.c2 = c2
        self.loss_error = loss_error
        self.low = origin
        self.max_trials = max_trials
        self.high: Trial | None = None
        self.trials: list[Trial] = []
        self._edges = edges
        self._has_vanished = has_vanished and origin.loss > 0
        self.step: float | None = self._short_of_edge(min(self.wanted, near))
        """Where to evaluate next; None once the search is over."""
        self.succeeded = False
        """Whether the last trial is to be accepted."""
        self._brackets: list[_Bracket] = []

    @property
    def improved(self) -> bool:
        """Whether `low` is a safe step to fall back on."""
        return self.low.loss < self.origin.loss - self.loss_error

    def tell(self, trial: Trial) -> None:
        """Take the values at `step`, and choose the next step or end the search."""
        self.trials.append(trial)
        previous = self.low
        origin = self.origin
        decreased = trial.finite and criteria.decreases_enough(
            origin, trial, self.c1, self.loss_error
        )
        # Either x or the loss has run out of digits (test_a_search_without_digits_gives_up_soon).
        repeated = (
            self.high
            and trial.slope
            and trial.finite
            and trial[1:] in (previous[1:], self.high[1:])
        )
        level = self.high and not decreased and trial.loss == previous.loss == self.high.loss
        plunges = self._has_vanished and decreased and criteria.falls_exponentially(origin, trial)
        if decreased and criteria.is_flat_enough(origin, trial, self.c2) and not plunges:
            self.succeeded = True
        elif not decreased or trial.loss > self.low.loss + self.loss_error:
            self.high = trial
        else:
            if trial.slope * (trial.step - previous.step) > 0:
                self.high = previous
            self.low = trial
            self.succeeded = self.high is None and trial.step >= self.longest
        if high := self.high:
            width = abs(high.step - self.low.step)
            slope_change = abs(high.slope - self.low.slope)
            # Beyond a wall there may be a plateau, which only a deeper zoom gets off.
            on_plateau = abs(high.slope) < 0.1 * abs(self.low.slope)
            self._brackets.append(
                _Bracket(width, slope_change, 0 if on_plateau else unexplained(self.low, high))
            )
            if decreased and trial.slope > 0 and trial.loss < origin.loss:
                self.succeeded |= self._lasts(lambda bracket: bracket.slope_change, _KINK_ZOOM)

        cornered = self.high and criteria.is_bracket_below_noise(
            origin, self.low, self.high, self.c2, self.loss_error
        )
        rough = self.high and self._lasts(lambda bracket: bracket.jump, _JUMP_ZOOM)
        if (
            self.succeeded
            or repeated
            or level
            or cornered
            or rough
            or len(self.trials) >= self.max_trials
        ):
            self.step = None
        elif self.high is None:
            step = _extrapolate(previous, trial, self.loss_error)
            step = min(MOST_GROWTH * trial.step if plunges else step, self.longest)
            self.step = self._short_of_edge(step)
        else:
            step = self.low.step + self._zoom(self.high) * (self.high.step - self.low.step)
            self.step = None if step in (self.low.step, self.high.step) else step

    def _short_of_edge(self, step: float) -> float:
        low = self.low.step
        ahead = (edge for edge in self._edges if low * edge.rates <= EDGE_REACHED)
        return min([step, *(low + edge.shares * (1 / edge.rates - low) for edge in ahead)])

    def settle_for(self, trial: Trial) -> None:
        """End with this trial, whatever the conditions say."""
        self.trials.append(trial)
        self.succeeded = True
        self.step = None

    def _lasts(self, jump: Callable[[_Bracket], float], zoom: float) -> bool:
        """Return whether the bracket has closed in on a jump that does not shrink with it."""
        last = self._brackets[-1]
        wider = (bracket for bracket in self._brackets if bracket.width > zoom * last.width)
        return any(0 < jump(bracket) < 2 * jump(last) for bracket in wider)

    def _zoom(self, high: Trial) -> float:
        """Return how far to go from `low` towards `high`, as a share of the way."""
        if not high.finite:
            if self.low.step > 0:
                return 0.5
            return max(0.5 ** len(self.trials), 1e-3)  # the first guess may be wrong by any factor
        slow = (
            len(self._brackets) > 2 and self._brackets[-1].width > 0.66 * self._brackets[-3].width
        )
        # Where the slopes are alike and the loss has not followed them, no curve fits.
        if slow or self._brackets[-1].slope_change <= 0.2 * abs(self.low.slope):
            return 0.5
        share = _minimizer(self.low, high, self.loss_error)
        return min(max(share, MARGIN), 1 - MARGIN) if share > 0 else 0.5


def end_curvature(origin: Trial, last: Trial, loss_error: float) -> float:
    """Return the curvature at `last` of the cubic through both trials, over its mean between."""
    slope_change = last.step * (last.slope - origin.slope)
    if not slope_change > 1e3 * loss_error:  # the losses have too few digits to tell
        return 1.0
    excess = 6 * (origin.loss - last.loss) + 3 * last.step * (origin.slope + last.slope)
    # On a convex loss it is within 3 turns. Far more suggests a gradient that is off by a factor.
    if abs(excess) <= loss_error or excess > 7 * slope_change:
        return 1.0
    return min(max(1 + excess / slope_change, 1 / _MOST_CURVATURE_CHANGE), _MOST_CURVATURE_CHANGE)


def _extrapolate(previous: Trial, last: Trial, loss_error: float) -> float:
    share = _minimizer(previous, last, loss_error)
    if not share > 1:
        return MOST_GROWTH * last.step
    step = previous.step + share * (last.step - previous.step)
    return min(max(step, LEAST_GROWTH * last.step), MOST_GROWTH * last.step)


def _minimizer(a: Trial, b: Trial, loss_error: float) -> float:
    """Return where a curve through both trials is lowest, with a at 0 and b at 1, or else NaN.

    In units in which the slope at a is −1, so that no scale of the loss can overflow.
    """
    unit = -a.slope * (b.step - a.step)
    if not unit > 0:
        return math.nan
    slope_change = 1 - b.slope / a.slope  # the change in slope
    if abs(b.loss - a.loss) <= 10 * loss_error:
        return 1 / slope_change if slope_change > 0 else math.nan
    rise = (b.loss - a.loss) / unit + 1  # above the tangent at a
    if slope_change > 3 * rise > 3:
        # Steeper than any cubic: fit −u + rise·uᵖ, which is exact for a quartic wall.
        return math.pow(slope_change, -1 / (slope_change / rise - 1))
    square = 3 * rise - slope_change
    cube = slope_change - 2 * rise
    size = max(abs(square), 1.0)
    discriminant = (square / size) ** 2 + 3 * cube / size / size
    if not discriminant >= 0:
        return math.nan
    denominator = square + size * math.sqrt(discriminant)
    return 1 / denominator if denominator > 0 else math.nan


class FixedStep(WolfeSearch):
    """Takes the first trial that is finite, and halves the step until one is."""

    def tell(self, trial: Trial) -> None:
        self.trials.append(trial)
        acceptable = self._acceptable(trial)
        spent = len(self.trials) >= self.max_trials
        if not acceptable:
            self.wanted = self._shortened(trial)
        on_the_way = trial.step < self.wanted and trial.slope < 0 and not spent
        self.succeeded = acceptable and not on_the_way
        self.step = None if self.succeeded or spent else min(MOST_GROWTH * trial.step, self.wanted)

    def _acceptable(self, trial: Trial) -> bool:
        return trial.finite

    def _shortened(self, trial: Trial) -> float:
        return trial.step / 2


class GuardedStep(FixedStep):
    """A fixed step that is also shortened if it blows the loss up."""

    def _acceptable(self, trial: Trial) -> bool:
        start = self.origin.loss
        return trial.finite and trial.loss <= start + max(_MOST_RISE * abs(start), self.loss_error)

    def _shortened(self, trial: Trial) -> float:
        share = _minimizer(self.origin, trial, self.loss_error) if trial.finite else 0.5
        return trial.step * (min(max(share, 0.1), 0.5) if share > 0 else 0.5)
