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
    """Estimate the standard errors of B fits, each from the Hessian at its row of x.

    Args:
        fun: What `minimize_batch` was given.
        x: The fitted points, of shape (B, n).
        args: What `minimize_batch` was given.
        bounds: What `minimize_batch` was given.
        residuals: The number of squares whose sum or mean is the loss, or a tensor of B such
            numbers. Without it, the loss is a negative log-likelihood.
        maximize: What `minimize_batch` was given.
        recover_from: What `minimize_batch` was given.

    Returns:
        The errors and covariances, with a reason for each variable that has none.

    Raises:
        ValueError: `x` is outside the bounds, n is over 1,000, or `residuals` leaves no problem a
            degree of freedom. The errors of `minimize_batch` apply too.

    Examples:
        >>> y = torch.tensor([[1.0, 2.0, 3.0], [0.0, 2.0, 4.0]])
        >>> misfit = lambda x, y: (x - y).square().sum(1)
        >>> result = minimize_batch(misfit, torch.zeros(2, 1), args=(y,))
        >>> found = uncertainty_batch(misfit, result.x, args=(y,), residuals=3)
        >>> [round(error, 2) for error in found.standard_errors[:, 0].tolist()]
        [0.58, 1.15]
    """
    check_points(fun, x, "x")
    x = x.detach()
    count, n = x.shape
    own = OwnArithmetic(x.device)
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
