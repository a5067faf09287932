"""Counts what decides the speed on a GPU: kernels launched, and waits for their results."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# These wait for the device. So does a decomposition, whose error code is read.
_READS = {"_local_scalar_dense", "equal", "nonzero", "_linalg_check_errors"}
_DECOMPOSITIONS = {"_linalg_eigh", "_linalg_svd"}


class _Lists(TorchFunctionMode):
    """`tolist` on CPU goes past the dispatcher."""

    def __init__(self, counter: "CallCounter") -> None:
        super().__init__()
        self.counter = counter

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counter.host_reads += func is torch.Tensor.tolist and self.counter.counting
        return func(*args, **(kwargs or {}))


class CallCounter(TorchDispatchMode):
    """Counts torch calls other than views, waits for the device, and the results' devices."""

    def __init__(self) -> None:
        super().__init__()
        self.calls = self.host_reads = self.host_writes = 0
        self._lifted = None
        self.devices: set[str] = set()
        self.counting = True
        self._lists = _Lists(self)

    @property
    def waits(self) -> int:
        return self.host_reads + self.host_writes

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
            name = func.overloadpacket.__name__
            self.host_reads += name in _READS or name in _DECOMPOSITIONS
            # Numbers from the host reach a GPU by a blocking copy, unless they only fill a tensor.
            if name == "lift_fresh":
                self.host_writes, self._lifted = self.host_writes + 1, result
            elif name == "fill_" and args[1] is self._lifted and args[0].ndim:
                self.host_writes -= 1
            self.devices |= {t.device.type for t in tree_leaves(result) if torch.is_tensor(t)}
        return result
