"""Whole sweeps of Givens rotations in closed form."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

# Up to this size, forming X once and multiplying by it is faster, since it takes fewer torch calls.
_FORM_UP_TO = 128
# Suffix sums are taken in blocks of this many rows.
_BLOCK_ROWS = 16


class Sweep:
    """The product X of rotations (4.4) with Xv = ‖v‖e₁, or ‖v‖eₗ if `to_last`.

    With the suffix norms rᵢ = ‖v[i:]‖ and the suffix sums Sᵢ = Σ_{j≥i} vⱼMⱼ over the rows of M,
    row 0 of XM is S₀/r₀ and row i is (rᵢ Mᵢ₋₁ − vᵢ₋₁ Sᵢ/rᵢ) / rᵢ₋₁.
    """

    def __init__(self, v: Tensor, to_last: bool = False) -> None:
        self._to_last = to_last
        self._v = v = (v.flip(0) if to_last else v) / torch.linalg.vector_norm(v, math.inf)
        v[-1].add_(torch.finfo(v.dtype).eps ** 2)  # far below rounding level, so that no rᵢ is 0
        suffixes = v.expand(len(v), -1).triu()
        self._norms = torch.linalg.vector_norm(suffixes, dim=1, keepdim=True)
        self.formed = self._form(suffixes) if len(v) <= _FORM_UP_TO else None

    def _form(self, suffixes: Tensor) -> Tensor:
        """Return X, by the formula for M = I."""
        norms = self._norms
        rows = suffixes.div_(norms)
        rows[1:].mul_(rows.diagonal()[:-1, None].neg())
        torch.div(norms[1:, 0], norms[:-1, 0], out=rows.diagonal(-1))
        return rows.flip(0, 1) if self._to_last else rows

    def after(self, first: "Sweep") -> Callable[[Tensor], Tensor]:
        """Return the rotation by another sweep and then by this one."""
        if self.formed is None or first.formed is None:
            return lambda matrix: self(first(matrix))
        return (self.formed @ first.formed).matmul

    def __call__(self, matrix: Tensor) -> Tensor:
        if self.formed is not None:
            return self.formed @ matrix
        v = self._v[:, None]
        norms = self._norms
        rows = matrix.flip(0) if self._to_last else matrix
        carried = _suffix_sums(v * rows) / norms
        left_behind = (norms[1:] * rows[:-1] - v[:-1] * carried[1:]) / norms[:-1]
        rows = torch.cat([carried[:1], left_behind])
        return rows.flip(0) if self._to_last else rows


def _suffix_sums(matrix: Tensor) -> Tensor:
    """Sum by matrix products, since CUDA's `cumsum` may refuse to run in deterministic mode."""
    blocks = pad(matrix, (0, 0, 0, -len(matrix) % _BLOCK_ROWS)).unflatten(0, (-1, _BLOCK_ROWS))
    within = matrix.new_ones(_BLOCK_ROWS, _BLOCK_ROWS).triu() @ blocks
    of_later_blocks = matrix.new_ones(len(blocks), len(blocks)).triu(1) @ within[:, 0]
    return within.add_(of_later_blocks[:, None]).flatten(0, 1)[: len(matrix)]
