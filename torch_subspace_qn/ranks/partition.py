"""Which variables each rank holds. Arithmetic only, so it can describe another world too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Partition:
    """A rank *holds* the variables of its parameters, and has a *share* of the stored vectors.

    Replicas hold all variables and share them out in runs. Shards share just those that they hold.
    """

    shapes: tuple[Shape, ...]
    """The whole parameters, with a last axis of 2 on complex ones."""
    size: int = 1
    shard_axes: tuple[int, ...] | None = None

    @cached_property
    def n(self) -> int:
        return sum(map(math.prod, self.shapes))

    def held(self, rank: int) -> int:
        return self.n if self.shard_axes is None else self.share(rank)

    def share(self, rank: int) -> int:
        return sum(self.pieces(rank))

    def offset(self, rank: int) -> int:
        return sum(map(self.share, range(rank)))

    def pieces(self, rank: int) -> list[int]:
        """How many entries of each parameter are in a rank's share, where they follow in order."""
        if self.shard_axes is not None:
            return [
                len(_run(shape[axis], rank, self.size)) * math.prod(shape) // max(shape[axis], 1)
                for shape, axis in zip(self.shapes, self.shard_axes, strict=True)
            ]
        run = _run(self.n, rank, self.size)
        start = 0
        pieces = []
        for count in map(math.prod, self.shapes):
            pieces.append(max(0, min(run.stop, start + count) - max(run.start, start)))
            start += count
        return pieces

    def positions(self, rank: int, device: torch.device) -> Tensor:
        """Where a rank's share lies in the whole vector, in ascending order."""
        if self.shard_axes is None:
            run = _run(self.n, rank, self.size)
            return torch.arange(run.start, run.stop, device=device)
        whole = torch.arange(self.n, device=device).split(list(map(math.prod, self.shapes)))
        pieces = []
        for entries, shape, axis in zip(whole, self.shapes, self.shard_axes, strict=True):
            run = _run(shape[axis], rank, self.size)
            pieces.append(entries.view(shape).narrow(axis, run.start, len(run)).flatten())
        return torch.cat(pieces)


def runs_within(positions: Tensor, sizes: Sequence[int]) -> list[slice]:
    """Cut the whole vector into runs of these sizes. Which of the ascending positions each has."""
    ends = torch.searchsorted(positions, positions.new_tensor([0, *accumulate(sizes)]))
    return [slice(*pair) for pair in pairwise(ends.tolist())]


def _run(count: int, rank: int, size: int) -> range:
    """A rank's part of range(count), cut as `torch.chunk` does."""
    length = -(-count // size)
    return range(min(count, rank * length), min(count, (rank + 1) * length))
