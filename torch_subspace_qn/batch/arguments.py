"""The arguments of `minimize_batch` and `uncertainty_batch`, checked."""

import math
from typing import Any

import torch
from torch import Tensor

from ..adapter.options import checked
from ..adapter.pairs import minding_pairs
from ..adapter.variable_options import sides_of
from ..device.linalg import widest_dtype
from ..device.memory import free_bytes, reraise_if_out_of_memory
from .data import read_data
from .problems import Limits, Problems


def check_points(fun: Any, x: Any, name: str) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    if not isinstance(x, Tensor) or x.dtype not in (torch.float32, torch.float64):
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"{name} must be a tensor of float32 or float64, got {found}")
    if x.ndim != 2 or x.shape[1] == 0:
        raise ValueError(
            f"{name} must have the shape (B, n), a row for each problem, got {tuple(x.shape)}. For "
            f"one problem pass {name}[None], and for one variable {name}[:, None]."
        )


def require_memory(x: Tensor, numbers: int, other_cure: str) -> None:
    """`numbers` is how many each problem needs."""
    count, n = x.shape
    needed = count * numbers * widest_dtype(x.device).itemsize
    free = free_bytes(x.device)
    if needed > free:
        raise MemoryError(
            f"{count} problems of {n} variables need {needed} bytes ({needed / 2**30:.1f} GiB), "
            f"more than {x.device} has free. Take at most {int(count * free / needed)} at a "
            f"time{other_cure}."
        )


def read_problems(x0: Tensor, args: Any, bounds: Any, options: dict[str, Any]) -> Problems:
    """An option that is left out sets no limit."""
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    args = tuple(read_data(arg, f"args[{position}]", x0) for position, arg in enumerate(args))
    columns = [_column(name, options.get(name), x0) for name in Limits._fields[:-1]]
    limits = torch.stack([*columns, 1 - 2 * _column("maximize", options["maximize"], x0)])
    with minding_pairs(bounds, x0.shape[1]):
        sides = _read_box(bounds, x0)
    return Problems(torch.arange(len(x0), device=x0.device), args, sides, limits)


def _column(name: str, value: Any, x0: Tensor) -> Tensor:
    dtype = widest_dtype(x0.device)
    if value is None and name != "maximize":
        missing = math.nan if name.startswith("tolerance") else math.inf
        return x0.new_full((len(x0),), missing, dtype=dtype)
    if not (isinstance(value, Tensor) and value.ndim):
        return x0.new_full((len(x0),), float(checked(name, value)), dtype=dtype)
    if value.shape != x0.shape[:1]:
        raise ValueError(
            f"{name} must be one value or a tensor of {len(x0)}, got the shape {tuple(value.shape)}"
        )
    column = value.to(x0.device, dtype)
    for extreme in column.aminmax() if len(column) else ():
        checked(name, extreme)
    return column


def _read_box(bounds: Any, x0: Tensor) -> Tensor | None:
    sides = sides_of(bounds)
    if all(side is None for side in sides):
        return None

    def spread(side: Any, missing: float) -> Tensor:
        if isinstance(side, tuple | list):
            side = [missing if entry is None else entry for entry in side]
        try:
            values = missing if side is None else side
            return torch.as_tensor(values, dtype=x0.dtype, device=x0.device).broadcast_to(x0.shape)
        except (RuntimeError, TypeError, ValueError) as error:
            reraise_if_out_of_memory(error)
            found = f"the shape {tuple(side.shape)}" if hasattr(side, "shape") else repr(side)
            raise ValueError(
                f"Each side of bounds must be None, a number or a tensor that broadcasts to "
                f"{tuple(x0.shape)}, got {found}"
            ) from error

    lower = spread(sides[0], -math.inf)
    upper = spread(sides[1], math.inf)
    if (crossed := (lower > upper).any(1)).any():
        first = int(crossed.nonzero()[0])
        raise ValueError(f"bounds are crossed in problem {first}: lower > upper")
    return torch.stack([lower, upper]).detach()
