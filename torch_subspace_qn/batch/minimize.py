"""minimize_batch: many independent problems in one call."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..adapter.arithmetic import OwnArithmetic
from ..adapter.options import checked, exception_types
from ..adapter.progress import progress_bar
from ..compat.internals import add_note
from ..device.capacity import room_on
from ..device.memory import advise_if_out_of_memory
from ..problem.inference import outside_inference_mode
from ..result import BatchResult
from .arguments import check_points, read_problems, require_memory
from .curvature import curvature_kind
from .problems import Function
from .solver import Solver

# By default, H is a dense matrix up to this n.
_MOST_DENSE = 512
# The default number of stored vectors where H is not dense.
_HISTORY = 32
# At the peak, a problem holds this many copies of its curvature.
_COPIES = 5
# At the peak, a problem holds this many n-vectors beside its curvature.
_VECTORS = 30
# At the peak, a problem holds this many scalars.
_SCALARS = 150


@outside_inference_mode()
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
    recover_from: type[Exception] | Iterable[type[Exception]] = (),
) -> BatchResult:
    """Minimise B independent problems of n variables at once.

    Each option from `max_iter` to `max_step`, but for `history_size`, may also be a tensor with a
    value for each problem.

    Args:
        fun: `fun(x, *args)` gets the rows of some of the problems, and returns a loss for each. It
            does not call `backward`. A loss must depend on its own row alone.
        x0: The starting points, of shape (B, n), in float32 or float64. They are not changed.
        args: All data that has a row for each problem, which is cut down along with `x`. Tensors
            and arrays may lie in dicts, lists and tuples. Other objects pass as they are.
        bounds: (lower, upper). Each side is None, a number, a list of n, or a tensor that
            broadcasts to (B, n).
        max_iter: The most iterations for a problem, or None for no limit.
        max_eval: The most evaluations for a problem, or None for no limit.
        tolerance_grad: As for `SubspaceBFGS`.
        tolerance_change: As for `SubspaceBFGS`.
        history_size: How many vectors of length n a problem stores. None keeps a dense matrix up
            to a few hundred variables, and a short history beyond.
        maximize: As for `SubspaceBFGS`.
        max_step: As for `SubspaceBFGS`.
        progress: Whether to show a bar of finished problems.
        recover_from: Exception types that count as an infinite loss, for just the rows that raise
            them. Those rows are found by halving the batch.

    Returns:
        Each problem's point, loss and status. A problem with NaN fails alone, and raises nothing.

    Raises:
        TypeError: `x0` has another dtype, or `args` holds a masked array or one of objects.
        ValueError: A shape does not fit, or bounds are crossed.
        MemoryError: The batch cannot fit in memory. This is raised before any work is done.

    Examples:
        >>> y = torch.tensor([[4.0], [9.0]])
        >>> misfit = lambda x, y: (x * x - y).square().sum(1)
        >>> result = minimize_batch(misfit, torch.ones(2, 1), args=(y,), bounds=(0, None))
        >>> result.x.round(decimals=3).tolist()
        [[2.0], [3.0]]
    """
    check_points(fun, x0, "x0")
    (count, n) = x0.shape
    given = checked("history_size", history_size)
    history = max(2, given or (max(n, _HISTORY) if n <= _MOST_DENSE else _HISTORY))
    curvature = _COPIES * curvature_kind(n, history).numbers(n, history)
    at_once = count
    if _HISTORY < n <= history:  # large dense matrices take turns
        at_once = min(count, int(room_on(x0.device)) // torch.float64.itemsize // curvature)
    at_once = max(at_once, 1)
    numbers = curvature * at_once // max(count, 1) + _VECTORS * n + _SCALARS
    require_memory(x0, numbers, ", or lower history_size")
    options = {
        "max_iter": max_iter,
        "max_eval": max_eval,
        "max_step": max_step,
        "tolerance_grad": tolerance_grad,
        "tolerance_change": tolerance_change,
        "maximize": maximize,
    }
    problems = read_problems(x0, args, bounds, options)
    own = OwnArithmetic(x0.device)
    function = Function(fun, len(x0), exception_types(recover_from), own)
    solver = Solver(function, problems, x0.detach(), history)
    try:
        with own, progress_bar(total=len(x0), unit="problem", disable=not progress) as bar:
            solver.solve(at_once, bar)
    except BaseException as error:
        advise_if_out_of_memory(error, "Pass fewer problems at a time, or lower history_size.")
        error.result = solver.results.result(own.rounding_advice())  # type: ignore[attr-defined]
        add_note(
            error, "minimize_batch has put the points accepted so far in this error's `result`."
        )
        raise
    return solver.results.result(own.rounding_advice())
