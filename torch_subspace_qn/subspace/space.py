"""Where a model's vectors live, and how much memory there is for them."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

# cuSOLVER refuses a batch of about 32,000 matrices or more.
_LARGEST_BATCH = 1 << 14


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def lacks_decompositions(device: torch.device) -> bool:
    """MPS has no kernels for geqrf, ormqr, eigh and svd."""
    return device.type == "mps"


def decompose(function: Callable[..., Any], matrix: Tensor) -> tuple[Tensor, ...]:
    """The tensors that `function` makes of a small matrix, by way of the CPU if need be."""
    if matrix.ndim > 2 and len(matrix) > _LARGEST_BATCH:
        pieces = (decompose(function, piece) for piece in matrix.split(_LARGEST_BATCH))
        return tuple(map(torch.cat, zip(*pieces, strict=True)))
    if not lacks_decompositions(matrix.device):
        return tuple(function(matrix))
    return tuple(part.to(matrix.device) for part in function(matrix.cpu()))


@dataclass(frozen=True)
class Space:
    """Rⁿ, of which this process holds the entries `offset` to `offset + length`."""

    n: int
    length: int
    dtype: torch.dtype
    device: torch.device
    offset: int = 0
    total: Callable[[Tensor], Tensor] = lambda partial: partial
    """Sums a small tensor over the processes that share the space."""
    processes: int = 1

    @cached_property
    def small_dtype(self) -> torch.dtype:
        return widest_dtype(self.device)

    @cached_property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    def vector(self) -> Tensor:
        return torch.empty(self.length, dtype=self.dtype, device=self.device)

    def small(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.small_dtype, device=self.device)

    def dot(self, u: Tensor, v: Tensor) -> float:
        return float(self.total(torch.dot(u, v)))

    def bytes_for(self, vectors: int) -> int:
        """The size of G with that many vectors, and of up to four small square matrices."""
        return vectors * (
            self.length * self.dtype.itemsize + 4 * vectors * self.small_dtype.itemsize
        )

    def shortage(self, vectors: int) -> MemoryError:
        return MemoryError(
            f"A history of {vectors} vectors needs {self.bytes_for(vectors)} bytes "
            f"({self.bytes_for(vectors) / 2**30:.1f} GiB), more than {self.device} has free. "
            "Use a smaller history_size, with a limited-memory algorithm such as the default."
        )

    def is_cheap(self, vectors: int) -> bool:
        return self.bytes_for(vectors) <= min(2**29, self._free_bytes(vectors) / 4)

    def _free_bytes(self, vectors: int) -> float:
        """Asking takes longer than a small problem does."""
        return free_bytes(self.device) if self.bytes_for(vectors) > 2**14 else math.inf

    def require(self, vectors: int) -> None:
        """Linux grants any allocation and kills the process when it is used, so ask first."""
        if self.bytes_for(vectors) > self._free_bytes(vectors):
            raise self.shortage(vectors)


def free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [float("inf")]
    if device.type == "cpu":
        with suppress(AttributeError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with suppress(OSError, IndexError):
            available = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
            limits.append(1024 * int(available.split()[0]))
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
