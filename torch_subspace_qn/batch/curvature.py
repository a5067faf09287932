"""Each problem's approximation H to its inverse Hessian.

Both kinds take pairs of unit vectors with their ratio ‖s‖/‖y‖, so no scale can overflow. They give
the direction that minimises the model over the variables outside the active set.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..subspace.update_rule import SCALE_WEIGHT
from .rows import choose, dot


class Pair(NamedTuple):
    s: Tensor
    y: Tensor
    ratio: Tensor
    usable: Tensor
    """Other rows hold zeros."""


def _next_scale(scale: Tensor, pairs: Tensor, pair: Pair, weight: float) -> Tensor:
    latest = dot(pair.s, pair.y) * pair.ratio
    mean = torch.where(pairs == 0, latest, scale * (latest / scale) ** weight)
    return torch.where(pair.usable, mean, scale)


def _times(matrices: Tensor, v: Tensor) -> Tensor:
    return (matrices @ v[..., None])[..., 0]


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
    def empty(cls, x: Tensor, history: int) -> "Dense":
        count, n = x.shape
        return cls(x.new_zeros(count, 2, n, n), x.new_ones(count), x.new_zeros(count))

    def restarted(self, rows: Tensor, scale: Tensor) -> "Dense":
        """Start these rows again from τI, in place."""
        self.parts[rows] = 0
        self.parts.diagonal(dim1=2, dim2=3)[rows, 1] = 1
        self.scale[rows], self.pairs[rows] = scale, 0
        return self

    def updated(self, pair: Pair) -> "Dense":
        """M ← VᵀMV with V = I − yuᵀ and u = s/sᵀy, and L gains ssᵀ/sᵀy. In place."""
        (count, n), s, y = pair.s.shape, pair.s, pair.y
        u = s / torch.where(pair.usable, dot(s, y), 1)[:, None]
        My = _times(self.parts.view(count, 2 * n, n), y).view(count, 2, n)
        half = dot(My, y[:, None])[..., None] / 2 * u[:, None] - My
        half[:, 0] += pair.ratio[:, None] / 2 * s
        self.parts.addcmul_(half[..., None], u[:, None, None])
        self.parts.addcmul_(u[:, None, :, None], half[:, :, None])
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
        held, parts = active[rows], self.parts[rows]
        inverse = parts[:, 0] / self.scale[rows, None, None] + parts[:, 1]
        identity = torch.eye(n, dtype=g.dtype, device=g.device)
        block = torch.where(held[:, None] & held[..., None], inverse, identity)
        force = torch.linalg.solve_ex(block, torch.where(held, d[rows], 0)[..., None]).result
        d[rows] = torch.where(held, 0, d[rows] - (inverse @ force)[..., 0])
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
    def empty(cls, x: Tensor, history: int) -> "Limited":
        (count, n), m = x.shape, history // 2
        ring = x.new_zeros(count, 2 * m, n), x.new_zeros(count, m), x.new_zeros(count, m)
        return cls(*ring, x.new_ones(count), x.new_zeros(count))

    def restarted(self, rows: Tensor, scale: Tensor) -> "Limited":
        self.vectors[rows], self.ratios[rows], self.ages[rows] = 0, 0, 0
        self.scale[rows], self.pairs[rows] = scale, 0
        return self

    def updated(self, pair: Pair) -> "Limited":
        m, pairs = self.ages.shape[1], self.pairs + pair.usable
        rows, place = torch.arange(len(pairs), device=pairs.device), self.ages.argmin(1)
        for ring, column, new in (
            (self.vectors, place, pair.y),
            (self.vectors, place + m, pair.s),
            (self.ratios, place, pair.ratio),
            (self.ages, place, pairs),
        ):
            ring[rows, column] = choose(pair.usable, new, ring[rows, column])
        return self._replace(scale=_next_scale(self.scale, self.pairs, pair, 1.0), pairs=pairs)

    def direction(self, g: Tensor, active: Tensor | None) -> Tensor:
        """−τ(g + WK⁻¹Wᵀg) off the active set, for W = [Y S] and a loss in units in which τ = 1."""
        m, vectors = self.ages.shape[1], self.vectors
        free = vectors if active is None else vectors * ~active[:, None]
        middle = -(free @ free.mT)
        with_s = -middle[:, m:] if active is None else vectors[:, m:] @ vectors.mT
        sy = with_s[..., :m]
        # y has unit length here, in place of τ‖y‖/‖s‖. Only the term in sᵀy is changed by that.
        own = sy.diagonal(dim1=1, dim2=2) * self.ratios / self.scale[:, None]
        later = sy * (self.ages[..., None] > self.ages[:, None])
        change = torch.zeros_like(middle)
        change[:, m:, m:], change[:, m:, :m], change[:, :m, m:] = with_s[..., m:], later, later.mT
        unused = (self.ages == 0).to(g.dtype)
        change.diagonal(dim1=1, dim2=2).add_(torch.cat([unused - own, unused], 1))
        weights = torch.linalg.solve_ex(middle.add_(change), free @ g[..., None]).result
        return (g + (weights.mT @ free)[:, 0]) * -self.scale[:, None]


Curvature = Dense | Limited


def curvature_kind(n: int, history: int) -> type[Curvature]:
    return Dense if n <= history else Limited
