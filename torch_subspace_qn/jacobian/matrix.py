"""A Jacobian that is held as factors."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor


class Outer(NamedTuple):
    """Rows of a weight's Jacobian. Row i is the matrix left[i]ᵀ right[i], flattened."""

    left: Tensor
    right: Tensor

    def dense(self) -> Tensor:
        return torch.bmm(self.left.mT, self.right).flatten(1)


Block = Outer | Tensor
"""Some rows of one parameter's Jacobian. A tensor holds them as they are."""


def as_dense(block: Block) -> Tensor:
    """Return the rows of a block as a matrix."""
    return block.dense() if isinstance(block, Outer) else block


def tensors_of(block: Block) -> Sequence[Tensor]:
    """Return the tensors that a block is held in. Each has the rows on its first axis."""
    return block if isinstance(block, Outer) else (block,)


class JacobianChunk(NamedTuple):
    """Consecutive rows of a Jacobian."""

    rows: int
    blocks: dict[int, Block]
    """By the parameter's index. One that is missing does not affect these rows."""

    @property
    def entries(self) -> int:
        return sum(t.numel() for block in self.blocks.values() for t in tensors_of(block))

    def to(self, dtype: torch.dtype) -> "JacobianChunk":
        def cast(b: Block) -> Block:
            return (
                Outer(b.left.to(dtype), b.right.to(dtype)) if isinstance(b, Outer) else b.to(dtype)
            )

        return JacobianChunk(
            self.rows, {index: cast(block) for index, block in self.blocks.items()}
        )


Column = list[tuple[slice, Block]]
"""One parameter's blocks, each with the rows that it fills."""


class Jacobian:
    """The m × n matrix J, for the parameters in the order of the flat vector."""

    def __init__(
        self, jacobian_chunks: list[JacobianChunk], shapes: Sequence[torch.Size], like: Tensor
    ) -> None:
        """It is held in the dtype of `like`, on its device."""
        ends = [0, *accumulate(jacobian_chunk.rows for jacobian_chunk in jacobian_chunks)]
        self.shapes = shapes
        self._like = like
        self.m = ends[-1]
        self.sizes = [shape.numel() for shape in shapes]
        self.n = sum(self.sizes)
        self.columns: list[Column] = [[] for _ in shapes]
        for jacobian_chunk, span in zip(jacobian_chunks, pairwise(ends), strict=True):
            for index, block in jacobian_chunk.to(like.dtype).blocks.items():
                self.columns[index].append((slice(*span), block))

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros of this matrix's dtype, on its device."""
        return self._like.new_zeros(shape)

    def times(self, v: Tensor) -> Tensor:
        """Return Jv."""
        product = self.zeros(self.m)
        for column, part in zip(self.columns, v.split(self.sizes), strict=True):
            for rows, block in column:
                if isinstance(block, Outer):
                    half = block.left @ part.view(block.left.shape[2], -1)
                    product[rows] += half.mul_(block.right).sum((1, 2))
                else:
                    product[rows].addmv_(block, part)
        return product

    def transposed_times(self, w: Tensor) -> Tensor:
        """Return Jᵀw."""
        product = self.zeros(self.n)
        for column, part in zip(self.columns, product.split(self.sizes), strict=True):
            for rows, block in column:
                if isinstance(block, Outer):
                    left = (block.left * w[rows, None, None]).flatten(0, 1)
                    part.view(left.shape[1], -1).addmm_(left.T, block.right.flatten(0, 1))
                else:
                    part.addmv_(block.T, w[rows])
        return product
