"""The data in `args`, as tensors with a row for each problem and with the values that it had."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compat.containers import items_of, with_items

_ADVICE = "Let fun close over whatever all problems share."
# Rounding is reported from this share of the range that the values have along some axis.
_HARMLESS = 1e-4
# Fewer values than this may lie close together by chance.
_FEWEST = 4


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
    if isinstance(value, np.ndarray) or (_is_array(value) and np.shape(value)[:1] == x0.shape[:1]):
        value = value if isinstance(value, Tensor) else _from_array(value, path, x0)
    if not isinstance(value, Tensor):
        return value
    if value.shape[:1] != x0.shape[:1]:
        raise ValueError(
            f"{path} must have {len(x0)} rows, one for each problem, got the shape "
            f"{tuple(value.shape)}. {_ADVICE}"
        )
    return value.detach().to(x0.device, copy=value.is_inference())


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and not np.isscalar(value)


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, Mapping | Sequence):
        return any(_holds_arrays(item) for _, item in items_of(value))
    return _is_array(value)


def _from_array(value: Any, path: str, x0: Tensor) -> Tensor:
    if np.ma.is_masked(value):
        raise TypeError(
            f"{path} is a masked array, and a tensor would lose its mask. Pass a.filled(0) and "
            "~np.ma.getmaskarray(a) as two arguments, and multiply the residuals by the second."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{path} must hold numbers, got an array of {array.dtype}")
    given = torch.tensor(array.astype(array.dtype.newbyteorder("="), "C"), device="cpu")
    dtype = {"f": x0.dtype, "c": x0.dtype.to_complex()}.get(array.dtype.kind, given.dtype)
    rounded = given.to(dtype)
    if rounded.element_size() < given.element_size() and _is_distorted(given, rounded):
        warnings.warn(
            f"{path} is rounded to x0's {dtype}, which changes its values by much of their range, "
            "as happens to time stamps. Subtract their offset or rescale them first, or pass a "
            "tensor, which keeps its dtype, or make x0 float64.",
            RuntimeWarning,
            stacklevel=2,
        )
    return rounded


def _is_distorted(given: Tensor, rounded: Tensor) -> bool:
    """Return whether rounding overflows, or changes the differences within some problem's data."""
    if given.is_complex():
        return _is_distorted(given.real, rounded.real) or _is_distorted(given.imag, rounded.imag)
    known = given.isfinite()
    errors = (rounded - given).abs().where(known, 0)
    axes = [axis for axis in range(1, given.ndim) if given.shape[axis] >= _FEWEST]
    if not axes and given.ndim > 0 and given.numel() > 0:
        axes = [0]
    for axis in axes:
        high, low = (given.where(known, -s * torch.inf).mul(s).amax(axis) for s in (1, -1))
        spread = high + low
        size = high.abs()
        is_constant = spread <= 1e3 * torch.finfo(given.dtype).eps * size
        if (errors.amax(axis) > _HARMLESS * spread.where(~is_constant, size.nan_to_num())).any():
            return True
    return False
