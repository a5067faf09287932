"""Adds up the gradients of a loss's parts in `.grad`, as one call of `backward` would."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..compat.distributed import is_sharded
from ..compat.graph import has_custom_function
from ..compat.internals import add_note


class Accumulator:
    """Takes the gradients of one term's parts.

    `autograd.grad` skips what leads to no parameter. But a custom function may reach parameters
    that its graph does not show, as reentrant checkpointing does, and then needs `backward`.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._needs_backward: bool | None = None

    def add(self, part: Tensor, keep_graph: bool = False) -> None:
        """Add the gradient of one number to the parameters' `.grad`."""
        if not part.requires_grad:
            return
        trainable = [p for p in self._parameters if p.requires_grad]
        if self._needs_backward is None:
            self._needs_backward = has_custom_function(part)
        try:
            if is_sharded(trainable[0]):
                _sharded_backward(part, trainable)
            elif self._needs_backward:
                torch.autograd.backward(part, retain_graph=keep_graph)
            else:
                _add_gradients(part, trainable, keep_graph)
        except RuntimeError as error:
            if "a second time" in str(error):
                note = "A SampleMean's functions must return their losses without backward()."
                add_note(error, note)
            raise


def _add_gradients(part: Tensor, parameters: list[Tensor], keep_graph: bool) -> None:
    gradients = torch.autograd.grad(part, parameters, None, keep_graph, allow_unused=True)
    for p, gradient in zip(parameters, gradients, strict=True):
        if gradient is not None:
            gradient = gradient.to_dense()
            p.grad = gradient.clone() if p.grad is None else p.grad.add_(gradient)


def _sharded_backward(part: Tensor, parameters: list[Any]) -> None:
    """A function of the shards themselves may give gradients in another layout than FSDP2's."""
    with ExitStack() as hooks:
        for p in parameters:
            hooks.enter_context(p.register_hook(partial(_laid_out, p.placements)))
        part.backward()


def _laid_out(placements: Any, gradient: Any) -> Any:
    return gradient.redistribute(placements=placements)


def flat_gradient(part: Tensor, accumulator: Accumulator, parameters: list[Tensor]) -> Tensor:
    """Return the gradient that the accumulator would add, and leave `.grad` and the graph."""
    with fresh_gradients(parameters):
        accumulator.add(part, keep_graph=True)
        found = (torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters)
        return torch.cat([gradient.flatten() for gradient in found])


@contextmanager
def fresh_gradients(parameters: list[Tensor]) -> Iterator[None]:
    """Have `.grad` start from None for a while, and then put it back."""
    given = [p.grad for p in parameters]
    try:
        for p in parameters:
            p.grad = None
        yield
    finally:
        for p, gradient in zip(parameters, given, strict=True):
            p.grad = gradient
