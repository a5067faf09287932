"""Blocks of the Jacobian for any graph, at the cost of a backward pass per column or per row."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..device.linalg import as_real
from .sketch import Sketch


def gradient(residuals: Tensor, parameters: Sequence[Tensor], seed: Tensor) -> list[Tensor]:
    """Return the flattened gradients of seed · residuals, by an ordinary backward pass."""
    found = torch.autograd.grad(residuals, parameters, seed, True, materialize_grads=True)
    return [as_real(part.detach()).flatten() for part in found]


def by_columns(residuals: Tensor, parameter: Tensor, sketch: Sketch) -> Tensor:
    """Return a parameter's block. Jᵀv is linear in v, so its derivative gives the columns of J."""
    v = torch.zeros_like(residuals, requires_grad=True)
    with torch.enable_grad():
        (back,) = torch.autograd.grad(residuals, parameter, v, create_graph=True)
        entries = as_real(back).flatten().unbind()
    columns = (gradient(entry, [v], torch.ones_like(entry))[0] for entry in entries)
    return torch.stack([sketch.of(column.view_as(v)) for column in columns], 1)


def by_rows(residuals: Tensor, parameters: Sequence[Tensor], sketch: Sketch) -> list[Tensor]:
    """Return each parameter's block."""
    count = sketch.rows // sketch.groups
    blocks = [real.new_empty(sketch.rows, real.numel()) for real in map(as_real, parameters)]
    for group, seed in enumerate(sketch.seeds()):
        for row in range(count):
            own = torch.zeros_like(seed)
            own[row::count] = seed[row::count]
            for block, part in zip(blocks, gradient(residuals, parameters, own), strict=True):
                block[group * count + row] = part
    return blocks
