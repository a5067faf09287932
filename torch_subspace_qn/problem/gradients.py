"""The parameters' `.grad` around a call of the closure."""

import weakref
from collections.abc import Sequence

import torch
from torch import Tensor

from ..compat.internals import write_count


class Gradients:
    """`.grad` is set to None before each call, unless the user has put a buffer there.

    A closure may write into such a buffer, so it is zeroed instead, until the closure replaces it.
    """

    def __init__(self) -> None:
        self._left: dict[int, weakref.ref[Tensor]] = {}
        """What the latest run left in `.grad`, other than buffers, by the parameter's id."""
        self._buffers: dict[int, Tensor] = {}
        self._versions: dict[int, int] = {}
        self._first_values: list[tuple[Tensor, Tensor, Tensor]] = []

    def begin(self, parameters: Sequence[Tensor]) -> None:
        self._buffers = {}
        self._first_values = []
        for p in dict.fromkeys(parameters):  # torch lets a group list one twice
            gradient = p.grad
            left = self._left.get(id(p))
            if gradient is None or (left is not None and left() is gradient):
                continue
            dense = type(gradient) is Tensor and gradient.layout == torch.strided
            if dense and not gradient.requires_grad:
                self._buffers[id(p)] = gradient
                self._first_values.append((p, gradient, gradient.clone()))

    def end(self, parameters: Sequence[Tensor]) -> None:
        self._left = {
            id(p): weakref.ref(p.grad)
            for p in parameters
            if p.grad is not None and not self.is_buffer(p)
        }
        self._buffers = {}
        self._first_values = []

    def is_buffer(self, p: Tensor) -> bool:
        return p.grad is not None and self._buffers.get(id(p)) is p.grad

    def clear(self, parameters: Sequence[Tensor]) -> None:
        for p in parameters:
            if self._buffers and self.is_buffer(p):
                self._versions[id(p)] = write_count(self._buffers[id(p)].zero_())
            else:
                p.grad = None

    def after_call(self) -> None:
        """What the closure replaced was no buffer but an old gradient, which others may hold."""
        for p, gradient, values in self._first_values:
            if p.grad is not gradient:
                self._buffers.pop(id(p)).copy_(values)
        self._first_values = []

    def of(self, p: Tensor) -> Tensor | None:
        """The gradient that the latest call has given p, if any."""
        gradient = p.grad
        if gradient is None or not (self._buffers and self.is_buffer(p)):
            return gradient
        # Writes through `.data` or NumPy do not count in the version.
        written = write_count(gradient) != self._versions.get(id(p)) or gradient.any()
        return gradient if written else None
