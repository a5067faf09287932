"""Compares a Jacobian with ordinary backward passes, each column at its own scale."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..compat import graph
from ..device.linalg import as_real, widest_dtype
from . import exact
from .matrix import Jacobian, JacobianChunk
from .sketch import Sketch

# Seeds that are scaled by these round differently, which shows the noise of a backward pass.
_SCALES = (0.7, 1.1, 1.3)
# A column that cancels to rounding errors may be off by this many times that noise.
_NOISE = 100


def hook_masks(parameters: Sequence[Tensor], generator: torch.Generator) -> dict[int, Tensor]:
    """Return which entries are free, for each parameter with a hook that holds some at zero."""
    masks = {}
    for index, p in enumerate(parameters):
        if graph.has_hooks(p):
            seed = torch.empty_like(p).normal_(generator=generator) + 10
            is_free = exact.gradient(p, [p], seed)[0] != 0
            if not is_free.all():
                masks[index] = is_free
    return masks


def disagreeing(
    residuals: Tensor,
    parameters: Sequence[Tensor],
    tolerances: dict[int, float],
    sketch: Sketch,
    jacobian_chunk: JacobianChunk,
    generator: torch.Generator,
) -> list[int]:
    """Return the indices of the parameters for which Jᵀv is wrong, for a random v.

    Those in `tolerances` are checked, and may be off by that share of a column's length. A gradient
    that is not finite says nothing.
    """
    indices = list(tolerances)
    chosen = [parameters[index] for index in indices]
    wide = residuals.new_zeros((), dtype=widest_dtype(residuals.device))
    v = _signed_powers(jacobian_chunk.rows, residuals, generator)
    seed = sketch.transposed_times(v)
    jacobian = Jacobian([jacobian_chunk], [as_real(p.detach()).shape for p in parameters], wide)

    def of_chosen(vector: Tensor) -> list[Tensor]:
        parts = vector.split(jacobian.sizes)
        return [parts[index] for index in indices]

    def backward(scale: float) -> Tensor:
        return torch.cat(exact.gradient(residuals, chosen, scale * seed)).to(wide) / scale

    def marked(is_wrong: Tensor) -> list[int]:
        parts = is_wrong.split([jacobian.sizes[index] for index in indices])
        flags = torch.stack([part.any() for part in parts]).tolist()
        return [index for index, flag in zip(indices, flags, strict=True) if flag]

    expected = backward(1.0)
    gaps = (torch.cat(of_chosen(jacobian.transposed_times(v.to(wide)))) - expected).abs()
    lengths = of_chosen(jacobian.squares(jacobian.condensed_columns()).sqrt())
    limits = torch.finfo(residuals.dtype)
    allowed = torch.cat([t * own for t, own in zip(tolerances.values(), lengths, strict=True)])
    allowed += limits.tiny**0.5
    if not marked(gaps > allowed):
        return []
    noise = torch.stack([(backward(scale) - expected).abs() for scale in _SCALES]).amax(0)
    # What cancels exactly in one order of summation need not in another.
    noise = noise.where(expected != 0, limits.eps * expected.nan_to_num(0, 0, 0).abs().max())
    return marked(gaps > allowed + _NOISE * noise)


def _signed_powers(count: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Such factors change no sample's rounding."""
    draws = like.new_empty(count).normal_(generator=generator)
    return draws.abs().log2().round().clamp(-2, 1).exp2().copysign(draws)
