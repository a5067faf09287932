"""Whole sweeps of Givens rotations in closed form."""

import torch
from torch import Tensor

# Up to this size, forming X once and multiplying by it is faster, since it takes fewer torch calls.
_FORM_UP_TO = 64


class Sweep:
    """The product X of rotations (4.4) with Xv = ‖v‖e₁, or ‖v‖eₗ if `to_last`.

    With the suffix norms rᵢ = ‖v[i:]‖ and the suffix sums Sᵢ = Σ_{j≥i} vⱼMⱼ over the rows of M,
    row 0 of XM is S₀/r₀ and row i is (rᵢ Mᵢ₋₁ − vᵢ₋₁ Sᵢ/rᵢ) / rᵢ₋₁. Where rᵢ = 0 there is
    nothing to rotate, and the row stays.
    """

    def __init__(self, v: Tensor, to_last: bool = False) -> None:
        self._to_last = to_last
        v = (v.flip(0) if to_last else v)[:, None] / v.abs().max()
        # Entries far below rounding level count as zero, so that no square underflows.
        self._v = v = v * (v.abs() > torch.finfo(v.dtype).eps ** 2)
        norms = _suffix_sums(v * v).sqrt()
        self._rotated = norms > 0
        self._norms = norms = norms.where(self._rotated, 1.0)
        self._sine = norms[1:] / norms[:-1]
        self._cosine = v[:-1] / norms[:-1]
        small = len(v) <= _FORM_UP_TO
        self._formed = (
            self._apply(torch.eye(len(v), dtype=v.dtype, device=v.device)) if small else None
        )

    def __call__(self, matrix: Tensor) -> Tensor:
        return self._apply(matrix) if self._formed is None else self._formed @ matrix

    def _apply(self, matrix: Tensor) -> Tensor:
        rows = matrix.flip(0) if self._to_last else matrix
        carried = _suffix_sums(self._v * rows) / self._norms
        left_behind = self._sine * rows[:-1] - self._cosine * carried[1:]
        rows = torch.cat([carried[:1], left_behind]).where(self._rotated, rows)
        return rows.flip(0) if self._to_last else rows


def _suffix_sums(matrix: Tensor) -> Tensor:
    return matrix.flip(0).cumsum(0).flip(0)
