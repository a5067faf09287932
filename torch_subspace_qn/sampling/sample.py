"""One term's sample on this rank, a chunk at a time."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from ..compat.containers import map_tensors
from ..device.capacity import Capacity
from ..problem.draws import forked_generators, new_seed
from .batches import Batch, bytes_in


class BatchReading(NamedTuple):
    """How a source's rows become batches."""

    device: torch.device
    capacity: Capacity
    may_draw: bool
    """Whether reading may use random numbers, which must then be the same at each evaluation."""
    trained: frozenset[int]
    """The places in a batch that are rows of a parameter, and so keep their graph."""


class TermSample:
    """Its mean is Σ weight · loss. All ranks have equally many chunks, as DDP and FSDP2 need."""

    def __init__(
        self, fetches: list[Callable[[], Batch]], weights: list[Tensor], reading: BatchReading
    ) -> None:
        self._fetches = fetches
        self.weights = weights
        self._reading = reading
        self.refetch()

    def refetch(self) -> None:
        """Read the same rows anew, since the data may have been edited."""
        self._kept: list[Batch] = []
        self._bytes = 0
        self._seed = new_seed() if self._reading.may_draw else None

    def chunks(self) -> Iterator[tuple[Batch, Tensor]]:
        """Yield each batch, with its samples' weights."""
        for index, weights in enumerate(self.weights):
            if index < len(self._kept):
                # `losses` may ask for gradients, which must not build up in what is kept.
                yield map_tensors(self._leaf, self._kept[index]), weights
                continue
            batch = self._fetch(index)
            fits = (
                index == len(self._kept)
                and self._bytes + bytes_in(batch) <= self._reading.capacity.kept_bytes
            )
            if fits and not self._reading.trained:
                self._kept.append(batch)
                self._bytes += bytes_in(batch)
                batch = map_tensors(self._leaf, batch)
            yield batch, weights

    def _fetch(self, index: int) -> Batch:
        device = self._reading.device
        seed = self._seed
        own_draws = nullcontext() if seed is None else forked_generators(device, seed + index)
        with own_draws, torch.enable_grad():
            batch = self._fetches[index]()
        return tuple(
            part.to(device) if place in self._reading.trained else map_tensors(self._leaf, part)
            for place, part in enumerate(batch)
        )

    def _leaf(self, tensor: Tensor) -> Tensor:
        # Autograd cannot save a tensor that was made in inference mode, but it can save a copy.
        moved = tensor.detach().to(self._reading.device, copy=tensor.is_inference())
        return moved.requires_grad_(tensor.requires_grad)
