"""Finds the parameters that are views of another's memory, such as its transpose or its rows."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..compat.distributed import is_sharded


class Tie(NamedTuple):
    """Where a parameter lies in the one that owns its memory."""

    owner: int
    """The owner's position among all parameters."""
    entries: Tensor | None = None
    """The index in the flattened owner of each entry, or None if the two are laid out alike."""

    def add_gradient(self, own: Tensor | None, other: Tensor, owner: Tensor) -> Tensor:
        """Return the owner's gradient, with that of the tied parameter added."""
        if self.entries is None:
            return other if own is None else own + other
        own = torch.zeros_like(owner) if own is None else own.to_dense()
        return own.flatten().index_add(0, self.entries, other.to_dense().flatten()).view(own.shape)


def find_ties(parameters: dict[int, Tensor]) -> dict[int, Tie]:
    """Return a tie for each position whose memory belongs to another."""
    ties: dict[int, Tie] = {}
    firsts: dict[object, int] = {}
    spans = []
    for position, p in parameters.items():
        address = 0 if is_sharded(p) or not p.numel() else p.data_ptr()
        key = (address, p.shape, p.stride(), p.dtype, p.device) if address else id(p)
        if (first := firsts.setdefault(key, position)) != position:
            ties[position] = Tie(first)
        elif address:
            spans.append((address, address + _extent(p) * p.element_size(), position))
    for start, stop, positions in _overlapping(sorted(spans)):
        ties |= _ties_within({i: parameters[i] for i in sorted(positions)}, start, stop)
    return {position: ties.get(tie.owner, tie) for position, tie in ties.items()}


def _extent(p: Tensor) -> int:
    """Return the number of elements from the first of `p` to its last."""
    if p.is_contiguous():
        return p.numel()
    return 1 + sum((side - 1) * stride for side, stride in zip(p.shape, p.stride(), strict=True))


def _overlapping(spans: list[tuple[int, int, int]]) -> Iterator[tuple[int, int, list[int]]]:
    """Yield each range of addresses that several of the sorted spans cover, with their owners."""
    start = 0
    stop = 0
    positions = list[int]()
    for low, high, position in [*spans, (2**64, 2**64, -1)]:
        if low >= stop:
            if len(positions) > 1:
                yield start, stop, positions
            start = low
            positions = []
        stop = max(stop, high)
        positions.append(position)


def _ties_within(parameters: dict[int, Tensor], start: int, stop: int) -> dict[int, Tie]:
    """Tie each to the largest that holds it. Views may interleave and yet share no entry."""
    ties = {}
    first = next(iter(parameters.values()))
    width = first.element_size()
    cells = torch.arange((stop - start) // width, device=first.device)
    owners = torch.full_like(cells, -1)
    entries = torch.empty_like(cells)
    for position, p in sorted(parameters.items(), key=lambda item: -item[1].numel()):
        if p.dtype != first.dtype:
            raise _entangled(parameters)
        used = cells.as_strided(p.shape, p.stride(), (p.data_ptr() - start) // width).flatten()
        owner, *others = owners[used].unique().tolist()
        if others:
            raise _entangled(parameters)
        if owner < 0:
            owners[used] = position
            entries[used] = torch.arange(len(used), device=used.device)
        else:
            ties[position] = Tie(owner, entries[used])
    return ties


def _entangled(parameters: dict[int, Tensor]) -> ValueError:
    return ValueError(
        f"Parameters {list(parameters)} overlap in memory, but are not all parts of one of them. "
        "Make the whole tensor the parameter, and take its views in the forward pass."
    )
