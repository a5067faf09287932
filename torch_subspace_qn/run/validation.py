"""Follows a held-out loss, and remembers the point at which it was lowest."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..compat.distributed import whole_value
from ..compat.modules import uncompiled, watching_modules
from ..device.linalg import widest_dtype
from ..problem.evaluator import Evaluator
from ..problem.parameters import local
from ..problem.points import Point
from ..ranks.reduction import without_reduction
from ..result import Status
from .patience import Patience
from .termination import Cause, Stop

# Checks follow the iteration count, so that runs repeat, unless they would take more than this
# share of the rest of the time.
_TIME_SHARE = 0.15
# Checks may take this long in any case, since the first hundredths of a second say nothing.
_FREE_SECONDS = 0.03


class Buffers:
    """The buffers of the modules that `validate` runs, such as BatchNorm's statistics.

    An optimizer is given no model, so it finds the modules by seeing them run.
    """

    def __init__(self) -> None:
        self._modules: dict[int, nn.Module] = {}
        self._saved: list[tuple[nn.Module, str, Tensor]] = []

    @contextmanager
    def finding(self) -> Iterator[None]:
        """Take note of the modules that run in this context, and of their submodules."""

        def note(module: nn.Module) -> None:
            if id(module) not in self._modules:
                self._modules |= {id(part): part for part in module.modules()}

        with uncompiled(), watching_modules(note):
            yield

    def save(self) -> None:
        """Copy the buffers as they are now."""
        self._saved = [
            (module, name, buffer.detach().clone())
            for module in self._modules.values()
            for name, buffer in module.named_buffers(recurse=False)
            if not is_lazy(buffer) and buffer.layout == torch.strided
        ]

    def restore(self) -> None:
        """Put the copies back. A buffer that has not changed is not written to."""
        for module, name, saved in self._saved:
            now = getattr(module, name, None)
            if now is None or (now.shape, now.dtype) != (saved.shape, saved.dtype):
                setattr(module, name, saved.clone())
            elif not torch.equal(local(now), local(saved)):
                with torch.inference_mode(now.is_inference()), torch.no_grad():
                    now.copy_(saved)


class Validation:
    """Calls the user's `validate` ever more rarely, and says when to stop."""

    def __init__(self, validate: Callable[[], Any], evaluator: Evaluator) -> None:
        self._validate = validate
        self._evaluator = evaluator
        self.latest = math.inf
        self.lowest = math.inf
        self.best_iteration = 0
        self._due = 0
        self._patience = Patience()
        self.buffers = Buffers()
        self._checked: Point | None = None
        self.best: Point | None = None
        self._start = time.perf_counter()
        self._seconds: list[float] = []
        """What each check has taken."""

    def after_iteration(self, n_iter: int) -> Stop | None:
        """Check the current point if that is due. Iteration 0 is the start."""
        if n_iter < self._due:
            return None
        self._due = n_iter + 1 + min(n_iter // 10, 3 + n_iter // 50)
        if len(self._seconds) > 1 and self._evaluator.ranks.anyone(not self._has_time()):
            self._due = n_iter + 1
            return None
        self._check(n_iter)
        return Stop(Cause.VALIDATION) if self._patience.has_run_out() else None

    def _has_time(self) -> bool:
        """Return whether one more check keeps to the share of the time.

        The slowest one counts as the quickest, since it may have loaded kernels or compiled.
        """
        spent = sum(self._seconds)
        allowed = _TIME_SHARE * (time.perf_counter() - self._start - spent) + _FREE_SECONDS
        return spent - max(self._seconds) + 2 * min(self._seconds) <= allowed

    def is_lagging(self) -> bool:
        """Return whether the run seems to be fitting noise."""
        return self._patience.is_lagging()

    def finish(self, n_iter: int) -> bool:
        """Check the last point too, and return True if an earlier one is better."""
        evaluator = self._evaluator
        last = self._evaluator.lowest
        if self._checked is not evaluator.current:
            self._check(n_iter)
        return self.best is not None and evaluator.ranks.anywhere(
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
        evaluator = self._evaluator
        began = time.perf_counter()
        with self.buffers.finding() if self._checked is None else nullcontext():
            self.latest = self._evaluate()
            self._checked = evaluator.current
        self._patience.record(n_iter, self.latest, evaluator.current.loss)
        if n_iter == 0 and not math.isfinite(self.latest):
            raise ValueError(
                f"validate returned {self.latest} at the starting point. The parameters are "
                "unchanged. Look for NaN or inf in the held-out data."
            )
        if -math.inf < self.latest <= self.lowest:
            self.lowest = self.latest
            self.best_iteration = n_iter
            self.best = evaluator.copy_of_current()
            self.buffers.save()
        self._seconds.append(time.perf_counter() - began)

    def _evaluate(self) -> float:
        """Return the mean of `validate` over the ranks."""
        ranks = self._evaluator.ranks
        with without_reduction():
            value = ranks.call(partial(self._evaluator.call_with_backward, self._validate), False)
        if isinstance(value, Tensor):
            value = whole_value(value.detach())
        try:
            number = float(value.item() if hasattr(value, "item") else value)
        except (TypeError, ValueError, RuntimeError) as error:
            found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
            raise TypeError(f"validate must return one number, got {found}") from error
        if ranks.size == 1:
            return number
        own = torch.tensor([number], dtype=widest_dtype(ranks.device), device=ranks.device)
        return sum(row[0] for row in ranks.gather_rows(own)) / ranks.size
