"""The buffers of the modules that `validate` runs, such as BatchNorm's statistics."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..compat.modules import uncompiled, watching_modules
from ..problem.parameters import local


class Buffers:
    """An optimizer is given no model, so it finds the modules by seeing them run."""

    def __init__(self) -> None:
        self._modules: dict[int, nn.Module] = {}
        self._saved: list[tuple[nn.Module, str, Tensor]] = []

    @contextmanager
    def finding(self) -> Iterator[None]:
        """Take note of the modules that run in this context, and of their submodules."""

        def note(module: nn.Module) -> None:
            if id(module) not in self._modules:
                self._modules |= {id(part): part for part in module.modules()}

        with uncompiled(), watching_modules(note):
            yield

    def save(self) -> None:
        """Copy the buffers as they are now."""
        self._saved = [
            (module, name, buffer.detach().clone())
            for module in self._modules.values()
            for name, buffer in module.named_buffers(recurse=False)
            if not is_lazy(buffer) and buffer.layout == torch.strided
        ]

    def restore(self) -> None:
        """Put the copies back. A buffer that has not changed is not written to."""
        for module, name, saved in self._saved:
            now = getattr(module, name, None)
            if now is None or (now.shape, now.dtype) != (saved.shape, saved.dtype):
                setattr(module, name, saved.clone())
            elif not torch.equal(local(now), local(saved)):
                with torch.inference_mode(now.is_inference()), torch.no_grad():
                    now.copy_(saved)
