"""The options in which parameters may differ: their bounds, scales, shapes and weight decay."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compat.containers import map_tensors
from ..device.linalg import widest_dtype
from ..problem.box import Box
from ..problem.parameters import Parameters
from ..problem.weight_decay import WeightDecay
from ..ranks.interface import Ranks
from ..subspace.stateful import moved
from .options import PER_PARAMETER, SHARED, Group, has_bounds, weight_decay_of


def storable(value: Any) -> Any:
    """The value without NumPy types, which `torch.load(weights_only=True)` refuses."""
    if isinstance(value, np.ndarray):
        return torch.tensor(value, device="cpu")
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(storable, value))
    return value.item() if isinstance(value, np.generic) else value


def placed(group: Group, device: torch.device) -> Group:
    """A storable copy of a group, with the options of its variables on a device."""
    options = {name: storable(group[name]) for name in (*SHARED, *PER_PARAMETER)}
    own = {name: options[name] for name in PER_PARAMETER}
    if widest_dtype(device) != torch.float64:
        own = map_tensors(lambda t: t.float() if t.dtype == torch.float64 else t, own)
    return group | options | moved(own, device)


def share_out(defaults: Group, groups: list[Group]) -> None:
    """Give each group its part of any list that the optimizer got for all its parameters."""
    total = sum(len(group["params"]) for group in groups)
    start = 0

    def spans_all(value: Any) -> bool:
        return isinstance(value, list | tuple) and len(value) == total

    def part(value: Any, count: int) -> Any:
        return value[start : start + count] if spans_all(value) else value

    bounds = defaults["bounds"]
    others = ("initial_hessian", "shapes")
    for group in groups:
        count = len(group["params"])
        if bounds is not None and group["bounds"] is bounds:
            group["bounds"] = tuple(part(side, count) for side in sides_of(bounds))
        group.update({k: part(group[k], count) for k in others if group[k] is defaults[k]})
        start += count
    # Such a list says nothing about groups that are added later.
    if bounds is not None:
        defaults["bounds"] = tuple(None if spans_all(side) else side for side in sides_of(bounds))
    defaults.update({name: None for name in others if spans_all(defaults[name])})


def saved(group: Group, device: torch.device) -> Group:
    """torch.distributed.checkpoint asks a file for every key, and older ones lack the newest."""
    unset = {"shapes": group["shapes"] is None, "weight_decay": not group["weight_decay"]}
    return {k: v for k, v in placed(group, device).items() if not unset.get(k)}


def sides_of(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper side of what a user has passed as bounds."""
    if bounds is None:
        return None, None
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")
    return bounds[0], bounds[1]


def _entries(
    groups: list[Group], parameters: Parameters, name: str, pick: Callable[[Group], Any]
) -> list[Any]:
    """One entry for each trainable parameter."""
    entries: list[Any] = []
    for group in groups:
        value = pick(group)
        count = len(group["params"])
        if not isinstance(value, list | tuple):
            value = [value] * count
        elif len(value) != count:
            raise ValueError(
                f"A list in {name} needs one entry per parameter: got {len(value)} entries for "
                f"{count} parameters. For one value per element, pass a tensor."
            )
        entries.extend(value)
    return [entries[position] for position in parameters.positions]


def _flat(parameters: Parameters, entries: list[Any], missing: float, name: str) -> Tensor:
    entries = [missing if entry is None else entry for entry in entries]
    if all(isinstance(entry, Real) and entry == entries[0] for entry in entries):
        one = torch.tensor(entries[0], dtype=parameters.dtype, device=parameters.device)
        return one.expand(parameters.length)
    return parameters.flatten(entries, name)


def read_box(groups: list[Group], parameters: Parameters, ranks: Ranks) -> Box | None:
    if not has_bounds(groups):
        return None
    lows = _entries(groups, parameters, "bounds", lambda group: sides_of(group["bounds"])[0])
    highs = _entries(groups, parameters, "bounds", lambda group: sides_of(group["bounds"])[1])
    for p, low, high in zip(parameters.tensors, lows, highs, strict=True):
        if p.is_complex() and (low is not None or high is not None):
            raise ValueError("bounds do not apply to complex parameters, which have no order")
    lower = _flat(parameters, lows, -math.inf, "Each side of bounds")
    upper = _flat(parameters, highs, math.inf, "Each side of bounds")
    if ranks.anywhere(~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))):
        if ranks.anywhere(lower.isnan() | upper.isnan()):
            raise ValueError("bounds contain NaN. For no bound, use None or an infinity.")
        raise ValueError(
            "bounds are crossed: each needs lower <= upper, with a finite value between"
        )
    if not bool((upper < math.inf).any()):
        return Box(lower, None)
    return Box(lower if bool((lower > -math.inf).any()) else None, upper)


def read_weight_decay(
    groups: list[Group], parameters: Parameters, ranks: Ranks
) -> WeightDecay | None:
    rates = _entries(groups, parameters, "weight_decay", weight_decay_of)
    return WeightDecay(rates, parameters, ranks) if any(rates) else None


def read_scaling(groups: list[Group], parameters: Parameters, ranks: Ranks) -> Tensor | None:
    """D^(−1/2) for the diagonal starting Hessian D."""
    if all(group["initial_hessian"] is None for group in groups):
        return None
    entries = _entries(groups, parameters, "initial_hessian", lambda g: g["initial_hessian"])
    diagonal = _flat(parameters, entries, 1.0, "initial_hessian")
    if ranks.anywhere(~((diagonal > 0) & diagonal.isfinite())):
        raise ValueError("initial_hessian must be positive and finite in every entry")
    return diagonal.rsqrt()
