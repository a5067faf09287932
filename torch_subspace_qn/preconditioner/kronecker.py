"""A block-diagonal matrix whose blocks are Kronecker products."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..device.capacity import piece_entries
from .layout import Layout

# A CPU transforms about this many entries of the stored vectors at a time.
_ENTRIES_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Kronecker:
    """W. Each tile of the layout has a square factor per axis, and each segment a scale."""

    layout: Layout
    factors: list[list[Tensor]]
    """By stack and axis, of shape (tiles, side, side)."""
    scales: list[float]

    @cached_property
    def inverse(self) -> "Kronecker":
        return self.solve(None)

    @cached_property
    def _right_operands(self) -> tuple[list[Tensor], list[Tensor]]:
        """The factors as a product with W takes them, and as one with Wᵀ does."""
        factors = [factor for stack in self.factors for factor in stack]
        return [factor.mT for factor in factors], factors

    def times(self, v: Tensor) -> Tensor:
        return self._product(v, False, torch.empty_like(v))

    def transform_rows(self, rows: Tensor) -> None:
        """Replace each row v by Wv, a few at a time so that the copies stay small."""
        entries = piece_entries(rows.device, _ENTRIES_AT_ONCE)
        for some in rows.split(max(1, entries // self.layout.n)):
            self._product(some.squeeze(0), False, some.squeeze(0))

    def transposed_times(self, v: Tensor) -> Tensor:
        return self._product(v, True, torch.empty_like(v))

    def _product(self, vectors: Tensor, transposed: bool, out: Tensor) -> Tensor:
        layout = self.layout
        workspace = self.layout.load(vectors)
        workspace.multiply(self._right_operands[transposed])
        layout.route.deliver(workspace.target, out)
        for segment, scale in zip(layout.segments, self.scales, strict=True):
            torch.mul(vectors[..., segment], scale, out=out[..., segment])
        return out

    def scaled(self, scale: float) -> "Kronecker":
        factors = [[first * scale, *others] for first, *others in self.factors]
        return Kronecker(self.layout, factors, [own * scale for own in self.scales])

    def compose(self, other: "Kronecker") -> "Kronecker":
        """W times another matrix on the same layout."""
        stacks = zip(self.factors, other.factors, strict=True)
        factors = [[a @ b for a, b in zip(*pair, strict=True)] for pair in stacks]
        scales = [a * b for a, b in zip(self.scales, other.scales, strict=True)]
        return Kronecker(self.layout, factors, scales)

    def solve(self, other: "Kronecker | None") -> "Kronecker":
        """W⁻¹ times another matrix on the same layout, or times the identity."""
        factors = [
            [
                _solve(factor, other.factors[i][j] if other else None)
                for j, factor in enumerate(stack)
            ]
            for i, stack in enumerate(self.factors)
        ]
        scales = [(other.scales[i] if other else 1) / own for i, own in enumerate(self.scales)]
        return Kronecker(self.layout, factors, scales)


def _solve(matrices: Tensor, others: Tensor | None) -> Tensor:
    if others is None:
        return torch.linalg.inv_ex(matrices).inverse
    return torch.linalg.solve_ex(matrices, others).result
