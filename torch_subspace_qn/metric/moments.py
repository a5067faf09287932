"""Running second moments of the steps or of the gradient changes, along each axis of each tile."""

import math

import torch
from torch import Tensor

from ..subspace.space import decompose
from ..subspace.stateful import Stateful
from .kronecker import Kronecker
from .layout import Layout


class Moments(Stateful):
    """Σ AAᵀ for each unfolding A of each tile, and Σ aᵀa for each segment a."""

    state_fields = ("sums", "squares")

    def __init__(self, layout: Layout, dtype: torch.dtype) -> None:
        self._layout = layout
        self.squares = torch.zeros(len(layout.segments), dtype=dtype, device=layout.device)
        self.sums = [
            [self.squares.new_zeros(tiles, side, side) for side in sides]
            for tiles, *sides in layout.stacks
        ]

    def add(self, v: Tensor, weight: float, decay: float) -> None:
        layout = self._layout
        for entries, shape, sums in zip(layout.gather(v), layout.stacks, self.sums, strict=True):
            tiles = entries.view(shape)
            for axis, total in enumerate(sums, 1):
                unfolded = tiles if axis == 1 else tiles.transpose(1, axis)
                if len(sums) != 2:
                    unfolded = unfolded.reshape(shape[0], shape[axis], -1)
                total.baddbmm_(unfolded, unfolded.mT, beta=decay, alpha=weight)
        if layout.segments:
            latest = torch.stack([torch.dot(v[part], v[part]) for part in layout.segments])
            self.squares.mul_(decay).add_(latest, alpha=weight)

    def power(self, damping: float, shape_power: float, level_power: float) -> Kronecker | None:
        """A damped Kronecker approximation of the moments over their mean, to a power.

        A block's mean gets one power, and the shape within it another. None if the moments are
        zero or not finite.
        """
        layout, tiny = self._layout, torch.finfo(self.squares.dtype).tiny
        traces = [sums[0].diagonal(dim1=1, dim2=2).sum(1, keepdim=True) for sums in self.sums]
        in_blocks = torch.cat([self.squares[:0, None], *traces]).sum(0)
        totals = layout.total(torch.cat([in_blocks, self.squares])).tolist()
        mean = sum(totals) / layout.n
        if not tiny < mean < torch.finfo(self.squares.dtype).max / layout.n:
            return None
        factors = []
        for trace, sums, (_, *sides) in zip(traces, self.sums, layout.stacks, strict=True):
            level = trace / (mean * math.prod(sides)) + damping
            floor = (damping / level).sqrt()  # a matrix has two factors, and they multiply
            stack: list[Tensor] = []
            for total, side in zip(sums, sides, strict=True):
                values, vectors = _eigh(total / (trace[..., None] / side + tiny))
                values = ((values.clamp(min=0) + floor) / (1 + floor)) ** shape_power
                values = values if stack else values * level**level_power
                stack.append((vectors * values[:, None]) @ vectors.mT)
            factors.append(stack)
        segments = zip(totals[1:], layout.segment_sizes, strict=True)
        scales = [(square / (mean * size) + damping) ** level_power for square, size in segments]
        return Kronecker(layout, factors, scales)


def _eigh(matrices: Tensor) -> tuple[Tensor, ...]:
    """Of matrices with a mean eigenvalue of 1. Any for which it fails count as I."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    # Entries far below rounding level would make LAPACK slow, or fail to converge.
    matrices.masked_fill_(matrices.abs() < torch.finfo(matrices.dtype).eps ** 2, 0)
    try:
        return decompose(torch.linalg.eigh, matrices)
    except RuntimeError:  # LinAlgError
        return torch.ones_like(matrices[..., 0]), identity.expand_as(matrices)
