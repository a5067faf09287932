"""What the iteration asks of the processes that solve a problem, and the case of one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..subspace.space import Space
from .partition import Partition
from .route import Route


class Reading(NamedTuple):
    """The scalars of one evaluation, the same on every rank."""

    loss: float
    slope: float
    steepest: float
    """‖g‖∞"""
    grad_norm: float
    """‖g‖∞ off the active set."""
    size: float
    """‖x‖∞"""
    edit: float
    """How far the closure moved the parameters."""


Measurement = Callable[[], list[Tensor]]
"""Computes a `Reading`'s fields from what this rank holds."""


class Ranks:
    """One process. `Replicas` and `Shards` override what takes communication.

    Every method that returns numbers gives all ranks the same ones, so that they decide alike.
    """

    def __init__(self, partition: Partition, device: torch.device, rank: int = 0) -> None:
        self.partition = partition
        self.device = device
        self.rank = rank
        self.size = partition.size

    def space(self, dtype: torch.dtype) -> Space:
        parts = self.partition
        rank = self.rank
        share = parts.share(rank)
        offset = parts.offset(rank)
        return Space(parts.n, share, dtype, self.device, offset, self.total, self.size)

    def total(self, tensor: Tensor) -> Tensor:
        """Sum over ranks, in place."""
        return tensor

    def gather_rows(self, row: Tensor) -> list[list[float]]:
        """Every rank's row, on the host."""
        return [row.tolist()]

    def gather_counts(self, counts: list[int]) -> list[list[int]]:
        """The same for whole numbers. One process does not wait for its device."""
        if self.size == 1:
            return [counts]
        rows = self.gather_rows(torch.tensor(counts, device=self.device))
        return [list(map(int, row)) for row in rows]

    def anyone(self, flag: bool) -> bool:
        return flag

    def slowest(self, seconds: float) -> float:
        return seconds

    def collect(self, value: Any, on_all: bool) -> list[Any]:
        """Every rank's value on all ranks, or on the first with nothing on the others."""
        return [value]

    def measure(self, sums: Sequence[Tensor], maxima: Sequence[Tensor]) -> list[float]:
        """Sums and maxima over all variables, from those over the held ones, in one host read."""
        return torch.stack([*sums, *maxima]).tolist()

    def anywhere(self, found: Tensor | bool) -> bool:
        """Whether something holds for any variable, given a mask or a flag for the held ones."""
        return bool(found.any()) if isinstance(found, Tensor) else found

    def held_positions(self) -> Tensor:
        """Where the held variables lie in the whole vector."""
        return torch.arange(self.partition.n, device=self.device)

    def whole(self, held: Tensor) -> Tensor:
        """All the variables' entries. It is meant for small problems."""
        return held

    def share(self, held: Tensor) -> Tensor:
        """This rank's share of a vector."""
        return held

    def assemble(self, share: Tensor) -> Tensor:
        """The held part of a vector, from every rank's share."""
        return share

    def route(self, wanted: list[Tensor]) -> Route:
        """How each rank gets the entries that it wants, by their positions in the whole vector."""
        return Route(wanted[0])

    def call(self, closure: Callable[[], Any], may_fail: bool) -> Any:
        """Run the closure. If it `may_fail`, one rank's exception must leave no other waiting."""
        return closure()

    def read(self, measurement: Measurement, x: Tensor, g: Tensor) -> tuple[Reading, bool]:
        """An evaluation's scalars, and whether g had to be averaged over ranks first."""
        return Reading(*torch.stack(measurement()).tolist()), False
