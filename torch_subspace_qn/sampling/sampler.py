"""Draws one term's samples, and cuts them into chunks."""

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..device.capacity import Capacity
from ..device.memory import reraise_if_out_of_memory
from ..problem.draws import forked_generators, new_seed
from .batches import joined
from .coupling import Coupling
from .gradients import Accumulator
from .mean import Term
from .preference import MOST_COORDINATES, prefer
from .sample import TermSample
from .sources import Rows
from .term_function import TEST_BATCH, TermFunction, TestBatchFailed
from .user import UserCode

# Data is sampled only if it has this many times the sample's rows. A larger sample is not worth its
# copies and checks, so all rows are taken.
SMALL_PART = 8
# Samples that share statistics stay in one batch up to this many, if that fits.
_LONGEST_BATCH = 1 << 17
# Chunks are longer where there would be more than this many. Only a cheap model can afford such a
# sample, and there the cost per call matters more.
_MANY_CHUNKS = 16


class Sampler(TermFunction):
    """Draws this rank's share of one term's samples. Sizes count those of all ranks.

    Data that is larger than a chunk is cut, and any data is sampled, only once a test batch has
    shown that the loss of a sample does not depend on the others.
    """

    def __init__(
        self, term: Term, name: str, user: UserCode, dtype: torch.dtype, capacity: Capacity
    ) -> None:
        super().__init__(term, name, user, dtype, capacity)
        ranks = user.ranks
        source = self._source
        own = [source.length or 0, source.sample_bytes, source.coordinates]
        rows = ranks.gather_rows(torch.tensor(own, device=ranks.device))
        lengths, sample_bytes, coordinates = zip(*rows, strict=True)
        self.coordinates = int(max(coordinates))
        self._sample_bytes = int(max(sample_bytes))
        self.finite = all(lengths)
        self._longest = int(max(lengths))
        self._length = int(sum(lengths))
        self._coupling = Coupling.NONE
        """What `is_coupled` has found, once it has been asked."""
        # The ranks' means are averaged, so one with more of the data must count for more.
        self._share = own[0] * ranks.size / self.most if self.finite else 1.0

    @property
    def most(self) -> int:
        """The largest size, which of finite data is all."""
        if self.finite:
            return self._length
        most = self.capacity.most_drawn(self._sample_bytes)
        is_free = self._coupling is Coupling.NONE
        return self._ranks.size * (most if is_free else min(most, self._one_batch))

    @property
    def _chunk(self) -> int:
        return self.capacity.chunk_rows(self._sample_bytes)

    @property
    def _one_batch(self) -> int:
        """The most samples that are not cut into chunks if they depend on each other."""
        most = min(_LONGEST_BATCH, self.capacity.batch_rows(self._sample_bytes))
        return max(most, self._longest) if self._coupling is Coupling.ROWS else most

    def take_over(self, term: Term, user: UserCode, dtype: torch.dtype) -> bool:
        """Go on with this term, if the samples so far can stand for its own."""
        before = self._user
        self._user = user
        if _code(term.losses) is not _code(
            self.term.losses
        ):  # its test batches say nothing of this one
            return False
        self.term = term
        self.accumulator = Accumulator(user.parameters)
        now, then = ((r.size, r.device) for r in (user.ranks, before.ranks))
        return (
            (now, dtype) == (then, self._dtype)
            and self._source.take_over(term.source)
            and self._source.may_draw_when_read == self._reading.may_draw
            and self._trained_places() == self._reading.trained
        )

    @cached_property
    def is_coupled(self) -> bool:
        """Whether a sample's loss depends on its batch. The first use measures it, on all ranks."""
        fits = self.finite and self._longest <= self._one_batch
        try:
            coupling = self._user.run(self._measure_coupling)
        except TestBatchFailed:
            # It may need all the rows, or else the run will meet the same error. A large Dataset
            # is not read whole to find out which.
            is_at_hand = fits or (self.finite and not self._reading.may_draw)
            coupling = Coupling.ROWS if self._ranks.anyone(is_at_hand) else Coupling.NONE
        except self._user.failures as error:
            reraise_if_out_of_memory(error, self._user.recover_from)
            coupling = Coupling.NONE
        self._coupling = coupling
        if coupling is Coupling.STATISTICS and self.finite and not fits:
            warnings.warn(
                f"In {self.name}, the loss of a sample depends on the other samples in its batch, "
                "though not on their order or number, and the data is too large for one batch. So "
                "batches are uniform random samples, each with its own statistics. That suits "
                "BatchNorm, but a loss that needs the statistics of all the rows needs a closure.",
                RuntimeWarning,
                stacklevel=2,
            )
        return coupling is not Coupling.NONE

    @property
    def _must_be_whole(self) -> bool:
        """Whether no sample can stand for this term's data."""
        if not self.finite or self._reading.trained:
            return self.finite
        return self.is_coupled and self._longest <= self._one_batch  # which measuring may raise

    @property
    def may_be_sketched(self) -> bool:
        """Whether a few samples at a time give the residuals that they have among all."""
        return not (self._reading.trained or self.is_coupled)

    @property
    def why_not_sketched(self) -> str | None:
        """The cause and the cure, if they do not."""
        if self.may_be_sketched:
            return None
        if self._reading.trained:
            return (
                f"the data of {self.name} is trained, and too large for a Gauss-Newton step on all "
                "of it. Give row numbers as the data, and index the parameter by them"
            )
        return (
            f"in {self.name} a sample's residual depends on the others in its batch, as with "
            "weights that are computed from the batch. For Gauss-Newton steps, compute those "
            "between steps and look them up, or give a few fixed samples as tensors"
        )

    def allowed(self, size: int) -> int:
        """Return the size that a sample gets in place of this one."""
        is_large = size * (SMALL_PART if self.finite else 1) > self.most
        return self.most if is_large or self._must_be_whole else size

    def is_whole(self, size: int) -> bool:
        return self.finite and size >= self.most

    def few(self) -> TermSample:
        """Return one chunk, for a first look at the function. Small data is whole."""
        is_small = self.finite and self._longest <= self._chunk
        rows = self._test_rows(self._longest if is_small else TEST_BATCH)
        fetch = partial(self._source.batch, rows)
        return TermSample([fetch], [self._even_weights(len(rows[0]))], self._reading)

    def uniform(self, size: int, longest: int | None = None) -> TermSample:
        """Return a fresh sample, whose chunks are no longer than `longest` if it may be cut."""
        if not (self.is_whole(size) or self._must_be_whole):
            is_given = self.is_coupled and not self.finite
            count = self._own_count(min(size, self.most))
            rows = self._take(count, self._source.take_as_given if is_given else self._source.take)
            return self._sample(rows, self._even_weights(count), count, longest)
        length = self._source.length or 0
        is_small = self._longest <= min(self._chunk, longest or self._chunk)
        spans = [(0, length)] if is_small else self._spans(length, self._longest, longest)
        weights = self._even_weights(length)
        if spans[1:] and self.is_coupled:  # sorted data would give each chunk other statistics
            rows = (torch.randperm(length, device="cpu"),)
            return self._sample(rows, weights, self._longest, longest)
        fetches = [partial(self._source.all_rows, *span) for span in _non_empty(spans)]
        return TermSample(list(fetches), _cut(weights, spans), self._reading)

    def preferred(
        self, size: int, pool_factor: int, longest: int | None = None, times: int = 1
    ) -> list[TermSample]:
        """Return samples that are chosen by their losses, from one larger pool."""
        count = self._own_count(size)
        pool_count = count * pool_factor
        rows = self._take(pool_count, self._source.take)
        pool = self._sample(rows, self._even_weights(pool_count), pool_count, longest)
        try:
            losses = torch.cat([self.losses(*chunk).detach() for chunk in pool.chunks()])
        except self._user.failures as error:  # nothing is known of any sample, so all count alike
            reraise_if_out_of_memory(error, self._user.recover_from)
            losses = torch.zeros(pool_count, device=self._ranks.device)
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

    def _own_count(self, size: int) -> int:
        return math.ceil(size / self._ranks.size)

    def _even_weights(self, count: int) -> Tensor:
        weight = torch.full((), self._share / count, dtype=self._dtype, device=self._ranks.device)
        return weight.expand(count)

    def _take(self, count: int, take: Callable[[int], Rows]) -> Rows:
        with self._own_draws():
            pieces = [take(b - a) for a, b in self._spans(count, count)]
        return pieces[0] if len(pieces) == 1 else tuple(map(joined, zip(*pieces, strict=True)))

    def _own_draws(self) -> AbstractContextManager[object]:
        """Ranks are often seeded alike, and would then all draw the same samples."""
        ranks = self._ranks
        return (
            forked_generators(ranks.device, new_seed() + ranks.rank)
            if ranks.size > 1
            else nullcontext()
        )

    def _spans(
        self, count: int, most_on_any_rank: int, longest: int | None = None
    ) -> list[tuple[int, int]]:
        length = min(self._chunk, longest or self._chunk)
        if self.is_coupled:
            length = self._one_batch if most_on_any_rank <= self._one_batch else self._chunk
        else:
            fastest = self.capacity.fastest_chunk_rows
            length = min(length, max(fastest, most_on_any_rank // _MANY_CHUNKS))
        chunks = math.ceil(most_on_any_rank / length)
        return list(pairwise(count * i // chunks for i in range(chunks + 1)))

    def _sample(
        self, rows: Rows, weights: Tensor, most_on_any_rank: int, longest: int | None
    ) -> TermSample:
        spans = self._spans(len(weights), most_on_any_rank, longest)
        pieces = (tuple(part[a:b] for part in rows) for a, b in _non_empty(spans))
        fetches: list[Any] = [partial(self._source.batch, piece) for piece in pieces]
        return TermSample(fetches, _cut(weights, spans), self._reading)


def _code(function: Any) -> object:
    """Return what stays the same where a loop makes a lambda, or binds a method, at each step."""
    function = function.func if isinstance(function, partial) else function
    return getattr(function, "__code__", type(function))


def _places(pool: TermSample) -> Tensor | None:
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
        pieces.append(joined(columns, 1))
    return joined(pieces)


def _non_empty(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """A rank with too few samples fills a chunk with its first, to which `_cut` gives no weight."""
    return [(a, b) if a < b else (0, 1) for a, b in spans]


def _cut(weights: Tensor, spans: list[tuple[int, int]]) -> list[Tensor]:
    return [weights[a:b] if a < b else weights.new_zeros(1) for a, b in spans]
