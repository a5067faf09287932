"""What a call of `step` or `minimize` asks for, and the counts that it leaves behind."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ..device.linalg import widest_dtype
from ..ranks.interface import Ranks
from ..run.driver import Observer
from ..run.options import Options


class Request(NamedTuple):
    """The options of one run, with the user's functions that watch it."""

    options: Options
    observer: Observer | None
    validate: Callable[[], Any] | None = None

    def agreed(self, ranks: Ranks) -> "Request":
        """Give a call of `minimize` the tightest budgets of any rank, so that all end together."""
        options = self.options
        if ranks.size == 1 or not options.final:
            return self
        limits = (options.max_iter, options.max_eval, options.max_time)
        own = [math.inf if limit in (None, sys.maxsize) else limit for limit in limits]
        own += [self.validate is not None, options.balance]
        row = torch.tensor(own, dtype=widest_dtype(ranks.device), device=ranks.device)
        *budgets, validating, balancing = zip(*ranks.gather_rows(row), strict=True)
        for name, given in (("validate", validating), ("balance", balancing)):
            if len(set(given)) > 1:
                raise ValueError(f"{name} is passed on only some ranks. Pass it on all or none.")
        max_iter, max_eval, max_time = map(min, budgets)
        options = replace(
            options,
            max_iter=int(min(max_iter, sys.maxsize)),
            max_eval=None if max_eval == math.inf else int(max_eval),
            max_time=None if max_time == math.inf else max_time,
        )
        return self._replace(options=options)


class Counters:
    """The entries that torch.optim.LBFGS keeps in the first parameter's state."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state
        self._start = state["n_iter"], state.setdefault("func_evals", 0)

    def attempt(self, number: int, loss: float) -> None:
        """torch counts an iteration when it begins."""
        self._state.update(n_iter=self._start[0] + number, prev_loss=loss)

    def evaluated(self) -> None:
        self._state["func_evals"] = self._state.get("func_evals", 0) + 1

    def refuse(self) -> None:
        """A start that is refused does not count."""
        self._state["func_evals"] = self._start[1]

    def finish(self, loss: float, may_iterate: bool) -> None:
        """DeepXDE stops at a step that adds exactly 1, and never if steps add nothing."""
        if may_iterate and self._start[1] and self._state.get("n_iter") == self._start[0]:
            self.attempt(1, loss)
