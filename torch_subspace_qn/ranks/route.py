"""Moves chosen entries of shared-out vectors to the rank that works on them, and back."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .partition import Partition


class Route:
    """For one process. Both methods take one vector, or one in each row."""

    def __init__(self, index: Tensor) -> None:
        self._index = index

    def fetch(self, shares: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.index_select(shares, -1, self._index, out=out)

    def deliver(self, entries: Tensor, shares: Tensor) -> None:
        shares.index_copy_(-1, self._index, entries)


class GroupRoute(Route):
    """A route between the ranks of a process group."""

    def __init__(self, wanted: list[Tensor], partition: Partition, rank: int, group: Any) -> None:
        device = wanted[0].device
        holder = torch.empty(partition.n, dtype=torch.int32, device=device)
        for other in range(partition.size):
            holder[partition.positions(other, device)] = other
        sent = [positions[holder[positions] == rank] for positions in wanted]
        super().__init__(torch.searchsorted(partition.positions(rank, device), torch.cat(sent)))
        sources = holder[wanted[rank]]
        self._arrival = sources.argsort(stable=True)
        self._sent = [len(positions) for positions in sent]
        self._received = sources.bincount(minlength=partition.size).tolist()
        self._group = group

    def _exchange(self, entries: Tensor, sent: list[int], received: list[int]) -> Tensor:
        outgoing = entries.movedim(-1, 0).contiguous()
        incoming = outgoing.new_empty(sum(received), *outgoing.shape[1:])
        dist.all_to_all_single(incoming, outgoing, received, sent, group=self._group)
        return incoming.movedim(0, -1)

    def fetch(self, shares: Tensor, out: Tensor | None = None) -> Tensor:
        arrived = self._exchange(super().fetch(shares), self._sent, self._received)
        out = arrived.new_empty(arrived.shape) if out is None else out
        return out.index_copy_(-1, self._arrival, arrived)

    def deliver(self, entries: Tensor, shares: Tensor) -> None:
        leaving = entries.index_select(-1, self._arrival)
        super().deliver(self._exchange(leaving, self._received, self._sent), shares)
