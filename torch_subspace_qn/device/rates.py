"""How fast a device works in a dtype."""

import math
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch

from .memory import free_bytes

# The matrices that are timed have at most this side, which keeps any GPU busy.
_LONGEST_SIDE = 4096
# They start with this side, which is short enough to show the cost of a launch alone.
_SHORTEST_SIDE = 16
# They double until a product takes this many seconds.
_ENOUGH_SECONDS = 4e-3
# They have at most this share of the free memory each.
_MEMORY_SHARE = 1 / 16
# Each timing is the least of this many, of which the first may load a kernel.
_REPEATS = 3
# A launch is timed as the mean of this many in a row.
_LAUNCHES = 32


class Rates(NamedTuple):
    """Seconds for each unit of work."""

    operation: float
    """For one node of autograd's graph, whatever its size."""
    entry: float
    """For writing one entry of a tensor."""
    multiplication: float
    """For one multiplication within a matrix product."""
    cholesky: float
    """For the Cholesky factor of a matrix, over a third of the cube of its side."""


ONE_CORE = {
    torch.float64: Rates(operation=8e-6, entry=1.5e-9, multiplication=5e-11, cholesky=5e-11),
    torch.float32: Rates(operation=8e-6, entry=7.5e-10, multiplication=2.5e-11, cholesky=5e-11),
}
"""What any CPU is taken to do. It is not measured, so that a seeded run repeats."""


@cache
def measured_rates(device: torch.device, dtype: torch.dtype) -> Rates:
    """Time an accelerator, once in a process. Rates are rounded to powers of 2, to be steadier."""

    def seconds(work: Callable[[], object]) -> float:
        times = []
        for _ in range(_REPEATS):
            matrix[0, 0].item()  # which waits for the device
            began = time.perf_counter()
            work()
            matrix[0, 0].item()
            times.append(time.perf_counter() - began)
        return min(times)

    def square() -> object:
        return matrix @ matrix

    def launch() -> object:
        return [matrix + 1 for _ in range(_LAUNCHES)]

    matrix = torch.eye(_SHORTEST_SIDE, dtype=dtype, device=device)
    operation = seconds(launch) / _LAUNCHES
    longest = min(_LONGEST_SIDE, math.sqrt(_MEMORY_SHARE * free_bytes(device) / dtype.itemsize))
    while (product := seconds(square)) < _ENOUGH_SECONDS and 2 * len(matrix) <= longest:
        matrix = torch.eye(2 * len(matrix), dtype=dtype, device=device)
    side = len(matrix)
    entry = seconds(lambda: matrix + matrix) / side**2
    cholesky = seconds(lambda: torch.linalg.cholesky_ex(matrix)) / (side**3 / 3)
    found = operation, entry, product / side**3, cholesky
    return Rates(*(2.0 ** round(math.log2(rate)) for rate in found))
