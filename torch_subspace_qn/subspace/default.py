"""The default method. docs/method.md lists how it departs from the paper, and why."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .guarded_basis import GuardedBasis, reflect_symmetric
from .model import Settings, SubspaceModel
from .space import Space
from .update_rule import (
    GRADIENT,
    K_LAST_Y,
    L_Y,
    LAST_S,
    LAST_Y,
    SPAN,
    Array,
    PartsUpdate,
    S,
    UpdateRule,
    Y,
    next_scale,
)

# The small matrices grow by at least this many rows and columns at a time.
_WIDTH_STEP = 32
# Ĥ is made symmetric again after this many pairs. Rounding leaves it slightly asymmetric, and self-
# scaling would let that grow geometrically.
_SYMMETRIZE_EVERY = 32


def _block_size(capacity: int) -> int:
    """How many directions to forget at once.

    A fifth ends networks on about the same loss as a tenth, at half the cost in small matrices.
    Each block also takes two slow passes over G, which blocks under 8 do not amortise.
    """
    return max(capacity // 5, min(8, capacity // 4), 1)


def _protected_steps(capacity: int) -> int:
    """How many of the newest steps are never forgotten. From 3% to 30% do alike, 60% is worse."""
    return max(capacity // 10, 1)


def _complement(columns: Tensor) -> Tensor:
    """An orthonormal basis of what is orthogonal to the columns."""
    size, count = columns.shape
    identity = torch.eye(size, dtype=columns.dtype, device=columns.device)
    return torch.ormqr(*torch.geqrf(columns), identity[:, count:])


def _least_informative(count: int, protected: Tensor, relative: Tensor) -> Tensor:
    """Return the orthonormal directions that cost least to forget, orthogonal to the `protected`.

    A forgotten direction goes back to τ, so these are the Ritz vectors of `relative` = Ĥ/τ nearest
    to 1. With 100 vectors, networks end on a loss 5 times lower than if the oldest steps went.
    """
    rest = _complement(protected.T)
    values, vectors = torch.linalg.eigh(rest.T @ relative @ rest)
    return rest @ vectors[:, values.abs().log().abs().argsort(stable=True)[:count]]


class _Rows:
    """Views of the rows of `work`. On a small problem, making one costs as much as using it."""

    def __init__(self, work: Tensor) -> None:
        self.work = work
        self.gradient = work[GRADIENT]
        self.gradient_twice = self.gradient.expand(2, 1, -1)
        self.s = work[S]
        self.s_as_row = work[S, None]
        self.y = work[Y]
        self.both_y_twice = work[Y : LAST_Y + 1].expand(2, 2, -1)
        self.products = work[L_Y:].view(2, 2, work.shape[1])
        """L and K times y and the last y."""
        self.leading_columns = work[: LAST_Y + 1].T
        self.span = work[SPAN]
        self.span_columns_twice = self.span.T.expand(2, -1, -1)
        self.pair = work[Y : S + 1 : 2]
        self.last_pair = work[LAST_Y : LAST_S + 1 : 2]


class DefaultModel(SubspaceModel):
    """H = QĤQᵀ + τ(I − QQᵀ), with Ĥ = L + τK.

    L is what the steps have taught, and K is what is left of the identity that Ĥ began as, so a
    new τ rescales just what was never learned. `parts` stacks L and K. `steps` has the coordinates
    of the newest steps, newest first, and `work` those of the vectors that update_rule.py names.
    """

    state_fields = ("basis", "parts", "work", "steps", "scale", "pairs", "rejections", "rule")
    basis_type = GuardedBasis

    def __init__(self, space: Space, settings: Settings) -> None:
        super().__init__(space, settings)
        self.basis = self.basis_type(space, min(settings.memory, space.n))
        self._direction = space.small(0)
        self._clear(1.0)
        self._views: _Rows | None = None

    @property
    def size(self) -> int:
        return self.basis.store.size

    @property
    def capacity(self) -> int:
        return self.basis.store.capacity

    @property
    def drift(self) -> float:
        return self.rule.drift

    @property
    def _width(self) -> int:
        return self.work.shape[1]

    @property
    def _rows(self) -> _Rows:
        if self._views is None or self._views.work is not self.work:
            self._views = _Rows(self.work)
        return self._views

    def configure(self, settings: Settings) -> None:
        super().configure(settings)
        capacity = min(settings.memory, self.space.n)
        if capacity == self.capacity:
            return
        if self.size > capacity:
            self._forget(capacity)
        self.basis.store.resize(capacity)
        self._set_width(min(self._width, capacity))

    def _clear(self, scale: float) -> None:
        width = min(_WIDTH_STEP, self.capacity)
        small = self.space.small
        self.basis.clear(width)
        self.steps = small(0, width)
        self.work = small(K_LAST_Y + 1, width)
        self.parts = small(2, width, width)
        self.scale = scale
        self.pairs = 0
        self.rejections = 0
        self.rule = UpdateRule()

    def _set_width(self, width: int) -> None:
        """Pad or crop the small matrices, so that a short run never pays for a long memory."""
        extra = width - self._width
        self.steps = pad(self.steps, (0, extra)).contiguous()
        self.parts = pad(self.parts, (0, extra, 0, extra)).contiguous()
        self.work = pad(self.work, (0, extra)).contiguous()
        self.basis.set_width(width)

    def restart(self, gradient: Tensor, scale: float) -> None:
        self._clear(scale)
        self.rebase(gradient)

    def rebase(self, gradient: Tensor) -> None:
        self.break_chain()
        t = self._admit(gradient)[0]
        self.work[GRADIENT] = t

    @property
    def has_room_for_all(self) -> bool:
        return self.capacity == self.space.n

    def assume(self, inverse: Tensor) -> None:
        """Take H as given, with the axes for a basis. A `rebase` must follow."""
        space = self.space
        self._clear(self.scale)
        axes = torch.eye(space.n, dtype=space.dtype, device=space.device)
        for axis in axes.narrow(1, space.offset, space.length):
            self._admit(axis.contiguous())
        self.parts.zero_()[0, : space.n, : space.n] = inverse
        self.pairs = 1

    def carry(self, transform: Callable[[Tensor], object], scale_factor: float) -> bool:
        """Go over to new variables, with the same steps and the same Hessian on them."""
        size = self.size
        self.scale *= scale_factor
        transform(self.basis.store.rows[:size])
        change = self.basis.orthonormalize()
        if change is None:
            return False
        parts = self.parts[:, :size, :size]
        parts.copy_(change @ parts @ change.T)
        parts[1] /= scale_factor
        for rows in (self.work[:, :size], self.steps[:, :size]):
            rows.copy_(rows @ change.T)
        return True

    def break_chain(self) -> None:
        """Have the next update ignore the last pair."""
        self.work[Y:] = 0
        self.rule.break_chain()

    def first_trial(self, gHg: float) -> float:
        return self.rule.first_trial(gHg)

    def _times(self, t_twice: Tensor) -> Tensor:
        """Return Ĥt, given t expanded to the shape (2, 1, width)."""
        learned, unlearned = torch.bmm(t_twice, self.parts).squeeze_(1).unbind()
        return learned.add(unlearned, alpha=self.scale)

    def direction(self, out: Tensor) -> None:
        self._direction = self._times(self._rows.gradient_twice).neg_()
        self.basis.expand(self._direction, out)

    def apply(self, v: Tensor) -> Tensor:
        t = self.basis.project(v)[0]
        inside = self.basis.expand(
            self._times(t.expand(2, 1, -1)) - self.scale * t, self.space.vector()
        )
        return inside.add_(v, alpha=self.scale)

    def update(self, step: float, gradient: Tensor, end_curvature: float) -> bool:
        torch.mul(self._direction, step, out=self._rows.s)
        self._remember_step()
        t, new_share = self._admit(gradient)
        rows = self._rows
        torch.sub(t, rows.gradient, out=rows.y)
        self._learn(step, end_curvature, new_share)
        rows.gradient.copy_(t)
        return False

    def _remember_step(self) -> None:
        newest = self._rows.s_as_row
        older = _protected_steps(self.capacity) - 1
        self.steps = torch.cat([newest, self.steps[:older]]) if older else newest.clone()

    def _admit(self, v: Tensor) -> tuple[Tensor, float]:
        """Grow the basis by what is new in v. Returns v's coordinates, and that share of it."""
        if self.size == self._width < self.capacity:
            self._set_width(min(self.size + max(_WIDTH_STEP, self.size // 8), self.capacity))
        if self.size == self.space.n:
            return self.basis.coordinates(v), 0.0
        t, square = self.basis.project(v)
        if self.size == self.capacity:
            normals = self._forget(self.capacity - _block_size(self.capacity))
            t -= normals @ (t @ normals)
            t[self.size :] = 0
        # A small part can be the way along a valley, so none stays locked out for long.
        threshold = self.settings.threshold
        if self.settings.lenient:
            threshold *= 0.1**self.rejections
        threshold = max(threshold, 100 * self.space.eps)
        new_share = self.basis.extend(v, t, square, threshold, self.rule.outside_share)
        self.rejections = 0 if new_share else min(self.rejections + 1, 20)
        if new_share:
            self.parts[1, self.size - 1, self.size - 1].fill_(1)
        return t, new_share

    def _learn(self, step: float | None, end_curvature: float, new_share: float) -> None:
        """Update τ and Ĥ with rows S and Y. The move was −step · Hg, unless `step` is None."""
        rows = self._rows
        torch.bmm(rows.both_y_twice, self.parts, out=rows.products)
        gram = np.array(torch.mm(self.work, rows.leading_columns).tolist())
        with np.errstate(all="ignore"):  # an overflow shows in the next direction, and restarts
            chosen = self._choose_change(gram, step, end_curvature, new_share)
        if chosen is None:
            return
        change, theta = chosen
        weights = torch.from_numpy(change.weights).to(self.work)
        self.parts.baddbmm_(rows.span_columns_twice, weights @ rows.span, beta=change.factor)
        torch.sub(rows.pair, rows.last_pair, alpha=theta, out=rows.last_pair)
        if self.pairs % _SYMMETRIZE_EVERY == 0:
            self.parts = (self.parts + self.parts.mT).mul_(0.5)

    def _choose_change(
        self, gram: Array, step: float | None, end_curvature: float, new_share: float
    ) -> tuple[PartsUpdate, float] | None:
        """Update τ, and return the change of L and K with its θ. None if sᵀy is not positive."""
        if not (gram[S, Y] > 0 and gram[Y, Y] > 0):
            self.break_chain()
            return None
        self.pairs += 1
        self.scale = next_scale(self.scale, gram, first=self.pairs == 1)
        self.rule.note_gradient(new_share)
        change = PartsUpdate(gram, self.scale)
        return change, self.rule.update(gram, change, step, end_curvature, self.size, self.space.n)

    def _forget(self, keep: int) -> Tensor:
        """Shrink the subspace to `keep` dimensions, and return the reflector that was used.

        What stays is the Hessian on that subspace, not its inverse: Ĥ becomes a Schur complement.
        """
        size = self.size
        parts = self.parts[:, :size, :size]
        protected = torch.cat([self.steps[:1], self.work[GRADIENT, None], self.steps[1:]])
        relative = torch.add(parts[1], parts[0], alpha=1 / self.scale)
        choose = partial(_least_informative, size - keep)
        normals = self.basis.drop(choose, protected[:keep, :size], relative)
        for matrix in parts:
            reflect_symmetric(matrix, normals)
        # The dropped directions D are now last. P = Y − D(DᵀĤD)⁻¹DᵀĤY goes on both sides.
        last = torch.add(parts[0, keep:], parts[1, keep:], alpha=self.scale)
        shift = torch.linalg.solve_ex(last[:, keep:], last[:, :keep]).result
        half = parts[:, keep:, :keep] - parts[:, keep:, keep:] @ shift / 2
        for matrix, rows in zip(parts[:, :keep, :keep], half, strict=True):
            matrix.addmm_(torch.cat([shift, rows]).T, torch.cat([rows, shift]), alpha=-1)
        parts[:, keep:] = 0
        parts[:, :, keep:] = 0
        for rows in (self.work[:, :size], self.steps[:, :size]):
            rows.addmm_(rows @ normals, normals.T, alpha=-1)
            rows[:, keep:] = 0
        return normals
