"""The methods that the paper compares with, on this project's loop and line search."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from torch_subspace_qn import SubspaceBFGS
from torch_subspace_qn.adapter.session import Session
from torch_subspace_qn.subspace.model import Settings, SubspaceModel
from torch_subspace_qn.subspace.space import Space


class _FromPairs(SubspaceModel):
    """A model that needs only the pairs (δ, γ) in full."""

    def restart(self, gradient: Tensor, scale: float) -> None:
        self.scale, self.pairs, self.gradient = scale, 0, gradient.clone()

    def rebase(self, gradient: Tensor) -> None:
        self.gradient = gradient.clone()

    def direction(self, out: Tensor) -> None:
        self.latest = out.copy_(-self.apply(self.gradient))

    def update(self, step: float, gradient: Tensor, end_curvature: float) -> bool:
        s, y = step * self.latest, gradient - self.gradient
        self.gradient = gradient.clone()
        if s @ y > 0:
            self.pairs += 1
            if self.pairs == 1:
                self.scale = float(s @ s / (s @ y))  # (3.2)
            self.learn(s, y)
        return False

    def learn(self, s: Tensor, y: Tensor) -> None:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.pairs


class Dense(_FromPairs):
    """Algorithm 1, with the whole n × n matrix."""

    def learn(self, s: Tensor, y: Tensor) -> None:
        if self.pairs == 1:
            self.matrix = torch.diag(torch.full_like(s, self.scale))
        Hy = self.matrix @ y
        sy, yHy = s @ y, y @ Hy
        v = Hy / yHy - s / sy
        left = torch.stack([s * (1 + yHy / sy) - Hy, -s, -self.settings.psi * yHy * sy * v], 1)
        self.matrix.addmm_(left / sy, torch.stack([s, Hy, v]))

    def apply(self, v: Tensor) -> Tensor:
        return self.matrix @ v if self.pairs else self.scale * v


class Nocedal(_FromPairs):
    """L-BFGS on m pairs. H⁰ stays at (3.2), or is the "usual" δᵀγ/γᵀγ or section 6's "mean"."""

    def __init__(self, space: Space, settings: Settings, scaling: str | None = None) -> None:
        super().__init__(space, settings)
        self.scaling = scaling

    def restart(self, gradient: Tensor, scale: float) -> None:
        super().restart(gradient, scale)
        self.history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=self.settings.memory)

    def learn(self, s: Tensor, y: Tensor) -> None:
        sy = float(s @ y)
        self.history.append((s, y, sy))
        if self.scaling == "usual":
            self.scale = sy / float(y @ y)
        elif self.scaling == "mean":
            self.scale *= (float(s @ s) / sy / self.scale) ** (1 / self.pairs)

    def apply(self, v: Tensor) -> Tensor:
        v, shares = v.clone(), []
        for s, y, sy in reversed(self.history):
            shares.append(float(s @ v) / sy)
            v.sub_(y, alpha=shares[-1])
        v *= self.scale
        for s, y, sy in self.history:
            v.add_(s, alpha=shares.pop() - float(y @ v) / sy)
        return v


def on_our_search(model: type[SubspaceModel], **model_options) -> Callable[..., SubspaceBFGS]:
    """A constructor like SubspaceBFGS's, for an optimizer with this model inside."""

    def build(params, **options) -> SubspaceBFGS:
        optimizer = SubspaceBFGS(params, algorithm=7, **options)
        optimizer._session = Session(
            None, lambda _, space, settings, bounded: model(space, settings, **model_options)
        )
        return optimizer

    return build
