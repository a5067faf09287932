"""Arithmetic on tensors with one row for each problem."""

import torch
from torch import Tensor


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1)


def max_norm(v: Tensor) -> Tensor:
    return v.abs().amax(-1)


def length(v: Tensor) -> Tensor:
    """‖v‖₂, with no square that could overflow."""
    largest = max_norm(v).clamp(min=torch.finfo(v.dtype).tiny)
    return torch.linalg.vector_norm(v / largest[..., None], dim=-1) * largest


def where_true(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]
