"""Counts what decides the speed on a GPU: kernels launched, and waits for their results."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_READS = {"_local_scalar_dense", "equal", "nonzero", "_linalg_check_errors"}


class _Lists(TorchFunctionMode):
    """`tolist` on CPU goes past the dispatcher."""

    def __init__(self, counter: "CallCounter") -> None:
        super().__init__()
        self.counter = counter

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counter.host_reads += func is torch.Tensor.tolist and self.counter.counting
        return func(*args, **(kwargs or {}))


class CallCounter(TorchDispatchMode):
    """Counts torch calls other than views, host reads, and the devices of all results."""

    def __init__(self) -> None:
        super().__init__()
        self.calls = self.host_reads = 0
        self.devices: set[str] = set()
        self.counting = True
        self._lists = _Lists(self)

    def __enter__(self) -> "CallCounter":
        self._lists.__enter__()
        return super().__enter__()

    def __exit__(self, *exception) -> None:
        super().__exit__(*exception)
        self._lists.__exit__(*exception)

    @contextmanager
    def paused(self):
        self.counting = False
        try:
            yield
        finally:
            self.counting = True

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if self.counting:
            self.calls += not func.is_view
            self.host_reads += func.overloadpacket.__name__ in _READS
            self.devices |= {t.device.type for t in tree_leaves(result) if torch.is_tensor(t)}
        return result
