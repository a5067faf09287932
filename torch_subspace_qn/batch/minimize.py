"""minimize_batch: checks the input, runs the rounds and collects the results."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..adapter.arithmetic import OwnArithmetic
from ..adapter.options import checked
from ..adapter.progress import progress_bar
from ..compat.internals import add_note
from ..result import BatchResult, Status
from ..subspace.space import free_bytes, widest_dtype
from . import loop
from .curvature import curvature_kind
from .problems import Problems, check_start, evaluate, read_problems
from .rows import take
from .stopping import CODES, RUNNING

_HISTORY = 32
# At the peak: copies of the curvature, and the vectors and scalars beside it, for each problem.
_COPIES, _VECTORS, _SCALARS = 3, 30, 150


@torch.no_grad()
def minimize_batch(
    fun: Callable[..., Tensor],
    x0: Tensor,
    args: tuple[Any, ...] = (),
    bounds: tuple[Any, Any] | None = None,
    *,
    max_iter: int | Tensor | None = 10_000,
    max_eval: int | Tensor | None = None,
    tolerance_grad: float | Tensor | None = None,
    tolerance_change: float | Tensor | None = None,
    history_size: int | None = None,
    maximize: bool | Tensor = False,
    max_step: float | Tensor | None = None,
    progress: bool = False,
) -> BatchResult:
    """Minimise B independent problems at once. docs/batch.md has the details.

    The options mean what SubspaceBFGS's do, for each problem. All but `history_size` and
    `progress` may be a tensor of B values. An exception that ends the run, KeyboardInterrupt
    included, has the points accepted so far in its attribute `result`.

    Args:
        fun: `fun(x, *args)` gets the b ≤ B rows of the unfinished problems, and returns b losses.
        x0: The starting points, of shape (B, n).
        args: Each tensor has B rows, and is cut down with x.
        bounds: (lower, upper). Each is None, a number, or a tensor that broadcasts to (B, n).
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    check_start(x0)
    history = max(2, checked("history_size", history_size) or _HISTORY)
    _require_memory(x0, history)
    options = {
        "max_iter": math.inf if max_iter is None else max_iter,
        "max_eval": max_eval,
        "max_step": max_step,
        "tolerance_grad": tolerance_grad,
        "tolerance_change": tolerance_change,
        "maximize": maximize,
    }
    problems = read_problems(x0, args, bounds, options)
    results = _Results(x0, problems)
    bar = progress_bar(total=len(x0), unit="problem", disable=not progress)
    try:
        with OwnArithmetic(x0.device) as own, bar:
            _solve(partial(own.call, evaluate, fun), x0.detach(), problems, history, results, bar)
    except BaseException as error:
        error.result = results.final()  # type: ignore[attr-defined]
        add_note(
            error, "minimize_batch has put the points accepted so far in this error's `result`."
        )
        raise
    return results.final()


def _solve(
    function: loop.Evaluate,
    x0: Tensor,
    problems: Problems,
    history: int,
    results: "_Results",
    bar: Any,
) -> None:
    start = problems.box.clamp(x0) if problems.box else x0
    valid = start.isfinite().all(1)  # fun might raise on the others
    results.refuse(~valid)
    rows = valid.nonzero()[:, 0]
    if not len(rows):
        return
    problems, n_evals = take(problems, rows), 1
    state = loop.begin(problems, function(start[rows], problems), history)
    while True:
        results.follow(state, n_evals)
        rows = (state.status == RUNNING).nonzero()[:, 0]
        bar.update(len(x0) - len(rows) - bar.n)
        if not len(rows):
            return
        if len(rows) < len(state.status):
            results.store()
            state = take(state, rows)
        n_evals += 1
        state = loop.advance(state, function, n_evals)


def _require_memory(x0: Tensor, history: int) -> None:
    count, n = x0.shape
    numbers = _COPIES * curvature_kind(n, history).numbers(n, history) + _VECTORS * n + _SCALARS
    needed, free = count * numbers * widest_dtype(x0.device).itemsize, free_bytes(x0.device)
    if needed > free:
        raise MemoryError(
            f"{count} problems of {n} variables need {needed} bytes ({needed / 2**30:.1f} GiB), "
            f"more than {x0.device} has free. Solve at most {int(count * free / needed)} at a "
            "time, or lower history_size."
        )


class _Results:
    """The outcome for the whole batch, as of the latest round that was completed."""

    def __init__(self, x0: Tensor, problems: Problems) -> None:
        self._x, self._limits = x0.detach().clone(), problems.limits
        self._loss, self._grad_norm = (problems.limits.sign * math.nan for _ in range(2))
        self._n_iter, self._n_evals = (torch.zeros_like(problems.rows) for _ in range(2))
        self._status = torch.full_like(problems.rows, RUNNING)
        self._latest: tuple[Tensor, ...] | None = None

    def refuse(self, mask: Tensor) -> None:
        self._status.masked_fill_(mask, CODES[Status.SEARCH_FAILED])

    def follow(self, state: loop.State, n_evals: int) -> None:
        """Keep hold of a round's accepted points, which later rounds replace but never change."""
        index, now = state.problems.rows, state.now
        counts = state.record.iterations, index.new_full((1,), n_evals)
        self._latest = (index, state.here.x, now.loss, now.grad_norm, *counts, state.status)

    def store(self) -> None:
        if self._latest:
            index, *values = self._latest
            columns = (
                self._x,
                self._loss,
                self._grad_norm,
                self._n_iter,
                self._n_evals,
                self._status,
            )
            for column, value in zip(columns, values, strict=True):
                column[index] = value.to(column.dtype)

    def final(self) -> BatchResult:
        self.store()
        codes = torch.where(self._status == RUNNING, CODES[Status.CALLBACK], self._status)
        at_precision = (codes == CODES[Status.PRECISION]) & ~(self._limits.tolerance_grad > 0)
        return BatchResult(
            x=self._x,
            loss=(self._loss * self._limits.sign).to(self._x.dtype),
            grad_norm=self._grad_norm.to(self._x.dtype),
            n_iter=self._n_iter,
            n_evals=self._n_evals,
            converged=(codes == CODES[Status.CONVERGED]) | at_precision,
            status=np.array(list(Status), dtype=object)[codes.cpu().numpy()],
        )
