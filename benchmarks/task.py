"""A problem in the one form that every optimizer in the benchmarks is run on."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass
class Task:
    parameters: list[Tensor]
    evaluate: Callable[[], Tensor]
    """Returns the loss, and leaves its gradient in `.grad`."""
    error: Callable[[], float] | None = None
    """The error against the true solution, or on held-out data."""
    bounds: tuple[Tensor, Tensor] | None = None
    """Flat, over all parameters."""

    @classmethod
    def from_loss(cls, parameters, loss: Callable[[], Tensor], **extras) -> "Task":
        parameters = list(parameters)

        def evaluate() -> Tensor:
            for p in parameters:
                p.grad = None
            with torch.enable_grad():
                value = loss()
                value.backward(inputs=parameters)
            return value.detach()

        return cls(parameters, evaluate, **extras)

    @classmethod
    def from_residuals(cls, model: nn.Module, residuals: Callable, error: Callable) -> "Task":
        return cls.from_loss(
            model.parameters(),
            lambda: sum(terms.square().mean() for terms in residuals()),
            error=error,
        )

    def position(self) -> Tensor:
        return torch.cat([p.detach().flatten() for p in self.parameters])

    def gradient(self) -> Tensor:
        return torch.cat([p.grad.flatten() for p in self.parameters])

    @torch.no_grad()
    def move_to(self, x: Tensor) -> None:
        pieces = x.split([p.numel() for p in self.parameters])
        for p, piece in zip(self.parameters, pieces, strict=True):
            p.copy_(piece.view_as(p))

    def grad_norm(self) -> float:
        """‖g‖∞, or with bounds ‖P(x − g) − x‖∞ as in L-BFGS-B."""
        gradient = self.gradient()
        if self.bounds:
            x = self.position()
            gradient = gradient.clamp(x - self.bounds[1], x - self.bounds[0])
        return float(gradient.abs().max())
