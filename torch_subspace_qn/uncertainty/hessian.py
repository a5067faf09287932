"""The Hessian by differences of gradients, with the error of each of its directions.

Tensors have a row for each problem. Steps are chosen to raise the loss by one common amount, so
that no unit matters, and a pass that leaves a direction unresolved is repeated along its own
eigenvectors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..device.linalg import on_host
from ..numerics.scales import BasePoint, Diagonal, Probe, Response

Answer = Callable[[Probe], Response]

# The rise of each pass, as a multiple of the first's. Shorter steps suit a curved valley, and
# longer ones a loss with more noise than its size suggests.
_RISES = (1.0, 1.0, 1 / 50, 1 / 2500, 50.0, 2500.0)
# A pass is final once the relative error of a direction's curvature is below this.
_FINAL_ERROR = 0.005
# A pass is usable if the relative error of a direction's curvature is below this.
_USABLE_ERROR = 0.03
# The gradient is evaluated at these multiples of a step.
_OFFSETS = (-2, -1, 1, 2)
# From the gradient's changes at `_OFFSETS`, the rows give: the five-point derivative; the fourth
# difference, scaled to that derivative's own noise; the second difference; and by how much the
# central derivative changes when the step is doubled.
_STENCILS = (
    (1 / 12, -8 / 12, 8 / 12, -1 / 12),
    (1 / 8, -4 / 8, -4 / 8, 1 / 8),
    (0, 1, 1, 0),
    (-1 / 4, 1 / 2, -1 / 2, 1 / 4),
)


class Spectrum(NamedTuple):
    """Conjugate directions, in rows, with the curvature along each."""

    directions: Tensor
    curvatures: Tensor
    errors: Tensor

    @property
    def resolved(self) -> Tensor:
        return self.errors < _USABLE_ERROR * self.curvatures.abs()

    @property
    def whitened(self) -> Tensor:
        """With a curvature of ±1, or at most that where the error is larger."""
        return self.directions / self.curvatures.abs().maximum(self.errors).sqrt()[..., None]


def first_steps(base: BasePoint, diagonal: Diagonal, free: Tensor) -> tuple[Tensor, Tensor]:
    """Return the root of the first pass's rise, and each variable's step for a rise of 1."""
    eps = base.eps
    x = base.x
    rise = math.sqrt(eps) * base.loss.abs() + eps ** (4 / 3) * (x * diagonal.roots).square().sum(1)
    if_exact = eps ** (2 / 3) * (diagonal.sizes * diagonal.roots * free).square().amax(1)
    root = torch.where(rise > 0, rise, if_exact).sqrt()[:, None]
    return root, torch.where(free, diagonal.roots.reciprocal(), 0)


def measure_spectrum(base: BasePoint, diagonal: Diagonal, free: Tensor, answer: Answer) -> Spectrum:
    """On the `free` variables. Each of the others has a direction of 0."""
    eps = base.eps
    x = base.x
    (root, axes) = first_steps(base, diagonal, free)
    # No probe takes a variable much further than its size, or than would double the loss.
    widths = (root * axes / eps**0.25).maximum(diagonal.sizes / 20)
    room = widths.minimum(x.abs().clamp(min=1).maximum(diagonal.sizes) / 4)
    for side in base.box or ():
        room = room if side is None else room.minimum((x - side).abs() / 2)

    rows = torch.arange(len(x), device=x.device)
    basis = axes.diag_embed()
    best = None
    for multiple in _RISES:
        steps = basis * (root[rows] * math.sqrt(multiple))[..., None]
        steps *= (room[rows, None] / steps.abs()).nan_to_num(math.inf).amin(2, True).clamp(max=1)
        found = _pass(rows, _representable(steps, x[rows], eps), base.g[rows], answer)
        if best is None:
            best = found
        else:
            better = _score(found) >= _score(Spectrum(*(part[rows] for part in best)))
            for whole, part in zip(best, found, strict=True):
                whole[rows[better]] = part[better]
        rough = ~(found.errors < _FINAL_ERROR * found.curvatures.abs()).all(1)
        rows = rows[rough]
        basis = found.whitened[rough]
        if not len(rows):
            break
    assert best is not None
    return best


def _score(spectrum: Spectrum) -> Tensor:
    """The number of resolved directions, less the worst of their errors."""
    shares = torch.where(spectrum.resolved, spectrum.errors / spectrum.curvatures.abs(), 0)
    return spectrum.resolved.sum(1) - shares.amax(1).clamp(min=_FINAL_ERROR)


def _representable(steps: Tensor, x: Tensor, eps: float) -> Tensor:
    """Multiples of the spacing of numbers near x, so that the stencil is even."""
    largest = (x.abs()[:, None] + 2 * steps.abs()).clamp(min=torch.finfo(x.dtype).tiny / eps)
    spacing = eps * largest.log2().floor().exp2()
    return (steps / spacing).round() * spacing


def _pass(rows: Tensor, steps: Tensor, g: Tensor, answer: Answer) -> Spectrum:
    """Entry (j, k) of each matrix here is the response to probe j, along probe k."""
    stencils = steps.new_tensor(_STENCILS)
    differences = steps.new_zeros(4, *steps.shape)
    for j, step in enumerate(steps.unbind(1)):
        if step.any():
            changes = torch.stack([answer(Probe(rows, k * step)).changes for k in _OFFSETS])
            differences[:, :, j] = torch.tensordot(stencils, changes, 1)
    used = steps.any(2)
    failed = ~differences[0].isfinite().all(2, True)
    differences.masked_fill_(failed, 0)
    matrices = differences @ steps.masked_fill(failed, 0).mT
    unit = matrices[0].diagonal(dim1=1, dim2=2).abs().amax(1)
    unit = torch.where(unit > 0, unit, 1)[:, None, None]
    products, faults, _, swells = matrices.div_(unit).nan_to_num_(0.0, 0.0, 0.0)
    symmetric = (products + products.mT) / 2
    # A value of their own keeps the variables that are not free from mixing with the others.
    apart = torch.diag_embed(~used * (2.0 * steps.shape[1]))
    values, vectors = on_host(torch.linalg.eigh, symmetric + apart)
    directions = vectors.mT @ steps / unit.sqrt()
    shares = vectors.square()

    count = used.sum(1, True).clamp(min=1)
    noise = (torch.cat([faults, products - symmetric], 1) @ vectors).square().sum(1) / count
    errors = noise.sqrt() + 10 * count * torch.finfo(values.dtype).eps
    errors += 100 * (shares * failed).sum(1)  # so that the next probe is shorter
    # What the stencil leaves of a curvature that changes with the step is of second order in that.
    own, swell = (m.diagonal(dim1=1, dim2=2).abs()[..., None] for m in (products, swells))
    errors += (shares * swell * (swell / own / 2).nan_to_num(0.0).clamp(max=1)).sum(1)
    # Off the exact minimum, a curved trough has a curvature that Newton's step would take away.
    whitened = Spectrum(directions, values, errors).whitened
    drifts = (differences[2] * (g[:, None] @ whitened.mT @ whitened)).sum(2, True) / unit
    return Spectrum(directions, values, errors + (shares * drifts).sum(1).abs() / 10)
