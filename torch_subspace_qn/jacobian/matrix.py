"""A Jacobian that is held as factors."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from .sketch import layers_of
from .weights import WeightMap, for_each_row

# Rows that are never held are summed into this many, for estimates of their columns' sizes.
_CONDENSED_ROWS = 48
# Such rows are formed about this many entries at a time.
_FORMED_ENTRIES = 1 << 19


class Outer(NamedTuple):
    """Rows of a weight's Jacobian. Row i is the matrix left[i]ᵀ right[i], flattened."""

    left: Tensor
    right: Tensor

    def dense(self) -> Tensor:
        return torch.bmm(self.left.mT, self.right).flatten(1)


Block = Outer | Tensor
"""Some rows of one matrix's Jacobian. A tensor holds them as they are."""
Column = list[tuple[slice, Block]]
"""One matrix's blocks, each with the rows that it fills."""


def as_dense(block: Block) -> Tensor:
    """Return the rows of a block as a matrix."""
    return block.dense() if isinstance(block, Outer) else block


def tensors_of(block: Block) -> Sequence[Tensor]:
    """Return the tensors that a block is held in. Each has the rows on its first axis."""
    return block if isinstance(block, Outer) else (block,)


def mapped(function: Callable[[Tensor], Tensor], block: Block) -> Block:
    """Apply a function to each of those tensors."""
    return Outer(*map(function, block)) if isinstance(block, Outer) else function(block)


def rows_within(column: Column, rows: slice) -> Iterator[tuple[slice, Block]]:
    """Yield the parts of the blocks in a range of rows, with rows counted from its first."""
    for span, block in column:
        low = max(span.start, rows.start)
        high = min(span.stop, rows.stop)
        if low < high:
            own = slice(low - span.start, high - span.start)
            part = mapped(lambda tensor, own=own: tensor[own], block)  # type: ignore[misc]
            yield slice(low - rows.start, high - rows.start), part


class WeightRows(NamedTuple):
    """Rows of the Jacobian by a weight that is no parameter, with a block for each matrix."""

    map: WeightMap
    blocks: list[Block]


class JacobianChunk(NamedTuple):
    """Consecutive rows of a Jacobian."""

    rows: int
    blocks: dict[int, Block]
    """By the parameter's index. One that is missing does not affect these rows directly."""
    weights: Mapping[Hashable, WeightRows] = MappingProxyType({})
    """By a key that is the same wherever the same weight is computed."""


class WeightColumns(NamedTuple):
    """All rows of the Jacobian by such a weight."""

    map: WeightMap
    columns: list[Column]


