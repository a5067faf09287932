"""Batches, which may be any nesting of the containers that a DataLoader collates."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..compat.containers import tensors_in

Batch = tuple[Any, ...]
"""The arguments of a term's function."""


def bytes_in(batch: Any) -> int:
    """Return the size of a batch's tensors."""
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(batch))


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Return a context for joining samples, which autocast would convert or refuse."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Concatenate tensors in their own dtype."""
    with without_autocast(parts[0].device):
        return torch.cat(list(parts), dim)
