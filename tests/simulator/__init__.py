"""A simulated accelerator, with the devices "sim:0" and "sim:1".

Its memory is the host's and its kernels are the CPU's, under CUDA's rules. docs/compatibility.md
says what it can show. It becomes torch's accelerator for good, so it needs a process of its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from unittest import mock

import torch

from torch_subspace_qn.device import rates

from . import fused, library
from .module import DeviceModule

# Each device has this many bytes, unless a test lowers its cap.
CAPACITY = 4 << 30
# Under autocast, these operations run in half precision.
_AUTOCAST = ("linear", "matmul", "mm", "bmm", "addmm")


@cache
def install() -> list[torch.library.Library]:
    """Add the device to torch. The cache keeps the returned kernels alive."""
    compiled = library.load()
    torch.utils.rename_privateuse1_backend("sim")
    compiled.install()
    module = DeviceModule(compiled)
    for memory in module.state.memory:
        memory.capacity = CAPACITY
    torch._register_device_module("sim", module)
    torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)

    kernels = torch.library.Library("aten", "IMPL")
    for name, kernel in fused.KERNELS.items():
        kernels.impl(name, kernel, "PrivateUse1")
    for key in ("Conjugate", "Negative"):  # whose own way to resolve a view is to copy it
        kernels.impl("_copy_from", torch.library.fallthrough_kernel, key)
    for key in ("PrivateUse1", "AutogradPrivateUse1"):  # so that `Module.to` keeps its parameters
        kernels.impl("_has_compatible_shallow_copy_type", lambda *_: True, key)
    for name in _AUTOCAST:
        kernels.impl(name, partial(_in_half, getattr(torch.ops.aten, name)), "AutocastPrivateUse1")
    fallbacks = torch.library.Library("_", "IMPL")
    fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    return [kernels, fallbacks]


def _in_half(operation, *arguments, **options):
    half = torch.get_autocast_dtype("sim")
    cast = [a.to(half) if getattr(a, "dtype", None) == torch.float32 else a for a in arguments]
    with torch.autocast("sim", enabled=False):
        return operation(*cast, **options)


@dataclass
class Counts:
    """A wait is a read by the host, or a copy from it. Views are no launches."""

    launches: int = 0
    waits: int = 0


@contextmanager
def counting() -> Iterator[Counts]:
    """Yield counts that are filled in at the end of the block."""
    state = torch.sim.state
    counts = Counts(-state.launches, -state.waits)
    yield counts
    counts.launches += state.launches
    counts.waits += state.waits


@contextmanager
def uncounted() -> Iterator[None]:
    """Leave a block out of any counts that are being taken."""
    state = torch.sim.state
    before = state.launches, state.waits
    try:
        yield
    finally:
        state.launches, state.waits = before


@contextmanager
def refusing_float64() -> Iterator[None]:
    """Have the devices lack float64 for a while, as Apple's do."""
    torch.sim.state.refuses_float64 = True
    try:
        yield
    finally:
        torch.sim.state.refuses_float64 = False


@contextmanager
def with_rates(by_dtype: dict[torch.dtype, rates.Rates]) -> Iterator[None]:
    """Have the package take these for the device's rates, which it would otherwise measure."""
    with mock.patch.object(rates, "measured_rates", lambda _, dtype: by_dtype[dtype]):
        yield
