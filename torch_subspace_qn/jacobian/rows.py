"""Rows of the Jacobian, from one backward pass for all samples."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import torch

from ..compat import graph, operations
from ..compat.graph import Edge, Gradients
from ..device.linalg import as_real
from .entries import matrix_height, real_entries
from .matrix import Block, Outer, as_dense
from .owners import Regular
from .sketch import Sketch, folded, layers_of
from .summands import Entrywise, Summands, summands_of
from .survey import Reading
from .uses import Use

# Up to this many matrices of a stack get a block each.
_FEW_MATRICES = 16
# More get one each only from this many entries on, since each block has a cost of its own.
_LARGE_MATRIX = 256


class StaleReading(Exception):
    """A graph has other rows than an earlier one of its kind."""


class Operand(NamedTuple):
    """A shared tensor, as a stack of real matrices."""

    edge: Edge
    shape: torch.Size


Rows = dict[Operand, list[Block]]
"""A block for each matrix of some shared tensors."""


def read_rows(reading: Reading, wanted: Collection[int], sketch: Sketch) -> Rows:
    """Return a sketch of the Jacobian by the shared tensors above some parameters."""
    residuals = reading.uses.graph.residuals
    uses = reading.uses.of(wanted)
    groups = []
    for seed in sketch.seeds():
        incoming = graph.gradients_into((use.node for use in uses), residuals, seed)
        parts: dict[Operand, list[list[Block]]] = defaultdict(list)
        for use in uses:
            if summands := _by_sample(reading, use, incoming[use.node]):
                operand, blocks = _blocks(use.operand, summands)
                parts[operand].append(blocks)
        groups.append(
            {
                operand: [_joined(blocks, sketch.fold) for blocks in zip(*some, strict=True)]
                for operand, some in parts.items()
            }
        )
    return {
        operand: list(map(_stacked, zip(*(group[operand] for group in groups), strict=True)))
        for operand in groups[0]
    }


def _by_sample(reading: Reading, use: Use, gradients: Gradients) -> Summands | None:
    way = reading.ways.get(use.place)
    if isinstance(way, Entrywise):
        return way.by_sample(gradients)
    summands = summands_of(use, gradients)
    if summands is None:
        return None
    count = len(reading.uses.graph.residuals)
    rows = summands.right.shape[1]
    if way is None or (isinstance(way, Regular) and way.copies * way.adjacent * count != rows):
        raise StaleReading
    left = None if summands.left is None else way.by_sample(summands.left, count)
    return Summands(left, way.by_sample(summands.right, count))


def _blocks(edge: Edge, summands: Summands) -> tuple[Operand, list[Block]]:
    """Return the tensor that an operand is a view of, with a block for each of its matrices."""
    left, right = summands
    if left is None:
        rows = right[0, :, 0] if right.shape[2] == 1 else right[0].sum(1)
        return _whole(edge), [as_real(rows).flatten(1)]
    sides = [side for side in (len(left), left.shape[3], right.shape[3]) if side > 1]
    is_stack = sides == [side for side in graph.shape_of(edge) if side > 1]
    may_transpose = is_stack and min(left.shape[3], right.shape[3]) > 1
    if graph.dtype_of(edge).is_complex == right.is_complex():
        edge, is_transposed, is_conjugate = operations.origin_of(edge, may_transpose)
        left, right = (left.conj(), right.conj()) if is_conjugate else (left, right)
        left, right = (right, left) if is_transposed or left.shape[3] == 1 else (left, right)
    if right.is_complex():  # (a + ib)z = a · z + b · iz
        left = torch.cat([left.real, left.imag], 2)
        right = as_real(torch.cat([right, 1j * right], 2)).flatten(3)
    shape = torch.Size([len(left), left.shape[3], right.shape[3]])
    if len(left) > _FEW_MATRICES and shape[1:].numel() < _LARGE_MATRIX:
        return _whole(edge), [(left.mT @ right).transpose(0, 1).flatten(1)]
    return Operand(edge, shape), list(map(Outer, left, right))


def _whole(edge: Edge) -> Operand:
    height = matrix_height(graph.shape_of(edge))
    return Operand(edge, torch.Size([1, height, real_entries(edge) // height]))


def added(blocks: Collection[Block]) -> Block:
    """Return the sum of some blocks of one matrix, in the form that takes less memory."""
    return _joined(blocks, 1) if len(blocks) > 1 else next(iter(blocks))


def _joined(blocks: Collection[Block], fold: int) -> Block:
    """Do the same, with the rows `folded`."""
    outers = [block for block in blocks if isinstance(block, Outer)]
    dense = [folded(block, fold) for block in blocks if not isinstance(block, Outer)]
    if outers:
        outer = _concatenated(outers, fold)
        _, uses, height = outer.left.shape
        width = outer.right.shape[2]
        if not dense and uses * (height + width) < height * width:
            return outer
        dense.append(outer.dense())
    return sum(dense[1:], dense[0])


def _concatenated(outers: list[Outer], fold: int) -> Outer:
    left, right = (
        torch.cat([layer for side in sides for layer in layers_of(side, fold)], 1)
        for sides in zip(*outers, strict=True)
    )
    return Outer(left, right)


def _stacked(blocks: tuple[Block, ...]) -> Block:
    """Return the rows of several groups as one block."""
    if len(blocks) == 1:
        return blocks[0]
    outers = [block for block in blocks if isinstance(block, Outer)]
    if len(outers) == len(blocks):
        return Outer(*map(torch.cat, zip(*outers, strict=True)))
    return torch.cat([as_dense(block) for block in blocks])
