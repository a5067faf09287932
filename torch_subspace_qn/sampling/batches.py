"""The tensors in a batch, which may be any nesting of the containers that a DataLoader collates."""

from collections.abc import Callable, Mapping, MutableMapping, MutableSequence, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from typing import Any

import torch
from torch import Tensor

Batch = tuple[Any, ...]
"""The arguments of a term's function."""


def items_of(value: Any) -> list[tuple[Any, Any]]:
    """Return a container's keys or places with its items, and nothing for anything else."""
    if isinstance(value, Mapping):
        return list(value.items())
    is_container = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return list(enumerate(value)) if is_container else []


def tensors_in(batch: Any) -> list[Tensor]:
    """Return the tensors of a batch, in order."""
    if isinstance(batch, Tensor):
        return [batch]
    return [tensor for _, item in items_of(batch) for tensor in tensors_in(item)]


def bytes_in(batch: Any) -> int:
    """Return the size of a batch's tensors."""
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(batch))


def map_batch(function: Callable[[Tensor], Tensor], batch: Any) -> Any:
    """Apply a function to each tensor, in new containers of the same types."""
    if isinstance(batch, Tensor):
        return function(batch)
    given = items_of(batch)
    mapped = [(key, map_batch(function, item)) for key, item in given]
    is_same = all(old is new for (_, old), (_, new) in zip(given, mapped, strict=True))
    return batch if is_same else with_items(batch, mapped)


def with_items(batch: Any, items: list[tuple[Any, Any]]) -> Any:
    """Return a container like this one, with other items in the same places."""
    kind: Any = type(batch)
    if isinstance(batch, MutableMapping | MutableSequence):
        mapped: Any = copy(batch)  # which keeps any attributes
        for key, item in items:
            mapped[key] = item
        return mapped
    contents = dict(items) if isinstance(batch, Mapping) else [item for _, item in items]
    try:
        return kind(*contents) if hasattr(batch, "_fields") else kind(contents)
    except TypeError:  # a DataLoader falls back on the plain container too
        return contents


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Return a context for joining samples, which autocast would convert or refuse."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Concatenate tensors in their own dtype."""
    with without_autocast(parts[0].device):
        return torch.cat(list(parts), dim)
