"""Chooses the samples of the quasi-Newton and the mini-batch method, and their sizes."""

import math
from collections.abc import Sequence

import torch

from ..device.capacity import Capacity
from ..methods.minibatch import FreshBatch
from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..result import Status
from ..run.iterate import Iterate
from ..run.log import logger
from ..run.method import FinalLoss, GoBack
from ..run.options import Options
from ..run.termination import Cause, Stop
from ..sampling.estimator import JointSample
from ..sampling.loss import SampledLoss
from ..sampling.sampler import SMALL_PART, Sampler
from .sample_pair import SamplePair
from .schedule import BatchHistory, Schedule
from .step_back import EarlierPoints

# With more samples than this per variable, their minimum is near the true one, and soon found.
_AMPLE = 4
# Losses count as even from here. It is 0.64 for the squares of normal errors, 0.5 on regressions,
# and below 0.3 on equations with sharp features, where mini-batches are 10 times worse.
_EVEN = 0.4
# Thousands of points cover a space of up to this many dimensions.
_FEW_COORDINATES = 4
# The final estimate's sample is this many times larger than the fitted one.
_FINAL_FACTOR = 8
# The problem is another once its loss has risen between two runs by this many times its size or
# spread. Neither a new sample nor a weight that is annealed between steps does that.
_NEW_PROBLEM_RISE = 30
# Mini-batches end on half the error with this many stored vectors as with 20, and 64 add little.
LEAST_HISTORY = 40
# After these ends, a method can do no more on its sample.
_DEAD_ENDS = (Status.CONVERGED, Status.PRECISION, Status.SEARCH_FAILED)


class SamplingState:
    """What lasts from one run on samples to the next. Only the schedule is saved."""

    def __init__(self) -> None:
        self.samplers: list[Sampler] = []
        self._capacities: dict[tuple[torch.device, torch.dtype], Capacity] = {}
        self.forget()

    def capacity(self, evaluator: Evaluator) -> Capacity:
        """Return the sizes for the parameters' device, as it was when they first ran on it."""
        key = evaluator.ranks.device, evaluator.parameters.dtype
        if key not in self._capacities:
            self._capacities = {key: Capacity.of(*key, evaluator.ranks.slowest)}
        return self._capacities[key]

    def forget(self) -> None:
        """Forget all that was learned about one problem."""
        self.schedule = Schedule()
        self.sample_pair: SamplePair | None = None
        self.batches: BatchHistory | None = None
        self.earlier = EarlierPoints()
        self.highest_start = math.inf
        """A run that starts above this loss is on another problem than the last."""


