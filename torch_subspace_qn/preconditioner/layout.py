"""A plan as indices: blocks are cut into tiles, and tiles of one shape form a stack.

A stack takes one batched product. With several ranks, its tiles are dealt out in turn. The order
of stacks and tiles is part of the checkpoint format.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import torch
from torch import Tensor

from ..ranks.interface import Ranks
from ..ranks.partition import runs_within
from .plan import Block, Plan, Shape, tile_count
from .workspace import Workspace

# Up to this n, a workspace is kept. Beyond it, its memory matters more than making its views.
_KEPT_ENTRIES = 1 << 15

Tile = tuple[Block, tuple[slice, ...]]


def _cuts(side: int, limit: int) -> list[slice]:
    count = tile_count(side, limit)
    return [slice(*ends) for ends in pairwise(side * i // count for i in range(count + 1))]


def dealt_stacks(plan: Plan, size: int) -> Iterator[tuple[Shape, list[tuple[int, Tile]]]]:
    """Each stack's sides, and its tiles with the rank that owns each."""
    stacks: dict[Shape, list[Tile]] = defaultdict(list)
    for block in plan.blocks:
        for cuts in product(*(_cuts(side, plan.longest_side) for side in block.shape)):
            stacks[tuple(cut.stop - cut.start for cut in cuts)].append((block, cuts))
    dealt = 0
    for sides, tiles in stacks.items():
        yield sides, [(turn % size, tile) for turn, tile in enumerate(tiles, dealt)]
        dealt += len(tiles)


def own_stacks(plan: Plan, rank: int, size: int) -> list[Shape]:
    """The number of a rank's tiles, and their sides, for each stack in which it has any."""
    return [
        (count, *sides)
        for sides, tiles in dealt_stacks(plan, size)
        if (count := sum(owner == rank for owner, _ in tiles))
    ]


class Layout:
    """Works on a rank's share of vectors."""

    def __init__(self, plan: Plan, ranks: Ranks) -> None:
        partition = ranks.partition
        self.device = ranks.device
        self.n = partition.n
        self.total = ranks.total
        self.stacks = own_stacks(plan, ranks.rank, ranks.size)
        owners = [{owner for owner, _ in tiles} for _, tiles in dealt_stacks(plan, ranks.size)]
        self.stack_count = len(owners)
        self.stack_numbers = [i for i, some in enumerate(owners) if ranks.rank in some]
        """Where this rank's stacks stand among all."""
        self._lengths = [math.prod(stack) for stack in self.stacks]
        self.longest_side = max(max(sides) for sides, _ in dealt_stacks(plan, 1))
        sizes = [math.prod(shape) for shape in plan.shapes]
        own = runs_within(partition.positions(ranks.rank, self.device), sizes)
        self.segments = [own[i] for i in plan.outside_blocks()]
        """Where the tensors outside all blocks lie in the share."""
        self.segment_sizes = [sizes[i] for i in plan.outside_blocks()]

        whole = torch.arange(self.n, device=self.device)
        spans = whole.split(sizes)
        positions = {block: _positions(block, spans) for block in plan.blocks}
        wanted = [[whole[:0]] for _ in range(ranks.size)]
        for _, tiles in dealt_stacks(plan, ranks.size):
            for owner, (block, cuts) in tiles:
                wanted[owner].append(positions[block][cuts].flatten())
        self.route = ranks.route([torch.cat(tiles) for tiles in wanted])
        self._workspace: Workspace | None = None

    def load(self, vectors: Tensor) -> Workspace:
        """Return a workspace with the tiles of a vector, or of each row, valid until the next."""
        rows = vectors.shape[:-1]
        workspace = None if rows else self._workspace
        if workspace is None or workspace.source.dtype != vectors.dtype:
            workspace = Workspace(self.stacks, rows, vectors)
            if not rows and self.n <= _KEPT_ENTRIES:
                self._workspace = workspace
        self.route.fetch(vectors, out=workspace.source)
        return workspace

    def gather(self, vectors: Tensor) -> Sequence[Tensor]:
        """Each stack's entries of one vector, or of each row."""
        return self.route.fetch(vectors).split_with_sizes(self._lengths, -1)

    def scatter(self, stacks: list[Tensor], out: Tensor) -> None:
        self.route.deliver(torch.cat(stacks, -1) if stacks else out[..., :0], out)


def _positions(block: Block, spans: Sequence[Tensor]) -> Tensor:
    if block.bias is None:
        return spans[block.weight].view(block.shape)
    view = (block.shape[0], -1) if block.bias_axis else (-1, block.shape[1])
    return torch.cat([spans[i].view(view) for i in (block.weight, block.bias)], block.bias_axis)
