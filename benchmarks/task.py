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
    model: nn.Module | None = None
    residuals: Callable[[], list[Tensor]] | None = None
    """For least squares: the loss is the sum of their mean squares."""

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
            model=model,
            residuals=residuals,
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

    def linearize(self) -> tuple[Tensor, Tensor]:
        """The weighted residuals and their Jacobian, for a model of linear layers.

        Each list of residuals must come from one pass of the model, with one for each sample.
        """
        offsets: list[Tensor] = []

        def own_weights(layer: nn.Linear, inputs: tuple[Tensor], output: Tensor) -> Tensor:
            weight, bias = (
                p.new_zeros(len(output), *p.shape).requires_grad_() for p in layer.parameters()
            )
            offsets.extend([weight, bias])
            return output + (weight @ inputs[0][..., None])[..., 0] + bias

        layers = [layer for layer in self.model if isinstance(layer, nn.Linear)]
        hooks = [layer.register_forward_hook(own_weights) for layer in layers]
        terms = [terms / len(terms) ** 0.5 for terms in self.residuals()]
        for hook in hooks:
            hook.remove()
        total = sum(map(torch.sum, terms))
        rows = [g.flatten(1) for g in torch.autograd.grad(total, offsets, materialize_grads=True)]
        count = len(self.parameters)
        passes = [torch.cat(rows[i : i + count], 1) for i in range(0, len(rows), count)]
        return torch.cat(terms).detach(), torch.cat(passes)
