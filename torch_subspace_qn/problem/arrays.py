"""Reads numbers as users hold them: in NumPy's arrays, pandas's columns and tables, or lists."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Rounding is reported from this share of the range that the values have along some axis.
_HARMLESS = 1e-4
# Fewer values than this may lie close together by chance.
_FEWEST = 4


def is_array(value: Any) -> bool:
    """Return whether it is a tensor, or an array or a table of any library."""
    return hasattr(value, "__array__") and not np.isscalar(value)


def as_numbers(value: Any, name: str) -> NDArray[Any]:
    """Return an array of numbers, with NaN for missing ones. It may share the value's memory."""
    if np.ma.is_masked(value):
        raise TypeError(
            f"{name} is a masked array, and a tensor would lose its mask. Pass a.filled(0) and "
            "~np.ma.getmaskarray(a) as two arguments, and multiply the residuals by the second."
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of one shape ({error})") from None
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind == "O" and not any(isinstance(item, str | bytes) for item in array.flat):
        missing = np.asarray(value.isna()) if hasattr(value, "isna") else False
        try:
            return np.where(missing, np.nan, array).astype(float)
        except (TypeError, ValueError):
            pass
    raise _no_numbers(value, array, name)


def _no_numbers(value: Any, array: NDArray[Any], name: str) -> TypeError:
    labels = array.dtype.names or getattr(value, "columns", ())
    for label in labels:
        as_numbers(value[label], f"The column {label!r} of {name}")
    if array.dtype.names:
        return TypeError(f"{name} has the fields {labels}. Pass each as a column of its own.")
    if array.dtype.kind in "mM":
        return TypeError(
            f"{name} must hold numbers, but holds dates or durations. Subtract the first, and "
            "divide by a unit such as np.timedelta64(1, 's')."
        )
    items = array.ravel().tolist()
    example = next(
        (item for item in items if not _reads_as_number(item)), items[0] if items else ""
    )
    return TypeError(
        f"{name} must hold numbers, but holds text or objects, such as {example!r:.60}"
    )


def _reads_as_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return True


def as_tensor(value: Any, name: str, dtype: torch.dtype, has_problems: bool = False) -> Tensor:
    """Return a copy on the host, whose floating-point numbers have the precision of `dtype`.

    If it `has_problems`, each row is the data of another.
    """
    array = as_numbers(value, name)
    given = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), "C"))
    dtype = {"f": dtype, "c": dtype.to_complex()}.get(array.dtype.kind, given.dtype)
    rounded = given.to(dtype)
    is_narrower = rounded.element_size() < given.element_size()
    if is_narrower and _is_distorted(given, rounded, has_problems):
        variables = "x0" if has_problems else "the model"
        warnings.warn(
            f"{name} is rounded to {variables}'s {dtype}, which changes its values by much of "
            "their range, as happens to time stamps. Subtract their offset or rescale them first, "
            f"or pass a tensor, which keeps its dtype, or make {variables} float64.",
            RuntimeWarning,
            stacklevel=2,
        )
    return rounded


def _is_distorted(given: Tensor, rounded: Tensor, has_problems: bool) -> bool:
    """Return whether rounding overflows, or changes the differences within some problem's data."""
    if given.is_complex():
        parts = (given.real, rounded.real), (given.imag, rounded.imag)
        return any(_is_distorted(*part, has_problems) for part in parts)
    known = given.isfinite()
    errors = (rounded - given).abs().where(known, 0)
    axes = [axis for axis in range(1, given.ndim) if has_problems and given.shape[axis] >= _FEWEST]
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
