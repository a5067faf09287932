"""Where an autograd graph first mixes the parameters with the samples.

Below such a use, a tensor is shared by all samples: it is a parameter, or a function of some, such
as a transpose or a masked weight. Above it, each sample has rows of its own. So a single backward
pass holds every sample's gradient, until the uses sum them up.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..compat import graph
from ..compat.graph import Edge, Node


class Use(NamedTuple):
    """An operation on the samples, one of whose operands is shared."""

    node: Node
    slot: int
    operand: Edge
    parameters: frozenset[int]
    """The indices of those that the operand depends on."""


class GraphSize(NamedTuple):
    """What a forward pass has had to do."""

    operations: int
    entries: int
    multiplications: int
    """Those within matrix products."""
    has_layers: bool
    """Whether a parameter is used as a matrix of weights."""


class Uses:
    """The graph of the residuals of `count` samples. Shapes alone tell which part is shared."""

    def __init__(self, residuals: Tensor, parameters: Sequence[Tensor], count: int) -> None:
        indices = {id(p): index for index, p in enumerate(parameters)}
        self._nodes = graph.nodes_below(residuals.grad_fn)
        self._count = count
        graph.reveal_shapes(residuals, self._nodes)
        self._leaves: dict[Node, int] = {}
        self._shared: dict[Node, frozenset[int]] = {}
        self._below: dict[Node, list[Node]] = {}
        self.found: list[Use] = []
        mixed: set[Node] = set()
        for node in self._nodes:
            if (index := indices.get(id(getattr(node, "variable", None)))) is not None:
                self._leaves[node] = index
                self._shared[node] = frozenset([index])
                continue
            edges = node.next_functions
            uses = [
                Use(node, slot, edge, self._shared[edge[0]])
                for slot, edge in enumerate(edges)
                if edge[0] in self._shared
            ]
            if any(below in mixed for below, _ in edges) or (uses and self._adds_samples(uses)):
                mixed.add(node)
                self.found += uses
            elif uses:
                self._shared[node] = frozenset().union(*(use.parameters for use in uses))
        self.parameters = frozenset(self._leaves.values())
        """The indices of those that the residuals depend on."""

    def _adds_samples(self, uses: list[Use]) -> bool:
        """Return whether an operation on shared tensors and constants has a sample axis."""
        shape = graph.shape_of((uses[0].node, 0))
        if all(side % self._count for side in shape):
            return False
        if product := graph.product_of(uses[0].node):
            return sum(use.slot >= product.first_slot for use in uses) < 2
        return math.prod(shape) > sum(math.prod(graph.shape_of(use.operand)) for use in uses[:1])

    def size(self) -> GraphSize:
        """Measure the graph."""
        entries = 0
        multiplications = 0
        for node in self._nodes:
            shape = graph.shape_of((node, 0))
            own = math.prod(shape)
            if node not in self._shared:
                entries += own
            if product := graph.product_of(node):
                edges = node.next_functions[product.first_slot :]
                sides = [graph.shape_of(e)[-1 - i :][0] for i, e in enumerate(edges) if e[0]]
                multiplications += own * (sides or shape)[0]
        has_layers = any(graph.is_layer(use.node) for use in self.found)
        return GraphSize(len(self._nodes), entries, multiplications, has_layers)

    def as_weight(self, use: Use, like: Tensor, height: int) -> tuple[bool, float] | None:
        """Return (transposed, c) if an operand is c times a parameter, as a matrix of this height.

        It is told by what becomes of a gradient, and so does not depend on how it was written.
        """
        shape = graph.shape_of(use.operand)
        if len(use.parameters) > 1 or math.prod(shape) != like.numel():
            return None
        matrix, is_transposed = graph.without_transposes(use.operand)
        if matrix[0] in self._leaves:
            return is_transposed, 1.0
        probe = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
        probe = probe.view(height, -1)
        (found,) = self._pull_back(use.operand, probe.view(shape)).values()
        found = found.flatten()
        scale = found[0].item()
        for transposed, expected in ((False, probe), (True, probe.T)):
            if torch.allclose(found, scale * expected.flatten(), 1e-6, 0):
                return transposed, scale
        return None

    def pull_back(self, operand: Edge, rows: Tensor, tile_entries: int) -> dict[int, Tensor]:
        """Turn rows of gradients of a shared tensor into those of the parameters below it."""
        if operand[0] in self._leaves:
            return {self._leaves[operand[0]]: rows.flatten(1)}
        entries = sum(math.prod(graph.shape_of((n, 0))) for n in self._shared_below(operand[0]))
        batched = torch.vmap(self._pull_back, (None, 0), chunk_size=1 + tile_entries // entries)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            found = batched(operand, rows.view(len(rows), *graph.shape_of(operand)))
        return {index: part.reshape(len(rows), -1) for index, part in found.items()}

    def _shared_below(self, top: Node) -> list[Node]:
        if top not in self._below:
            self._below[top] = [node for node in graph.nodes_below(top) if node in self._shared]
        return self._below[top]

    def _pull_back(self, operand: Edge, gradient: Tensor) -> dict[int, Tensor]:
        """Run the shared nodes one by one, since the engine takes no batch at an inner edge."""
        pending: dict[Node, dict[int, Tensor]] = defaultdict(dict)
        pending[operand[0]][operand[1]] = gradient
        found = {}
        for node in reversed(self._shared_below(operand[0])):
            incoming = pending.pop(node, None)
            if incoming and node in self._leaves:
                found[self._leaves[node]] = incoming[0]
            elif incoming:
                for edge, out in zip(node.next_functions, graph.call(node, incoming), strict=False):
                    if edge[0] in self._shared and out is not None:
                        out = out.sum_to_size(graph.shape_of(edge))
                        sums = pending[edge[0]]
                        sums[edge[1]] = sums[edge[1]] + out if edge[1] in sums else out
        return found
