"""Calls one term's function on batches, checks what it returns, and tries it out."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..compat.containers import tensors_in
from ..compat.graph import leaves_below, plain
from ..compat.internals import write_count
from ..device.capacity import Capacity
from ..device.linalg import as_real
from ..device.memory import reraise_if_out_of_memory
from ..problem.draws import forked_generators
from ..ranks.vote import PeerFailed
from .batches import Batch
from .coupling import Coupling, find_coupling
from .gradients import Accumulator
from .mean import Term
from .sample import BatchReading, TermSample
from .sources import Rows, open_source
from .user import UserCode

# A test batch has this many samples: enough to make lazy parameters, or to show a coupling.
TEST_BATCH = 64


class TestBatchFailed(Exception):
    """The user's function has raised on a test batch, on some rank."""


class TermFunction:
    """One term on this rank, with its source. `Sampler` adds the choice of samples."""

    def __init__(
        self, term: Term, name: str, user: UserCode, dtype: torch.dtype, capacity: Capacity
    ) -> None:
        self.capacity = capacity
        self.term = term
        self.name = name
        self._dtype = dtype
        self._user = user
        self._ranks = user.ranks
        self._source = source = open_source(term.source, dtype, capacity)
        self._reading = BatchReading(
            user.ranks.device, capacity, source.may_draw_when_read, self._trained_places()
        )
        self._warn_of_constants()
        self.accumulator = Accumulator(user.parameters)
        self._has_shapes = False
        self.is_differenced = False
        """Whether the residuals get a graph from their differences, in place of their own."""
        self.widths: list[int] = []
        """The residuals that each equation has last had for a sample."""
        self.factor = 1.0
        """What `balance` has multiplied the term's weight by."""
        self.calls = 0
        """The work so far, in forward passes."""
        self.points = 0
        """The samples that those passes have had."""
        self.latest_batch = 0
        """The length of the batch that the function was last called with."""
        self.quickest_call: float | None = None
        """The fewest seconds that a call has taken."""

    @property
    def weight(self) -> float:
        return self.term.weight * self.factor

    @property
    def is_alone(self) -> bool:
        """Whether there is no other rank."""
        return self._ranks.size == 1

    def count(self, points: int, passes: int = 1) -> None:
        """Add the work of some forward `passes`, each of which has had `points` samples."""
        self.calls = self.calls + passes
        self.points = self.points + passes * points

    def losses(self, batch: Batch, weights: Tensor) -> Tensor:
        """Return a loss for each sample."""
        if self.is_differenced:
            return self.residuals(batch, weights).square().sum(1)
        return self._losses(self._evaluate(batch, len(weights)))

    def _losses(self, parts: list[Tensor]) -> Tensor:
        parts = [part.square() for part in parts] if self.term.squared else parts
        first, *others = (part.flatten(1).mean(1) if part.ndim > 1 else part for part in parts)
        return sum(others, first)

    def residuals(self, batch: Batch, weights: Tensor) -> Tensor:
        """Return a row for each sample, whose squares add up to its loss."""
        if self.is_differenced:
            return self._linearized(batch, len(weights))
        return self._residuals(batch, len(weights))

    def differences(self, batch: Batch, here: Tensor) -> Callable[[list[int]], list[Tensor]] | None:
        """Return what takes differences about the residuals `here`, if variables are few."""
        differences = self._user.differences
        function = partial(self._residuals, batch, len(here))
        return partial(differences.of, function, here.detach()) if differences else None

    def _linearized(self, batch: Batch, count: int) -> Tensor:
        """Return the residuals as the linear function of the parameters that differences show."""

        def function() -> Tensor:
            with forked_generators(self._ranks.device):
                return self._residuals(batch, count)

        differences = self._user.differences
        assert differences is not None
        tensors = differences.parameters.tensors
        here = function().detach()
        slopes = torch.cat(differences.of(function, here, list(range(len(tensors)))))
        x = torch.cat([as_real(p).flatten().to(here.dtype) for p in tensors])
        return here + (slopes.movedim(0, -1) * (x - x.detach())).sum(-1)

    def _residuals(self, batch: Batch, count: int) -> Tensor:
        parts = [part.reshape(count, -1) for part in self._evaluate(batch, count)]
        self.widths = [part.shape[1] for part in parts]
        parts = [part / math.sqrt(part.shape[1]) if part.shape[1] > 1 else part for part in parts]
        return torch.cat(parts, 1) if parts[1:] else parts[0]

    def _evaluate(self, batch: Batch, count: int, is_test: bool = False) -> list[Tensor]:
        """Call the user's function, and check what it has done."""
        self.latest_batch = count
        tensors = tensors_in(batch)
        writes = list(map(write_count, tensors))
        began = time.perf_counter()
        returned = (
            self._try(batch) if is_test else self._user.in_step(partial(self.term.losses, *batch))
        )
        self.quickest_call = min(time.perf_counter() - began, self.quickest_call or math.inf)
        self.count(count)
        if writes != list(map(write_count, tensors)):
            raise ValueError(
                f"{self.name} has edited its batch in place, which changes the samples, and maybe "
                "the data itself. Work on a copy."
            )
        check = _checked_residuals if self.term.squared else _checked_losses
        parts = check(returned, count, self.name)
        if not self._has_shapes:
            self._refuse_broadcast(parts, count)
            self._has_shapes = True
        return [part.to(self._dtype) for part in parts]

    def _try(self, batch: Batch) -> Any:
        """Call the user's function on a batch that it need not be able to take."""
        try:
            return self._user.in_step(partial(self.term.losses, *batch), (Exception,))
        except Exception as error:
            reraise_if_out_of_memory(error)
            if self._ranks.anyone(isinstance(error, self._user.recover_from)):
                raise PeerFailed from error
            raise TestBatchFailed from error

    def _refuse_broadcast(self, parts: list[Tensor], count: int) -> None:
        """An axis may be as long as the batch by chance, so a batch of another size decides."""
        suspects = _square_parts(parts, count) if count > 1 else set()
        if not self._ranks.anyone(bool(suspects)):
            return
        rows = self._test_rows(3 if count > 3 else count - 1 or 1)
        try:
            suspects &= _square_parts(self._try(self._batch(rows)), len(rows[0]))
        except (TestBatchFailed, PeerFailed):
            return
        if self._ranks.anyone(bool(suspects)):
            raise _broadcast_error(tuple(parts[min(suspects, default=0)].shape), self.name)

    def _measure_coupling(self) -> Coupling:
        def losses_of(rows: Rows) -> Tensor:
            return self._losses(self._evaluate(self._batch(rows), len(rows[0]), is_test=True))

        with forked_generators(self._ranks.device):
            return find_coupling(losses_of, self._test_rows(TEST_BATCH), self._user)

    def _test_rows(self, count: int) -> Rows:
        source = self._source
        chunk = self.capacity.chunk_rows(source.sample_bytes)
        return source.take_as_given(min(count, source.length or count, chunk))

    def _batch(self, rows: Rows) -> Batch:
        sample = TermSample([partial(self._source.batch, rows)], [rows[0]], self._reading)
        return next(sample.chunks())[0]

    def _trained_places(self) -> frozenset[int]:
        """Return which tensors of finite data are themselves parameters."""
        if not self._source.length or self._source.may_draw_when_read:
            return frozenset()
        ours = set(map(id, self._user.parameters))
        return frozenset(i for i, t in enumerate(self._source.origins()) if id(t) in ours)

    def _warn_of_constants(self) -> None:
        ours = set(map(id, self._user.parameters))
        others = (t for i, t in enumerate(self._source.origins()) if i not in self._reading.trained)
        if any(id(leaf) in ours for tensor in others for leaf in leaves_below(tensor)):
            warnings.warn(
                f"The source of {self.name} is computed from parameters, but samples count as "
                "constants, so those will not be trained through it. Compute it inside the loss, "
                "from row numbers or from noise, or detach it.",
                RuntimeWarning,
                stacklevel=2,
            )


