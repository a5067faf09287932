"""Follows a held-out loss, and remembers the point at which it was lowest."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..problem.objective import Objective
from ..problem.points import Point
from ..result import Status
from ..subspace.space import widest_dtype
from .termination import Cause, Stop

# Checks follow the iteration count, so that runs repeat, unless they would take more than this
# share of the rest of the time. The first few hundredths of a second say nothing of that.
_TIME_SHARE, _FREE_SECONDS = 0.15, 0.03
# What counts as a new low, and as a rise, in shares of the loss. A low may be of its whole fall.
_NEW_LOW, _RISE = 1e-3, 0.1
# Iterations to wait for a new low: at least so many, and so many for each one before the last low.
# A loss that has stayed level may be on a plateau, where one that has risen is overfitting.
_AFTER_A_RISE, _WHILE_LEVEL = (100, 1), (400, 3)
# Up to this share of the training loss's gain, the validation loss lags.
_LAG = 0.95


class Validation:
    """Calls the user's `validate` ever more rarely, and says when to stop."""

    def __init__(self, validate: Callable[[], Any], objective: Objective) -> None:
        self._validate, self._objective = validate, objective
        self.latest = self.lowest = self._last_low = math.inf
        self.best_iteration = self._last_low_iteration = self._due = 0
        self._history: list[tuple[int, float, float]] = []
        """The iteration, validation loss and training loss of each check."""
        self._checked: Point | None = None
        self.best: Point | None = None
        self._start, self._spent, self._quickest = time.perf_counter(), 0.0, math.inf

    def after_iteration(self, n_iter: int) -> Stop | None:
        """Check the current point if that is due. Iteration 0 is the start."""
        if n_iter < self._due:
            return None
        self._due = n_iter + 1 + min(n_iter // 10, 3 + n_iter // 50)
        allowed = _TIME_SHARE * (time.perf_counter() - self._start - self._spent) + _FREE_SECONDS
        if n_iter and self._objective.ranks.anyone(self._spent + self._quickest > allowed):
            self._due = n_iter + 1
            return None
        self._check(n_iter)
        level = self.latest <= self.lowest + _RISE * abs(self.lowest)
        least, factor = _WHILE_LEVEL if level else _AFTER_A_RISE
        if n_iter - self._last_low_iteration < max(least, factor * self._last_low_iteration):
            return None
        return Stop(Cause.VALIDATION)

    def is_lagging(self) -> bool:
        """Return whether the later half of the run did less for it than for the training loss.

        Each gain is taken as a share of that loss's whole fall, so that neither's unit matters.
        """
        first, last = self._history[0], self._history[-1]
        middle = self._history[bisect_left(self._history, (last[0] // 2,))]
        held, fitted = ((middle[i] - last[i]) / (abs(first[i] - last[i]) or 1) for i in (1, 2))
        return held < _LAG * fitted

    def finish(self, n_iter: int) -> bool:
        """Check the last point too, and return True if an earlier one is better."""
        objective, last = self._objective, self._objective.lowest
        if self._checked is not objective.current:
            self._check(n_iter)
        return self.best is not None and objective.ranks.anywhere(
            not torch.equal(self.best.x, last.x)
        )

    def explain_return(self, stop: Stop) -> Stop:
        """Return what to report in place of `stop`, now that the run goes back to `best`."""
        solved = stop.status in (Status.CONVERGED, Status.PRECISION)  # but not at that point
        return Stop(
            Cause.VALIDATION if solved else stop.cause,
            f"{stop.message} The parameters are back at iteration {self.best_iteration}, where the "
            "validation loss was lowest.",
        )

    def _check(self, n_iter: int) -> None:
        objective, began = self._objective, time.perf_counter()
        objective.write_parameters()
        self.latest, self._checked = self._evaluate(), objective.current
        self._history.append((n_iter, self.latest, objective.current.loss))
        objective.mark_dirty()  # it may have called `backward`
        if n_iter == 0 and not math.isfinite(self.latest):
            raise ValueError(
                f"validate returned {self.latest} at the starting point. The parameters are "
                "unchanged. Look for NaN or inf in the held-out data."
            )
        if -math.inf < self.latest <= self.lowest:
            self.lowest, self.best_iteration = self.latest, n_iter
            self.best = objective.copy_of_current()
            fall = self._history[0][1] - self.lowest
            if self.lowest + _NEW_LOW * min(abs(self.lowest), fall) < self._last_low:
                self._last_low, self._last_low_iteration = self.lowest, n_iter
        seconds = time.perf_counter() - began
        self._spent, self._quickest = self._spent + seconds, min(self._quickest, seconds)

    def _evaluate(self) -> float:
        """Return the mean of `validate` over the ranks."""
        ranks = self._objective.ranks
        value = ranks.call(self._validate, False)
        if isinstance(value, Tensor):
            value = value.detach()
        try:
            number = float(value.item() if hasattr(value, "item") else value)
        except (TypeError, ValueError, RuntimeError) as error:
            found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
            raise TypeError(f"validate must return one number, got {found}") from error
        if ranks.size == 1:
            return number
        own = torch.tensor([number], dtype=widest_dtype(ranks.device), device=ranks.device)
        return sum(row[0] for row in ranks.gather_rows(own)) / ranks.size
