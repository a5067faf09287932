"""Where an autograd graph first mixes the parameters with the samples.

Below such a use, a tensor is shared by all samples: it is a parameter, or a function of some, such
as a transpose or a masked weight. Above it, each entry serves one sample. So a single backward pass
holds every sample's gradient, until the uses sum them up.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ..compat import graph, operations
from ..compat.graph import Edge, Gradients, Node

# A matrix with more entries than this is a layer's weight, whatever it has been computed from. A
# smaller one may be a rotation, or the coefficients of a few equations.
_LARGEST_FORMULA = 64


class Use(NamedTuple):
    """An operation on the samples, one of whose operands is shared."""

    node: Node
    slot: int
    operand: Edge
    parameters: frozenset[int]
    """The indices of those that the operand depends on."""
    place: tuple[int, int]
    """The node's position and the slot, which are the same in any graph of the same operations."""


class GraphSize(NamedTuple):
    """What a forward pass has had to do."""

    operations: int
    entries: int
    multiplications: int
    """Those within matrix products and convolutions."""
    is_network: bool
    """Whether it applies a matrix of weights, or one layer of weights after another."""


class Graph:
    """The graph of some residuals."""

    def __init__(self, residuals: Tensor, parameters: Sequence[Tensor]) -> None:
        self.residuals = residuals
        self.nodes = graph.nodes_below(residuals.grad_fn)
        graph.reveal_shapes(residuals, self.nodes)
        indices = {id(p): index for index, p in enumerate(parameters)}
        variables = ((node, id(getattr(node, "variable", None))) for node in self.nodes)
        self.leaves = {node: indices[own] for node, own in variables if own in indices}
        """The index of the parameter that each of its leaves is."""
        self.signature = hash(tuple(node.name() for node in self.nodes))
        """Graphs of the same operations have the same."""


class Uses:
    """Splits a graph into its shared part and the rest.

    Any operation that may bring in the samples is taken to do so, unless its position is among the
    `shared`. `owners.py` finds those by asking the graph.
    """

    def __init__(self, whole: Graph, shared: Collection[int] = ()) -> None:
        self.graph = whole
        self._shared: dict[Node, frozenset[int]] = {}
        self.mixed: dict[Node, int] = {}
        """The position of each node that depends on the parameters and on the samples."""
        self.found: list[Use] = []
        known = set(graph.nodes_below(*(whole.nodes[position] for position in shared)))
        for position, node in enumerate(whole.nodes):
            if node in whole.leaves:
                self._shared[node] = frozenset([whole.leaves[node]])
                continue
            edges = node.next_functions
            uses = [
                Use(node, slot, edge, self._shared[edge[0]], (position, slot))
                for slot, edge in enumerate(edges)
                if edge[0] in self._shared
            ]
            is_last = node is whole.nodes[-1]
            if any(below in self.mixed for below, _ in edges) or (
                uses and (is_last or (node not in known and _may_add_samples(uses)))
            ):
                self.mixed[node] = position
                self.found += uses
            elif uses:
                self._shared[node] = frozenset().union(*(use.parameters for use in uses))

    @cached_property
    def has_indexing(self) -> bool:
        """Whether the data may decide which entries serve which sample."""
        return any(map(operations.may_index, self.mixed))

    def of(self, wanted: Collection[int]) -> list[Use]:
        """Return the uses that depend on any of some parameters."""
        return [use for use in self.found if not use.parameters.isdisjoint(wanted)]

    def parameters_of(self, edge: Edge) -> frozenset[int]:
        """Return the indices of those that a shared tensor depends on."""
        return self._shared[edge[0]]

    def size(self) -> GraphSize:
        """Measure the graph."""
        nodes = self.graph.nodes
        entries = sum(graph.entries_of((node, 0)) for node in nodes if node not in self._shared)
        return GraphSize(len(nodes), entries, _multiplications(nodes), self._is_network())

    def _is_network(self) -> bool:
        """How the parameters are stored does not matter, only how they are used."""
        layers = set()
        for use in self.found:
            is_product = operations.has_outer_factors(use.node, use.slot)
            if not (is_product or operations.may_hide_layers(use.node)):
                continue
            below = self._shared_below(use.operand)
            is_free = all(node in self.graph.leaves or operations.is_view(node) for node in below)
            if is_free or graph.entries_of(use.operand) > _LARGEST_FORMULA:
                if sum(side > 1 for side in graph.shape_of(use.operand)) > 1:
                    return True
                layers |= {use.node} if is_product else set()
        return any(layers.intersection(graph.nodes_below(node)[:-1]) for node in layers)

    def _shared_below(self, *edges: Edge) -> list[Node]:
        below = graph.nodes_below(*(node for node, _ in edges))
        return [node for node in below if node in self._shared]

    def work_of(self, *edges: Edge) -> tuple[int, int]:
        """Return the entries and the multiplications that make shared tensors of the parameters."""
        nodes = [node for node in self._shared_below(*edges) if node not in self.graph.leaves]
        computed = (node for node in nodes if not operations.is_view(node))
        return sum(graph.entries_of((node, 0)) for node in computed), _multiplications(nodes)

    def pull_back(self, gradients: dict[Edge, Tensor]) -> dict[int, Tensor]:
        """Turn gradients of shared tensors into those of the parameters below them.

        It runs the nodes one by one, since the engine takes no batch at an inner edge.
        """
        pending: dict[Node, Gradients] = defaultdict(dict)
        for (node, index), gradient in gradients.items():
            pending[node][index] = gradient
        found = {}
        for node in reversed(self._shared_below(*gradients)):
            incoming = pending.pop(node, None)
            if incoming and node in self.graph.leaves:
                found[self.graph.leaves[node]] = incoming[0]
            elif incoming:
                for edge, out in zip(node.next_functions, graph.call(node, incoming), strict=False):
                    if edge[0] in self._shared and out is not None:
                        out = graph.as_gradient_of(edge, out)
                        sums = pending[edge[0]]
                        sums[edge[1]] = sums[edge[1]] + out if edge[1] in sums else out
        return found


def _may_add_samples(uses: list[Use]) -> bool:
    """Return whether an operation on shared tensors and constants can use an entry many times."""
    node = uses[0].node
    if slots := operations.factor_slots(node):
        return sum(use.slot in slots for use in uses) < 2
    given = sum(graph.entries_of(use.operand) for use in uses)
    return graph.entries_of((node, 0)) > given or operations.may_index(node)


def _multiplications(nodes: list[Node]) -> int:
    return sum(graph.entries_of((node, 0)) * operations.inner_length(node) for node in nodes)