def _checked_losses(losses: Any, count: int, name: str) -> list[Tensor]:
    """Return the one tensor of a SampleMean's losses, in a list."""
    advice = " Do not average or sum over them: use reduction='none'."
    _check(losses, count, f"The losses of {name}", "one loss per sample", advice)
    return [losses]


def _checked_residuals(residuals: Any, count: int, name: str) -> list[Tensor]:
    """Return a MeanSquare's residuals, with a tensor for each equation."""
    parts = list(residuals) if isinstance(residuals, list | tuple) and residuals else [residuals]
    parts = [plain(part) if isinstance(part, Tensor) else part for part in parts]
    for index, part in enumerate(parts):
        subject = f"The residuals of {name}"
        if len(parts) > 1:
            subject += f" for equation {index}"
        advice = " Return them as they are, with no square, mean or sum over the samples."
        if isinstance(part, Tensor) and part.is_complex():
            raise TypeError(f"{subject} are complex. Return torch.view_as_real of them.")
        _check(part, count, subject, "a sample axis, with one entry per sample", advice)
        if not part.requires_grad:
            raise ValueError(
                f"{subject} have no graph, so no gradient can reach the parameters. Look for "
                "detach, no_grad, or a call of autograd.grad without create_graph=True."
            )
    return parts


def _square_parts(returned: Any, count: int) -> set[int]:
    """Return which of the returned tensors have a further axis as long as the batch."""
    parts = returned if isinstance(returned, list | tuple) else [returned]
    return {i for i, part in enumerate(parts) if count in getattr(part, "shape", ())[1:]}


def _broadcast_error(shape: tuple[int, ...], name: str) -> ValueError:
    """Return the error for a tensor with two axes that both grow with the batch."""
    return ValueError(
        f"{name} returns the shape {shape} for {shape[0]} samples, with an entry for each pair of "
        "them. Most likely a tensor of shape (n, 1) has been broadcast against one of shape (n,): "
        "give both the same shape. If pairs are meant, as in a separable network, take the second "
        "axis from a grid of fixed size that is no part of the batch."
    )


def _check(value: Any, count: int, subject: str, layout: str, if_reduced: str) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{subject} must be a real tensor, got {found}")
    if value.shape[:1] != (count,) or not value.numel():
        advice = if_reduced if value.numel() == 1 else ""
        raise ValueError(
            f"{subject} must have {layout} along the first axis, but have the shape "
            f"{tuple(value.shape)} for {count} samples.{advice}"
        )
