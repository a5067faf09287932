"""Tells columns of data from a list of samples, and checks them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem.arrays import as_numbers, as_tensor, is_array


def as_columns(source: Any, function: Callable[..., Any]) -> Any:
    """Return data in memory as a tuple of tensors and arrays, and any other source as it is."""
    if isinstance(source, Tensor) or callable(source):
        return source
    if is_array(source):
        _refuse_table_for_columns(source, function)
        return (_column(source, _name(source, 0)),)
    if not isinstance(source, tuple | list) or not source or _lists_samples(source, function):
        return source
    if all(isinstance(column, Tensor) for column in source):
        return source
    if isinstance(source[0], Number | str) or source[0] is None:
        return (_column(source, _name(source, 0)),)
    _refuse_misaligned(source)
    return tuple(_column(column, _name(column, index)) for index, column in enumerate(source))


def as_tensors(value: Any, dtype: torch.dtype) -> Any:
    """Return columns with tensors in place of their arrays, and anything else as it is."""
    columns = value if isinstance(value, tuple | list) else (value,)
    if not all(map(is_array, columns)) or all(isinstance(column, Tensor) for column in columns):
        return value
    return tuple(
        column if isinstance(column, Tensor) else as_tensor(column, _name(column, index), dtype)
        for index, column in enumerate(columns)
    )


def _name(column: Any, index: int) -> str:
    label = getattr(column, "name", None) if hasattr(column, "iloc") and column.ndim == 1 else None
    return f"Column {index}{'' if label is None else f' ({label!r})'} of the source"


def _column(column: Any, name: str) -> Any:
    if isinstance(column, Tensor):
        return column
    if isinstance(column, Sequence) and column and isinstance(column[0], Tensor):
        return torch.stack(list(column))
    array = as_numbers(column, name)
    if not array.ndim:
        raise TypeError(f"{name} must have a row for each sample, got {column!r:.60}")
    return array


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Return whether it may be called with so many arguments, as far as can be told."""
    try:
        inspect.signature(getattr(function, "forward", function)).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def _lists_samples(source: Sequence[Any], function: Callable[..., Any]) -> bool:
    """Nested lists may hold samples or columns. The function's arguments mostly tell which."""
    first = source[0]
    if not isinstance(first, tuple | list):
        return isinstance(first, Mapping)
    if not all(isinstance(item, tuple | list) for item in source):
        return False
    takes_columns = _takes(function, len(source))
    if takes_columns != _takes(function, len(first)):
        return not takes_columns
    if isinstance(source, tuple) != isinstance(first, tuple):  # a list of tuples has samples
        return isinstance(first, tuple)
    if takes_columns and len(source) == len(first) > 1 and isinstance(first[0], Number):
        raise ValueError(
            f"The source has {len(source)} rows of {len(first)} numbers, so column 0 may be its "
            "first row, or the first number of each. Pass a tuple with a tensor or an array for "
            "each column."
        )
    return True


def _refuse_table_for_columns(table: Any, function: Callable[..., Any]) -> None:
    """A table is one argument. Its order of columns need not be that of several."""
    if np.ndim(table) == 2 and not _takes(function, 1):
        labels = list(getattr(table, "columns", range(np.shape(table)[1])))
        raise TypeError(
            f"The source is one table, with the columns {labels!r:.200}, but the function takes "
            "several arguments. Pass a tuple with a column for each."
        )


def _refuse_misaligned(columns: Sequence[Any]) -> None:
    """Rows are paired by their place, where pandas would pair them by their labels."""
    labelled = [(place, own) for place, own in enumerate(columns) if hasattr(own, "iloc")]
    for (first_place, first), (second_place, second) in combinations(labelled, 2):
        if not first.index.equals(second.index) and set(first.index) == set(second.index):
            raise ValueError(
                f"{_name(second, second_place)} has the rows of column {first_place} in another "
                "order. Take both from one table, or call to_numpy() to pair them as they stand."
            )
