"""From the Hessian to error bars, and to the reason wherever there can be none."""

import math

import torch
from torch import Tensor

from ..steppers.quasi_newton import scales
from ..steppers.quasi_newton.scales import BasePoint, Probe, Response
from .hessian import Answer, measure_spectrum
from .report import Flag

MOST_VARIABLES = 1000
# A point counts as the minimum within this many standard errors of it.
_NEAR = 0.5
# A variable is undetermined if unresolved directions add at least this share to its variance.
_UNRESOLVED_SHARE = 0.03


def check_size(n: int) -> None:
    if n > MOST_VARIABLES:
        raise ValueError(
            f"Error bars for {n} variables would take at least {5 * n} evaluations, and "
            f"{8 * n * n / 2**20:.0f} MiB for each of a dozen matrices. The limit is "
            f"{MOST_VARIABLES}: freeze the parameters that need none."
        )


def read_residuals(residuals: object, like: Tensor, n: int) -> Tensor | None:
    """m for each problem."""
    if residuals is None:
        return None
    try:
        counts = torch.as_tensor(residuals, dtype=like.dtype, device=like.device).expand_as(like)
    except (RuntimeError, TypeError, ValueError):
        counts = like * math.nan
    if isinstance(residuals, bool) or not (counts == counts.round().abs()).all():
        raise ValueError(
            f"residuals must be the number of squares in a problem's loss, got {residuals!r:.100}"
        )
    if len(counts) and counts.max() <= n:
        raise ValueError(
            f"residuals={int(counts.max())} leaves no degree of freedom beside {n} variables. If "
            "the noise is known, make the loss a negative log-likelihood, and leave residuals out."
        )
    return counts


def estimate(base: BasePoint, residuals: Tensor | None, answer: Answer) -> tuple[Tensor, Tensor]:
    """The covariance of each problem, and each variable's `Flag`, by its place in that."""
    x, g, box = base.x, base.g, base.box
    blocked = torch.zeros_like(base.movable)

    def noting_failures(probe: Probe) -> Response:
        response = answer(probe)
        blocked[probe.rows] |= (probe.steps != 0) & ~response.changes.isfinite().all(1, True)
        return response

    diagonal = scales.complete(scales.measure_diagonal(base, alone=True), noting_failures)
    felt = diagonal.roots > 0
    on_bound = box.touching(x) if box else torch.zeros_like(felt)
    spectrum = measure_spectrum(base, diagonal, felt & ~on_bound, answer)
    whitened, resolved = spectrum.whitened, spectrum.resolved[..., None]

    variance = torch.ones_like(base.loss)
    if residuals is not None:
        variance = 2 * base.loss / (residuals - felt.sum(1))
    known = whitened * resolved
    inverse = known.mT @ known
    hidden = (whitened * ~resolved).square().sum(1)
    undetermined = ~(hidden < _UNRESOLVED_SHARE * inverse.diagonal(dim1=1, dim2=2))

    # Twice the gain of Newton's step, with the variables that could leave their bounds.
    gain = (whitened @ g[..., None]).square().sum((1, 2))
    if box:
        gain += (g * diagonal.scaling * (felt & on_bound & ~box.active(x, g))).square().sum(1)
    rounding = diagonal.rounding(base._replace(eps=max(base.eps, 1e-12)))  # as the solvers stop
    sloping = ~(gain <= (_NEAR**2 * variance).maximum(100 * rounding))
    saddle = (spectrum.resolved & (spectrum.curvatures < 0)).any(1)

    flags = torch.full_like(felt, Flag.VALID.code, dtype=torch.long)
    for flag, holds in (  # the later overrule the earlier
        (Flag.UNDETERMINED, undetermined),
        (Flag.NO_MINIMUM, (sloping | saddle)[:, None]),
        (Flag.NO_VARIANCE, ~((variance >= 0) & variance.isfinite())[:, None]),
        (Flag.UNUSED, ~felt),
        (Flag.AT_EDGE, ~felt & blocked),
        (Flag.AT_BOUND, on_bound),
    ):
        flags.masked_fill_(holds, flag.code)
    return inverse * variance[:, None, None], flags
