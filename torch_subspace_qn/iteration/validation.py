"""Follows a held-out loss, and remembers the point at which it was lowest."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..problem.objective import Objective
from ..problem.points import Point
from ..result import Status
from ..subspace.space import widest_dtype
from .stopping import Stop

# Checks follow the iteration count, so that runs repeat, unless they would take more than this
# share of the rest of the time. The first few hundredths of a second say nothing of that.
_TIME_SHARE, _FREE_SECONDS = 0.15, 0.03
# Shares of the loss, or of its fall if that is less: what counts as a new low, and as a rise.
_NEW_LOW, _RISE = 1e-3, 0.1
# Iterations to wait for a new low: at least so many, and so many for each one before the last low.
# A loss that has stayed level may be on a plateau, where one that has risen is overfitting.
_AFTER_A_RISE, _WHILE_LEVEL = (100, 1), (400, 3)


class Validation:
    def __init__(self, validate: Callable[[], Any], objective: Objective) -> None:
        self._validate, self._objective = validate, objective
        self.latest = self.lowest = self._first = self._last_low = math.inf
        self.best_iteration = self._last_low_iteration = self._due = 0
        self._checked: int | None = None
        self._best: Point | None = None
        self._start, self._spent, self._quickest = time.perf_counter(), 0.0, math.inf

    def after_iteration(self, n_iter: int) -> Stop | None:
        """Iteration 0 is the start."""
        if n_iter < self._due:
            return None
        self._due = n_iter + 1 + min(n_iter // 10, 3 + n_iter // 50)
        allowed = _TIME_SHARE * (time.perf_counter() - self._start - self._spent) + _FREE_SECONDS
        if n_iter and self._objective.ranks.anyone(self._spent + self._quickest > allowed):
            self._due = n_iter + 1
            return None
        self._check(n_iter)
        least, factor = _WHILE_LEVEL if self.latest <= self._margin(_RISE) else _AFTER_A_RISE
        if n_iter - self._last_low_iteration < max(least, factor * self._last_low_iteration):
            return None
        return Stop(Status.VALIDATION, "The validation loss no longer falls.")

    def finish(self, n_iter: int) -> None:
        if self._checked != n_iter:
            self._check(n_iter)

    def return_to_best(self, n_iter: int) -> bool:
        """True if that is an earlier point."""
        if self._best is None or self.best_iteration == n_iter == self._checked:
            return False
        self._objective.return_to(self._best)
        return True

    def _margin(self, share: float) -> float:
        scale = min(abs(self.lowest), self._first - self.lowest or math.inf)
        return self.lowest + share * scale

    def _check(self, n_iter: int) -> None:
        objective, began = self._objective, time.perf_counter()
        objective.return_here()
        self.latest, self._checked = self._evaluate(), n_iter
        objective.disturb()  # it may have called `backward`
        if n_iter == 0:
            if not math.isfinite(self.latest):
                raise ValueError(
                    f"validate returned {self.latest} at the starting point. The parameters are "
                    "unchanged. Look for NaN or inf in the held-out data."
                )
            self._first = self.latest
        if -math.inf < self.latest <= self.lowest:
            self.lowest, self.best_iteration = self.latest, n_iter
            self._best = objective.copy_of_here()
            if self._margin(_NEW_LOW) < self._last_low:
                self._last_low, self._last_low_iteration = self.lowest, n_iter
        seconds = time.perf_counter() - began
        self._spent, self._quickest = self._spent + seconds, min(self._quickest, seconds)

    def _evaluate(self) -> float:
        """The mean over ranks."""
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
