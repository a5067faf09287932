"""The data in `args`, as tensors with a row for each problem and with the values that it had."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..compat.containers import items_of, with_items
from ..problem.arrays import as_tensor, is_array

_ADVICE = "Let fun close over whatever all problems share."


def read_data(value: Any, path: str, x0: Tensor) -> Any:
    """Return the same nest of containers, with tensors on x0's device for tensors and arrays."""
    if items := items_of(value):
        if _holds_arrays(value):
            return with_items(value, [(k, read_data(v, f"{path}[{k!r}]", x0)) for k, v in items])
        if isinstance(value, Sequence) and len(value) == len(x0):
            raise TypeError(
                f"{path} is a {type(value).__name__} of {len(x0)} Python objects, which would not "
                f"be cut down with x. Make it a tensor. {_ADVICE}"
            )
        return value
    # Another library's table, such as pandas's, is shared unless it has a row for each problem.
    if isinstance(value, np.ndarray) or (is_array(value) and np.shape(value)[:1] == x0.shape[:1]):
        value = value if isinstance(value, Tensor) else as_tensor(value, path, x0.dtype, True)
    if not isinstance(value, Tensor):
        return value
    if value.shape[:1] != x0.shape[:1]:
        raise ValueError(
            f"{path} must have {len(x0)} rows, one for each problem, got the shape "
            f"{tuple(value.shape)}. {_ADVICE}"
        )
    return value.detach().to(x0.device, copy=value.is_inference())


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, Mapping | Sequence):
        return any(_holds_arrays(item) for _, item in items_of(value))
    return is_array(value)
