"""Tensors as the real entries that a Jacobian has columns for. A complex entry counts as two."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..compat import graph
from ..compat.graph import Edge


def real_entries(edge: Edge) -> int:
    """Return the number of real entries of a graph's tensor."""
    return graph.entries_of(edge) * (2 if graph.dtype_of(edge).is_complex else 1)


def from_real(entries: Tensor, edge: Edge) -> Tensor:
    """Return real entries in the shape and dtype of a graph's tensor."""
    dtype = graph.dtype_of(edge)
    if dtype.is_complex:
        entries = torch.complex(*entries.reshape(-1, 2).unbind(1))
    return entries.reshape(graph.shape_of(edge)).to(dtype)


def matrix_height(shape: Sequence[int]) -> int:
    """Return the number of rows of a tensor, when it is seen as a matrix."""
    return shape[0] if shape else 1
