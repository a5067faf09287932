"""One call of `step` or `minimize` on a SampleMean: it swaps the samples under the loop."""

import math
from collections.abc import Callable

from ..iteration.budget import Budget
from ..iteration.loop import Change, Loop
from ..iteration.options import Options
from ..iteration.state import IterationState
from ..iteration.stopping import Stop
from ..metric.learner import Tuning
from ..problem.objective import BadStart, Objective
from ..result import Result, Status
from .closure import SampledClosure
from .samples import SMALL_PART, Sampler
from .segments import Segment
from .stream import Stream

# With more samples than this per variable, their minimum is near the true one, and soon found.
_AMPLE = 4
# Losses count as even from here. It is 0.64 for the squares of normal errors, 0.5 on regressions,
# and below 0.3 on equations with sharp features, where streaming is 10 times worse than segments.
_EVEN = 0.4
# Thousands of points cover a space of up to so many dimensions.
_FEW_COORDINATES = 4
# Streaming starts with this batch. 1,400 and 3,000 both end on an error a quarter higher.
_BATCH = 2048
# Pairs from changing samples suit a metric that leans more on the steps, and noisy gradients one
# with more damping. Beside the usual one, each ends on a loss about half as high.
_SEGMENT_TUNING, _STREAM_TUNING = Tuning(0.4), Tuning(0.5, 1.0)
# The final estimate has so many times the sample, but no more than this.
_FINAL_FACTOR, _MOST_FINAL = 8, 32768
_DEAD_ENDS = (Status.CONVERGED, Status.PRECISION, Status.SEARCH_FAILED)


class SampledRun:
    """It fits segments, or streams while no sample that is cheap to fit can stand for all."""

    def __init__(
        self,
        closure: SampledClosure,
        loop: Loop,
        state: IterationState,
        objective: Objective,
        budget: Budget,
        options: Options,
        renew_draws: Callable[[], None],
    ) -> None:
        self._closure, self._loop, self._state = closure, loop, state
        self._objective, self._budget, self._options = objective, budget, options
        self._estimator, self._memory = closure.estimator, closure.memory
        self._schedule, self._renew_draws = closure.memory.schedule, renew_draws

    def run(self) -> Result:
        try:
            change = Change.NONE if self._schedule.streaming else Change.UNKNOWN
            stop = self._loop.run(self._iterate, change)
        except BadStart:
            if not self._objective.calls.error:
                self._estimator.estimate(self._closure.samples)  # names a sample that is to blame
            raise
        loss = None
        # After a return to the best point, what is known of it may be from a smaller sample.
        if self._partial() or self._objective.here.has_gradient is None:
            sizes = [
                size if sampler.is_whole(size) else min(_FINAL_FACTOR * size, _MOST_FINAL)
                for sampler, size in self._terms()
            ]
            loss = self._estimator.estimate(self._estimator.uniform(sizes)).loss
        return self._closure.described(self._budget.result(stop, loss))

    def _terms(self) -> list[tuple[Sampler, int]]:
        return list(zip(self._estimator.samplers, self._schedule.sizes, strict=True))

    def _partial(self) -> list[tuple[Sampler, int]]:
        """The terms whose sample is not all of their data."""
        return [(sampler, size) for sampler, size in self._terms() if not sampler.is_whole(size)]

    def _is_ample(self, size: int) -> bool:
        return size > _AMPLE * self._state.ranks.partition.n

    def _resize(self, sizes: list[float]) -> None:
        pairs = zip(self._estimator.samplers, sizes, strict=True)
        self._schedule.sizes = [sampler.allowed(math.ceil(size)) for sampler, size in pairs]

    def _iterate(self, changed: bool) -> Stop:
        if (segment := self._memory.segment) and (changed or not segment.is_started):
            segment.start(self._estimator)
        stop = None
        while stop is None:
            if self._partial():
                streaming, variables = self._schedule.streaming, self._state.hessian.variables
                variables.tuning = _STREAM_TUNING if streaming else _SEGMENT_TUNING
            if self._memory.segment:
                stop = self._fit(self._memory.segment)
            elif not (stop := self._budget.spent()):
                self._objective.return_here()
                self._renew_draws()
                stop = self._stream() if self._schedule.streaming else self._draw_segment()
        return stop

    def _draw_segment(self) -> Stop | None:
        segment = Segment(self._estimator, self._schedule.sizes, not self._schedule.refining)
        segment.start(self._estimator)
        self._memory.segment, self._closure.samples = segment, segment.fitted
        self._state.hessian.variables.tuning = Tuning()  # which stays if the sample is whole
        self._loop.begin(Change.SLIGHT)
        return None

    def _fit(self, segment: Segment) -> Stop | None:
        """An iteration on the segment's sample, which is dropped once it is spent."""
        before = self._budget.n_iter
        stop = self._loop.advance()
        if segment.is_whole:
            return stop
        if self._budget.n_iter > before:
            segment.record(self._objective.here.loss)
        if stop and stop.status not in _DEAD_ENDS:
            return stop
        solved = stop is not None or (self._schedule.refining and segment.has_levelled_off())
        if not (solved or segment.is_due()):
            return None
        self._objective.return_here()
        if segment.check(self._estimator) and not solved:
            return None
        if end := self._settled(segment, stop):
            return end
        self._plan_after(segment, solved)
        return None

    def _settled(self, segment: Segment, stop: Stop | None) -> Stop | None:
        """The end of the run, if no other sample could add to this spent one."""
        if any(sampler.finite for sampler, _ in self._partial()):
            return None
        here, eps = self._objective.here, self._objective.limits.eps
        rounding = self._state.stopping.roughness.rounding(here, eps)
        if stop and segment.gain <= max(rounding, self._options.tolerance_change or 0):
            return stop
        if all(size < sampler.most for sampler, size in self._partial()):
            return None
        if stop and stop.status is Status.SEARCH_FAILED:
            return stop
        return Stop(
            Status.PRECISION, "The noise of the largest sample that is drawn hides any gain."
        )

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
        if even and not covered and self._may_stream(sampler, max(size, _BATCH)):
            schedule.streaming, self._memory.stream = True, None
            self._resize([max(n, _BATCH) if s is sampler else n for s, n in self._terms()])

    def _may_stream(self, sampler: Sampler, size: int) -> bool:
        small = size * SMALL_PART <= sampler.most and not self._is_ample(size)
        return small and self._options.algorithm == "auto"

    def _stream(self) -> Stop | None:
        """An iteration on a batch of its own."""
        objective, budget, schedule = self._objective, self._budget, self._schedule
        stream = self._memory.stream
        if stream and stream.has_ended_a_phase():
            factor = stream.end_phase()
            self._resize([size * factor for size in schedule.sizes])
            schedule.streaming = any(self._may_stream(*term) for term in self._partial())
            if not schedule.streaming:
                return None
        self._closure.samples = self._estimator.uniform(schedule.sizes)
        stream = self._memory.stream = stream or Stream(schedule, self._state.search.radius)
        if stream.spread is None:
            variances = self._estimator.estimate(self._closure.samples).variances
            stream.spread = math.sqrt(sum(variances))
        budget.count_attempt()
        move = stream.step(objective, self._state.hessian, self._options, budget.share_left())
        if move:
            return budget.count_move(move)
        schedule.streaming = not stream.is_stuck
        return None
