"""Finds which single input of a linear map each of its outputs comes from.

Each input is scaled by a signed power of two that spells one digit of its index. That is exact in
floating point, so an output with one source is scaled by just that factor, and any other is not.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# The source of an output that is zero, or not finite.
NONE = -1
# The source of an output that depends on more than one input.
SEVERAL = -2
# A digit has this many values. Half are signs, so that no factor is near float32's range.
_BASE = 64
# An output may miss its factor by this many rounding errors of the largest, as sums on a GPU do.
_ROUNDING = 16


def digit_factors(count: int, like: Tensor) -> list[Tensor]:
    """Return, for each digit that `count` indices need, the factor of every input."""
    indices = torch.arange(count, device=like.device)
    factors = []
    place = 1
    while place < count:
        digits = indices // place % _BASE
        factors.append(((1 - 2 * (digits % 2)) * 2 ** (digits // 2)).to(like.dtype))
        place *= _BASE
    return factors


def find_sources(plain: Tensor, scaled: Sequence[Tensor], count: int) -> Tensor:
    """Return the source of each output, from its plain value and those for the `digit_factors`."""
    sizes = plain.abs().nan_to_num(0, 0)
    tolerance = _ROUNDING * torch.finfo(plain.dtype).eps * sizes.max()
    sources = torch.zeros_like(plain, dtype=torch.long)
    is_mixed = torch.zeros_like(plain, dtype=torch.bool)
    for digit, outputs in enumerate(scaled):
        place = _BASE**digit
        ratios = (outputs / plain).nan_to_num(1)
        highest = min((count - 1) // place, _BASE - 1) // 2
        powers = ratios.abs().log2().round().clamp(0, highest)
        is_mixed |= (outputs / powers.exp2().copysign(ratios) - plain).abs() > tolerance
        sources += place * (2 * powers.long() + (ratios < 0))
    sources = sources.clamp(max=count - 1).where(sizes > 0, NONE)
    return sources.masked_fill(is_mixed & plain.isfinite(), SEVERAL)
