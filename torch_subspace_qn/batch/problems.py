"""The user's function and its inputs, checked and cut down to the unfinished problems."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..adapter.options import checked
from ..problem.box import Box
from ..subspace.space import widest_dtype
from .rows import max_norm


class Limits(NamedTuple):
    """The options, with a value for each problem. A tolerance of NaN is the default test."""

    max_iter: Tensor
    max_eval: Tensor
    max_step: Tensor
    tolerance_grad: Tensor
    tolerance_change: Tensor
    sign: Tensor


class Problems(NamedTuple):
    rows: Tensor
    """Each one's row in the whole batch."""
    args: tuple[Any, ...]
    box: Box | None
    limits: Limits


class Points(NamedTuple):
    """Loss and gradient are those to minimise, in the widest dtype."""

    x: Tensor
    loss: Tensor
    """NaN if it or the gradient is not finite."""
    g: Tensor


def check_start(x0: Any) -> None:
    if not isinstance(x0, Tensor) or x0.dtype not in (torch.float32, torch.float64):
        found = x0.dtype if isinstance(x0, Tensor) else type(x0).__name__
        raise TypeError(f"x0 must be a tensor of float32 or float64, got {found}")
    if x0.ndim != 2 or x0.shape[1] == 0:
        raise ValueError(
            f"x0 must have the shape (B, n), a row for each problem, got {tuple(x0.shape)}. For "
            "one problem pass x0[None], and for one variable x0[:, None]."
        )


def read_problems(x0: Tensor, args: Any, bounds: Any, options: dict[str, Any]) -> Problems:
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    for position, arg in enumerate(args):
        if isinstance(arg, np.ndarray | list | tuple | dict):
            raise TypeError(
                f"args[{position}] is a {type(arg).__name__}, which would not be cut down with x. "
                "Pass tensors, and let fun close over whatever all problems share."
            )
        if isinstance(arg, Tensor) and arg.shape[:1] != x0.shape[:1]:
            raise ValueError(
                f"args[{position}] must have {len(x0)} rows, as x0 has, got the shape "
                f"{tuple(arg.shape)}. Let fun close over whatever all problems share."
            )
    columns = {name: _column(name, value, x0) for name, value in options.items()}
    limits = Limits(sign=1 - 2 * columns.pop("maximize"), **columns)
    args = tuple(arg.detach().to(x0.device) if isinstance(arg, Tensor) else arg for arg in args)
    return Problems(torch.arange(len(x0), device=x0.device), args, _read_box(bounds, x0), limits)


def _column(name: str, value: Any, x0: Tensor) -> Tensor:
    dtype = widest_dtype(x0.device)
    if not (isinstance(value, Tensor) and value.ndim):
        value = checked(name, value)
        missing = math.nan if name.startswith("tolerance") else math.inf
        return x0.new_full((len(x0),), missing if value is None else float(value), dtype=dtype)
    if value.shape != x0.shape[:1]:
        raise ValueError(
            f"{name} must be one value or a tensor of {len(x0)}, got the shape {tuple(value.shape)}"
        )
    column = value.to(x0.device, dtype)
    for extreme in column.aminmax() if len(column) else ():
        checked(name, extreme)
    return column


def _read_box(bounds: Any, x0: Tensor) -> Box | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")

    def spread(side: Any) -> Tensor | None:
        try:
            values = torch.as_tensor(side, dtype=x0.dtype, device=x0.device)
            return values.detach().broadcast_to(x0.shape)
        except (RuntimeError, TypeError, ValueError) as error:
            found = f"the shape {tuple(side.shape)}" if hasattr(side, "shape") else repr(side)
            raise ValueError(
                f"Each side of bounds must be None, a number or a tensor that broadcasts to "
                f"{tuple(x0.shape)}, got {found}"
            ) from error

    lower, upper = (None if side is None else spread(side) for side in bounds)
    if lower is not None and upper is not None and (crossed := (lower > upper).any(1)).any():
        raise ValueError(
            f"bounds are crossed in problem {int(crossed.nonzero()[0])}: lower > upper"
        )
    return None if lower is None and upper is None else Box(lower, upper)


def evaluate(fun: Callable[..., Any], x: Tensor, problems: Problems) -> Points:
    """Call `fun`, with gradients on, for the losses at the rows of x."""
    leaf = x.clone().requires_grad_()
    losses = fun(leaf, *problems.args)
    if not isinstance(losses, Tensor) or not losses.is_floating_point():
        found = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
        raise TypeError(f"fun must return a real tensor of losses, got {found}")
    if losses.shape not in ((len(x),), (len(x), 1)):
        summed = " Do not sum or average over the problems." * (losses.numel() == 1)
        raise ValueError(
            f"fun must return one loss for each of the {len(x)} rows that it gets, but returned "
            f"the shape {tuple(losses.shape)}.{summed}"
        )
    gradient = None
    if losses.requires_grad:
        (gradient,) = torch.autograd.grad(losses, leaf, torch.ones_like(losses), allow_unused=True)
    if gradient is None:
        raise RuntimeError("The losses must be computed from x by differentiable torch operations")
    sign = problems.limits.sign
    loss, g = losses.detach().flatten() * sign, gradient * sign[:, None]
    return Points(x, torch.where(loss.isfinite() & max_norm(g).isfinite(), loss, math.nan), g)