class Samples:
    """Keeps one sample for as long as that serves, or hands out a batch for each iteration."""

    def __init__(
        self,
        loss: SampledLoss,
        state: SamplingState,
        iterate: Iterate,
        evaluator: Evaluator,
        options: Options,
    ) -> None:
        self._state = state
        self._noise = iterate.noise
        self._evaluator = evaluator
        self._options = options
        self._capacity = state.capacity(evaluator)
        self.estimator = loss.open(evaluator, state.samplers, self._capacity)
        samplers = self.estimator.samplers
        if samplers is not state.samplers:
            state.samplers = samplers
            state.sample_pair = None
            state.batches = None
        self.has_new_terms = len(state.schedule.sizes) not in (0, len(samplers))
        """Whether the last run's loss had another number of terms."""
        if self.has_new_terms:
            state.forget()
        self.is_untouched = not state.schedule.sizes
        """Whether no sample of this problem has been drawn yet."""
        self._set_sizes(state.schedule.sizes or [self._capacity.first_sample] * len(samplers))
        self._has_grown = False
        """Whether the sizes are those of a sample that has not been drawn yet."""
        self._doubts_the_end = False
        """Whether the next sample is to look for rare samples that are not fitted yet."""

    @property
    def sizes(self) -> list[int]:
        """The size of each term's sample, over all ranks."""
        return self._state.schedule.sizes

    @property
    def is_streaming(self) -> bool:
        """Whether each iteration has a batch of its own."""
        return self._state.schedule.streaming

    @property
    def sample_pair(self) -> SamplePair | None:
        return self._state.sample_pair

    def first_sample(self, afresh: bool) -> JointSample:
        """Return the sample that a run starts on: unless `afresh`, that of the last run."""
        if self.is_streaming:
            return self.estimator.uniform(self.sizes)
        if self.sample_pair and not afresh:
            self.sample_pair.take_over(self.estimator)
            return self.sample_pair.fitted
        return self._new_sample_pair()

    def next_sample(self) -> JointSample:
        """Draw the sample for the next iterations."""
        sample = self._new_sample_pair()
        logger.info("Sample: a new one, of sizes %s.", self.sizes)
        return sample

    def _new_sample_pair(self) -> JointSample:
        # The losses of an untrained model say nothing of where it will be hard.
        prefers = not (self.is_untouched or self._state.schedule.refining)
        sample_pair = SamplePair(self.estimator, self.sizes, prefers, self._doubts_the_end)
        sample_pair.is_first = self.is_untouched
        self._state.sample_pair = sample_pair
        self.is_untouched = False
        self._doubts_the_end = False
        self._has_grown = False
        return sample_pair.fitted

    def drop_sample_pair(self) -> None:
        """Have a new sample drawn, since the point or the weights have changed."""
        self._state.sample_pair = None

    def take_all_data(self) -> None:
        """Make each term's sample all of its data, which must be finite."""
        self._state.schedule.streaming = False
        self._set_sizes([sampler.most for sampler in self.estimator.samplers])
        self.drop_sample_pair()

    def is_new_problem(self, start: Point) -> bool:
        """Return whether a run starts so far above the last one's end that its problem is new."""
        return start.loss > self._state.highest_start

    def forget(self) -> None:
        """Choose samples as a new optimizer would."""
        self._state.forget()
        self._set_sizes([self._capacity.first_sample] * len(self.estimator.samplers))
        self.is_untouched = True

    def next_batch(self) -> FreshBatch | None:
        """Draw a batch, which has grown if that was due. Return None once it is no longer small."""
        state = self._state
        schedule = state.schedule
        history = state.batches = state.batches or BatchHistory()
        if history.stage_is_over(schedule.steps):
            factor = history.end_stage(schedule.steps)
            schedule.step_decay *= factor
            self._grow([size * factor for size in self.sizes])
            schedule.streaming = any(self._suits_minibatches(*term) for term in self._partial())
            if factor > 1:
                logger.info("Sample: the batches grow to sizes %s.", self.sizes)
        if not schedule.streaming:
            return None
        sample = self.estimator.uniform(self.sizes)
        if history.spread is None:
            history.spread = math.sqrt(sum(self.estimator.estimate(sample).variances))
        return FreshBatch(sample, history.spread / math.sqrt(max(self.sizes)), schedule.step_decay)

    def record_batch(self, loss: float) -> None:
        """Take in the loss that the latest batch had before it was fitted."""
        assert self._state.batches is not None
        self._state.schedule.steps += 1
        self._state.batches.losses.append(loss)

    def stop_streaming(self) -> None:
        """Go back to fitting one sample at a time."""
        self._state.schedule.streaming = False

    def review(self, stop: Stop | None) -> Stop | GoBack | None:
        """Drop the sample if it is spent. An end on it is the run's only if no other can help."""
        sample_pair = self.sample_pair
        assert sample_pair is not None
        if sample_pair.is_whole or (stop and stop.status not in _DEAD_ENDS):
            return stop
        solved = stop is not None or (
            self._state.schedule.refining and sample_pair.has_levelled_off()
        )
        if not (solved or sample_pair.is_due()):
            return None
        if sample_pair.check(self.estimator, self._evaluator) and not solved:
            return None
        end = self._settled(sample_pair, stop)
        if end and sample_pair.is_thorough:
            return end
        self.drop_sample_pair()
        if end:
            self._doubts_the_end = True  # a narrow source may have been missed
            return None
        self._plan_after(sample_pair, solved)
        if sample_pair.better_point is None:
            return None
        logger.info("Sample: it has been overfitted, so the run steps back.")
        return GoBack(sample_pair.better_point)

    def _settled(self, sample_pair: SamplePair, stop: Stop | None) -> Stop | None:
        """Return the end of the run, if no other sample could add to this spent one."""
        if any(sampler.finite for sampler, _ in self._partial()):
            return None
        rounding = self._noise.rounding(self._evaluator.current, self._evaluator.limits.eps)
        if stop and sample_pair.gain <= max(rounding, self._options.tolerance_change or 0):
            return stop
        if all(size < sampler.most for sampler, size in self._partial()):
            return None
        if stop and stop.status is Status.SEARCH_FAILED:
            return stop
        return Stop(Cause.SAMPLE_NOISE)

    def _plan_after(self, sample_pair: SamplePair, solved: bool) -> None:
        schedule = self._state.schedule
        factors = sample_pair.growth(self.estimator, solved)
        self._grow([size * factor for size, factor in zip(self.sizes, factors, strict=True)])
        if not self._partial():
            return
        # The term that has needed the most samples decides.
        sampler, size = max(self._partial(), key=lambda term: term[1])
        is_even = sample_pair.held.uniformity[self.estimator.samplers.index(sampler)] >= _EVEN
        schedule.refining = is_even and self._is_ample(size)
        is_covered = not sampler.finite and sampler.coordinates <= _FEW_COORDINATES
        batch = max(size, self._capacity.first_batch)
        if is_even and not is_covered and self._suits_minibatches(sampler, batch):
            schedule.streaming = True
            self._state.batches = None
            self._grow([batch if s is sampler else n for s, n in self._terms()])
            logger.info("Sample: each iteration now draws a batch, of sizes %s.", self.sizes)

    def final_loss(self, is_sketched: bool) -> FinalLoss | None:
        """Estimate the loss on a sample that no step has seen, unless all the data was fitted."""
        # After a return to the best point, or a growth, what is known may be from a smaller sample.
        is_stale = self._evaluator.current.has_gradient is None or self._has_grown
        if not (is_sketched or is_stale or self._partial()):
            self._note_end(self._evaluator.lowest.loss, 0.0)
            return None
        if self._options.final and self._partial():
            self.drop_sample_pair()  # which frees the held-out sample
        most = self._capacity.most_final
        sizes = [
            size if sampler.is_whole(size) else min(_FINAL_FACTOR * size, most, sampler.most)
            for sampler, size in self._terms()
        ]
        estimate = self.estimator.estimate(self.estimator.uniform(sizes))
        self._note_end(estimate.loss, math.sqrt(sum(estimate.variances)))
        return FinalLoss(estimate.loss, estimate.term_losses)

    def _note_end(self, loss: float, spread: float) -> None:
        self._state.highest_start = loss + _NEW_PROBLEM_RISE * max(abs(loss), spread)

    def _terms(self) -> list[tuple[Sampler, int]]:
        return list(zip(self.estimator.samplers, self.sizes, strict=True))

    def _partial(self) -> list[tuple[Sampler, int]]:
        """Return the terms whose sample is not all of their data."""
        return [(sampler, size) for sampler, size in self._terms() if not sampler.is_whole(size)]

    def _is_ample(self, size: int) -> bool:
        return size > _AMPLE * self._evaluator.ranks.partition.n

    def _suits_minibatches(self, sampler: Sampler, size: int) -> bool:
        is_small = size * SMALL_PART <= sampler.most and not self._is_ample(size)
        return is_small and self._options.is_default_method

    def _set_sizes(self, sizes: Sequence[float]) -> None:
        pairs = zip(self.estimator.samplers, sizes, strict=True)
        self._state.schedule.sizes = [sampler.allowed(math.ceil(size)) for sampler, size in pairs]

    def _grow(self, sizes: Sequence[float]) -> None:
        self._set_sizes(sizes)
        self._has_grown = True
