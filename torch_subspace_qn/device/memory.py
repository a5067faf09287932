"""How much memory a device has free, and how running out of it shows."""

import math
import os
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import torch

# Only some of torch's allocators raise a type of their own. The CPU's, MPS's and cuBLAS's say this.
_OUT_OF_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|ALLOC_FAILED")
# These are the types that a user would list on purpose.
_MEMORY_ERRORS = (MemoryError, torch.cuda.OutOfMemoryError)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an exception says that an allocation has failed, on any device."""
    if isinstance(error, _MEMORY_ERRORS):
        return True
    return isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error)) is not None


def reraise_if_out_of_memory(error: BaseException, unless_in: Collection[type] = ()) -> None:
    """Keep a handler of general errors from taking a lack of memory for something else.

    `unless_in` has the types that the user has asked to recover from.
    """
    if is_out_of_memory(error) and not any(kind in unless_in for kind in _MEMORY_ERRORS):
        raise error


def advise_if_out_of_memory(error: BaseException, advice: str) -> None:
    """Add to the message of torch's own error, whose type and words other code may look for."""
    if isinstance(error, RuntimeError) and is_out_of_memory(error) and advice not in str(error):
        error.args = (f"{error}\n{advice}",)


def free_bytes(device: torch.device) -> float:
    """Return what this process may still allocate on a device, or infinity if nothing tells."""
    if device.type == "cpu":
        return _free_on_host()
    module = getattr(torch, device.type, None)
    if module is not None and hasattr(module, "recommended_max_memory"):  # MPS
        return module.recommended_max_memory() - module.current_allocated_memory()
    if module is None or not hasattr(module, "mem_get_info"):
        return math.inf
    free, total = module.mem_get_info(device)
    allowed = total * getattr(module, "get_per_process_memory_fraction", lambda _: 1.0)(device)
    return min(free + module.memory_reserved(device), allowed) - module.memory_allocated(device)


def _free_on_host() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        available = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        limits.append(1024 * int(available.split()[0]))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
