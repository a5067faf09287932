"""One term's samples on this rank, and their losses, a chunk at a time."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..compat.internals import write_count
from ..ranks.interface import Ranks
from ..subspace.stateful import map_tensors
from .mean import Term
from .preference import MOST_COORDINATES, prefer
from .returned import checked_losses, checked_residuals
from .sources import Batch, Rows, bytes_in, open_source, tensors_in

# Chunks stay on the device up to this many bytes of a sample. The rest are fetched each time.
_KEPT_BYTES = 1 << 28
# A sample of more than one in so many rows is not worth its copies and checks, so all are taken.
SMALL_PART = 8
# A CPU is fastest while a layer's outputs stay in cache. Only a cheap model can afford a sample of
# many such chunks, and there the cost per call matters more.
_CACHED_CHUNK, _MANY_CHUNKS = 2560, 16


class Sample:
    """Its mean is Σ weight · loss. All ranks have equally many chunks, as DDP and FSDP2 need."""

    def __init__(
        self, fetches: list[Callable[[], Batch]], weights: list[Tensor], device: torch.device
    ) -> None:
        self._fetches, self.weights, self._device = fetches, weights, device
        self.refetch()

    def refetch(self) -> None:
        """Read the same rows anew, since the data may have been edited."""
        self._kept: list[Batch] = []
        self._bytes = 0

    def chunks(self) -> Iterator[tuple[Batch, Tensor]]:
        for index, (fetch, weights) in enumerate(zip(self._fetches, self.weights, strict=True)):
            if index < len(self._kept):
                batch = self._kept[index]
            else:
                batch = map_tensors(partial(_leaf, device=self._device), fetch())
                if index == len(self._kept) and self._bytes + bytes_in(batch) <= _KEPT_BYTES:
                    self._kept.append(batch)
                    self._bytes += bytes_in(batch)
            # `losses` may ask for gradients, which must not build up in what is kept.
            yield map_tensors(partial(_leaf, device=self._device), batch), weights


def _leaf(tensor: Tensor, device: torch.device) -> Tensor:
    return tensor.detach().to(device).requires_grad_(tensor.requires_grad)


class Sampler:
    """Draws this rank's share of one term's samples. Sizes count those of all ranks."""

    def __init__(self, term: Term, name: str, ranks: Ranks, dtype: torch.dtype) -> None:
        self.term, self.name, self._ranks, self._dtype = term, name, ranks, dtype
        self._source = source = open_source(term.source)
        own = [source.length or 0, *source.measure(ranks.device)]
        rows = ranks.gather_rows(torch.tensor(own, device=ranks.device))
        lengths, chunks, limits, numbers = zip(*rows, strict=True)
        self.coordinates = int(max(numbers))
        self.finite, self._longest, self._chunk = all(lengths), int(max(lengths)), int(min(chunks))
        self.most = int(sum(lengths) if self.finite else min(limits) * ranks.size)
        """The largest size, which of finite data is all."""
        self.factor = 1.0
        """What `balance` has multiplied the term's weight by."""
        self.calls = self.points = 0
        """The work so far, in forward passes and in the samples that they have had."""
        # The ranks' means are averaged, so one with more of the data must count for more.
        self._share = own[0] * ranks.size / self.most if self.finite else 1.0

    def take_over(self, term: Term, ranks: Ranks, dtype: torch.dtype) -> bool:
        """Go on with this term, if the samples so far can stand for its own."""
        self.term = term
        now, before = ((r.size, r.device) for r in (ranks, self._ranks))
        return now == before and dtype == self._dtype and self._source.take_over(term.source)

    @property
    def weight(self) -> float:
        return self.term.weight * self.factor

    def count(self, points: int, passes: int = 1) -> None:
        """Add the work of so many forward passes."""
        self.calls, self.points = self.calls + passes, self.points + passes * points

    def allowed(self, size: int) -> int:
        return self.most if size * (SMALL_PART if self.finite else 1) > self.most else size

    def is_whole(self, size: int) -> bool:
        return self.finite and size >= self.most

    def uniform(self, size: int, longest: int | None = None) -> Sample:
        """Return a fresh sample, whose chunks are no longer than `longest`."""
        if not self.is_whole(size):
            count = self._own_count(size)
            return self._sample(self._take(count), self._even_weights(count), count, longest)
        length = self._source.length or 0
        spans, weights = self._spans(length, self._longest, longest), self._even_weights(length)
        fetches = [partial(self._source.all_rows, *span) for span in _non_empty(spans)]
        return Sample(list(fetches), _cut(weights, spans), self._ranks.device)

    def preferred(
        self, size: int, pool_factor: int, longest: int | None = None, times: int = 1
    ) -> list[Sample]:
        """Return samples that are chosen by their losses, from one pool that is so much larger."""
        count = self._own_count(size)
        pool_count = count * pool_factor
        rows = self._take(pool_count)
        pool = self._sample(rows, self._even_weights(pool_count), pool_count, longest)
        losses = torch.cat([self.losses(*chunk).detach() for chunk in pool.chunks()])
        # Each loss that is not finite is taken for the hardest, so that it gets noticed.
        if not (finite := losses.isfinite()).all():
            taken = finite.logical_not().nonzero()[:count, 0].cpu()
            choices = [(taken, self._even_weights(len(taken)))] * times
        else:
            choices = [
                (taken, (weights * self._share).to(self._ranks.device, self._dtype))
                for taken, weights in prefer(losses, _places(pool), count, times)
            ]
        return [
            self._sample(
                tuple(part[taken.to(part.device)] for part in rows), weights, count, longest
            )
            for taken, weights in choices
        ]

    def losses(self, batch: Batch, weights: Tensor) -> Tensor:
        """Return a loss for each sample."""
        parts = self._evaluate(batch, len(weights))
        parts = [part.square() for part in parts] if self.term.squared else parts
        first, *others = (part.flatten(1).mean(1) if part.ndim > 1 else part for part in parts)
        return sum(others, first)

    def residuals(self, batch: Batch, weights: Tensor) -> Tensor:
        """Return a row for each sample, whose squares add up to its loss."""
        parts = [part.reshape(len(weights), -1) for part in self._evaluate(batch, len(weights))]
        parts = [part / math.sqrt(part.shape[1]) if part.shape[1] > 1 else part for part in parts]
        return torch.cat(parts, 1) if parts[1:] else parts[0]

    def _evaluate(self, batch: Batch, count: int) -> list[Tensor]:
        """Call the user's function, and check what it has done."""
        tensors = tensors_in(batch)
        writes = list(map(write_count, tensors))
        returned = self.term.losses(*batch)
        self.count(count)
        if writes != list(map(write_count, tensors)):
            raise ValueError(
                f"{self.name} has edited its batch in place, which changes the samples, and maybe "
                "the data itself. Work on a copy."
            )
        check = checked_residuals if self.term.squared else checked_losses
        return [part.to(self._dtype) for part in check(returned, count, self.name)]

    def _own_count(self, size: int) -> int:
        return math.ceil(size / self._ranks.size)

    def _even_weights(self, count: int) -> Tensor:
        weight = torch.full((), self._share / count, dtype=self._dtype, device=self._ranks.device)
        return weight.expand(count)

    def _take(self, count: int) -> Rows:
        with _own_draws(self._ranks):
            pieces = [self._source.take(b - a) for a, b in self._spans(count, count)]
        return pieces[0] if len(pieces) == 1 else tuple(map(torch.cat, zip(*pieces, strict=True)))

    def _spans(
        self, count: int, most_on_any_rank: int, longest: int | None = None
    ) -> list[tuple[int, int]]:
        length = min(self._chunk, longest or self._chunk)
        if self._ranks.device.type == "cpu":
            length = min(length, max(_CACHED_CHUNK, most_on_any_rank // _MANY_CHUNKS))
        chunks = math.ceil(most_on_any_rank / length)
        return list(pairwise(count * i // chunks for i in range(chunks + 1)))

    def _sample(
        self, rows: Rows, weights: Tensor, most_on_any_rank: int, longest: int | None
    ) -> Sample:
        spans = self._spans(len(weights), most_on_any_rank, longest)
        pieces = (tuple(part[a:b] for part in rows) for a, b in _non_empty(spans))
        fetches: list[Any] = [partial(self._source.batch, piece) for piece in pieces]
        return Sample(fetches, _cut(weights, spans), self._ranks.device)


def _places(pool: Sample) -> Tensor | None:
    """The coordinates of each sample, if it has few: the real numbers in its leading tensors."""
    pieces = []
    for batch, weights in pool.chunks():
        columns: list[Tensor] = []
        for part in batch:
            if isinstance(part, Tensor) and part.is_floating_point():
                columns.append(part.detach().reshape(len(weights), -1))
                if sum(column.shape[1] for column in columns) > MOST_COORDINATES:
                    columns.pop()
                    break
        if not columns:
            return None
        pieces.append(torch.cat(columns, 1))
    return torch.cat(pieces)


def _non_empty(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """A rank with too few samples fills a chunk with its first, to which `_cut` gives no weight."""
    return [(a, b) if a < b else (0, 1) for a, b in spans]


def _cut(weights: Tensor, spans: list[tuple[int, int]]) -> list[Tensor]:
    return [weights[a:b] if a < b else weights.new_zeros(1) for a, b in spans]


@contextmanager
def _own_draws(ranks: Ranks) -> Iterator[None]:
    """Ranks are often seeded alike, and would then all draw the same samples."""
    if ranks.size == 1:
        yield
        return
    seed, device = int(torch.randint(1 << 31, (), device="cpu")), ranks.device
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        torch.default_generator.manual_seed(seed + ranks.rank)
        if devices:
            torch.get_device_module(device).manual_seed(seed + ranks.rank)
        yield
