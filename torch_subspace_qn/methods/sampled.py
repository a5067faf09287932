"""A run on a SampleMean, which chooses the samples and the stepper that suits them."""

import math
from collections.abc import Callable

from ..preconditioner.learner import Regime
from ..problem.evaluator import Evaluator
from ..result import Status
from ..run.log import logger
from ..run.options import Options
from ..run.stepper import Context, Outcome, Summary
from ..run.termination import Cause, Stop
from ..sampling.closure import SampledClosure
from ..sampling.sampler import SMALL_PART, Sampler
from ..sampling.segments import Segment
from .minibatch import Minibatch
from .quasi_newton.method import QuasiNewton
from .quasi_newton.state import Change, IterationState

# With more samples than this per variable, their minimum is near the true one, and soon found.
_AMPLE = 4
# Losses count as even from here. It is 0.64 for the squares of normal errors, 0.5 on regressions,
# and below 0.3 on equations with sharp features, where streaming is 10 times worse than segments.
_EVEN = 0.4
# Thousands of points cover a space of up to so many dimensions.
_FEW_COORDINATES = 4
# Streaming starts with this batch. 1,400 and 3,000 both end on an error a quarter higher.
_BATCH = 2048
# The final estimate has so many times the sample, but no more than this.
_FINAL_FACTOR, _MOST_FINAL = 8, 32768
_DEAD_ENDS = (Status.CONVERGED, Status.PRECISION, Status.SEARCH_FAILED)


