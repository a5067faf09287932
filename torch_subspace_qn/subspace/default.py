"""The default method. docs/method.md lists how it departs from the paper, and why."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .guarded_basis import GuardedBasis, reflect_symmetric
from .model import Model, Settings
from .rules import GRADIENT, K_LAST_Y, L_Y, LAST_S, LAST_Y, SPAN, Change, Rules, S, Y, next_scale
from .space import Space
from .store import VectorStore

_FIRST_WIDTH = 32
# Rounding leaves Ĥ slightly asymmetric, and self-scaling would let that grow geometrically.
_SYMMETRIZE_EVERY = 32


def _block_size(capacity: int) -> int:
    """How many directions to forget at once.

    A fifth ends networks on a loss 25% higher than a tenth does. But each block costs two slow
    passes over G, which with fewer than 8 take as long as the rest of an iteration.
    """
    return max(capacity // 10, min(8, capacity // 4), 1)


class DefaultModel(Model):
    """H = QĤQᵀ + τ(I − QQᵀ), with Ĥ = L + τK.

    L is what the steps have taught, and K is what is left of the identity that Ĥ began as, so a
    new τ rescales just what was never learned. `parts` stacks L and K. `steps` is a ring of the
    newest steps, whose span survives forgetting. `work` has the coordinates of the vectors that
    rules.py names.
    """

    saved = ("basis", "parts", "work", "steps", "n_steps", "scale", "pairs", "rules")
    basis_type = GuardedBasis

    def __init__(self, space: Space, settings: Settings) -> None:
        super().__init__(space, settings)
        self.capacity = min(settings.memory, space.n)
        self.basis = self.basis_type(space, self.capacity)
        self._clear(1.0)

    @property
    def size(self) -> int:
        return self.basis.store.size

    def configure(self, settings: Settings) -> None:
        super().configure(settings)
        capacity = min(settings.memory, self.space.n)
        if capacity == self.basis.store.capacity:
            return
        store = VectorStore(self.space, capacity)
        if self.size > capacity:
            self._forget(capacity)
        store.rows[: self.size], store.size = self.basis.store.rows[: self.size], self.size
        self.basis.store, self.capacity = store, capacity
        self._set_width(min(len(self.steps), capacity))

    def _clear(self, scale: float) -> None:
        self.basis.store.size = 0
        self.basis.set_width(0)
        self.steps = self.space.small(0, 0)
        self.parts, self.work = self.space.small(2, 0, 0), self.space.small(K_LAST_Y + 1, 0)
        self.scale, self.pairs, self.n_steps, self.rules = scale, 0, 0, Rules()
        self._set_width(min(_FIRST_WIDTH, self.capacity))

    def _set_width(self, width: int) -> None:
        """Pad or crop the small matrices, so that a short run never pays for a long memory."""
        extra = width - len(self.steps)
        steps = self._newest_steps()[:width]
        self.n_steps = len(steps)
        self.steps = pad(steps.flip(0), (0, extra, 0, width - len(steps))).contiguous()
        self.parts = pad(self.parts, (0, extra, 0, extra)).contiguous()
        self.work = pad(self.work, (0, extra)).contiguous()
        self.basis.set_width(width)

    def _newest_steps(self) -> Tensor:
        return self.steps.roll(-self.n_steps, 0).flip(0)[: self.n_steps]

    def restart(self, gradient: Tensor, scale: float) -> None:
        self._clear(scale)
        self.rebase(gradient)

    def rebase(self, gradient: Tensor) -> None:
        self._break_chain()
        t = self._admit(gradient)[0]
        self.work[GRADIENT] = t

    def _break_chain(self) -> None:
        """Have the next update ignore the last pair."""
        self.work[Y:] = 0
        self.rules.carry = 0.0

    def first_trial(self, gHg: float) -> float:
        return self.rules.first_trial(gHg)

    def _times(self, t: Tensor) -> Tensor:
        """Ĥt."""
        learned, unlearned = torch.bmm(t.expand(2, 1, -1), self.parts)[:, 0]
        return learned.add(unlearned, alpha=self.scale)

    def direction(self, out: Tensor) -> None:
        self._direction = self._times(self.work[GRADIENT]).neg_()
        self.basis.expand(self._direction, out)

    def apply(self, v: Tensor) -> Tensor:
        t = self.basis.project(v)[0]
        inside = self.basis.expand(self._times(t) - self.scale * t, self.space.vector())
        return inside.add_(v, alpha=self.scale)

    def update(self, step: float, gradient: Tensor, end_curvature: float) -> bool:
        torch.mul(self._direction, step, out=self.work[S])
        self._remember_step()
        t, new_share = self._admit(gradient)
        torch.sub(t, self.work[GRADIENT], out=self.work[Y])
        self._learn(step, end_curvature, new_share)
        self.work[GRADIENT] = t
        return False

    def _remember_step(self) -> None:
        self.steps[self.n_steps % len(self.steps)] = self.work[S]
        self.n_steps += 1

    def _admit(self, v: Tensor) -> tuple[Tensor, float]:
        """Grow the basis by what is new in v. Returns v's coordinates, and that share of it."""
        if self.size == len(self.steps) < self.capacity:
            self._set_width(min(2 * self.size, self.capacity))
        t, square = self.basis.project(v)
        if self.size == self.space.n:
            return t, 0.0
        if self.size == self.capacity:
            normals = self._forget(self.capacity - _block_size(self.capacity))
            t -= normals @ (t @ normals)
            t[self.size :] = 0
        threshold = max(self.settings.threshold, 100 * self.space.eps)
        new_share = self.basis.extend(v, t, square, threshold)
        if new_share:
            self.parts[1, self.size - 1, self.size - 1] = 1
        return t, new_share

    def _learn(self, step: float | None, end_curvature: float, new_share: float) -> None:
        """Update τ and Ĥ with rows S and Y. The move was −step · Hg, unless `step` is None."""
        work = self.work
        torch.bmm(work[Y : LAST_Y + 1].expand(2, 2, -1), self.parts, out=work[L_Y:].view(2, 2, -1))
        gram = np.array((work @ work[: LAST_Y + 1].T).tolist())
        if not (gram[S, Y] > 0 and gram[Y, Y] > 0):
            self._break_chain()
            return
        self.pairs += 1
        self.scale = next_scale(self.scale, gram, first=self.pairs == 1)
        self.rules.note_gradient(new_share)
        change = Change(gram, self.scale)
        theta = self.rules.update(gram, change, step, end_curvature, self.size, self.space.n)
        span, weights = work[SPAN], work.new_tensor(change.weights)
        self.parts.baddbmm_(span.T.expand(2, -1, -1), weights @ span, beta=change.factor)
        for new, last in ((work[S], work[LAST_S]), (work[Y], work[LAST_Y])):
            torch.sub(new, last, alpha=theta, out=last)
        if self.pairs % _SYMMETRIZE_EVERY == 0:
            self.parts = (self.parts + self.parts.mT).mul_(0.5)

    def _forget(self, keep: int) -> Tensor:
        """Shrink to the span of the gradient and the newest steps; return the reflector used.

        What stays is the Hessian on that span, not its inverse: Ĥ becomes a Schur complement.
        """
        size = self.size
        steps = self._newest_steps()
        wanted = torch.cat([steps[:1], self.work[GRADIENT, None], steps[1:]])[:keep, :size]
        # Where steps are too few, as after many changes of objective, keep the newest vectors.
        identity = torch.eye(size, dtype=steps.dtype, device=steps.device)
        wanted = torch.cat([wanted, identity.flip(0)[: keep - len(wanted)]])
        dropped = torch.ormqr(*torch.geqrf(wanted.T), identity[:, keep:])

        parts = self.parts[:, :size, :size]
        normals = self.basis.drop(dropped)
        for matrix in parts:
            reflect_symmetric(matrix, normals)
        # The dropped directions D are now last. P = Y − D(DᵀĤD)⁻¹DᵀĤY goes on both sides.
        last = torch.add(parts[0, keep:], parts[1, keep:], alpha=self.scale)
        shift = torch.linalg.solve_ex(last[:, keep:], last[:, :keep]).result
        half = parts[:, keep:, :keep] - parts[:, keep:, keep:] @ shift / 2
        for matrix, rows in zip(parts[:, :keep, :keep], half, strict=True):
            matrix.addmm_(torch.cat([shift, rows]).T, torch.cat([rows, shift]), alpha=-1)
        parts[:, keep:], parts[:, :, keep:] = 0, 0
        for rows in (self.work[:, :size], self.steps[:, :size]):
            rows.addmm_(rows @ normals, normals.T, alpha=-1)
            rows[:, keep:] = 0
        return normals
