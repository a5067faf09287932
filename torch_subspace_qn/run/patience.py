"""Decides from the course of the validation loss when to stop waiting for a new low.

The best point is kept in any case. So a wait that is too long costs only time, where one that is
too short may cost the whole result, and the wait is short only if the course is overfitting's.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

# What counts as a new low, as a rise or a first gain, and as a large change, in shares of the loss.
_NEW_LOW, _SOME, _LARGE = 1e-3, 0.1, 10.0
# Iterations to wait for a new low: at least so many, and so many for each one before the last low.
_AFTER_A_RISE, _WHILE_LEVEL, _WHILE_UNDECIDED = (100, 1), (400, 3), (2000, 10)
# Up to this share of the training loss's gain, the validation loss lags.
_LAG = 0.95
# But not while it still falls by the first factor, or the training loss's factor is not larger by
# the second number. Damping would then leave an equation's held-out loss hundreds of times higher.
_BRISK, _AHEAD = 4.0, 0.2


class _Check(NamedTuple):
    iteration: int
    validation: float
    training: float


class Patience:
    """Follows the checks of one run."""

    def __init__(self) -> None:
        self._checks: list[_Check] = []
        self._lowest = self._peak = math.inf
        self._last_low = _Check(0, math.inf, math.inf)
        self._waiting_since = 0

    def record(self, iteration: int, validation: float, training: float) -> None:
        """Take in a check. A new low restarts the wait, and so does the way down from a hump."""
        self._checks.append(check := _Check(iteration, validation, training))
        if not math.isfinite(validation):
            return
        self._lowest = lowest = min(self._lowest, validation)
        fall = self._checks[0].validation - lowest
        if lowest + _NEW_LOW * min(abs(lowest), fall) < self._last_low.validation:
            self._last_low, self._waiting_since, self._peak = check, iteration, validation
        elif self._peak - validation > max(abs(validation), abs(lowest)):
            self._waiting_since, self._peak = iteration, validation
        self._peak = max(self._peak, validation)

    def has_run_out(self) -> bool:
        """Return whether the run should stop."""
        least, factor = _AFTER_A_RISE if self._has_risen() else _WHILE_LEVEL
        if self._is_undecided():
            least, factor = _WHILE_UNDECIDED
        waited = self._checks[-1].iteration - self._waiting_since
        return waited >= max(least, factor * self._last_low.iteration)

    def _has_risen(self) -> bool:
        return not self._checks[-1].validation <= self._lowest + _SOME * abs(self._lowest)

    def _is_undecided(self) -> bool:
        """Return whether the course may be a hump or a plateau, as an equation's error has."""
        first, last, low = self._checks[0].validation, self._checks[-1], self._last_low
        if self._has_risen():  # before any gain, or far above the untrained model
            is_high = 2 * abs(first) < last.validation - first < math.inf
            return is_high or first - self._lowest < _SOME * abs(first)
        training_is_level = low.training - last.training < abs(last.training)
        return training_is_level and first - self._lowest < _LARGE * abs(self._lowest)

    def is_lagging(self) -> bool:
        """Return whether the later half of the run did less for it than for the training loss.

        Each gain is taken as a share of that loss's whole fall, so that neither's unit matters.
        """
        first, last = self._checks[0], self._checks[-1]
        middle = self._checks[bisect_left(self._checks, (last.iteration // 2,))]
        held, fitted = ((middle[i] - last[i]) / (abs(first[i] - last[i]) or 1) for i in (1, 2))
        if held >= _LAG * fitted or (self._has_risen() and self._is_undecided()):
            return False
        held, fitted = ((middle[i] - last[i]) / (abs(last[i]) or 1) for i in (1, 2))
        return held < min(_BRISK - 1, fitted - _AHEAD)
