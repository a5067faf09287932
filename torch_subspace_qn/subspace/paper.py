"""Algorithms 2 to 9 of Buhmann and Siegel: one iteration, and a row of parts for each."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .bases import Basis, RingBasis, Rotation, Split, TriangularBasis
from .broyden import broyden_update
from .model import Settings, SubspaceModel
from .space import Space

# Q has lost orthogonality when it changes a length by more than this share. That is a tenth of
# the paper's C, so (2.31) is about to become meaningless.
_LENGTH_ERROR = 0.01


@dataclass(frozen=True)
class Parts:
    """What tells one of the paper's algorithms from the others."""

    basis: type[Basis]
    threshold: float = 0.1
    """The paper's C."""
    stores_steps: bool = False
    """Step 2a."""
    running_scale: bool = False
    """τ follows (2.48); otherwise it stays at (3.2)."""
    restarts: bool = False
    """Restart when (2.31) holds, m or more iterations after the last restart."""

    @property
    def limited(self) -> bool:
        return self.basis is RingBasis


class PaperModel(SubspaceModel):
    """H = QĤQᵀ + τ(I − QQᵀ), with Ĥ in `reduced` and t₁ = Qᵀg in `gradient`."""

    state_fields = (
        "basis",
        "reduced",
        "gradient",
        "scale",
        "pairs",
        "iterations",
        "newest_is_gradient",
    )

    def __init__(self, space: Space, settings: Settings, parts: Parts) -> None:
        super().__init__(space, settings)
        self.parts = parts
        capacity = settings.memory if parts.limited else space.n
        self.basis = parts.basis(space, min(capacity, space.n))
        self._direction = space.small(0)
        self._drift = 0.0
        self._clear(1.0)

    @property
    def size(self) -> int:
        return self.basis.store.size

    @property
    def drift(self) -> float:
        """How much the curvature has changed along the latest step."""
        return self._drift

    def configure(self, settings: Settings) -> None:
        super().configure(settings)
        capacity = min(settings.memory, self.space.n)
        if isinstance(self.basis, RingBasis) and capacity != self.basis.store.capacity:
            self.basis.resize(capacity)
            self._truncate()

    def _clear(self, scale: float) -> None:
        self.basis.clear()
        self.reduced = self.space.small(0, 0)
        self.gradient = self.space.small(0)
        self.scale = scale
        self.pairs = 0
        self.iterations = 0
        self.newest_is_gradient = False
        self._step = self.space.small(0)

    def restart(self, gradient: Tensor, scale: float) -> None:
        self._clear(scale)
        self.rebase(gradient)

    def direction(self, out: Tensor) -> None:
        self._step = -(self.reduced @ self.gradient)
        self._direction = self.basis.expand(self._step, out)

    def update(self, step: float, gradient: Tensor, end_curvature: float) -> bool:
        """Take Steps 2a to 4 of the paper's algorithms, and return True after a restart."""
        self.iterations += 1
        self._drift = abs(end_curvature - 1)
        drifted = not self._store_step()

        # Step 3a: the new gradient's coordinates t₂, and the length of what lies outside Q.
        projection = self.basis.project(gradient)
        s = self._step = step * self._step
        vectors = torch.stack([s, projection.coordinates - self.gradient, self.gradient])
        split, (ss, sy, sg) = projection.read(vectors @ s)
        drifted = drifted or not split.inside <= (1 + _LENGTH_ERROR) * split.norm
        # Algorithm 8 restarts if that gradient adds nothing after m iterations.
        overdue = self.parts.restarts and self.iterations >= self.settings.memory
        if drifted or (overdue and not self._is_new(split)):
            self.restart(gradient, ss / sy if sy > 0 else self.scale)
            return True

        # The scale τ, which new directions start with.
        sBs = -step * sg
        if sy > 0:
            self.pairs += 1
            if self.pairs == 1:  # (3.2)
                sBs = sy
                self.scale = ss / sy
                self.reduced = torch.diag(torch.full_like(s, self.scale))
            elif self.parts.running_scale:  # (2.48)
                self.scale *= (ss / sy / self.scale) ** (1 / self.pairs)

        # Step 3a goes on: the basis grows by the gradient, unless (2.30) holds.
        y = self._admit(gradient, split)

        # Step 3b: the Broyden update of Ĥ.
        if sy > 0:
            broyden_update(self.reduced, self._step, y, sy, sBs, self.settings.psi)

        # Step 4: what belongs to the oldest vector goes, if there are more than m.
        self._truncate()
        return False

    def _store_step(self) -> bool:
        """Step 2a: put the step in place of the newest gradient, if that keeps the span.

        Return whether the step has its true length in Q, which shows that Q is still orthogonal.
        """
        basis = self.basis
        is_due = self.parts.stores_steps and self.newest_is_gradient
        normal = basis.newest_normal() if is_due and isinstance(basis, TriangularBasis) else None
        vectors = self._step[None] if normal is None else torch.stack([self._step, normal])
        square = self.space.total(torch.dot(self._direction, self._direction))
        numbers = torch.cat([square[None], (vectors @ vectors.T).flatten()]).tolist()
        length, expected = map(math.sqrt, numbers[:2])
        if not abs(expected - length) <= _LENGTH_ERROR * length:
            return False
        if normal is not None:
            assert isinstance(basis, TriangularBasis)
            along, normal_square = numbers[-2:]
            # A step with a share c along the normal makes R about 1/c times worse conditioned.
            if abs(along) > self.space.eps ** (1 / 3) * length * math.sqrt(normal_square):
                self._rotate(basis.swap_newest(self._direction, length, self._step, normal))
        return True

    def rebase(self, gradient: Tensor) -> None:
        self._step = torch.zeros_like(self.gradient)
        split, _ = self.basis.project(gradient).read()
        self._admit(gradient, split)
        self._truncate()

    def apply(self, v: Tensor) -> Tensor:
        t = self.basis.project(v).coordinates
        inside = self.basis.expand(self.reduced @ t - self.scale * t, self.space.vector())
        return inside.add_(v, alpha=self.scale)

    def _is_new(self, split: Split) -> bool:
        """The opposite of (2.30)."""
        threshold = max(self.settings.threshold, self.basis.resolution)
        return self.size < self.space.n and split.outside > threshold * split.norm

    def _admit(self, gradient: Tensor, split: Split) -> Tensor:
        """Step 3a: move t₁ to the new gradient, and return its change γ̂."""
        self.newest_is_gradient = self._is_new(split)
        t = split.coordinates
        if self.newest_is_gradient:
            rotation = self.basis.add(gradient, split)
            # Ĥ, t₁, the step and t₂ get a row for the new direction, and Ĥ a column too.
            size = len(t)
            table = self.space.small(size + 1, size + 4)
            table[:size, :size] = self.reduced
            table[:size, -3:] = torch.stack([self.gradient, self._step, t], 1)
            table[size, size].fill_(self.scale)
            table[size, -1].fill_(split.outside)
            self.reduced, (self.gradient, self._step, t) = _rotated(table, rotation)
        change = t - self.gradient
        self.gradient = t
        return change

    def _rotate(self, rotation: Rotation | None) -> None:
        if rotation is not None:
            table = torch.cat([self.reduced, self.gradient[:, None], self._step[:, None]], 1)
            self.reduced, (self.gradient, self._step) = _rotated(table, rotation)

    def _truncate(self) -> None:
        """Step 4: drop what belongs to columns that have left the basis."""
        self.reduced = self.reduced[: self.size, : self.size].contiguous()
        self.gradient = self.gradient[: self.size]


def _rotated(table: Tensor, rotation: Rotation | None) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Take Ĥ and the vectors beside it through a change of basis, as in (4.19) to (4.21)."""
    size = len(table)
    if rotation is None:
        reduced = table[:, :size].contiguous()
    else:
        table = rotation(table)
        reduced = rotation(table[:, :size].T)
        reduced = (reduced + reduced.T).div_(2)
    return reduced, table[:, size:].T.contiguous().unbind()
