"""Rows of the Jacobian, from one backward pass for all samples."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from ..compat import graph
from ..compat.graph import Edge
from .matrix import Block, Outer, as_dense
from .sketch import folded, layers_of
from .uses import Use, Uses


class NotSeparable(Exception):
    """An operation has summed its operand's gradient over the samples."""

    def __init__(self, use: Use) -> None:
        super().__init__(f"it is used in {use.node.name().partition('Backward')[0]}")
        self.parameters = use.parameters


class RowReader:
    """Reads each sample's gradient off the uses of some parameters.

    An axis that is k times as long as the batch has k entries for each sample. They are adjacent,
    as after a reshape, unless the parameter is among the `stacked`, as after torch.cat.
    """

    def __init__(
        self,
        residuals: Tensor,
        uses: Uses,
        parameters: Sequence[Tensor],
        wanted: Collection[int],
        stacked: Collection[int],
        tile_entries: int,
    ) -> None:
        self._residuals = residuals
        self._uses = uses
        self._parameters = parameters
        self._count = len(residuals)
        self._wanted = wanted
        self._stacked = stacked
        self._tile_entries = tile_entries
        self._found = [use for use in uses.found if not use.parameters.isdisjoint(wanted)]
        self._nodes = list(dict.fromkeys(use.node for use in self._found))

    def read(self, seed: Tensor, fold: int) -> dict[int, Block]:
        """Return the gradient of seed[i] · residuals[i] for each i, `folded`."""
        if not self._nodes:
            return {}
        incoming = graph.gradients_into(self._nodes, self._residuals, seed)
        factors: dict[int, list[Outer]] = defaultdict(list)
        others: dict[Edge, list[Block]] = defaultdict(list)
        for use in self._found:
            if not (gradients := incoming[use.node]):
                continue
            block = self._per_sample(use, gradients)
            if isinstance(block, Outer) and (weight := self._of_weight(use, block)):
                factors[min(use.parameters)].append(weight)
            else:
                others[use.operand].append(block)
        blocks: dict[int, Block] = {i: _joined(parts, fold) for i, parts in factors.items()}
        for operand, parts in others.items():
            for index, rows in self._pulled_back(operand, parts, fold).items():
                blocks[index] = as_dense(blocks[index]) + rows if index in blocks else rows
        return {index: block for index, block in blocks.items() if index in self._wanted}

    def _per_sample(self, use: Use, gradients: dict[int, Tensor]) -> Block:
        """Return the gradient of a use's operand for each sample."""
        product = graph.product_of(use.node)
        shape = graph.shape_of(use.operand)
        if product and use.slot >= product.first_slot:
            pair = graph.outer_factors(use.node, use.slot, gradients[0])
            if pair and len(pair[0]) % self._count == 0:
                return Outer(*(self._by_sample(use, side) for side in pair))
            raise NotSeparable(use)
        full = graph.unsummed_gradient(use.node, use.slot, gradients)
        if full is None:
            return self._residuals.new_zeros(self._count, math.prod(shape))
        sides = list(zip((1,) * (full.ndim - len(shape)) + shape, full.shape, strict=False))
        axes = [i for i, (own, side) in enumerate(sides) if own == 1 and side % self._count == 0]
        if not axes or any(own not in (1, side) for own, side in sides):
            raise NotSeparable(use)
        axis = min(axes, key=lambda i: full.shape[i])
        rest = (own for i, (own, _) in enumerate(sides) if i != axis)
        return (
            self._by_sample(use, full.movedim(axis, 0))
            .sum_to_size(self._count, 1, *rest)
            .flatten(1)
        )

    def _by_sample(self, use: Use, rows: Tensor) -> Tensor:
        if use.parameters.isdisjoint(self._stacked):
            return rows.unflatten(0, (self._count, -1))
        return rows.unflatten(0, (-1, self._count)).transpose(0, 1)

    def _of_weight(self, use: Use, block: Outer) -> Outer | None:
        """Return the factors of the parameter itself, if the operand is just a view of it."""
        parameter = self._parameters[min(use.parameters)]
        found = self._uses.as_weight(use, parameter, block.left.shape[2])
        if found is None:
            return None
        (transposed, scale) = found
        (left, right) = block
        left, right = (right, left) if transposed else (left, right)
        if left.shape[2] != matrix_height(parameter.shape):
            return None
        return Outer(left if scale == 1 else left * scale, right)

    def _pulled_back(self, operand: Edge, parts: list[Block], fold: int) -> dict[int, Tensor]:
        outers = [part for part in parts if isinstance(part, Outer)]
        plain = [part for part in parts if not isinstance(part, Outer)]
        rows = folded(sum(plain[1:], plain[0]), fold) if plain else None
        if not outers:
            assert rows is not None
            return self._uses.pull_back(operand, rows, self._tile_entries)
        left, right = _joined(outers, fold, may_be_dense=False)
        step = 1 + self._tile_entries // (left.shape[2] * right.shape[2])
        pieces = []
        for start in range(0, len(left), step):
            some = slice(start, start + step)
            dense = Outer(left[some], right[some]).dense()
            pieces.append(
                self._uses.pull_back(
                    operand, dense if rows is None else dense + rows[some], self._tile_entries
                )
            )
        return {index: torch.cat([piece[index] for piece in pieces]) for index in pieces[0]}


def matrix_height(shape: Sequence[int]) -> int:
    """Return the number of rows of a parameter, when it is seen as a matrix."""
    return shape[0] if shape else 1


def _joined(outers: list[Outer], fold: int, may_be_dense: bool = True) -> Block:
    """Return the sum of several uses, `folded`, in the form that takes less memory."""
    left, right = (
        torch.cat([group for side in sides for group in layers_of(side, fold)], 1)
        for sides in zip(*outers, strict=True)
    )
    uses = left.shape[1]
    height = left.shape[2]
    width = right.shape[2]
    is_thin = uses * (height + width) >= height * width
    return Outer(left, right).dense() if may_be_dense and is_thin else Outer(left, right)
