"""The collectives that replicas and shards have in common."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..compat.distributed import sending_objects_from
from ..device.linalg import widest_dtype
from .interface import Ranks, Reading
from .partition import Partition
from .route import GroupRoute, Route
from .vote import call_with_vote


class RankGroup(Ranks):
    """Several processes in one process group."""

    def __init__(self, partition: Partition, device: torch.device, group: Any) -> None:
        super().__init__(partition, device, dist.get_rank(group))
        self.group = group

    def total(self, tensor: Tensor) -> Tensor:
        dist.all_reduce(tensor, group=self.group)
        return tensor

    def _gather(self, piece: Tensor) -> Tensor:
        rows = piece.new_empty(self.size, len(piece))
        dist.all_gather(list(rows), piece, group=self.group)
        return rows

    def gather_rows(self, row: Tensor) -> list[list[float]]:
        return self._gather(row).tolist()

    def anyone(self, flag: bool) -> bool:
        return bool(self.total(torch.tensor([float(flag)], device=self.device)))

    def slowest(self, seconds: float) -> float:
        return max(row[0] for row in self.gather_rows(torch.tensor([seconds], device=self.device)))

    def collect(self, value: Any, on_all: bool) -> list[Any]:
        values: list[Any] = [None] * self.size if on_all or self.rank == 0 else []
        with sending_objects_from(self.device):
            if on_all:
                dist.all_gather_object(values, value, group=self.group)
            else:
                first = dist.get_global_rank(self.group, 0)
                dist.gather_object(value, values or None, first, self.group)
        return values

    def route(self, wanted: list[Tensor]) -> Route:
        return GroupRoute(wanted, self.partition, self.rank, self.group)

    def call(self, closure: Callable[[], Any], may_fail: bool) -> Any:
        return call_with_vote(closure, self.anyone) if may_fail else closure()

    def _gather_scalars(self, loss: Tensor, *others: Tensor) -> list[list[float]]:
        return self.gather_rows(torch.stack([loss.to(widest_dtype(self.device)), *others]))

    def _combine(self, rows: list[list[float]]) -> Reading:
        loss, *others = combined([row[: len(Reading._fields)] for row in rows], n_sums=2)
        return Reading(loss / self.size, *others)


def combined(rows: list[list[float]], n_sums: int) -> list[float]:
    """The sum of each of the first columns, and the maximum of each other. NaN survives."""
    return [
        sum(column) if index < n_sums or math.isnan(sum(column)) else max(column)
        for index, column in enumerate(zip(*rows, strict=True))
    ]
