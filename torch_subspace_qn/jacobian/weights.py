"""Weights that are functions of parameters, such as normalised, factorised or masked ones."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

PullBack = Callable[[Tensor], dict[int, Tensor]]
"""Takes the gradient of a weight to those of the parameters, by index. All are flat and real."""


class WeightMap:
    """The derivative Φ of one weight by the parameters. It stays valid when those are moved."""

    def __init__(self, pull_back: PullBack, shape: torch.Size, like: Tensor) -> None:
        """`shape` is that of a stack of real matrices, and `like` has their dtype."""
        self.shape = shape
        self._gradient = like.new_zeros(shape.numel(), requires_grad=True)
        copying = torch.autograd.graph.saved_tensors_hooks(
            lambda t: t.detach().clone(), lambda t: t
        )
        # Φᵀg is linear in g, so its derivative gives Φ, and that one's gives Φᵀ again.
        with torch.enable_grad(), copying:
            self._pulled = pull_back(self._gradient)
            self._steps = {
                index: torch.zeros_like(part, requires_grad=True)
                for index, part in self._pulled.items()
            }
            self._change = self._apply(list(self._steps.values()), create_graph=True)
        self.indices = list(self._pulled)
        """Those of the parameters that the weight depends on."""

    def _apply(self, steps: Sequence[Tensor], create_graph: bool = False) -> Tensor:
        pulled = list(self._pulled.values())
        return torch.autograd.grad(pulled, self._gradient, steps, True, create_graph)[0]

    def times(self, steps: Sequence[Tensor] | dict[int, Tensor]) -> Tensor:
        """Return Φs, from the part of s for each parameter."""
        own = [steps[index].to(like.dtype) for index, like in self._steps.items()]
        return self._apply(own).to(steps[self.indices[0]].dtype)

    def transposed_times(self, gradient: Tensor, only: int | None = None) -> dict[int, Tensor]:
        """Return the part of Φᵀg for each parameter, or for just one."""
        indices = self.indices if only is None else [only]
        steps = [self._steps[index] for index in indices]
        found = torch.autograd.grad(self._change, steps, gradient.to(self._change.dtype), True)
        return {index: part.to(gradient.dtype) for index, part in zip(indices, found, strict=True)}


def for_each_row(function: Callable[..., Any], *rows: Tensor) -> Any:
    """Apply a function of vectors to all rows of some matrices at once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return torch.vmap(function)(*rows)
