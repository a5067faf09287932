"""Ranks that each hold all parameters, as under DDP."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .group import RankGroup
from .interface import Measurement, Reading
from .partition import Partition


class Replicas(RankGroup):
    """Only the stored vectors are shared out.

    x and g stay whole, so that a rank can go back to the accepted point without the others.
    """

    def __init__(self, partition: Partition, device: torch.device, group: Any) -> None:
        super().__init__(partition, device, group)
        start = partition.offset(self.rank)
        self._share = slice(start, start + partition.share(self.rank))
        self._n = partition.n
        self._longest_share = partition.share(0)

    def share(self, held: Tensor) -> Tensor:
        return held[self._share]

    def assemble(self, share: Tensor) -> Tensor:
        padded = pad(share, (0, self._longest_share - len(share)))
        return self._gather(padded).view(-1)[: self._n]

    def read(self, measurement: Measurement, x: Tensor, g: Tensor) -> tuple[Reading, bool]:
        rows = self._gather_scalars(*measurement(), g.sum(), x.sum())
        combined = self._combine(rows)
        own = [Reading(*row[:-2]) for row in rows]
        if not (math.isfinite(combined.loss) and math.isfinite(combined.steepest)):
            return combined._replace(slope=math.nan, grad_norm=math.nan), False
        if any(row[-1] != rows[0][-1] and math.isfinite(row[-1]) for row in rows):
            raise RuntimeError(
                "The ranks of process_group hold different parameters. Wrap the model in "
                "DistributedDataParallel or seed all ranks alike, or drop process_group if their "
                "problems are independent."
            )
        checks = [(mine.slope, mine.steepest, row[-2]) for mine, row in zip(own, rows, strict=True)]
        unreduced = any(check != checks[0] for check in checks)
        if unreduced:  # no DDP wrapper has averaged the gradients
            self.total(g).div_(self.size)
            own = [Reading(*self._gather_scalars(*measurement())[0])]
        return own[0]._replace(loss=combined.loss, edit=combined.edit), unreduced
