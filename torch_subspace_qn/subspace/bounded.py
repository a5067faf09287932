"""The default method while some variables are held at their bounds."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .default import DefaultModel
from .guarded_basis import GuardedBasis, reflect_symmetric
from .space import Space
from .update_rule import GRADIENT, S, Y


class MaskedBasis(GuardedBasis):
    """Also keeps `overlap`, the Gram matrix of G over the variables where `active` is set.

    Vectors that are added must be zero there.
    """

    state_fields = (*GuardedBasis.state_fields, "overlap", "active", "n_active")

    def __init__(self, space: Space, capacity: int) -> None:
        super().__init__(space, capacity)
        self.overlap = space.small(0, 0)
        self.active = torch.zeros(space.length, dtype=torch.bool, device=space.device)
        self.n_active = 0
        self._stored_residual = False

    def clear(self, width: int) -> None:
        super().clear(width)
        self.overlap = self.space.small(width, width)
        self.active = torch.zeros_like(self.active)
        self.n_active = 0

    def set_width(self, width: int) -> None:
        super().set_width(width)
        self.overlap = pad(self.overlap, (0, width - len(self.overlap)) * 2).contiguous()

    def activate(self, active: Tensor) -> None:
        """Follow a change of the active set, at O(m²) for each variable that enters or leaves."""
        changed = active ^ self.active
        size = self.store.size
        counts = torch.stack([active.count_nonzero(), changed.count_nonzero()])
        self.n_active, n_changed = self.space.total(counts).tolist()
        if n_changed >= self.n_active:  # starting afresh is no dearer, and sheds rounding errors
            changed = active
            self.overlap.zero_()
        if n_changed and self.n_active:
            columns = changed.nonzero()[:, 0]
            self.overlap[:size, :size] += self.store.gram(columns, 2 * active[columns] - 1)
        self.active = active

    def _residual(self, v: Tensor, weights: Tensor, out: Tensor) -> Tensor:
        self._stored_residual = True
        return super()._residual(v, weights, out)

    def extend(
        self, v: Tensor, t: Tensor, square: Tensor, threshold: float, usual_share: float
    ) -> float:
        self._stored_residual = False
        new_share = super().extend(v, t, square, threshold, usual_share)
        if new_share and self.n_active and self._stored_residual:
            size = self.store.size
            products = self.store.inner(self.store.rows[size - 1] * self.active)[:-1]
            self.overlap[size - 1, :size] = products
            self.overlap[:size, size - 1] = products
        return new_share

    def orthonormalize(self) -> Tensor | None:
        self.active = torch.zeros_like(self.active)
        self.n_active = 0  # `activate` starts afresh
        return super().orthonormalize()

    def _reflect_rows(self, normals: Tensor, keep: int) -> None:
        super()._reflect_rows(normals, keep)
        overlap = self.overlap[: len(normals), : len(normals)]
        reflect_symmetric(overlap, normals)
        overlap[keep:] = 0
        overlap[:, keep:] = 0


class BoundedModel(DefaultModel):
    """H stays a model of all n variables, so a change of the active set loses no curvature."""

    basis: MaskedBasis
    basis_type = MaskedBasis

    def activate(self, active: Tensor) -> bool:
        """Take the active set, and say whether it has any variable, on any rank."""
        self.basis.activate(active)
        return self.basis.n_active > 0

    def face_direction(self, gradient: Tensor, out: Tensor) -> None:
        """Minimise the model over the free variables. `gradient` is zero on the active ones, A.

        The direction is −H(g + μ), with μ on A such that it vanishes there. With W = Ĥ/τ − I,
        N = Q_AᵀQ_A and c = Qᵀ(g + μ), that means (I + NW)c = Qᵀg and d = −τ(g + QWc) off A.
        """
        basis = self.basis
        t = self.work[GRADIENT] = basis.project(gradient)[0]
        excess = torch.add(self.parts[1], self.parts[0], alpha=1 / self.scale)
        excess.diagonal()[: self.size] -= 1
        system = basis.r_inverse.T @ basis.overlap @ basis.r_inverse @ excess
        system.diagonal().add_(1)
        basis.expand(excess @ torch.linalg.solve_ex(system, t).result, out)
        out.add_(gradient).mul_(-self.scale).masked_fill_(basis.active, 0)

    def learn_pair(
        self, s: Tensor, y: Tensor, length: float, step: float | None, end_curvature: float
    ) -> None:
        """Update with a move `length` · s that may have left the subspace.

        `step` is its multiple of the direction, or None if it bent at a bound.
        """
        t = self._admit(s)[0]
        torch.mul(t, length, out=self.work[S])
        self._remember_step()
        t, new_share = self._admit(y)
        self.work[Y] = t
        self._learn(step, end_curvature, new_share)
