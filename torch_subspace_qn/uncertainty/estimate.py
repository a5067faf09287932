"""From the Hessian to error bars, and to the reason wherever there can be none."""

import math

import torch
from torch import Tensor

from ..numerics import scales
from ..numerics.criteria import SIGNIFICANT
from ..numerics.scales import BasePoint, Probe, Response
from .hessian import Answer
from .nearby import measure_nearby
from .noise import DataSets, sandwich
from .report import Flag

# Error bars take the whole Hessian, and so are limited to this many variables.
MOST_VARIABLES = 1000
# A point counts as the minimum within this many standard errors of it.
NEAR = 0.5
# A variable is undetermined if unresolved directions add at least this share to its variance.
_UNRESOLVED_SHARE = 0.03


def check_size(n: int, advice: str = "") -> None:
    if n > MOST_VARIABLES:
        raise ValueError(
            f"Error bars for {n} variables would take at least {5 * n} evaluations, and "
            f"{8 * n * n / 2**20:.0f} MiB for each of a dozen matrices. The limit is "
            f"{MOST_VARIABLES}.{advice}"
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


def estimate(
    base: BasePoint, residuals: Tensor | None, answer: Answer, sets: DataSets | None = None
) -> tuple[Tensor, Tensor]:
    """The covariance of each problem, and each variable's `Flag`, by its place in that.

    There may be `sets` only for a single problem.
    """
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

    # Redundant and pinned variables fit nothing. One that is not free has a dummy direction.
    rank = spectrum.resolved.sum(1) - (~free).sum(1) + (felt & on_bound & ~_pinned(base)).sum(1)
    variance = noise_variance(base.loss, residuals, rank, sets)
    known = whitened * resolved
    inverse = known.mT @ known
    covariance = inverse * variance[:, None, None]
    unknown = torch.zeros_like(felt)
    if sets and not sets.is_pooled:
        unknown = ~unknown
        if sets.has_jacobian:
            freedom = sets.counts - sets.curvatures(known[0])
            covariance[0], unknown[0] = sandwich(sets, inverse[0], inverse[0], freedom, variance[0])
    hidden = (whitened * ~resolved).square().sum(1)
    undetermined = ~(hidden < _UNRESOLVED_SHARE * inverse.diagonal(dim1=1, dim2=2))

    # Twice the gain of Newton's step, with the variables that could leave their bounds.
    gain = (whitened @ g[..., None]).square().sum((1, 2))
    if box:
        gain += (g * diagonal.scaling * (felt & on_bound & ~box.active(x, g))).square().sum(1)
    rounding = diagonal.rounding(base._replace(eps=max(base.eps, 1e-12)))  # as the solvers stop
    sloping = ~(gain <= (NEAR**2 * variance).maximum(100 * rounding))
    saddle = (spectrum.resolved & (spectrum.curvatures < 0)).any(1)

    flags = flags_from(
        (Flag.UNDETERMINED, undetermined),
        (Flag.NO_MINIMUM, (sloping | saddle)[:, None]),
        (Flag.UNKNOWN_NOISE, unknown & ~undetermined),
        (Flag.NO_VARIANCE, ~((variance >= 0) & variance.isfinite())[:, None]),
        (Flag.UNUSED, ~felt),
        (Flag.SATURATED, _matters_elsewhere(base, ~(felt | blocked | on_bound), answer)),
        (Flag.AT_EDGE, ~felt & blocked),
        (Flag.AT_BOUND, on_bound),
    )
    return covariance, flags


def flags_from(*cases: tuple[Flag, Tensor]) -> Tensor:
    """Return each variable's flag, from where each holds. The later overrule the earlier."""
    flags = torch.full_like(cases[0][1], Flag.VALID.code, dtype=torch.long)
    for flag, holds in cases:
        flags.masked_fill_(holds, flag.code)
    return flags


def noise_variance(
    loss: Tensor, residuals: Tensor | None, rank: Tensor, sets: DataSets | None
) -> Tensor:
    """Return the factor that turns H⁻¹ into a covariance, if all residuals share one."""
    if sets and sets.is_absolute:
        return sets.known_variance[None]
    if residuals is None:
        return torch.ones_like(loss)
    _require_freedom(residuals, rank)
    return 2 * loss / (residuals - rank)


def _pinned(base: BasePoint) -> Tensor:
    lower, upper = base.box or (None, None)
    return torch.zeros_like(base.movable) if lower is None or upper is None else lower == upper


def _require_freedom(residuals: Tensor, rank: Tensor) -> None:
    if (residuals <= rank).all():
        raise ValueError(
            f"residuals={int(residuals.max())} leaves no degree of freedom beside "
            f"{int(rank.max())} variables. If the noise is known, pass absolute_sigma with a "
            "MeanSquare, or make the loss a negative log-likelihood and leave residuals out."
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
