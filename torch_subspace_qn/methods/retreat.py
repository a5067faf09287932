"""Steps back when a new sample shows that the parameters have left the loss's domain."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from torch import Tensor

from ..problem.evaluator import BadStart, Evaluator
from ..problem.points import Point
from ..run.log import logger
from ..run.stepper import Context, Outcome, Stepper, Summary
from ..run.termination import Stop
from ..sampling.closure import SampledClosure
from ..sampling.estimator import BadSample
from ..sampling.sample import TermSample
from ..sampling.trail import Trail
from .quasi_newton.state import IterationState

# These shares of the way to an earlier point that is inside the domain are tried in turn.
_SHARES = (1 / 16, 1 / 4, 1 / 2, 1.0)
# A drawn sample may hit a singular point by chance, but not so many in a row.
_MOST_MISSES = 4


class Retreating:
    """A `Stepper` around the one that works on samples, which `make` makes anew after a step back.

    A search keeps the loss finite on its own sample only. For the next, earlier points take the
    place of the search's shorter steps.
    """

    def __init__(
        self,
        make: Callable[[bool], Stepper],
        afresh: bool,
        closure: SampledClosure,
        state: IterationState,
        evaluator: Evaluator,
    ) -> None:
        self._make, self._closure, self._state, self._evaluator = make, closure, state, evaluator
        self._stepper, self._memory = make(afresh), closure.memory
        self._failure: BadStart | None = None
        self._must_restart, self._misses = False, 0

    def start(self) -> None:
        """Evaluate the start, which must then be inside the domain of the first sample."""
        if self._memory.trail and self._evaluator.has_been_moved():
            self._memory.trail = Trail()
        try:
            self._stepper.start()
        except BadStart as failure:
            self._failure = failure
        last = self._failure
        while self._is_recovering:
            if last and self._evaluator.calls.exhausted:
                self._refuse(last)
            self._recover()
        if not self._memory.trail:
            self._memory.trail.record(self._evaluator.current.x)

    @property
    def _is_recovering(self) -> bool:
        return self._failure is not None or self._must_restart

    def check(self) -> Stop | None:
        """Return the end of the run, unless a step back is due."""
        try:
            return None if self._is_recovering else self._stepper.check()
        except BadStart as failure:
            self._failure = failure
            return None

    def step(self, context: Context) -> Outcome:
        """Take the inner stepper's step, or one towards its recovery."""
        if self._is_recovering:
            self._recover()
            return Outcome()
        try:
            outcome = self._stepper.step(context)
        except BadStart as failure:
            self._failure = failure
            return Outcome()
        if outcome.step_length is not None:
            self._misses = 0
            self._memory.trail.record(self._evaluator.current.x)
        return outcome

    def finish(self) -> None:
        """Raise if the latest sample was bad data. Otherwise the last accepted point stands."""
        if self._failure and self._closure.estimator.bad_data(self._samples(self._failure)):
            self._refuse(self._failure)
        if not self._is_recovering:
            with suppress(BadSample):  # the next run will meet it again
                self._stepper.finish()

    def summary(self) -> Summary:
        return self._stepper.summary()

    def final_loss(self) -> float:
        """Return the estimate from a fresh sample, or with a warning that of the fitted one."""
        try:
            return self._stepper.final_loss()
        except BadSample as failure:
            if self._closure.estimator.bad_data(failure.samples):
                self._refuse(failure)
        warnings.warn(
            "The loss is not finite on some points of a fresh sample, so the result has that of "
            "the fitted one. Go on with the run, or extend the loss beyond its domain.",
            RuntimeWarning,
            stacklevel=2,
        )
        return self._evaluator.lowest.loss

    def _samples(self, failure: BadStart) -> list[TermSample]:
        return failure.samples if isinstance(failure, BadSample) else self._closure.samples

    def _recover(self) -> None:
        """Step back after a failure, or else start on a new sample after a step back."""
        evaluator, estimator = self._evaluator, self._closure.estimator
        failure, self._failure, self._must_restart = self._failure, None, bool(self._failure)
        if failure is None:
            evaluator.write_parameters()
            self._stepper = self._make(True)
            try:
                self._stepper.start()
            except BadStart as again:
                self._failure = again
            return
        samples, self._memory.segment = self._samples(failure), None
        if self._step_back(samples):
            return
        self._misses += 1
        is_no_chance = self._misses >= _MOST_MISSES or all(s.finite for s in estimator.samplers)
        if estimator.bad_data(samples) or (is_no_chance and not evaluator.calls.exhausted):
            self._refuse(failure)

    def _step_back(self, samples: list[TermSample]) -> bool:
        """Accept the nearest point on the way back at which the samples have a finite gradient."""
        evaluator, trail, self._closure.samples = self._evaluator, self._memory.trail, samples

        def probe(share: float, direction: Tensor) -> Point | None:
            point = None if evaluator.calls.exhausted else evaluator.probe(share, direction)
            return point if point and point.finite else None

        for age, mark in enumerate(trail.latest_first()):
            direction = mark.to(evaluator.current.x) - evaluator.current.x
            if evaluator.ranks.anywhere(direction != 0) and probe(1.0, direction):
                for point in filter(None, (probe(share, direction) for share in _SHARES)):
                    logger.info("Sample: it is outside the loss's domain, so the run steps back.")
                    self._state.jump(evaluator, point)
                    trail.drop_latest(age)
                    return True
        return False

    def _refuse(self, failure: BadStart) -> NoReturn:
        """Raise an error that names the sample, if its data is to blame."""
        if name := self._closure.estimator.bad_data(self._samples(failure)):
            raise ValueError(
                f"The loss or the gradient of a sample of {name} is NaN or inf. The sample itself "
                "holds NaN or inf: drop those rows, or apply nan_to_num to the batch and give them "
                "a weight of 0. The parameters are at the last accepted point."
            ) from None
        if not (isinstance(failure, BadSample) or failure.__cause__):
            self._evaluator.write_parameters()
            self._closure.estimator.estimate(self._closure.samples)  # which may name a term
        raise failure
