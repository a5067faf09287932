"""The preconditioner of a layer in which some entries are held still, such as a pruned one.

A mask on the step undoes the balance between entries that makes P = WWᵀ bold, and a mask on the
gradient hides the structure that P is learned from. So the gradient is filled in on the held set
Z, with the Lagrange multipliers μ at which P(g + μ) vanishes there. They are also what P expects
the hidden entries to be. On half-pruned networks, that ends on a loss 50 to 400 times lower.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..device.linalg import cholesky, widest_dtype
from .kronecker import Kronecker

# Of one stack's dense systems. Beyond this they would take longer than the iterations they save.
_MOST_ENTRIES = 1 << 22
# A layer counts as pruned from this share of zeros on. ReLU networks have zeros of their own, in up
# to a fifth of a layer, and filling those in gains nothing and doubles the time.
_PRUNED_SHARE = 0.25
# The system of a layer that is not pruned has at most this many entries.
_FEW_ENTRIES = 1 << 16


class _System(NamedTuple):
    """P on Z, or if the rest is smaller, P⁻¹ on the rest. Each tile's set is padded to one size."""

    held: Tensor
    on_held: bool
    factors: list[Tensor]
    places: Tensor
    inverse: Tensor

    def _times(self, tiles: Tensor) -> Tensor:
        """Multiply each tile by the Kronecker product of its factors."""
        product = tiles
        for factor in self.factors:
            product = torch.bmm(product.view(*factor.shape[:2], -1).mT, factor.mT)
        return product.view_as(tiles)

    def completed(self, entries: Tensor) -> Tensor:
        g = entries.view(self.held.shape).to(self.inverse.dtype)
        right = self._times(g) if self.on_held else g
        solution = torch.bmm(right.gather(1, self.places)[:, None], self.inverse)[:, 0]
        spread = torch.zeros_like(g).scatter_(1, self.places, solution)
        filled = g - spread if self.on_held else self._times(spread)
        return torch.where(self.held, filled, g).to(entries.dtype).flatten()


class Completion:
    """Fills in a gradient on the masked entries, so that its direction leaves them alone."""

    def __init__(self, matrix: Kronecker, held: Tensor) -> None:
        self._layout = layout = matrix.layout
        masks = layout.gather(held.to(torch.uint8))
        stacks = zip(masks, layout.stacks, matrix.factors, strict=True)
        self._systems = [_system(mask.view(shape).bool(), roots) for mask, shape, roots in stacks]
        self.is_needed = any(system is not None for system in self._systems)

    def __call__(self, gradient: Tensor) -> Tensor:
        stacks = zip(self._layout.gather(gradient), self._systems, strict=True)
        out = gradient.clone()
        self._layout.scatter([s.completed(g) if s else g for g, s in stacks], out)
        return out


def _system(held: Tensor, roots: list[Tensor]) -> _System | None:
    tiles, *sides = held.shape
    # A whole row or column, as of a dead unit, is linked to no other in the first place.
    linked = held.clone()
    for axis in range(1, held.ndim):
        lines = held.movedim(axis, 1).reshape(tiles, held.shape[axis], -1).all(2)
        linked.movedim(axis, -1).logical_and_(~lines.view(tiles, *[1] * (len(sides) - 1), -1))
    held = held.flatten(1)
    linked = linked.flatten(1)
    inside, outside = torch.stack([linked, ~held]).sum(2).amax(1).tolist()
    size = min(inside, outside)
    on_held = inside <= outside
    pruned = inside >= _PRUNED_SHARE * math.prod(sides)
    if not 0 < tiles * size**2 <= (_MOST_ENTRIES if pruned else _FEW_ENTRIES):
        return None
    factors = [root @ root.mT for root in (r.to(widest_dtype(r.device)) for r in roots)]
    if not on_held:
        factors = [torch.linalg.inv_ex(factor).inverse for factor in factors]
    real, places = (
        (linked if on_held else ~held).to(factors[0].dtype).sort(descending=True, stable=True)
    )
    real = real[:, :size]
    places = places[:, :size]
    matrix = real[:, :, None] * real[:, None]
    each = torch.arange(tiles, device=held.device)
    for axis, factor in enumerate(factors):
        index = places // math.prod(sides[axis + 1 :]) % sides[axis]
        matrix *= factor[each[:, None], index].gather(2, index[:, None].expand_as(matrix))
    matrix.diagonal(dim1=1, dim2=2).add_(1 - real)
    lower, failed = cholesky(matrix)
    if failed:
        return None
    return _System(
        held, on_held, factors, places, torch.cholesky_inverse(lower).mul_(real[:, None])
    )
