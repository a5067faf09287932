"""`torch.sim`, with the part of `torch.cuda`'s interface that torch and the package call."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .library import DEVICES, State

Device = torch.device | str | int | None


class DeviceModule:
    """As in `torch.cuda`, a function that is given no index works on the current device."""

    _initialized = True

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        self.state = State.in_dll(library, "state")
        self.default_generators = [torch.Generator(f"sim:{index}") for index in range(DEVICES)]
        for index, generator in enumerate(self.default_generators):
            library.set_default_generator(index, ctypes.c_void_p(generator._cdata))

    def _index(self, device: Device) -> int:
        index = torch.device(device).index if isinstance(device, str | torch.device) else device
        return self.current_device() if index is None else index

    def is_available(self) -> bool:
        return True

    def is_initialized(self) -> bool:
        return True

    def _is_in_bad_fork(self) -> bool:
        return False

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]

    def device_count(self) -> int:
        return DEVICES

    def current_device(self) -> int:
        return self._library.current_device()

    def set_device(self, device: Device) -> None:
        self._library.set_device(self._index(device))

    @contextmanager
    def device(self, device: Device) -> Iterator[None]:
        before = self.current_device()
        self.set_device(device)
        try:
            yield
        finally:
            self.set_device(before)

    def synchronize(self, device: Device = None) -> None:
        self.state.waits += 1

    def manual_seed(self, seed: int) -> None:
        self.default_generators[self.current_device()].manual_seed(seed)

    def manual_seed_all(self, seed: int) -> None:
        for generator in self.default_generators:
            generator.manual_seed(seed)

    def get_rng_state(self, device: Device = None) -> torch.Tensor:
        return self.default_generators[self._index(device)].get_state()

    def set_rng_state(self, state: torch.Tensor, device: Device = None) -> None:
        self.default_generators[self._index(device)].set_state(state)

    def mem_get_info(self, device: Device = None) -> tuple[int, int]:
        memory = self.state.memory[self._index(device)]
        return max(memory.capacity - memory.used, 0), memory.capacity

    def memory_allocated(self, device: Device = None) -> int:
        return self.state.memory[self._index(device)].used

    memory_reserved = memory_allocated

    def max_memory_allocated(self, device: Device = None) -> int:
        return self.state.memory[self._index(device)].peak

    def reset_peak_memory_stats(self, device: Device = None) -> None:
        memory = self.state.memory[self._index(device)]
        memory.peak = memory.used
