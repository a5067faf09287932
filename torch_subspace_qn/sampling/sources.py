"""Where samples come from: a function that draws them, or finite data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, TensorDataset, default_collate

from ..subspace.stateful import map_tensors

Batch = tuple[Any, ...]
Rows = tuple[Tensor, ...]
"""Stands for some samples, along the first axis: the drawn tensors, or indices into the data."""

_CPU_CHUNK, _DEVICE_CHUNK = 8192, 32768
# Large samples, such as images, get shorter chunks.
_CHUNK_BYTES = 1 << 24
# Drawn samples must be stored, so a sample has at most this many, and this many bytes.
_MOST_DRAWN, _MOST_DRAWN_BYTES = 1 << 20, 1 << 30


def _is_dataset(source: Any) -> bool:
    indexed = hasattr(source, "__getitem__") and hasattr(source, "__len__")
    plain = isinstance(source, Tensor | tuple | list | str | Mapping) or hasattr(source, "shape")
    return indexed and not plain and not isinstance(source, IterableDataset)


def _is_draw(source: Any) -> bool:
    return callable(source) and not _is_dataset(source)


def _tensors(value: Any) -> Rows | None:
    parts = tuple(value) if isinstance(value, tuple | list) else (value,)
    return parts if parts and all(isinstance(p, Tensor) and p.ndim for p in parts) else None


def _describe(value: Any) -> str:
    if isinstance(value, tuple | list) and 0 < len(value) < 10:
        return f"({', '.join(map(_describe, value))})"
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__


def check_source(source: Any) -> None:
    if _is_dataset(source):
        lengths = {len(source)}
    elif callable(source):
        return
    elif tensors := _tensors(source):
        lengths = set(map(len, tensors))
    elif isinstance(source, tuple | list) and not source:
        lengths = {0}
    else:
        raise TypeError(
            "source must be a function draw(n), a tensor with a row per sample, a tuple of such "
            f"tensors, or a map-style Dataset, got {_describe(source)}"
        )
    if len(lengths) > 1:
        raise ValueError(f"The tensors of source differ in their rows: {_describe(source)}")
    if lengths == {0}:
        raise ValueError("source is empty: a mean needs at least one sample")


def tensors_in(batch: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, batch)
    return found


def bytes_in(batch: Any) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(batch))


class Source(ABC):
    length: int | None = None
    """This rank's number of samples, if it is finite."""

    @abstractmethod
    def take(self, count: int) -> Rows:
        """Fresh samples."""

    @abstractmethod
    def batch(self, rows: Rows) -> Batch:
        """The arguments of `losses`."""

    @abstractmethod
    def take_over(self, source: Any) -> bool:
        """Use this source, if rows that were taken before are valid for it."""

    def all_rows(self, start: int, stop: int) -> Batch:
        return self.batch((torch.arange(start, stop, device="cpu"),))

    def measure(self, device: torch.device) -> tuple[int, int, int]:
        """The most samples in a chunk, the most to draw at once, and the numbers in one."""
        count = 1 if self.length else 2
        batch = self.all_rows(0, count) if self.length else self.batch(self.take(count))
        each = max(1, bytes_in(batch) // count)
        chunk = min(_CPU_CHUNK if device.type == "cpu" else _DEVICE_CHUNK, _CHUNK_BYTES // each)
        numbers = sum(tensor.numel() for tensor in tensors_in(batch)) // count
        return max(chunk, 4), max(min(_MOST_DRAWN, _MOST_DRAWN_BYTES // each), 4), numbers


class Drawn(Source):
    def __init__(self, draw: Callable[[int], Any]) -> None:
        self._draw = draw
        self._differentiable: list[bool] = []

    def take_over(self, source: Any) -> bool:
        return _is_draw(source) and source == self._draw  # a bound method is a new object each time

    def take(self, count: int) -> Rows:
        drawn = self._draw(count)
        rows = _tensors(drawn)
        if rows is None:
            raise TypeError(
                f"draw({count}) must return a tensor or a tuple of tensors, with a row per sample, "
                f"but returned {_describe(drawn)}"
            )
        if any(len(part) != count for part in rows):
            raise ValueError(
                f"draw({count}) must return {count} samples along the first axis, but returned "
                f"{_describe(drawn)}"
            )
        self._differentiable = [part.requires_grad for part in rows]
        return tuple(part.detach().clone() for part in rows)  # it may reuse a buffer

    def batch(self, rows: Rows) -> Batch:
        pairs = zip(rows, self._differentiable, strict=True)
        return tuple(part.detach().requires_grad_(wanted) for part, wanted in pairs)


class Finite(Source):
    """Deals its rows out in shuffled passes, so that successive samples are disjoint."""

    length: int

    def __init__(self, data: Any) -> None:
        self._order = torch.empty(0, dtype=torch.long, device="cpu")
        self._use(data)

    def take_over(self, source: Any) -> bool:
        if _is_draw(source):
            return False
        before = self.length
        self._use(source)
        return self.length == before

    def _use(self, data: Any) -> None:
        data = data.tensors if type(data) is TensorDataset else data
        self._tensors = None if _is_dataset(data) else _tensors(data)
        self._data, self.length = data, len(self._tensors[0] if self._tensors else data)

    def take(self, count: int) -> Rows:
        while len(self._order) < count:
            self._order = torch.cat([self._order, torch.randperm(self.length, device="cpu")])
        taken, self._order = self._order[:count].clone(), self._order[count:]
        return (taken,)

    def batch(self, rows: Rows) -> Batch:
        if self._tensors:
            return self._cut(lambda part: part.index_select(0, rows[0].to(part.device)))
        indices, fetch_many = rows[0].tolist(), getattr(self._data, "__getitems__", None)
        items = fetch_many(indices) if fetch_many else [self._data[i] for i in indices]
        batch = default_collate(items)
        return tuple(batch) if isinstance(batch, tuple | list) else (batch,)

    def all_rows(self, start: int, stop: int) -> Batch:
        if self._tensors:
            return self._cut(lambda part: part[start:stop])
        return super().all_rows(start, stop)

    def _cut(self, cut: Callable[[Tensor], Tensor]) -> Batch:
        assert self._tensors is not None
        return tuple(cut(t.detach()).requires_grad_(t.requires_grad) for t in self._tensors)


def open_source(source: Any) -> Source:
    return Drawn(source) if _is_draw(source) else Finite(source)
