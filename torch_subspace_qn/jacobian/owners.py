"""Asks a graph which sample each entry of its tensors serves, by a few backward passes."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..compat import graph
from ..compat.graph import Gradients, Node
from ..device.linalg import as_real
from .sources import SEVERAL, digit_factors, find_sources
from .uses import Uses


class Inquiry:
    """The gradients at some nodes, for a random seed and for its multiples that name the sample."""

    def __init__(self, residuals: Tensor, nodes: Iterable[Node]) -> None:
        nodes = list(nodes)
        self.count = len(residuals)
        self._generator = torch.Generator(residuals.device).manual_seed(0)
        seed = self.random_like(residuals)
        seeds = [seed, *(seed * factors[:, None] for factors in digit_factors(self.count, seed))]
        self._passes = [graph.gradients_into(nodes, residuals, own) for own in seeds]

    def random_like(self, tensor: Tensor) -> Tensor:
        """Return normal numbers that leave the user's draws as they are."""
        empty = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
        return empty.normal_(generator=self._generator)

    def gradients(self, node: Node) -> Gradients:
        """Return a node's for the random seed."""
        return self._passes[0][node]

    def owners(self, node: Node, function: Callable[[Gradients], Tensor]) -> Tensor:
        """Return the sample that each entry serves, of a linear function of a node's gradients."""
        plain, *scaled = (function(found[node]) for found in self._passes)
        return find_sources(plain, scaled, self.count)

    def entry_owners(self, node: Node) -> Tensor:
        """Return the sample that each real entry of a node's outputs serves."""
        return self.owners(node, flattened)


def flattened(gradients: Gradients) -> Tensor:
    """Return all of a node's gradients as one real vector."""
    return torch.cat([as_real(gradient).flatten() for gradient in gradients.values()])


def shared_positions(uses: Uses) -> set[int]:
    """Return the positions of the nodes that were taken for a sample's own, but serve several."""
    inquiry = Inquiry(uses.graph.residuals, uses.mixed)
    nodes = [node for node in uses.mixed if inquiry.gradients(node)]
    flags = torch.stack([(inquiry.entry_owners(node) == SEVERAL).any() for node in nodes]).tolist()
    return {uses.mixed[node] for node, is_shared in zip(nodes, flags, strict=True) if is_shared}


class Regular(NamedTuple):
    """Rows that are some stacked copies of the batch, each with adjacent rows for a sample."""

    copies: int
    adjacent: int

    def by_sample(self, rows: Tensor, count: int) -> Tensor:
        """Turn the axes (matrix, row, entry) into (matrix, sample, its row, entry)."""
        return rows.unflatten(1, (self.copies, count, self.adjacent)).transpose(1, 2).flatten(2, 3)


class Irregular(NamedTuple):
    """Rows in any order. A sample that has fewer than another gets zeros."""

    table: Tensor
    """The rows of each matrix and sample, counted through all matrices. The last is of zeros."""

    def by_sample(self, rows: Tensor, count: int) -> Tensor:
        """Do what `Regular.by_sample` does."""
        return torch.cat([rows.flatten(0, 1), torch.zeros_like(rows[0, :1])])[self.table]


Order = Regular | Irregular


def order_of(owners: Tensor, count: int, device: torch.device) -> Order:
    """Describe the owners of each matrix's rows, which are given on the host."""
    matrices, length = owners.shape
    is_owned = owners >= 0
    rows = torch.arange(length, device=owners.device)
    each = 0 if length % count else length // count
    for copies in (copies for copies in range(1, each + 1) if each % copies == 0):
        if ((owners == rows // (each // copies) % count) | ~is_owned).all():
            return Regular(copies, each // copies)
    keys = (owners + count * torch.arange(matrices, device=owners.device)[:, None])[is_owned]
    keys, places = keys.sort(stable=True)
    ranks = torch.arange(len(keys), device=owners.device) - torch.searchsorted(keys, keys)
    most = 1 + int(ranks.max()) if len(keys) else 1
    table = owners.new_full((matrices * count, most), owners.numel())
    table[keys, ranks] = is_owned.flatten().nonzero()[places, 0]
    return Irregular(table.view(matrices, count, most).to(device))
