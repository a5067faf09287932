"""The tensors in any nesting of containers. torch's own walker, pytree, is private."""

from collections.abc import Callable, Mapping, MutableMapping, MutableSequence, Sequence
from copy import copy
from typing import Any

from torch import Tensor


def items_of(value: Any) -> list[tuple[Any, Any]]:
    """Return a container's keys or places with its items, and nothing for anything else."""
    if isinstance(value, Mapping):
        return list(value.items())
    is_container = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return list(enumerate(value)) if is_container else []


def tensors_in(nest: Any) -> list[Tensor]:
    """Return the tensors of a nest, in order."""
    if isinstance(nest, Tensor):
        return [nest]
    return [tensor for _, item in items_of(nest) for tensor in tensors_in(item)]


def map_tensors(function: Callable[[Tensor], Tensor], nest: Any) -> Any:
    """Apply a function to each tensor, in new containers of the same types.

    A container that is no plain dict or list is left as it is if nothing in it changes.
    """
    if isinstance(nest, Tensor):
        return function(nest)
    given = items_of(nest)
    mapped = [(key, map_tensors(function, item)) for key, item in given]
    is_same = all(old is new for (_, old), (_, new) in zip(given, mapped, strict=True))
    return nest if is_same and type(nest) not in (dict, list) else with_items(nest, mapped)


def with_items(nest: Any, items: list[tuple[Any, Any]]) -> Any:
    """Return a container like this one, with other items in the same places."""
    kind: Any = type(nest)
    if isinstance(nest, MutableMapping | MutableSequence):
        mapped: Any = copy(nest)  # which keeps any attributes
        for key, item in items:
            mapped[key] = item
        return mapped
    contents = dict(items) if isinstance(nest, Mapping) else [item for _, item in items]
    try:
        return kind(*contents) if hasattr(nest, "_fields") else kind(contents)
    except TypeError:  # a DataLoader falls back on the plain container too
        return contents