class Unformed(NamedTuple):
    """The columns of a parameter below such weights, which would take too much memory to hold."""

    form: Callable[[slice], Tensor]
    """Returns a range of the rows."""
    width: int

    def panels(self, rows: slice) -> Iterator[tuple[slice, Tensor]]:
        """Yield a range of rows a few at a time, as `rows_within` does."""
        step = max(1, _FORMED_ENTRIES // self.width)
        for start in range(rows.start, rows.stop, step):
            stop = min(start + step, rows.stop)
            yield slice(start - rows.start, stop - rows.start), self.form(slice(start, stop))


class Jacobian:
    """The m × n matrix J, for the parameters in the order of the flat vector."""

    def __init__(
        self, jacobian_chunks: list[JacobianChunk], shapes: Sequence[torch.Size], like: Tensor
    ) -> None:
        """It is held in the dtype of `like`, on its device."""
        ends = [0, *accumulate(jacobian_chunk.rows for jacobian_chunk in jacobian_chunks)]
        self._like = like
        self.m = ends[-1]
        self.shapes = shapes
        self.sizes = [shape.numel() for shape in shapes]
        self.n = sum(self.sizes)
        self.columns: list[Column] = [[] for _ in shapes]
        """What the parameters do directly."""
        weights: dict[Hashable, WeightColumns] = {}
        cast = partial(mapped, lambda tensor: tensor.to(like.dtype))
        for jacobian_chunk, span in zip(jacobian_chunks, pairwise(ends), strict=True):
            for index, block in jacobian_chunk.blocks.items():
                self.columns[index].append((slice(*span), cast(block)))
            for key, (weight_map, blocks) in jacobian_chunk.weights.items():
                weight = weights.setdefault(key, WeightColumns(weight_map, [[] for _ in blocks]))
                for column, block in zip(weight.columns, blocks, strict=True):
                    column.append((slice(*span), cast(block)))
        self.weights = list(weights.values())
        """What they do through weights that are functions of them."""

    def with_columns(
        self, columns: list[Column], shapes: Sequence[torch.Size], weights: list[WeightColumns]
    ) -> "Jacobian":
        """Return a matrix of as many rows, for other variables."""
        other = Jacobian([JacobianChunk(self.m, {})], shapes, self._like)
        other.columns = columns
        other.weights = weights
        return other

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros of this matrix's dtype, on its device."""
        return self._like.new_zeros(shape)

    def times(self, v: Tensor) -> Tensor:
        """Return Jv."""
        product = self.zeros(self.m)
        parts = v.split(self.sizes)
        pairs = list(zip(self.columns, parts, strict=True))
        for weight_map, columns in self.weights:
            pairs += zip(columns, weight_map.times(parts).chunk(len(columns)), strict=True)
        for column, part in pairs:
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
        parts = product.split(self.sizes)
        _add_transposed_products(self.columns, w, parts)
        for weight_map, columns in self.weights:
            gradient = self.zeros(weight_map.shape.numel())
            _add_transposed_products(columns, w, gradient.chunk(len(columns)))
            for index, part in weight_map.transposed_times(gradient).items():
                parts[index].add_(part)
        return product

    @cached_property
    def _below_weights(self) -> set[int]:
        return {index for weight in self.weights for index in weight.map.indices}

    def whole_columns(self) -> list[Column | Unformed]:
        """Return each parameter's columns, with all that it does."""
        return [
            Unformed(partial(self._form, index), size) if index in self._below_weights else column
            for index, (column, size) in enumerate(zip(self.columns, self.sizes, strict=True))
        ]

    def _form(self, index: int, rows: slice) -> Tensor:
        return self._pulled_back(index, rows.stop - rows.start, partial(rows_within, rows=rows))

    def condensed_columns(self) -> list[Column]:
        """Return columns with about the inner products of the `whole_columns`, and their zeros."""
        if not self.weights:
            return self.columns
        generator = torch.Generator(self._like.device).manual_seed(0)
        signs = self.zeros(self.m).normal_(generator=generator).sign()
        count = min(self.m, _CONDENSED_ROWS)
        span = slice(0, count)

        def condensed(column: Column) -> Iterator[tuple[slice, Block]]:
            return ((span, _condensed(block, signs[rows], count)) for rows, block in column)

        return [
            [(span, self._pulled_back(index, count, condensed))]
            if index in self._below_weights
            else column
            for index, column in enumerate(self.columns)
        ]

    def _pulled_back(
        self, index: int, count: int, rows_of: Callable[[Column], Iterator[tuple[slice, Block]]]
    ) -> Tensor:
        """Return `count` rows for one parameter, which `rows_of` takes from each column."""

        def formed(columns: list[Column], size: int) -> Tensor:
            matrix = self.zeros(count, size)
            for column, part in zip(columns, matrix.chunk(len(columns), 1), strict=True):
                for rows, block in rows_of(column):
                    part[rows] += as_dense(block)
            return matrix

        total = formed([self.columns[index]], self.sizes[index])
        for weight_map, columns in self.weights:
            if index in weight_map.indices:
                pull_back = partial(weight_map.transposed_times, only=index)
                total += for_each_row(pull_back, formed(columns, weight_map.shape.numel()))[index]
        return total

    def squares(self, columns: list[Column]) -> Tensor:
        """Return the squared length of each of the `condensed_columns`."""
        squares = self.zeros(self.n)
        for column, own in zip(columns, squares.split(self.sizes), strict=True):
            for _, block in column:
                own += _column_squares(block)
        return squares


def _add_transposed_products(columns: list[Column], w: Tensor, parts: Sequence[Tensor]) -> None:
    for column, part in zip(columns, parts, strict=True):
        for rows, block in column:
            if isinstance(block, Outer):
                left = (block.left * w[rows, None, None]).flatten(0, 1)
                part.view(left.shape[1], -1).addmm_(left.T, block.right.flatten(0, 1))
            else:
                part.addmv_(block.T, w[rows])


def _condensed(block: Block, signs: Tensor, count: int) -> Block:
    """Add up a block's rows into `count` of them."""
    fold = -(-len(signs) // count)
    if not isinstance(block, Outer):
        return layers_of(block * signs[:, None], fold, count).sum(0)
    signed = Outer(block.left * signs[:, None, None], block.right)
    return mapped(lambda side: layers_of(side, fold, count).transpose(0, 1).flatten(1, 2), signed)


def _column_squares(block: Block) -> Tensor:
    """Several uses of a weight are taken for unrelated."""
    if isinstance(block, Outer):
        left, right = (side.flatten(0, 1).square() for side in block)
        return (left.T @ right).flatten()
    return block.square().sum(0)
