"""Every size that depends on the device, from its free memory and its rates.

The sizes were tuned on one core with 1 GiB, and any CPU keeps those. A limit on memory is a share
of the room that a run may take. A size for speed grows as far as both the room and the rates allow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from . import rates
from .linalg import widest_dtype
from .memory import free_bytes
from .rates import ONE_CORE, Rates

# The room on a CPU, and on a device that does not tell its free memory.
USUAL_ROOM = 1 << 30
# A run takes at most this share of an accelerator's free memory. The rest is for the user's graphs.
_FREE_SHARE = 0.5
# A run is never given less room than this.
_LEAST_ROOM = 1 << 16
# No chunk is made shorter than this for lack of memory.
SHORTEST_CHUNK = 4

# A chunk has at most this many samples on a CPU.
_CHUNK_ROWS = 8192
# A CPU is fastest with chunks of this many samples, whose layers' outputs stay in cache.
_CACHED_CHUNK_ROWS = 2560
# Each term starts with this many samples. Below it, the optimizer's own time is most of an
# iteration on a small network.
_FIRST_SAMPLE = 1024
# Mini-batches start with this size. 1,400 and 3,000 both end on an error a quarter higher.
_FIRST_BATCH = 2048
# Samples that are larger than this are uniform, since their pool would take too long.
_MOST_PREFERRED = 16384
# The final estimate has at most this many samples of each term.
_MOST_FINAL = 32768
# A drawn sample has at most this many rows.
_MOST_DRAWN = 1 << 20
# The term with the largest graph starts with this many rows of a sketch.
_FIRST_SKETCH_ROWS = 256
# A Gram matrix has at most this side. With its factor, that is 187 MiB.
_GRAM_SIDE = 3500
# A Gram matrix is made in panels of this many rows, since only its lower triangle is needed.
_PANEL_ROWS = 192


def _is_measured(device: torch.device) -> bool:
    """What is measured varies, so a user who has asked for determinism gets a CPU's sizes."""
    return device.type != "cpu" and not torch.are_deterministic_algorithms_enabled()


def _power_of_two_below(value: float) -> float:
    return 2.0 ** math.floor(math.log2(value))


def room_on(device: torch.device) -> float:
    """Return the bytes that a run may take. Small changes of the free memory seldom alter it."""
    free = free_bytes(device) if _is_measured(device) else math.inf
    if free == math.inf:
        return USUAL_ROOM
    return _power_of_two_below(max(_FREE_SHARE * free, _LEAST_ROOM))


def piece_entries(device: torch.device, cached: int) -> int:
    """Return how many entries of a long array to work on at once.

    On a CPU it is the number that stays `cached`. Elsewhere each piece costs launches.
    """
    return cached if device.type == "cpu" else int(room_on(device) / 512)


