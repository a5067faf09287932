"""A plan as indices: blocks are cut into tiles, and tiles of one shape form a stack.

A stack takes one batched product. With several ranks, its tiles are dealt out in turn. The order
of stacks and tiles is part of the checkpoint format.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product

import torch
from torch import Tensor

from ..ranks.interface import Ranks
from ..ranks.partition import Partition
from .plan import Block, Plan, Shape, tile_count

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


def outside_blocks(plan: Plan, partition: Partition) -> list[int]:
    inside = {i for block in plan.blocks for i in (block.parameter, block.bias)}
    return [i for i, shape in enumerate(partition.shapes) if i not in inside and 0 not in shape]


class Layout:
    """Works on a rank's share of vectors."""

    def __init__(self, plan: Plan, ranks: Ranks) -> None:
        partition, self.device = ranks.partition, ranks.device
        self.n, self.total = partition.n, ranks.total
        self.stacks = own_stacks(plan, ranks.rank, ranks.size)
        self._lengths = [math.prod(stack) for stack in self.stacks]
        self.longest_side = max(max(sides) for sides, _ in dealt_stacks(plan, 1))
        outside = outside_blocks(plan, partition)
        ends = [0, *accumulate(partition.pieces(ranks.rank))]
        self.segments = [slice(ends[i], ends[i + 1]) for i in outside]
        """Where the parameters outside all blocks lie in the share."""
        self.segment_sizes = [math.prod(partition.shapes[i]) for i in outside]

        whole = torch.arange(self.n, device=self.device)
        spans = whole.split([math.prod(shape) for shape in partition.shapes])
        positions = {block: _positions(block, spans) for block in plan.blocks}
        wanted = [[whole[:0]] for _ in range(ranks.size)]
        for _, tiles in dealt_stacks(plan, ranks.size):
            for owner, (block, cuts) in tiles:
                wanted[owner].append(positions[block][cuts].flatten())
        self._route = ranks.route([torch.cat(tiles) for tiles in wanted])

    def gather(self, vectors: Tensor) -> Sequence[Tensor]:
        """Each stack's entries of one vector, or of each row."""
        return self._route.fetch(vectors).split_with_sizes(self._lengths, -1)

    def scatter(self, stacks: list[Tensor], out: Tensor) -> None:
        self._route.deliver(torch.cat(stacks, -1) if stacks else out[..., :0], out)


def _positions(block: Block, spans: Sequence[Tensor]) -> Tensor:
    if block.bias is None:
        return spans[block.parameter].view(block.shape)
    view = (block.shape[0], -1) if block.bias_axis else (-1, block.shape[1])
    return torch.cat([spans[i].view(view) for i in (block.parameter, block.bias)], block.bias_axis)
