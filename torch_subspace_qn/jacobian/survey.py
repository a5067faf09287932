"""Finds how to read each use of the parameters, and remembers that for graphs of the same kind."""

from collections.abc import Collection
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..compat import graph, operations
from ..device.memory import reraise_if_out_of_memory
from .owners import Inquiry, Order, Regular, order_of, shared_positions
from .sources import SEVERAL
from .summands import Entrywise, summand_owners, summands_of
from .uses import Graph, Use, Uses

# What torch raises where an operation lacks a derivative or a batching rule, or a node a field.
UNSUPPORTED = (RuntimeError, AttributeError, TypeError, LookupError, ValueError)
# A function may have several graphs, as an adaptive solver has. This many are remembered.
_MOST_GRAPHS = 8

_SERVES_SEVERAL = "what it computes serves several samples, which affect one another"


@dataclass
class Reading:
    """How the uses of one graph are read."""

    uses: Uses
    ways: dict[tuple[int, int], Order | Entrywise] = field(default_factory=dict)
    """By the use's place. One that is missing has had no gradient."""
    failures: dict[int, str] = field(default_factory=dict)
    """Why some parameters cannot be read, by their index."""
    is_recalled: bool = False
    is_certain: bool = True
    """If not, the ways are only likely to hold for another batch."""

    def fail(self, use: Use, reason: str) -> None:
        self.failures = dict.fromkeys(use.parameters, reason) | self.failures


@dataclass
class _Memory:
    shared: set[int] = field(default_factory=set)
    """The positions of the nodes that have been seen to serve several samples."""
    ways: dict[tuple[int, int], Order | Entrywise] | None = None
    """They are kept only if all are regular."""
    is_certain: bool = False
    count: int = 0
    """The number of samples that they were found on."""


class Survey:
    """Asks a graph which rows serve which sample, unless an earlier one has shown that."""

    def __init__(self) -> None:
        self._memories: dict[int, _Memory] = {}

    def _memory(self, whole: Graph) -> _Memory:
        if whole.signature not in self._memories and len(self._memories) == _MOST_GRAPHS:
            del self._memories[next(iter(self._memories))]
        return self._memories.setdefault(whole.signature, _Memory())

    def uses(self, whole: Graph) -> Uses:
        """Split a graph by what is known of it."""
        return Uses(whole, self._memory(whole).shared)

    def forget(self, whole: Graph) -> None:
        """Have the next graph of this kind asked again."""
        self._memory(whole).ways = None

    def reading(self, whole: Graph, wanted: Collection[int], may_share: bool) -> Reading:
        """Return how to read some parameters.

        If it `may_share`, a tensor that serves several samples counts as a function of the
        parameters alone. Otherwise they fail.
        """
        memory = self._memory(whole)
        count = len(whole.residuals)
        if memory.ways is not None:
            is_certain = memory.is_certain and (memory.count > 1 or count == 1)
            return Reading(self.uses(whole), memory.ways, {}, True, is_certain)
        while True:
            reading = _ask(self.uses(whole), wanted)
            if not (may_share and _SERVES_SEVERAL in reading.failures.values()):
                break
            more = shared_positions(reading.uses) - memory.shared
            if not more:
                break
            memory.shared |= more
        if not reading.failures and all(isinstance(way, Regular) for way in reading.ways.values()):
            memory.ways = reading.ways
            memory.is_certain = reading.is_certain and not reading.uses.has_indexing
            memory.count = count
        return reading


def _ask(uses: Uses, wanted: Collection[int]) -> Reading:
    reading = Reading(uses)
    found = uses.of(wanted)
    residuals = uses.graph.residuals
    inquiry = Inquiry(residuals, (use.node for use in found))
    owners: dict[Use, Tensor] = {}
    others = []
    for use in found:
        summands = summands_of(use, inquiry.gradients(use.node))
        if summands and summands.right.shape[1] == 1 and graph.is_custom(use.node):
            others.append(use)  # it has summed over the samples, and may be dear to run again
        elif summands:
            owners[use] = summand_owners(use, inquiry, summands)
    orders: dict[tuple[object, ...], Order] = {}
    for use, own in zip(owners, _on_host(list(owners.values())), strict=True):
        if (own == SEVERAL).any():
            others.append(use)
            continue
        key = own.shape, own.numpy().tobytes()
        orders[key] = orders.get(key) or order_of(own, inquiry.count, residuals.device)
        reading.ways[use.place] = orders[key]
        reading.is_certain &= bool((own >= 0).any())
    for use in others:
        if not use.parameters <= reading.failures.keys():
            _ask_entrywise(reading, use, inquiry)
    return reading


def _on_host(tensors: list[Tensor]) -> list[Tensor]:
    sizes = [tensor.numel() for tensor in tensors]
    parts = torch.cat([t.flatten() for t in tensors]).cpu().split(sizes) if tensors else []
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def _ask_entrywise(reading: Reading, use: Use, inquiry: Inquiry) -> None:
    owners = inquiry.entry_owners(use.node)
    if (owners == SEVERAL).any():
        reading.fail(use, _SERVES_SEVERAL)
        return
    try:
        way = Entrywise(use, inquiry, owners)
        if way.is_valid:
            reading.ways[use.place] = way
            return
    except UNSUPPORTED as error:
        reraise_if_out_of_memory(error)
    reading.fail(use, f"it is used in {operations.name_of(use.node)}")
