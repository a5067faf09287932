"""Each problem's approximation H to its inverse Hessian.

Both kinds take pairs of unit vectors with their ratio ‖s‖/‖y‖, so no scale can overflow. They give
the direction that minimises the model over the variables outside the active set.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..subspace.update_rule import SCALE_WEIGHT
from .rows import dot


class Pair(NamedTuple):
    """A step and its change of the gradient, as unit vectors, for each problem."""

    s: Tensor
    y: Tensor
    cosine: Tensor
    ratio: Tensor
    usable: Tensor
    """Other rows hold zeros."""


def _next_scale(scale: Tensor, pairs: Tensor, pair: Pair, weight: float) -> Tensor:
    latest = pair.cosine * pair.ratio
    mean = torch.where(pairs == 0, latest, scale * (latest / scale) ** weight)
    return torch.where(pair.usable, mean, scale)


def _times(matrices: Tensor, v: Tensor) -> Tensor:
    return torch.bmm(v[:, None], matrices.mT)[:, 0]  # up to twice as fast on CPU as with columns


class Dense(NamedTuple):
    """For n up to the history size. As in the single method, H = L + τK, with K what the updates
    have left of the identity."""

    parts: Tensor
    scale: Tensor
    pairs: Tensor

    @staticmethod
    def numbers(n: int, history: int) -> int:
        return 2 * n * n

    @classmethod
    def from_scale(cls, scale: Tensor, n: int, history: int) -> "Dense":
        parts = scale.new_zeros(len(scale), 2, n, n)
        parts[:, 1].diagonal(dim1=1, dim2=2).fill_(1)
        return cls(parts, scale, torch.zeros_like(scale))

    @classmethod
    def from_inverse(cls, inverse: Tensor) -> "Dense":
        ones = torch.ones_like(inverse[:, 0, 0])
        return cls(torch.stack([inverse, torch.zeros_like(inverse)], 1), ones, ones)

    def updated(self, pair: Pair) -> "Dense":
        """M ← VᵀMV with V = I − yuᵀ and u = s/sᵀy, and L gains ssᵀ/sᵀy. In place."""
        (count, n) = pair.s.shape
        s = pair.s
        y = pair.y
        u = s / torch.where(pair.usable, pair.cosine, 1)[:, None]
        My = _times(self.parts.view(count, 2 * n, n), y).view(count, 2, n)
        half = My.addcmul_(dot(My, y[:, None])[..., None], u[:, None], value=-0.5)
        half[:, 0].addcmul_(pair.ratio[:, None], s, value=-0.5)
        self.parts.addcmul_(half[..., None], u[:, None, None], value=-1)
        self.parts.addcmul_(u[:, None, :, None], half[:, :, None], value=-1)
        scale = _next_scale(self.scale, self.pairs, pair, SCALE_WEIGHT)
        return Dense(self.parts, scale, self.pairs + pair.usable)

    def direction(self, g: Tensor, active: Tensor | None) -> Tensor:
        """−H(g + μ), with μ on the active set such that the result vanishes there."""
        count, n = g.shape
        learned, unlearned = _times(self.parts.view(count, 2 * n, n), g).view(count, 2, n).unbind(1)
        d = -torch.addcmul(learned, unlearned, self.scale[:, None])
        if active is None:
            return d
        rows = active.any(1).nonzero()[:, 0]
        held = active[rows]
        parts = self.parts[rows]
        inverse = torch.addcdiv(parts[:, 1], parts[:, 0], self.scale[rows, None, None])
        whole = d[rows]
        identity = torch.eye(n, dtype=g.dtype, device=g.device)
        # With I's columns for the free variables, the solution is d there, and μ on the rest.
        solution = torch.linalg.solve_ex(
            torch.where(held[:, None], inverse, identity), whole
        ).result
        d[rows] = solution.masked_fill_(held, 0)
        return d


class Limited(NamedTuple):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel, with the pairs in a ring."""

    vectors: Tensor
    """All y, and then all s."""
    ratios: Tensor
    ages: Tensor
    """Each pair's number, from 1. 0 marks a free place."""
    scale: Tensor
    pairs: Tensor

    @staticmethod
    def numbers(n: int, history: int) -> int:
        return history * (n + 2 * history)

    @classmethod
    def from_scale(cls, scale: Tensor, n: int, history: int) -> "Limited":
        count = len(scale)
        m = history // 2
        zeros = scale.new_zeros
        return cls(zeros(count, 2 * m, n), zeros(count, m), zeros(count, m), scale, zeros(count))

    def updated(self, pair: Pair) -> "Limited":
        m = self.ages.shape[1]
        pairs = self.pairs + pair.usable
        rows = torch.arange(len(pairs), device=pairs.device)
        place = self.ages.argmin(1)
        for ring, column, new in (
            (self.vectors, place, pair.y),
            (self.vectors, place + m, pair.s),
            (self.ratios, place, pair.ratio),
            (self.ages, place, pairs),
        ):
            ring[rows, column] = torch.where(
                pair.usable.view(-1, *[1] * (new.ndim - 1)), new, ring[rows, column]
            )
        return self._replace(scale=_next_scale(self.scale, self.pairs, pair, 1.0), pairs=pairs)

    def direction(self, g: Tensor, active: Tensor | None) -> Tensor:
        """−τ(g + WK⁻¹Wᵀg) off the active set, for W = [Y S] and a loss in units in which τ = 1."""
        m = self.ages.shape[1]
        vectors = self.vectors
        free = vectors if active is None else vectors * ~active[:, None]
        middle = -(free @ free.mT)
        with_s = -middle[:, m:] if active is None else vectors[:, m:] @ vectors.mT
        sy = with_s[..., :m]
        # y has unit length here, in place of τ‖y‖/‖s‖. Only the term in sᵀy is changed by that.
        own = sy.diagonal(dim1=1, dim2=2) * self.ratios / self.scale[:, None]
        later = sy * (self.ages[..., None] > self.ages[:, None])
        change = torch.zeros_like(middle)
        change[:, m:, m:] = with_s[..., m:]
        change[:, m:, :m] = later
        change[:, :m, m:] = later.mT
        unused = (self.ages == 0).to(g.dtype)
        change.diagonal(dim1=1, dim2=2).add_(torch.cat([unused - own, unused], 1))
        weights = torch.linalg.solve_ex(middle.add_(change), free @ g[..., None]).result
        return (g + (weights.mT @ free)[:, 0]) * -self.scale[:, None]


Curvature = Dense | Limited


def curvature_kind(n: int, history: int) -> type[Curvature]:
    return Dense if n <= history else Limited
