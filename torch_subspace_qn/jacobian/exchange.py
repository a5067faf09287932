"""Gives every rank the rows of the Jacobian that the others have taken."""

import math

import torch
from torch import Tensor

from ..ranks.interface import Ranks
from .matrix import Block, JacobianChunk, Outer, tensors_of


def all_chunks(
    own: list[JacobianChunk], count: int, like: Tensor, ranks: Ranks
) -> list[JacobianChunk]:
    """Return every rank's chunks, in the ranks' order. All have as many, for `count` parameters."""
    if ranks.size == 1:
        return own
    # A block's shapes take three numbers: 0 uses stand for a dense one, and a width of 0 for none.
    layout = [
        [
            jacobian_chunk.rows,
            *(side for i in range(count) for side in _sides(jacobian_chunk.blocks.get(i))),
        ]
        for jacobian_chunk in own
    ]
    layouts = ranks.gather_rows(torch.tensor(layout, device=like.device).flatten())
    jacobian_chunks = []
    for rank, numbers in enumerate(layouts):
        for index, mine in enumerate(own):
            rows, *sides = map(int, numbers[index * len(layout[0]) :][: len(layout[0])])
            shapes = {
                i: _shapes(rows, *sides[3 * i : 3 * i + 3])
                for i in range(count)
                if sides[3 * i + 2]
            }
            sizes = [math.prod(shape) for pair in shapes.values() for shape in pair]
            flat = like.new_zeros(sum(sizes))
            if rank == ranks.rank and sizes:
                flat.copy_(
                    torch.cat([t.flatten() for i in shapes for t in tensors_of(mine.blocks[i])])
                )
            parts = iter(ranks.total(flat).split(sizes))
            views = {i: [next(parts).view(shape) for shape in pair] for i, pair in shapes.items()}
            jacobian_chunks.append(
                JacobianChunk(rows, {i: Outer(*v) if v[1:] else v[0] for i, v in views.items()})
            )
    return jacobian_chunks


def _sides(block: Block | None) -> tuple[int, int, int]:
    if isinstance(block, Outer):
        return block.left.shape[1], block.left.shape[2], block.right.shape[2]
    return 0, 0, 0 if block is None else block.shape[1]


def _shapes(rows: int, uses: int, height: int, width: int) -> list[tuple[int, ...]]:
    return [(rows, uses, height), (rows, uses, width)] if uses else [(rows, width)]
