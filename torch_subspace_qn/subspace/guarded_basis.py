"""The default method's basis, which stays orthonormal with any memory."""

import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..device.linalg import cholesky, on_host
from .space import Space
from .stateful import Stateful
from .store import VectorStore

# A vector is stored as it is while its column of R⁻¹ is shorter than this. QᵀQ − I grows as the
# square of the limit times the rounding unit, which keeps it near 1e-6 and 1e-10.
_GROWTH_LIMIT = {torch.float32: 4.0, torch.float64: 1e3}


class GuardedBasis(Stateful):
    """Q = GR⁻¹, with R⁻¹ held in `r_inverse`, well conditioned but not triangular.

    Coordinates are padded with zeros to the width of `r_inverse`, so that the basis grows in place.
    """

    state_fields: ClassVar[tuple[str, ...]] = ("store", "r_inverse")

    def __init__(self, space: Space, capacity: int) -> None:
        self.space = space
        self.store = VectorStore(space, capacity)
        self.r_inverse = space.small(0, 0)

    def clear(self, width: int) -> None:
        self.store.clear()
        self.r_inverse = self.space.small(width, width)

    def set_width(self, width: int) -> None:
        self.r_inverse = pad(self.r_inverse, (0, width - len(self.r_inverse)) * 2).contiguous()

    def project(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Qᵀv and vᵀv."""
        products = self.store.inner(v)
        return products[:-1] @ self._used_rows(), products[-1]

    def coordinates(self, v: Tensor) -> Tensor:
        """Return Qᵀv alone."""
        return self.store.inner(v, with_square=False) @ self._used_rows()

    def _used_rows(self) -> Tensor:
        is_full = self.store.size == self.r_inverse.shape[0]
        return self.r_inverse if is_full else self.r_inverse[: self.store.size]

    def expand(self, coordinates: Tensor, out: Tensor) -> Tensor:
        return self.store.combine(torch.mv(self._used_rows(), coordinates), out)

    def extend(
        self, v: Tensor, t: Tensor, square: Tensor, threshold: float, usual_share: float
    ) -> float:
        """Add the part of v outside the span, unless it is a share below `threshold`.

        `t` and `square` come from `project`, and `t` is updated in place. Returns the share added.
        Where the `usual_share` is too small to store v as it is, that is not tried, which spares a
        GPU one wait.
        """
        size = self.store.size
        row = self.store.next_row()
        weights = self.r_inverse[:size] @ t
        limit = _GROWTH_LIMIT[self.space.dtype]
        as_it_is = usual_share * limit > 1
        if as_it_is:
            vv, tt, ww = torch.stack([square, t @ t, weights @ weights]).tolist()
            length = vv
            outside = vv - tt
            if outside + 10 * self.space.eps * (vv + ww) <= threshold**2 * vv:
                return 0.0
            as_it_is = not vv + ww > limit**2 * outside
        if not as_it_is:
            # Store the Gram-Schmidt residual instead, and measure what is left of Q in it.
            v = self._residual(v, weights, row)
            correction, rest = self.project(v)
            t += correction
            weights = self.r_inverse[:size] @ correction
            vv, length, inside = torch.stack([square, rest, correction @ correction]).tolist()
            outside = length - inside
        if outside <= threshold**2 * vv:
            return 0.0
        length = math.sqrt(length)
        outside = math.sqrt(outside)
        self.store.append(v, length)
        torch.div(weights, -outside, out=self.r_inverse[:size, size])
        # Assigning a number to one entry would wait for a GPU.
        self.r_inverse[size, size].fill_(length / outside)
        t[size].fill_(outside)
        return outside / math.sqrt(vv)

    def _residual(self, v: Tensor, weights: Tensor, out: Tensor) -> Tensor:
        return torch.sub(v, self.store.combine(weights, out), out=out)

    def orthonormalize(self) -> Tensor | None:
        """Restore QᵀQ = I after a linear map of G's rows, by Cholesky QR done twice.

        Returns T, which takes old coordinates to new ones, or None if G has lost its rank.
        """
        store = self.store
        size = self.store.size
        change = self.r_inverse[:size, :size].clone()
        identity = torch.eye(size, dtype=change.dtype, device=change.device)
        for last in (False, True):
            gram = store.whole_gram()
            if not last:  # a shift at rounding level, which the second pass makes up for
                gram.diagonal().mul_(1 + size * self.space.eps)
            lower, failed = cholesky(gram)
            inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
            if last:
                failed |= ~(inverse.norm(dim=1).max() < _GROWTH_LIMIT[self.space.dtype])
            if failed:
                return None
            change = lower.T @ change
            if not last:
                store.mix(inverse)
        self.r_inverse[:size, :size] = inverse.T
        return change

    def drop(self, choose: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
        """Remove the directions whose coordinates are the orthonormal columns that are chosen.

        `choose` gets the matrices on the host. This returns N: the new coordinates are the leading
        entries of (I − NNᵀ)t. G changes by a reflection too, which keeps R as well conditioned.
        """

        def find_reflectors(r_inverse: Tensor, *matrices: Tensor) -> Tensor:
            dropped = choose(*matrices)
            rows = torch.linalg.qr(torch.linalg.solve_ex(r_inverse.T, dropped).result).Q
            return _reflectors(torch.stack([rows, dropped]))

        size = self.store.size
        r_inverse = self.r_inverse[:size, :size]
        row_normals, normals = on_host(find_reflectors, r_inverse, *matrices)
        keep = size - normals.shape[1]
        self._reflect_rows(row_normals, keep)
        r_inverse.addmm_(row_normals, row_normals.T @ r_inverse, alpha=-1)
        r_inverse.addmm_(r_inverse @ normals, normals.T, alpha=-1)
        r_inverse[keep:] = 0
        r_inverse[:, keep:] = 0
        return normals

    def _reflect_rows(self, normals: Tensor, keep: int) -> None:
        self.store.reflect(normals, keep)


def reflect_symmetric(matrix: Tensor, normals: Tensor) -> None:
    """M ← UMU in place, with U = I − NNᵀ."""
    images = normals.T @ matrix
    half = images - (images @ normals) @ normals.T / 2
    matrix.addmm_(torch.cat([normals, half.T], 1), torch.cat([half, normals.T]), alpha=-1)


def _svd_of_cosines(matrices: Tensor) -> tuple[Tensor, ...]:
    """Return the SVD of matrices whose singular values are at most 1, by way of `eigh` and QR.

    Ranks must get the same bits, which the SVD in torch 2.16's MKL does not give them. NumPy's
    does, but the threads that it wakes then halve the speed of torch's.
    """
    wide = matrices.double()
    right = torch.linalg.eigh(wide.mT @ wide).eigenvectors.flip(-1)
    left, triangle = torch.linalg.qr(wide @ right)
    values = triangle.diagonal(dim1=-2, dim2=-1)
    parts = torch.where(values[..., None, :] < 0, -left, left), values.abs(), right.mT
    return tuple(part.to(matrices.dtype) for part in parts)


def _reflectors(columns: Tensor) -> Tensor:
    """For each set of orthonormal columns, N such that I − NNᵀ takes it to the last coordinates."""
    count = columns.shape[-1]
    left, cosines, right = _svd_of_cosines(columns[:, -count:])
    normals = columns @ right.mT
    normals[:, -count:] += left
    return normals / (1 + cosines[:, None]).sqrt()
