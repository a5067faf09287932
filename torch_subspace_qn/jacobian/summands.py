"""The gradient of a shared operand as a sum, each of whose summands may serve another sample."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..compat import graph, operations
from ..compat.graph import Gradients
from ..device.linalg import as_real
from .entries import from_real, matrix_height, real_entries
from .owners import Inquiry, flattened, order_of
from .sources import SEVERAL, digit_factors, find_sources
from .uses import Use


class Summands(NamedTuple):
    """Each tensor has the axes (matrix, summand, entry), with the sample before the summand once
    that is known. With a `left`, a summand is the outer product of the two.
    """

    left: Tensor | None
    right: Tensor


def summands_of(use: Use, gradients: Gradients) -> Summands | None:
    """Return those of a product, or of a broadcast. None stands for a gradient of zero."""
    if operations.has_outer_factors(use.node, use.slot):
        if 0 not in gradients:
            return None
        return Summands(*operations.outer_factors(use.node, use.slot, gradients[0]))
    full = operations.unsummed_gradient(use.node, use.slot, gradients) if gradients else None
    if full is None or not graph.entries_of(use.operand):
        return None
    shape = graph.shape_of(use.operand)
    shape = (1,) * (full.ndim - len(shape)) + shape
    full = full if full.layout == torch.strided else full.to_dense()
    if any(own not in (1, side) for own, side in zip(shape, full.shape, strict=True)):  # repeats
        tiles = [
            part for own, side in zip(shape, full.shape, strict=True) for part in (side // own, own)
        ]
        full = full.reshape(tiles)
        shape = tuple(part for own in shape for part in (1, own))
    axes = sorted(range(full.ndim), key=lambda axis: shape[axis] > 1)
    return Summands(None, full.permute(axes).reshape(1, -1, graph.entries_of(use.operand)))


def summand_owners(use: Use, inquiry: Inquiry, example: Summands) -> Tensor:
    """Return the sample that each summand serves, by a random projection of it."""
    weights = [inquiry.random_like(side[0, 0]) for side in example if side is not None]

    def projected(gradients: Gradients) -> Tensor:
        summands = summands_of(use, gradients) if gradients is not first else example
        assert summands is not None
        values = summands.right @ weights[-1]
        return (values if summands.left is None else values * (summands.left @ weights[0])).real

    first = inquiry.gradients(use.node)
    return inquiry.owners(use.node, projected)


class Entrywise:
    """Any operation in which each entry of the output depends on one entry of the shared operand.

    Indexing and embeddings do, and so do the scales of most normalisations. Which entry that is
    comes from the derivative of the node's own backward pass.
    """

    def __init__(self, use: Use, inquiry: Inquiry, owners: Tensor) -> None:
        """`owners` has the sample that each entry of the output serves."""
        self._count = inquiry.count
        self._size = real_entries(use.operand)
        self._height = matrix_height(graph.shape_of(use.operand))
        inputs = {
            i: torch.zeros_like(g).requires_grad_() for i, g in inquiry.gradients(use.node).items()
        }
        with torch.enable_grad():
            given = graph.call(use.node, inputs)[use.slot]
            assert given is not None
            back = graph.as_gradient_of(use.operand, given)

        def derivative(along: Tensor) -> Tensor:
            tangent = from_real(along, use.operand)
            found = torch.autograd.grad(
                back, list(inputs.values()), tangent, True, materialize_grads=True
            )
            return flattened(dict(enumerate(found)))

        signs = inquiry.random_like(as_real(back).flatten()).sign()
        plain = derivative(signs)
        scaled = [derivative(signs * factors) for factors in digit_factors(self._size, signs)]
        sources = find_sources(plain, scaled, self._size)
        self.is_valid = not (sources == SEVERAL).any()
        self._entries = ((sources >= 0) & (owners >= 0)).nonzero()[:, 0]
        self._owners = owners[self._entries]
        self._sources = sources[self._entries]
        self._slopes = plain[self._entries] * signs[self._sources]

    def by_sample(self, gradients: Gradients) -> Summands:
        """Return real summands. Rows of a large table get a factor that only marks the row."""
        values = flattened(gradients)[self._entries] * self._slopes
        height = self._height
        width = self._size // height
        pairs, places = (self._owners * height + self._sources // width).unique(return_inverse=True)
        if not 0 < len(pairs) * (height + width) < self._count * self._size:
            dense = values.new_zeros(self._count, self._size)
            dense.index_put_((self._owners, self._sources), values, accumulate=True)
            return Summands(None, dense[None, :, None])
        right = values.new_zeros(len(pairs), width)
        right.index_put_((places, self._sources % width), values, accumulate=True)
        left = one_hot(pairs % height, height).to(values.dtype)
        order = order_of((pairs // height).cpu()[None], self._count, values.device)
        return Summands(*(order.by_sample(side[None], self._count) for side in (left, right)))
