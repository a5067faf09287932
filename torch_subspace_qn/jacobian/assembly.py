"""Turns the rows of shared tensors into a chunk of the Jacobian by the parameters."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..compat import graph
from ..compat.graph import Edge
from ..device.capacity import Capacity
from ..device.linalg import as_real
from .entries import from_real, matrix_height
from .matrix import Block, JacobianChunk, Outer, WeightRows, as_dense, mapped, tensors_of
from .rows import Operand, Rows, added
from .uses import Uses
from .weights import WeightMap, for_each_row

# A weight keeps its own rows if making it takes no more than writing it this many times. Otherwise,
# as for a whole subnetwork, they are pulled back just once.
_MOST_WEIGHT_WORK = 6
# A vector keeps its own rows if its parameters have this many times its entries, as a flat one has.
_FLAT_FACTOR = 4


class Assembly:
    """Decides for each shared tensor whether its rows are kept, or pulled back at once."""

    def __init__(
        self,
        uses: Uses,
        parameters: Sequence[Tensor],
        wanted: Collection[int],
        keeping: Collection[int],
        masks: dict[int, Tensor],
        capacity: Capacity,
    ) -> None:
        """Only weights of the parameters in `keeping` may keep their rows.

        `masks` has the entries that hooks leave free, for the parameters that have any.
        """
        self._uses = uses
        self._parameters = parameters
        self._wanted = wanted
        self._keeping = keeping
        self._masks = masks
        self._capacity = capacity

    def chunk(self, rows: Rows, count: int) -> JacobianChunk:
        """Return the chunk of `count` rows."""
        parts: dict[int, list[Block]] = defaultdict(list)
        kept: Rows = {}
        others: Rows = {}
        for operand, blocks in rows.items():
            if (index := self._as_parameter(operand, blocks)) is not None:
                parts[index] += blocks
            else:
                (kept if self._keeps(operand) else others)[operand] = blocks
        for index, block in self._pulled_back(others, count).items():
            parts[index].append(block)
        own = {index: added(parts[index]) for index in parts if index in self._wanted}
        return JacobianChunk(count, own, self._weights(kept))

    def _as_parameter(self, operand: Operand, blocks: list[Block]) -> int | None:
        """Return the index of the parameter that these rows belong to as they are."""
        index = self._uses.graph.leaves.get(operand.edge[0])
        if index is None or index in self._masks or len(blocks) > 1:
            return None
        is_alike = operand.shape[1] == matrix_height(self._parameters[index].shape)
        is_vector = min(operand.shape[1:]) == 1 and not isinstance(blocks[0], Outer)
        return index if is_alike or is_vector else None

    def _keeps(self, operand: Operand) -> bool:
        indices = self._uses.parameters_of(operand.edge)
        if not all(index in self._keeping and index in self._wanted for index in indices):
            return False
        size = operand.shape.numel()
        below = sum(self._parameters[index].numel() for index in indices)
        if sum(side > 1 for side in operand.shape) < 2 and below < _FLAT_FACTOR * size:
            return False
        rates = self._capacity.own
        entries, multiplications = self._uses.work_of(operand.edge)
        work = entries + multiplications * rates.multiplication / rates.entry
        return work <= _MOST_WEIGHT_WORK * size

    def _pull_back(self, edges: Sequence[Edge], *gradients: Tensor) -> dict[int, Tensor]:
        """All gradients are flat and real, and those of the parameters are masked."""
        given: dict[Edge, Tensor] = {}
        for edge, gradient in zip(edges, gradients, strict=True):
            gradient = from_real(gradient, edge)
            given[edge] = given[edge] + gradient if edge in given else gradient
        found = {i: as_real(part).reshape(-1) for i, part in self._uses.pull_back(given).items()}
        return {i: part * self._masks[i] if i in self._masks else part for i, part in found.items()}

    def _pulled_back(self, rows: Rows, count: int) -> dict[int, Tensor]:
        if not rows:
            return {}
        edges = [operand.edge for operand in rows]
        entries = self._uses.work_of(*edges)[0] + sum(operand.shape.numel() for operand in rows)
        indices = frozenset().union(*map(self._uses.parameters_of, edges))
        entries += sum(self._parameters[index].numel() for index in indices)
        step = 1 + self._capacity.tile_entries // entries
        pieces = []
        for start in range(0, count, step):
            some = partial(mapped, lambda t, start=start: t[start : start + step])  # type: ignore[misc]
            dense = [_side_by_side([as_dense(some(b)) for b in blocks]) for blocks in rows.values()]
            pieces.append(for_each_row(partial(self._pull_back, edges), *dense))
        return {index: torch.cat([piece[index] for piece in pieces]) for index in pieces[0]}

    def _weights(self, rows: Rows) -> dict[Hashable, WeightRows]:
        """Each call of a module computes its weight anew, so weights are told apart by a probe."""
        if not rows:
            return {}
        probes = torch.stack([self._probe(operand, blocks) for operand, blocks in rows.items()])
        alike: dict[Hashable, list[Operand]] = defaultdict(list)
        for operand, probe in zip(rows, probes.nan_to_num(0).tolist(), strict=True):
            alike[self._uses.parameters_of(operand.edge), operand.shape, probe].append(operand)
        weights = {}
        for key, operands in alike.items():
            edge, shape = operands[0]
            like = self._zero(edge, rows[operands[0]])
            blocks = [added(some) for some in zip(*(rows[own] for own in operands), strict=True)]
            weights[key] = WeightRows(
                WeightMap(partial(self._pull_back, [edge]), shape, like), blocks
            )
        return weights

    def _zero(self, edge: Edge, blocks: list[Block]) -> Tensor:
        return as_real(tensors_of(blocks[0])[0].new_zeros(1, dtype=graph.dtype_of(edge)))

    def _probe(self, operand: Operand, blocks: list[Block]) -> Tensor:
        """Return uᵀΦv for fixed random vectors."""
        like = self._zero(operand.edge, blocks)
        generator = torch.Generator(like.device).manual_seed(0)
        gradient = like.new_empty(operand.shape.numel()).uniform_(generator=generator)
        parts = self._pull_back([operand.edge], gradient)
        pulled = torch.cat([parts[index] for index in sorted(parts)])
        return pulled.dot(torch.empty_like(pulled).uniform_(generator=generator))


def _side_by_side(matrices: list[Tensor]) -> Tensor:
    return torch.cat(matrices, 1) if len(matrices) > 1 else matrices[0]