@dataclass
class Capacity:
    """The sizes for one device and dtype. Running out of memory lowers them for good."""

    room: float
    """The bytes for samples and their chunks."""
    step_room: float
    """The bytes for a Gauss-Newton step."""
    own: Rates
    """In the parameters' dtype."""
    single: Rates
    """In float32."""
    wide: Rates
    """In the widest dtype, which is that of the Jacobian and its matrices."""
    growth: int = 1
    """How many times the work of one core the device is given."""
    has_cache: bool = True
    """Whether short chunks are faster, as on a CPU."""
    most_chunk_rows: float = math.inf
    """What a lack of memory has shown."""

    @classmethod
    def of(
        cls,
        device: torch.device,
        dtype: torch.dtype,
        worst: Callable[[float], float] = lambda own: own,
    ) -> "Capacity":
        """Look at a device. `worst` gives the largest of a number over all ranks."""

        def rates_in(dtype: torch.dtype) -> Rates:
            return Rates(*map(worst, rates.measured_rates(device, dtype)))

        dtypes = dtype, torch.float32, widest_dtype(device)
        is_cpu = device.type == "cpu"
        if not _is_measured(device):
            own, single, wide = (ONE_CORE[each] for each in dtypes)
            return cls(USUAL_ROOM, USUAL_ROOM, own, single, wide, has_cache=is_cpu)
        room = -worst(-room_on(device))
        own, single, wide = map(rates_in, dtypes)
        core = ONE_CORE[dtype]
        speed = min(core.entry / own.entry, core.multiplication / own.multiplication)
        growth = _power_of_two_below(max(min(speed, room / USUAL_ROOM), 1))
        return cls(room, room, own, single, wide, int(growth), has_cache=False)

    def shrink_samples(self, chunks: list[int]) -> bool:
        """Take in that chunks of these lengths have not fitted. Return False if none could."""
        if self.most_chunk_rows <= SHORTEST_CHUNK:
            return False
        longest = min(max(chunks, default=0) or _CHUNK_ROWS, self.most_chunk_rows)
        self.most_chunk_rows = max(longest // 2, SHORTEST_CHUNK)
        self.room = max(self.room / 2, _LEAST_ROOM)
        return True

    def shrink_steps(self, room: float) -> None:
        """Take in that a step has not fitted, which should have in this room."""
        self.step_room = min(self.step_room, room) / 2

    # Samples

    def batch_rows(self, sample_bytes: int) -> int:
        """Return how many samples fit in one batch, so that images get shorter ones."""
        by_bytes = max(self.room / 64 // sample_bytes, SHORTEST_CHUNK)
        return int(min(by_bytes, self.most_chunk_rows))

    def chunk_rows(self, sample_bytes: int) -> int:
        """Return the most samples in a chunk."""
        return min(self.growth * _CHUNK_ROWS, self.batch_rows(sample_bytes))

    @property
    def fastest_chunk_rows(self) -> int:
        return _CACHED_CHUNK_ROWS if self.has_cache else self.growth * _CHUNK_ROWS

    def most_drawn(self, sample_bytes: int) -> int:
        """Return the size of the largest sample that is drawn, and so must be stored."""
        return int(max(min(self.growth * _MOST_DRAWN, self.room // sample_bytes), SHORTEST_CHUNK))

    @property
    def kept_bytes(self) -> float:
        """How much of a sample stays on the device. The rest is fetched each time."""
        return self.room / 4

    @property
    def first_sample(self) -> int:
        return self.growth * _FIRST_SAMPLE

    @property
    def first_batch(self) -> int:
        return self.growth * _FIRST_BATCH

    @property
    def most_preferred(self) -> int:
        return self.growth * _MOST_PREFERRED

    @property
    def most_final(self) -> int:
        return self.growth * _MOST_FINAL

    # Gauss-Newton steps

    @property
    def first_sketch_rows(self) -> float:
        """The work of a Gram matrix goes as the square of its rows."""
        return _FIRST_SKETCH_ROWS * math.sqrt(max(min(self.growth, self._gram_speed), 1))

    @property
    def _gram_speed(self) -> float:
        return ONE_CORE[torch.float64].multiplication / self.wide.multiplication

    def room_for_step(self, gram_side: float, held_bytes: float) -> float:
        """Return the room that a step needs. It is infinite if its factor would take too long.

        `held_bytes` are those of its Jacobian or of its vectors, each of which has an eighth.
        """
        side = gram_side / _GRAM_SIDE
        if side**3 * self.wide.cholesky > ONE_CORE[torch.float64].cholesky:
            return math.inf
        return max(side**2 * USUAL_ROOM, 8 * held_bytes)

    @property
    def graph_bytes(self) -> float:
        """The most for the graph of one chunk, and again for the gradients that are read off it."""
        return self.step_room / 16

    @property
    def tile_entries(self) -> int:
        """The most entries of the Jacobian that are formed at once."""
        return max(int(self.step_room / 256), 1)

    @property
    def panel_rows(self) -> int:
        return self.growth * _PANEL_ROWS
