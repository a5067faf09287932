"""Measures the Hessian beside a minimum that has no room for probes on both of its sides.

That is so next to a bound, and on a kink, such as a breakpoint's at a datum. The shift is a small
part of a standard error, over which the curvature hardly changes.
"""

from typing import Any

import torch
from torch import Tensor

from ..numerics.scales import BasePoint, Diagonal, Probe, Response
from ..problem.box import Box
from .hessian import Answer, Spectrum, first_steps, measure_spectrum

# The shift off a kink is this many times as long as the first probes.
_CLEARANCE = 8.0
# A jump of the gradient is what is left of its change when the step is cut by this factor.
_CUT = 16.0
# A jump counts from this share of what the curvature makes of the step.
_LEAST_JUMP = 0.02


def measure_nearby(
    base: BasePoint, diagonal: Diagonal, free: Tensor, answer: Answer
) -> tuple[Spectrum, Tensor]:
    """Return the spectrum, and the gradient, which on a kink is the least mix of both sides'."""
    root, axes = first_steps(base, diagonal, free)
    reach = _CLEARANCE * root * axes
    shift = torch.zeros_like(base.x)
    if base.box:
        lower, upper = (
            base.x + sign * torch.inf if side is None else side.to(base.x)
            for side, sign in zip(base.box, (-1, 1), strict=True)
        )
        margin = (2 * root * axes).minimum(  # as the stencil needs
            (upper - lower) / 2
        )
        shift = (base.x.clamp(lower + margin, upper - margin) - base.x) * free
    everyone = torch.arange(len(base.x), device=base.x.device)
    spectrum = _measure_at(everyone, shift, base, diagonal, free, answer)

    rows = (~spectrum.resolved.all(1)).nonzero()[:, 0]
    g = base.g.clone()
    if not len(rows):
        return spectrum, g
    # Irrational weights make a direction that lies along no kink, but by chance.
    weights = (0.618034 * torch.arange(1, 1 + g.shape[1]).to(g)).frac() / 2 + 0.5
    across = (reach * weights)[rows]
    shares = (1 / _CLEARANCE, -1 / _CLEARANCE, 1 / _CLEARANCE / _CUT, -1 / _CLEARANCE / _CUT)
    far, far_back, near, near_back = (answer(Probe(rows, s * across)).changes for s in shares)
    jump = (_CUT * (near - near_back) - (far - far_back)) / (_CUT - 1)
    kinked = (jump * axes[rows]).norm(dim=1) > _LEAST_JUMP * root[rows, 0]
    if not len(rows := rows[kinked]):
        return spectrum, g
    beside = _measure_at(rows, shift[rows] + across[kinked], base, diagonal, free, answer)
    better = beside.resolved.sum(1) > spectrum.resolved[rows].sum(1)
    for whole, part in zip(spectrum, beside, strict=True):
        whole[rows[better]] = part[better]
    one, other = (g[rows] + change[kinked] for change in (near, near_back))
    start, way = (beside.whitened @ v[..., None] for v in (one, other - one))
    share = (-(start * way).sum(1) / way.square().sum(1)).nan_to_num(0.0).clamp(0, 1)
    g[rows] = one.lerp(other, share)
    return spectrum, g


def _measure_at(
    rows: Tensor, shift: Tensor, base: BasePoint, diagonal: Diagonal, free: Tensor, answer: Answer
) -> Spectrum:
    """Return the spectrum of some problems, at points that are shifted."""
    box = base.box and Box(*(side if side is None else side[rows] for side in base.box))
    cut: dict[str, Any] = {
        name: part[rows] for name, part in base._asdict().items() if isinstance(part, Tensor)
    }
    base = base._replace(box=box, **cut)
    there = Response(*map(torch.zeros_like, (base.x, base.loss, base.g)))
    if len(moved := shift.any(1).nonzero()[:, 0]):
        found = answer(Probe(rows[moved], shift[moved]))
        sound = found.changes.isfinite().all(1)
        for whole, part in zip(there, found, strict=True):
            whole[moved[sound]] = part[sound]

    def answer_there(probe: Probe) -> Response:
        response = answer(Probe(rows[probe.rows], probe.steps + there.steps[probe.rows]))
        return Response(*(a - b[probe.rows] for a, b in zip(response, there, strict=True)))

    base = base._replace(x=base.x + there.steps, g=base.g + there.changes)
    diagonal = diagonal._replace(roots=diagonal.roots[rows], sizes=diagonal.sizes[rows])
    return measure_spectrum(base, diagonal, free[rows], answer_there)
