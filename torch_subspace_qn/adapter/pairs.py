"""Notices bounds in SciPy's form, a (min, max) for each variable, where ours is (lower, upper)."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.parameter import is_lazy

from .options import Group, all_parameters

_SCIPYS = "SciPy's (min, max) for each variable"
_CURE = "pass tuple(map(list, zip(*bounds)))"


def _pairs(bounds: Any, count: int) -> list[tuple[float, float]] | None:
    bounds = bounds.tolist() if isinstance(bounds, Tensor | np.ndarray) else bounds

    def is_pair(entry: Any) -> bool:
        fits = isinstance(entry, list | tuple) and len(entry) == 2
        return fits and all(end is None or isinstance(end, Real) for end in entry)

    if not (
        isinstance(bounds, list | tuple) and len(bounds) == count and all(map(is_pair, bounds))
    ):
        return None
    return [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in bounds]


@contextmanager
def minding_pairs(bounds: Any, *counts: int) -> Iterator[None]:
    """Around the reading of bounds for one of these numbers of variables or parameters."""
    pairs = next(filter(None, (_pairs(bounds, count) for count in counts)), None)
    try:
        yield
    except ValueError as error:
        if pairs and "bounds" in str(error):
            error.args = (f"{str(error).rstrip('.')}. These look like {_SCIPYS}: {_CURE}.",)
        raise
    # With two, both readings can make sense. A tuple of lists is ours, as it is curve_fit's.
    if not pairs or (isinstance(bounds, tuple) and all(isinstance(s, list) for s in bounds)):
        return
    if all(low < high for low, high in pairs) and bounds[0][1] != bounds[1][0]:
        warnings.warn(
            f"bounds={bounds!r} is read as lower={bounds[0]!r} and upper={bounds[1]!r}. If you "
            f"meant {_SCIPYS}, {_CURE}. If not, write ([...], [...]).",
            stacklevel=2,
        )


@contextmanager
def minding_pairs_in(groups: list[Group], shared: Any) -> Iterator[None]:
    """The same for groups, with their own bounds or those `shared` by the whole optimizer."""
    own = [(g["bounds"], g["params"]) for g in groups if g["bounds"] is not shared]
    with ExitStack() as stack:
        for bounds, parameters in ((shared, all_parameters(groups)), *own):
            entries = sum(p.numel() for p in parameters if not is_lazy(p))
            stack.enter_context(minding_pairs(bounds, len(parameters), entries))
        yield
