"""Buffers for the tiles of a vector, with every view that a product with W needs.

On a network of a few thousand parameters, making those views takes longer than the products.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .plan import Shape


class Workspace:
    """The tiles of one vector, or of some `rows`, lie in `source`, and results in `target`."""

    def __init__(self, stacks: list[Shape], rows: tuple[int, ...], like: Tensor) -> None:
        lengths = [math.prod(stack) for stack in stacks]
        self.source, self.target = (like.new_empty(*rows, sum(lengths)) for _ in range(2))
        scratch = like.new_empty(*rows, max(lengths, default=0))
        self._products: list[tuple[Tensor, Tensor]] = []
        """The operand and the result of the product with each factor, in the factors' order.

        Each product takes the first axis and leaves it last, so no entry is ever permuted.
        """
        self._axes: list[tuple[Tensor, Tensor]] = []
        """Each stack in `target` with an axis first, and in `source` with that axis last."""
        parts = zip(self.source.split(lengths, -1), self.target.split(lengths, -1), strict=False)
        for (tiles, *sides), (source, target) in zip(stacks, parts, strict=False):
            if not rows:
                pair = target.view(tiles, *sides), source.view(tiles, *sides)
                self._axes += [_along(axis, *pair) for axis in range(1, len(sides) + 1)]
            operand = source
            for left, side in zip(range(len(sides), 0, -1), sides, strict=True):
                result = target if left % 2 else scratch[..., : source.shape[-1]]
                unfolded = operand.view(*rows, tiles, side, -1).mT
                self._products.append((unfolded, result.view(*rows, tiles, -1, side)))
                operand = result

    def unfoldings(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each unfolding of each stack in `target`, and its transpose in `source`."""
        for first, last in self._axes:
            yield (first, last) if first.ndim == 3 else (first.flatten(2), last.flatten(1, -2))

    def multiply(self, factors: list[Tensor]) -> None:
        """Fill `target` with the Kronecker product of each tile's transposed factors, times it."""
        for (operand, result), factor in zip(self._products, factors, strict=True):
            if operand.ndim == 3:
                torch.bmm(operand, factor, out=result)
            else:
                result.copy_(operand @ factor)


def _along(axis: int, target: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
    if target.ndim == 2:
        return target[:, :, None], source[:, None]
    return target.transpose(1, axis), source.transpose(1, axis).movedim(1, -1)
