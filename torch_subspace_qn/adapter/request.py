"""What a call of `step` or `minimize` asks for."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ..ranks.interface import Ranks
from ..run.driver import Observer
from ..run.options import Options
from ..subspace.space import widest_dtype


class Request(NamedTuple):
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
