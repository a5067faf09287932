"""A SampleMean as the closure of a run, and what lasts from one such run to the next."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..problem.weight_decay import WeightDecay
from ..ranks.interface import Ranks
from ..ranks.partition import Partition
from ..ranks.reduction import without_reduction
from .estimator import Estimator
from .mean import SampleMean, Term
from .sample import TermSample
from .sampler import Sampler
from .schedule import BatchHistory, Schedule
from .segments import Segment
from .trail import Trail
from .user import Failures, UserCall, UserCode

# Below this, the optimizer's own time is most of an iteration on a small network.
_FIRST_SIZE = 1024
# Streaming ends on half the error with this many vectors as with 20, and 64 add little.
LEAST_HISTORY = 40


class Memory:
    """The schedule, and the samples in use. Only the schedule is saved."""

    def __init__(self) -> None:
        self.schedule = Schedule()
        self.samplers: list[Sampler] = []
        self.segment: Segment | None = None
        self.batches: BatchHistory | None = None
        self.trail = Trail()


class SampledClosure:
    """Evaluates the loss on `samples`. Until `prepare` names the ranks, it draws a few."""

    def __init__(
        self,
        loss: SampleMean,
        memory: Memory,
        tensors: list[Tensor],
        sign: float,
        call: UserCall,
        recover_from: Failures,
    ) -> None:
        self._recover_from = recover_from
        self.memory, self._tensors, self._sign, self._call = memory, tensors, sign, call
        self._terms = [term for term in loss.terms if term.source is not None]
        self._functions = [term for term in loss.terms if term.source is None]
        self._dtype = torch.float64 if any(map(_is_double, tensors)) else torch.float32
        self.samples: list[TermSample] = []
        self._estimator: Estimator | None = None
        self.evaluation: Callable[[], Any] | None = None
        """What a call does instead, for a stepper that needs more or less than the gradient."""
        for index, term in enumerate(self._terms):
            if term.squared and sign * term.weight < 0:
                raise ValueError(
                    f"{_name(index, term)} has a negative weight in the loss that is minimised "
                    f"({sign * term.weight:g}), so its residuals would be driven up. Look at its "
                    "sign, and at maximize."
                )

    @property
    def estimator(self) -> Estimator:
        assert self._estimator is not None
        return self._estimator

    def __call__(self) -> Tensor:
        with without_reduction():  # the ranks average once, after the last chunk
            if self._estimator is None:
                user = self._user(Ranks(Partition(()), self._tensors[0].device))
                samplers = self._new_samplers(user)
                few = [sampler.few() for sampler in samplers]
                return Estimator(samplers, self._functions, user, self._sign).backward(few)
            return self.evaluation() if self.evaluation else self._estimator.backward(self.samples)

    def prepare(self, ranks: Ranks, weight_decay: WeightDecay | None, afresh: bool) -> None:
        """Go on with the latest sizes, and unless `afresh`, with the samples if they still fit."""
        memory, terms, user = self.memory, self._terms, self._user(ranks)
        same = len(memory.samplers) == len(terms) and all(
            sampler.take_over(term, user, self._dtype)
            for sampler, term in zip(memory.samplers, terms, strict=True)
        )
        if ranks.anyone(not same):
            memory.samplers = self._call(self._new_samplers, user)
            memory.segment = memory.batches = None
        self._estimator = estimator = Estimator(memory.samplers, self._functions, user, self._sign)
        estimator.weight_decay = weight_decay
        for sampler in memory.samplers:
            sampler.factor = 1.0
        resumed = len(memory.schedule.sizes) == len(terms)
        schedule = memory.schedule = memory.schedule if resumed else Schedule()
        sizes = zip(memory.samplers, schedule.sizes or [_FIRST_SIZE] * len(terms), strict=True)
        schedule.sizes = [sampler.allowed(size) for sampler, size in sizes]
        if schedule.streaming:
            self.samples = estimator.uniform(schedule.sizes)
            return
        if memory.segment and not afresh:
            memory.segment.refetch()
        else:  # the losses of an untrained model say nothing of where it will be hard
            memory.segment = Segment(estimator, schedule.sizes, resumed and not schedule.refining)
            memory.segment.is_first = not resumed
        self.samples = memory.segment.fitted

    def take_all_data(self) -> None:
        """Make each term's sample all of its data, which must be finite."""
        schedule = self.memory.schedule
        schedule.sizes, schedule.streaming = [s.most for s in self.estimator.samplers], False
        self.memory.segment = Segment(self.estimator, schedule.sizes, False)
        self.samples = self.memory.segment.fitted

    def _new_samplers(self, user: UserCode) -> list[Sampler]:
        terms = enumerate(self._terms)
        return [Sampler(term, _name(index, term), user, self._dtype) for index, term in terms]

    def _user(self, ranks: Ranks) -> UserCode:
        return UserCode(list(dict.fromkeys(self._tensors)), ranks, self._call, self._recover_from)


def _name(index: int, term: Term) -> str:
    kind, function = ("MeanSquare", "residuals") if term.squared else ("SampleMean", "losses")
    return f"{kind} {index} ({getattr(term.losses, '__name__', function)})"


def _is_double(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float64, torch.complex128)
