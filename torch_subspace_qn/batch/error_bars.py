"""uncertainty_batch: error bars for the fits of `minimize_batch`."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..adapter.arithmetic import OwnArithmetic
from ..adapter.options import exception_types
from ..problem.inference import outside_inference_mode
from ..uncertainty.estimate import check_size, estimate, read_residuals
from ..uncertainty.report import Flag, Uncertainty, reported
from .arguments import check_points, read_problems, require_memory
from .probing import Prober
from .problems import Function
from .rows import where_true

# At the peak, for each problem.
_MATRICES = 20


@outside_inference_mode()
@torch.no_grad()
def uncertainty_batch(
    fun: Callable[..., Tensor],
    x: Tensor,
    args: tuple[Any, ...] = (),
    bounds: tuple[Any, Any] | None = None,
    *,
    residuals: int | Tensor | None = None,
    maximize: bool | Tensor = False,
    recover_from: type[Exception] | Iterable[type[Exception]] = (),
) -> Uncertainty:
    """Standard errors of B fits, from the Hessian at the rows of x. See docs/uncertainty.md.

    The other arguments are those that `minimize_batch` was given.

    Args:
        residuals: The number of squares whose sum or mean is the loss, or a tensor of B such.
            Without it, the loss is a negative log-likelihood.
    """
    check_points(fun, x, "x")
    x, (count, n), own = x.detach(), x.shape, OwnArithmetic(x.device)
    check_size(n)
    require_memory(x, _MATRICES * n * n, "")
    problems = read_problems(x, args, bounds, {"maximize": maximize})
    counts = read_residuals(residuals, problems.limits.sign)
    function = Function(fun, count, exception_types(recover_from), own)
    covariance = problems.options.new_full((count, n, n), math.nan)
    flags = torch.full_like(x, Flag.NOT_FINITE.code, dtype=torch.long)
    inside = problems.box.clamp(x) if problems.box else x
    if ((inside - x).abs() > 0).any():
        raise ValueError("x is outside the bounds. Pass the bounds that the fit had.")
    with own:
        if len(rows := where_true(inside.isfinite().all(1))):
            current = function(x[rows], problems.take(rows))
            good = where_true(current.loss.isfinite() & current.g.isfinite().all(1))
            if len(rows := rows[good]):
                prober = Prober(function, problems.take(rows), current.take(good))
                counts = None if counts is None else counts[rows]
                covariance[rows], flags[rows] = estimate(prober.base, counts, prober.answer)
    return reported(x.clone(), covariance, flags, [f"x[{i}]" for i in range(n)])
