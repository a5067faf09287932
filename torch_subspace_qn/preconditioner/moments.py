"""Running second moments of the steps or of the gradient changes, along each axis of each tile."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..compat.internals import LinAlgError
from ..device.linalg import on_host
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

    def add(self, v: Tensor, weight: Tensor, decay: float) -> None:
        layout = self._layout
        workspace = self._layout.load(v)
        torch.mul(workspace.source, weight, out=workspace.target)
        for total, (weighted, tiles) in zip(chain(*self.sums), workspace.unfoldings(), strict=True):
            total.baddbmm_(weighted, tiles, beta=decay)
        if layout.segments:
            latest = torch.stack([torch.dot(v[part], v[part]) for part in layout.segments])
            self.squares.mul_(decay).add_(latest.mul_(weight))

    def power(
        self, damping: float, shape_power: float, level_power: float, shaped: list[bool]
    ) -> Kronecker | None:
        """A damped Kronecker approximation of the moments over their mean, to a power.

        A block's mean gets one power, and the shape within it another, in the stacks that are
        `shaped`. None if the moments are zero or not finite.
        """
        layout = self._layout
        tiny = torch.finfo(self.squares.dtype).tiny
        traces = [sums[0].diagonal(dim1=1, dim2=2).sum(1, keepdim=True) for sums in self.sums]
        in_blocks = torch.cat([self.squares[:0, None], *traces]).sum(0)
        totals = layout.total(torch.cat([in_blocks, self.squares])).tolist()
        mean = sum(totals) / layout.n
        if not tiny < mean < torch.finfo(self.squares.dtype).max / layout.n:
            return None
        factors = []
        spectra = _spectra(self.sums, traces)
        for trace, (_, *sides), has_shape in zip(traces, layout.stacks, shaped, strict=True):
            level = trace / (mean * math.prod(sides)) + damping
            floor = (damping / level).sqrt()  # a matrix has two factors, and they multiply
            stack: list[Tensor] = []
            for side in sides:
                values, vectors = next(spectra[side])
                values = ((values.clamp(min=0) + floor) / (1 + floor)) ** (shape_power * has_shape)
                values = values if stack else values * level**level_power
                stack.append((vectors * values[:, None]) @ vectors.mT)
            factors.append(stack)
        segments = zip(totals[1:], layout.segment_sizes, strict=True)
        scales = [(square / (mean * size) + damping) ** level_power for square, size in segments]
        return Kronecker(layout, factors, scales)


def _spectra(sums: list[list[Tensor]], traces: list[Tensor]) -> dict[int, Iterator[Any]]:
    """By side, the eigenvalues and vectors of each sum over its mean eigenvalue, in order.

    All of one side are one batch, and all batches go to the host together.
    """
    alike: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for stack, trace in zip(sums, traces, strict=True):
        for total in stack:
            alike[total.shape[-1]].append((total, trace))
    batches = []
    for side, pairs in alike.items():
        matrices, means = (torch.cat(parts) for parts in zip(*pairs, strict=True))
        batches.append(matrices.div_(means[..., None] / side + torch.finfo(means.dtype).tiny))
    found = on_host(lambda *sent: chain(*map(_eigh, sent)), *batches) if batches else []
    spectra: dict[int, Iterator[Any]] = {}
    for (side, pairs), values, vectors in zip(alike.items(), found[::2], found[1::2], strict=True):
        counts = [len(total) for total, _ in pairs]
        spectra[side] = zip(values.split(counts), vectors.split(counts), strict=True)
    return spectra


def _eigh(matrices: Tensor) -> tuple[Tensor, ...]:
    """Of matrices with a mean eigenvalue of 1. One that fails even in float64 counts as I."""
    # Entries far below rounding level would make LAPACK slow, or fail to converge.
    matrices.masked_fill_(matrices.abs() < torch.finfo(matrices.dtype).eps ** 2, 0)
    with suppress(LinAlgError):
        return tuple(torch.linalg.eigh(matrices))
    tiles = map(_eigh_in_float64, matrices)
    return tuple(torch.stack(parts) for parts in zip(*tiles, strict=True))


def _eigh_in_float64(matrix: Tensor) -> tuple[Tensor, ...]:
    try:
        return tuple(part.to(matrix.dtype) for part in torch.linalg.eigh(matrix.double()))
    except LinAlgError:
        ones = torch.ones_like(matrix[0])
        return ones, ones.diag()
