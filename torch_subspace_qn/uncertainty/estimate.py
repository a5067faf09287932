"""From the Hessian to error bars, and to the reason wherever there can be none."""

import math

import torch
from torch import Tensor

from ..numerics import scales
from ..numerics.criteria import SIGNIFICANT
from ..numerics.scales import BasePoint, Probe, Response
from .hessian import Answer
from .nearby import measure_nearby
from .report import Flag

# Error bars take the whole Hessian, and so are limited to this many variables.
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


def read_residuals(residuals: object, like: Tensor) -> Tensor | None:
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
    return counts


def estimate(base: BasePoint, residuals: Tensor | None, answer: Answer) -> tuple[Tensor, Tensor]:
    """The covariance of each problem, and each variable's `Flag`, by its place in that."""
    x = base.x
    box = base.box
    blocked = torch.zeros_like(base.movable)

    def noting_failures(probe: Probe) -> Response:
        response = answer(probe)
        blocked[probe.rows] |= (probe.steps != 0) & ~response.changes.isfinite().all(1, True)
        return response

    diagonal = scales.complete(scales.measure_diagonal(base), noting_failures)
    felt = diagonal.roots > 0
    on_bound = box.touching(x) if box else torch.zeros_like(felt)
    free = felt & ~on_bound
    spectrum, g = measure_nearby(base, diagonal, free, answer)
    whitened = spectrum.whitened
    resolved = spectrum.resolved[..., None]

    variance = torch.ones_like(base.loss)
    if residuals is not None:
        # Redundant and pinned variables fit nothing. One that is not free has a dummy direction.
        rank = spectrum.resolved.sum(1) - (~free).sum(1) + (felt & on_bound & ~_pinned(base)).sum(1)
        _require_freedom(residuals, rank)
        variance = 2 * base.loss / (residuals - rank)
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
        (Flag.SATURATED, _matters_elsewhere(base, ~(felt | blocked | on_bound), answer)),
        (Flag.AT_EDGE, ~felt & blocked),
        (Flag.AT_BOUND, on_bound),
    ):
        flags.masked_fill_(holds, flag.code)
    return inverse * variance[:, None, None], flags


def _pinned(base: BasePoint) -> Tensor:
    lower, upper = base.box or (None, None)
    return torch.zeros_like(base.movable) if lower is None or upper is None else lower == upper


def _require_freedom(residuals: Tensor, rank: Tensor) -> None:
    if (residuals <= rank).all():
        raise ValueError(
            f"residuals={int(residuals.max())} leaves no degree of freedom beside "
            f"{int(rank.max())} variables. If the noise is known, make the loss a negative "
            "log-likelihood, and leave residuals out."
        )


def _matters_elsewhere(base: BasePoint, level: Tensor, answer: Answer) -> Tensor:
    """Return which of the variables that the loss is `level` in would raise it if nearer to 0.

    Such a one has run far out, as the coefficient of a class that is separated does.
    """
    matters = torch.zeros_like(level)
    rounding = SIGNIFICANT * base.eps * base.loss.abs()
    for column in (level & (base.x != 0)).any(0).nonzero()[:, 0].tolist():
        rows = level[:, column].nonzero()[:, 0]
        steps = torch.zeros_like(base.x[rows])
        steps[:, column] = -0.999 * base.x[rows, column]
        matters[rows, column] = answer(Probe(rows, steps)).rise.abs() > rounding[rows]
    return matters