class Sampled:
    """A `Stepper` that hands each iteration to another.

    `QuasiNewton` fits one sample for as long as that serves. `Minibatch` takes over while no sample
    that is cheap to fit can stand for all.
    """

    def __init__(
        self,
        closure: SampledClosure,
        state: IterationState,
        evaluator: Evaluator,
        options: Options,
        renew_draws: Callable[[], None],
    ) -> None:
        self._closure, self._state = closure, state
        self._evaluator, self._options = evaluator, options
        self._estimator, self._memory = closure.estimator, closure.memory
        self._schedule, self._renew_draws = closure.memory.schedule, renew_draws
        self._quasi_newton = QuasiNewton(state, evaluator, options)
        self._minibatch = Minibatch(closure, state, evaluator, options)
        self._unreviewed: Outcome | None = None
        """The latest outcome on the segment's sample, until `check` has looked at it."""
        self._has_grown = False
        """Whether the sizes are those of a sample that has not been drawn yet."""
        self._doubts_the_end = False
        """Whether the next segment is to look for rare samples that are not fitted yet."""

    def start(self) -> None:
        """Evaluate the first sample, and for a segment the held-out one too."""
        if self._schedule.streaming:
            return self._minibatch.start()
        changed = self._state.evaluate_start(self._evaluator, self._options, Change.UNKNOWN)
        if (segment := self._memory.segment) and (changed or not segment.is_started):
            segment.start(self._estimator, self._evaluator)

    def renew(self) -> None:
        """Have the next step draw a sample, since the point or the weights have changed."""
        self._memory.segment = self._unreviewed = None

    def check(self) -> Stop | None:
        """Drop the segment's sample if it is spent. Its end is the run's only if none can help."""
        outcome, self._unreviewed = self._unreviewed, None
        if outcome and (stop := self._review(outcome.stop)):
            return stop
        while self._memory.segment and (stop := self._quasi_newton.check()):
            if stop := self._review(stop):
                return stop
        return None

    def step(self, context: Context) -> Outcome:
        """Take an iteration, or draw the sample for the next ones."""
        if segment := self._memory.segment:
            return self._fit(segment, context)
        self._evaluator.forget_lowest()  # it was lowest on a sample that is spent
        self._evaluator.write_parameters()
        self._renew_draws()
        if not self._schedule.streaming:
            self._draw_segment()
        elif self._goes_on_with_minibatches():
            return self._minibatch.step(context)
        return Outcome()

    def finish(self) -> None:
        """Do nothing, since every accepted point stands."""

    def summary(self) -> Summary:
        return self._quasi_newton.summary()._replace(sample_sizes=tuple(self._schedule.sizes))

    def final_loss(self) -> float:
        """Estimate the loss on a fresh sample, unless the fitted one is all of the data."""
        # After a return to the best point, or a growth, what is known may be from a smaller sample.
        is_stale = self._evaluator.current.has_gradient is None or self._has_grown
        if not (self._partial() or is_stale):
            return self._quasi_newton.final_loss()
        return self.fresh_loss()

    def fresh_loss(self) -> float:
        """Estimate the loss on a uniform sample that no step has seen, or on all of small data."""
        if self._options.final and self._partial():  # which frees the held-out sample
            self.renew()
        sizes = [
            size if sampler.is_whole(size) else min(_FINAL_FACTOR * size, _MOST_FINAL, sampler.most)
            for sampler, size in self._terms()
        ]
        return self._estimator.estimate(self._estimator.uniform(sizes)).loss

    def _terms(self) -> list[tuple[Sampler, int]]:
        return list(zip(self._estimator.samplers, self._schedule.sizes, strict=True))

    def _partial(self) -> list[tuple[Sampler, int]]:
        """Return the terms whose sample is not all of their data."""
        return [(sampler, size) for sampler, size in self._terms() if not sampler.is_whole(size)]

    def _is_ample(self, size: int) -> bool:
        return size > _AMPLE * self._state.ranks.partition.n

    def _resize(self, sizes: list[float]) -> None:
        pairs = zip(self._estimator.samplers, sizes, strict=True)
        self._schedule.sizes = [sampler.allowed(math.ceil(size)) for sampler, size in pairs]
        self._has_grown = True

    def _draw_segment(self) -> None:
        sizes, thorough, self._doubts_the_end = self._schedule.sizes, self._doubts_the_end, False
        segment = Segment(self._estimator, sizes, not self._schedule.refining, thorough)
        logger.info("Sample: a new one, of sizes %s.", self._schedule.sizes)
        self._closure.samples = segment.fitted
        self._state.evaluate_start(self._evaluator, self._options, Change.SLIGHT)
        segment.start(self._estimator, self._evaluator)
        self._memory.segment, self._has_grown = segment, False

    def _fit(self, segment: Segment, context: Context) -> Outcome:
        """Take an iteration on the segment's sample."""
        if segment.is_whole:
            return self._quasi_newton.step(context)
        # A smooth problem keeps its first sample, and is then a fixed objective. Taken for less,
        # convection has ten times the error after 1,000 iterations.
        regime = Regime.FIXED if segment.is_first else Regime.SAMPLE_AVERAGE
        outcome = self._unreviewed = self._quasi_newton.step(context, regime)
        if outcome.step_length is not None:
            segment.record(self._evaluator.current.loss)
        return outcome._replace(stop=None)

    def _review(self, stop: Stop | None) -> Stop | None:
        """Plan the next sample if this one is spent, as it is once `stop` ends its iteration."""
        segment = self._memory.segment
        assert segment is not None
        if segment.is_whole or (stop and stop.status not in _DEAD_ENDS):
            return stop
        solved = stop is not None or (self._schedule.refining and segment.has_levelled_off())
        if not (solved or segment.is_due()):
            return None
        self._evaluator.write_parameters()
        if segment.check(self._estimator, self._evaluator) and not solved:
            return None
        if not (end := self._settled(segment, stop)):
            self._plan_after(segment, solved)
            if segment.better_point:
                logger.info("Sample: it has been overfitted, so the run steps back.")
                self._evaluator.forget_lowest()
                self._evaluator.return_to(segment.better_point)
                self._state.rebase(self._evaluator)
        elif segment.is_thorough:
            return end
        else:  # a narrow source may have been missed
            self._memory.segment, self._doubts_the_end = None, True
        return None

    def _settled(self, segment: Segment, stop: Stop | None) -> Stop | None:
        """Return the end of the run, if no other sample could add to this spent one."""
        if any(sampler.finite for sampler, _ in self._partial()):
            return None
        current, eps = self._evaluator.current, self._evaluator.limits.eps
        rounding = self._state.noise.rounding(current, eps)
        if stop and segment.gain <= max(rounding, self._options.tolerance_change or 0):
            return stop
        if all(size < sampler.most for sampler, size in self._partial()):
            return None
        if stop and stop.status is Status.SEARCH_FAILED:
            return stop
        return Stop(Cause.SAMPLE_NOISE)

    def _plan_after(self, segment: Segment, solved: bool) -> None:
        schedule, self._memory.segment = self._schedule, None
        factors = segment.growth(self._estimator, solved)
        self._resize([size * factor for size, factor in zip(schedule.sizes, factors, strict=True)])
        if not self._partial():
            return
        # The term that has needed the most samples decides.
        sampler, size = max(self._partial(), key=lambda term: term[1])
        even = segment.held.evenness[self._estimator.samplers.index(sampler)] >= _EVEN
        schedule.refining = even and self._is_ample(size)
        covered = not sampler.finite and sampler.coordinates <= _FEW_COORDINATES
        if even and not covered and self._suits_minibatches(sampler, max(size, _BATCH)):
            schedule.streaming, self._memory.batches = True, None
            self._resize([max(n, _BATCH) if s is sampler else n for s, n in self._terms()])
            logger.info("Sample: each iteration now draws a batch, of sizes %s.", schedule.sizes)

    def _suits_minibatches(self, sampler: Sampler, size: int) -> bool:
        small = size * SMALL_PART <= sampler.most and not self._is_ample(size)
        return small and self._options.is_default_method

    def _goes_on_with_minibatches(self) -> bool:
        """Let the batch grow if that is due, and say whether it is still small enough."""
        schedule, history = self._schedule, self._memory.batches
        if history and history.stage_is_over(schedule.steps):
            factor = history.end_stage(schedule.steps)
            schedule.step_decay *= factor
            self._resize([size * factor for size in schedule.sizes])
            schedule.streaming = any(self._suits_minibatches(*term) for term in self._partial())
            if factor > 1:
                logger.info("Sample: the batches grow to sizes %s.", schedule.sizes)
        return schedule.streaming
