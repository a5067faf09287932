"""Decides from the course of the validation loss when to stop waiting for a new low.

The best point is kept in any case. So a wait that is too long costs only time, where one that is
too short may cost the whole result, and the wait is short only if the course is overfitting's.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

# A new low is lower than the last by this share of the loss, or of its whole fall.
_NEW_LOW = 1e-3
# A rise, or a first gain, counts from this share of the loss.
_CLEAR_CHANGE = 0.1
# A run has left its first plateau once it has gained this many times the lowest loss.
_LARGE_GAIN = 10.0
# The validation loss lags if it has gained less than this share of what the training loss has.
_LAG = 0.95
# The validation loss is not lagging while it still falls by this factor. Damping the
# preconditioner then would leave an equation's held-out loss hundreds of times higher.
_HEALTHY_VALIDATION_GAIN = 4.0
# Nor is it lagging unless the training loss has fallen by a factor that is larger by this.
_TRAINING_LEAD = 0.2


class _Wait(NamedTuple):
    """How long to wait for a new low."""

    iterations: int
    """The wait is at least this long."""
    factor: int
    """It is also this many times as long as the run was at its last low."""


# A rise is overfitting's mark, so the wait is short.
_AFTER_A_RISE = _Wait(iterations=100, factor=1)
# A level loss may be on a plateau.
_WHILE_LEVEL = _Wait(iterations=400, factor=3)
# An equation's error may have a long hump or plateau before its first real gain.
_WHILE_UNDECIDED = _Wait(iterations=2000, factor=10)


class _Check(NamedTuple):
    iteration: int
    validation: float
    training: float


class Patience:
    """Follows the checks of one run."""

    def __init__(self) -> None:
        self._checks: list[_Check] = []
        self._lowest = math.inf
        self._peak = math.inf
        self._last_low = _Check(0, math.inf, math.inf)
        self._waiting_since = 0

    def record(self, iteration: int, validation: float, training: float) -> None:
        """Take in a check. A new low restarts the wait, and so does the way down from a hump."""
        check = _Check(iteration, validation, training)
        self._checks.append(check)
        if not math.isfinite(validation):
            return
        self._lowest = lowest = min(self._lowest, validation)
        fall = self._checks[0].validation - lowest
        if lowest + _NEW_LOW * min(abs(lowest), fall) < self._last_low.validation:
            self._last_low = check
            self._waiting_since = iteration
            self._peak = validation
        elif self._peak - validation > max(abs(validation), abs(lowest)):
            self._waiting_since = iteration
            self._peak = validation
        self._peak = max(self._peak, validation)

    def has_run_out(self) -> bool:
        """Return whether the run should stop."""
        wait = _AFTER_A_RISE if self._has_risen() else _WHILE_LEVEL
        if self._is_undecided():
            wait = _WHILE_UNDECIDED
        waited = self._checks[-1].iteration - self._waiting_since
        return waited >= max(wait.iterations, wait.factor * self._last_low.iteration)

    def _has_risen(self) -> bool:
        return not self._checks[-1].validation <= self._lowest + _CLEAR_CHANGE * abs(self._lowest)

    def _is_undecided(self) -> bool:
        """Return whether the course may be a hump or a plateau, as an equation's error has."""
        first = self._checks[0].validation
        last = self._checks[-1]
        low = self._last_low
        if self._has_risen():  # before any gain, or far above the untrained model
            is_high = 2 * abs(first) < last.validation - first < math.inf
            return is_high or first - self._lowest < _CLEAR_CHANGE * abs(first)
        training_is_level = low.training - last.training < abs(last.training)
        return training_is_level and first - self._lowest < _LARGE_GAIN * abs(self._lowest)

    def is_lagging(self) -> bool:
        """Return whether the later half of the run did less for it than for the training loss.

        Each gain is taken as a share of that loss's whole fall, so that neither's unit matters.
        """
        first = self._checks[0]
        last = self._checks[-1]
        middle = self._checks[bisect_left(self._checks, (last.iteration // 2,))]
        held_fall = middle.validation - last.validation
        fitted_fall = middle.training - last.training
        held_share = held_fall / (abs(first.validation - last.validation) or 1)
        fitted_share = fitted_fall / (abs(first.training - last.training) or 1)
        if held_share >= _LAG * fitted_share or (self._has_risen() and self._is_undecided()):
            return False
        held_factor = 1 + held_fall / (abs(last.validation) or 1)
        fitted_factor = 1 + fitted_fall / (abs(last.training) or 1)
        return held_factor < min(_HEALTHY_VALIDATION_GAIN, fitted_factor - _TRAINING_LEAD)
