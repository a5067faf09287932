"""Where samples come from: a function that draws them, or finite data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, TensorDataset, default_collate

from ..compat.containers import tensors_in
from ..device.capacity import Capacity
from .batches import Batch, bytes_in, without_autocast
from .columns import as_tensors

Rows = tuple[Tensor, ...]
"""Stands for some samples, along the first axis: the drawn tensors, or indices into the data."""

# Two draws of this many samples show whether a function repeats itself.
_COMPARED = 16
# If a function repeats itself, samples are picked at random from one draw of at most this many.
_TABLE_ROWS = 1 << 17


def _is_dataset(source: Any) -> bool:
    """Return whether a source is indexed by sample, as a DataLoader would index it."""
    if not (hasattr(source, "__getitem__") and hasattr(source, "__len__")):
        return False
    if isinstance(source, Dataset):
        return not isinstance(source, IterableDataset)
    if isinstance(source, tuple | list):  # of tensors or arrays, it stands for columns
        return bool(source) and isinstance(source[0], Mapping | tuple | list)
    return not (isinstance(source, str | Mapping) or hasattr(source, "__array__"))


def _is_draw(source: Any) -> bool:
    return callable(source) and not _is_dataset(source)


def _tensors(value: Any) -> Rows | None:
    parts = tuple(value) if isinstance(value, tuple | list) else (value,)
    return parts if parts and all(isinstance(p, Tensor) and p.ndim for p in parts) else None


def _describe(value: Any) -> str:
    if isinstance(value, tuple | list) and 0 < len(value) < 10:
        return f"({', '.join(map(_describe, value))})"
    return f"shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__


def check_source(source: Any) -> None:
    """Raise unless what `as_columns` has returned is a source."""
    columns = source if isinstance(source, tuple | list) else (source,)
    if _is_dataset(source):
        lengths = {len(source)}
    elif callable(source):
        return
    elif all(getattr(column, "ndim", 0) for column in columns):
        lengths = set(map(len, columns)) or {0}
    else:
        raise TypeError(
            "source must be a function draw(n), a tensor or an array with a row per sample, a "
            f"tuple of such columns, or a map-style Dataset, got {_describe(source)}"
        )
    if len(lengths) > 1:
        raise ValueError(f"The columns of source differ in their rows: {_describe(source)}")
    if lengths == {0}:
        raise ValueError("source is empty: a mean needs at least one sample")


class Source(ABC):
    """Gives the rows of one term's samples, and turns them into batches."""

    length: int | None = None
    """This rank's number of samples, if it is finite."""
    may_draw_when_read = False
    """Whether reading the same rows may use random numbers, as a Dataset's augmentation does."""
    sample_bytes: int
    coordinates: int
    """The numbers in one sample."""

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

    @abstractmethod
    def take_as_given(self, count: int) -> Rows:
        """Samples in the source's own order, for a loss that may depend on it."""

    @abstractmethod
    def origins(self) -> list[Tensor]:
        """The tensors of the source, or of some of its samples, with any graph that they have."""

    def _measure(self, batch: Batch, count: int) -> None:
        self.sample_bytes = max(1, bytes_in(batch) // count)
        self.coordinates = sum(tensor.numel() for tensor in tensors_in(batch)) // count


class Drawn(Source):
    """A function that draws samples. If it repeats itself, the randomness is ours to add."""

    def __init__(self, draw: Callable[[int], Any], dtype: torch.dtype, capacity: Capacity) -> None:
        self._dtype = dtype
        self._capacity = capacity
        self._draw = draw
        self._differentiable: list[bool] = []
        first, second = (self.take_as_given(_COMPARED) for _ in range(2))
        self._measure(first, _COMPARED)
        self._repeats = any(map(_is_repeat, first, second))
        self._table: Rows = ()
        self._head: Rows = ()

    def take_over(self, source: Any) -> bool:
        return _is_draw(source) and source == self._draw  # a bound method is a new object each time

    def origins(self) -> list[Tensor]:
        return tensors_in(self._draw(2)) if any(self._differentiable) else []

    def take(self, count: int) -> Rows:
        if not self._repeats:
            return self.take_as_given(count)
        head = self.take_as_given(_COMPARED)
        if not any(map(_is_repeat, head, self._head)):  # or else it still gives what it gave
            size = min(_TABLE_ROWS, 16 * self._capacity.batch_rows(self.sample_bytes))
            self._table = self.take_as_given(size)
            self._head = head
        picked = torch.randint(len(self._table[0]), (count,), device="cpu")
        return tuple(part[picked.to(part.device)] for part in self._table)

    def take_as_given(self, count: int) -> Rows:
        drawn = as_tensors(self._draw(count), self._dtype)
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


def _is_repeat(first: Tensor, second: Tensor) -> bool:
    """Return whether two draws are one sequence. A few constants, as for two ends, are none."""
    if not (first.is_floating_point() and torch.equal(first, second)):
        return False
    return 2 * len(set(map(tuple, first.reshape(len(first), -1).tolist()))) > len(first)


class Finite(Source):
    """Deals its rows out in shuffled passes, so that successive samples are disjoint."""

    length: int

    def __init__(self, data: Any, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._order = torch.empty(0, dtype=torch.long, device="cpu")
        self._use(data)
        self._measure(self.all_rows(0, 1), 1)

    def take_over(self, source: Any) -> bool:
        if _is_draw(source):
            return False
        before = self.length
        self._use(source)
        return self.length == before

    def _use(self, data: Any) -> None:
        data = data.tensors if type(data) is TensorDataset else data
        self._tensors = None if _is_dataset(data) else _tensors(as_tensors(data, self._dtype))
        self._data = data
        self.length = len(self._tensors[0] if self._tensors else data)
        self.may_draw_when_read = self._tensors is None

    def origins(self) -> list[Tensor]:
        return list(self._tensors or tensors_in(self.all_rows(0, 1)))

    def take_as_given(self, count: int) -> Rows:
        return (torch.arange(count, device="cpu") * self.length // count,)

    def take(self, count: int) -> Rows:
        while len(self._order) < count:
            self._order = torch.cat([self._order, torch.randperm(self.length, device="cpu")])
        taken = self._order[:count].clone()
        self._order = self._order[count:]
        return (taken,)

    def batch(self, rows: Rows) -> Batch:
        if self._tensors:
            return tuple(t.index_select(0, rows[0].to(t.device)) for t in self._tensors)
        indices = rows[0].tolist()
        fetch_many = getattr(self._data, "__getitems__", None)
        items = fetch_many(indices) if fetch_many else [self._data[i] for i in indices]
        with without_autocast(torch.device("cpu")):
            batch = default_collate(items)
        return tuple(batch) if isinstance(batch, tuple | list) else (batch,)

    def all_rows(self, start: int, stop: int) -> Batch:
        if self._tensors:
            return tuple(t[start:stop] for t in self._tensors)
        return super().all_rows(start, stop)


def open_source(source: Any, dtype: torch.dtype, capacity: Capacity) -> Source:
    """Measure a source of either kind. Its arrays become tensors with the precision of `dtype`."""
    return Drawn(source, dtype, capacity) if _is_draw(source) else Finite(source, dtype)
