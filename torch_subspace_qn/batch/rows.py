"""Named tuples of tensors with one row for each problem."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Rows = TypeVar("Rows")


def _map(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    if isinstance(first, Tensor):
        return function(first, *others)
    if not isinstance(first, tuple):
        return first
    parts = (_map(function, *fields) for fields in zip(first, *others, strict=True))
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)


def take(rows: Rows, index: Tensor) -> Rows:
    return _map(lambda tensor: tensor.index_select(0, index), rows)


def choose(mask: Tensor, chosen: Rows, other: Rows) -> Rows:
    """Row by row. Unlike arithmetic with a mask, it lets no NaN through."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask if a.ndim == 1 else mask.view(-1, *[1] * (a.ndim - 1)), a, b)

    return _map(where, chosen, other)


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1)


def max_norm(v: Tensor) -> Tensor:
    return v.abs().amax(-1)


def length(v: Tensor) -> Tensor:
    """‖v‖₂, with no square that could overflow."""
    largest = max_norm(v).clamp(min=torch.finfo(v.dtype).tiny)
    return torch.linalg.vector_norm(v / largest[:, None], dim=-1) * largest
