"""Where a model's vectors live, and how much memory there is for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..device.capacity import USUAL_ROOM
from ..device.linalg import widest_dtype
from ..device.memory import free_bytes

# A run holds about this many n-vectors beside its history.
_WORKING_VECTORS = 12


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

    def affordable(self, vectors: int) -> int:
        """Return as many of these vectors as leave half of the spare memory, but at least two."""
        spare = self._free_bytes(vectors) - self.bytes_for(_WORKING_VECTORS)
        share = spare / 2 / self.bytes_for(vectors)
        return vectors if share >= 1 else max(int(share * vectors), 2)

    def is_cheap(self, vectors: int) -> bool:
        return self.bytes_for(vectors) <= min(USUAL_ROOM / 2, self._free_bytes(vectors) / 4)

    def _free_bytes(self, vectors: int) -> float:
        """Asking takes longer than a small problem does."""
        return free_bytes(self.device) if self.bytes_for(vectors) > 2**14 else math.inf

    def require(self, vectors: int) -> None:
        """Linux grants any allocation and kills the process when it is used, so ask first."""
        if self.bytes_for(vectors) > self._free_bytes(vectors):
            raise self.shortage(vectors)
