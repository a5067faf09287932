"""Picks the method and the sample for each turn of a run on a SampleMean or a MeanSquare.

`Samples` knows when a sample is spent, and `Rounds` whether Gauss-Newton steps pay. Neither calls a
method, and every change of `Phase` is made here.
"""

import warnings
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

from ..device.memory import is_out_of_memory
from ..jacobian.differentiator import NoJacobian
from ..methods.gauss_newton.levenberg_marquardt import LevenbergMarquardt
from ..methods.gauss_newton.sketched import Sketched
from ..methods.gauss_newton.sketches import SketchedSample, WidthChanged
from ..methods.minibatch import Minibatch
from ..methods.quasi_newton.method import QuasiNewton
from ..methods.quasi_newton.state import QuasiNewtonState
from ..preconditioner.learner import Regime
from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..problem.sample import BadSample, Need
from ..result import Status
from ..run.iterate import Iterate
from ..run.log import logger
from ..run.method import (
    Change,
    Continue,
    Evaluate,
    FinalLoss,
    GoBack,
    Method,
    Moved,
    Outcome,
    Summary,
)
from ..run.options import Options
from ..run.termination import Stop
from ..sampling.loss import SampledLoss
from .rounds import Rounds
from .samples import Samples, SamplingState
from .squares import SquaresState
from .step_back import EarlierPoints, StepBack, refuse_bad_data


class RunState(NamedTuple):
    """All that decides the next iterate, and so lasts from one run to the next."""

    iterate: Iterate
    quasi_newton: QuasiNewtonState
    sampling: SamplingState
    squares: SquaresState


class Phase(Enum):
    """What a run is doing."""

    STARTING = auto()
    """The sources are about to be opened: at the start, and again after a setback."""
    QUASI_NEWTON = auto()
    MINIBATCH = auto()
    LEVENBERG_MARQUARDT = auto()
    SKETCHED = auto()
    STEPPING_BACK = auto()
    """A sample has had no finite loss at the accepted point."""


_GAUSS_NEWTON = (Phase.LEVENBERG_MARQUARDT, Phase.SKETCHED)


class Controller:
    """The `Control` of a run on samples. It lives for one run."""

    setbacks: tuple[type[Exception], ...] = (BadSample, NoJacobian, WidthChanged, RuntimeError)

    def __init__(
        self,
        loss: SampledLoss,
        state: RunState,
        evaluator: Evaluator,
        options: Options,
        names: list[str | None],
    ) -> None:
        """`names` has those that came with the optimizer's parameters, for the log."""
        self._loss = loss
        self._state = state
        self._evaluator = evaluator
        self._options = options
        self._names = names
        self._quasi_newton = QuasiNewton(state.quasi_newton, state.iterate, evaluator, options)
        self._methods: dict[Phase, Method] = {
            Phase.QUASI_NEWTON: self._quasi_newton,
            Phase.MINIBATCH: Minibatch(state.quasi_newton, evaluator, options),
        }
        self._phase = Phase.STARTING
        self._samples: Samples
        self._rounds: Rounds | None = None
        self._whole: SketchedSample | None = None
        """Levenberg-Marquardt's sample, once it has been drawn."""
        self._step_back = StepBack(evaluator)
        self._failure: BadSample | None = None
        self._has_shrunk = False
        """Whether a lack of memory has changed the sizes since the sources were opened."""
        self._is_first_evaluation = True
        self._has_new_terms = False
        """Whether this run has found a term with another width than it was measured with."""

    @property
    def method(self) -> Method:
        return self._methods.get(self._phase, self._quasi_newton)

    @property
    def is_ready(self) -> bool:
        """Whether the method has the sample that it goes on with, or needs none."""
        if self._phase is Phase.QUASI_NEWTON:
            return self._samples.sample_pair is not None
        if self._phase is Phase.LEVENBERG_MARQUARDT:
            return self._whole is not None
        return self._phase in (Phase.MINIBATCH, Phase.SKETCHED)

    def next(self, budget_left: float) -> Continue | Evaluate | GoBack | None:
        if self._phase is Phase.STARTING:
            return self._start()
        if self._phase is Phase.STEPPING_BACK:
            assert self._failure is not None
            point = self._step_back.find(self._failure, self._state.sampling.earlier)
            self._phase = Phase.STARTING
            return GoBack(point) if point else None
        if rounds := self._rounds:
            if rounds.is_over(budget_left):
                return self._after_round(rounds.end(budget_left))
            if rounds.is_between:
                self._choose_phase(has_new_weights=rounds.rebalance())
                rounds.begin()
                return None
            rounds.count_step()
        return self._order()

    def _order(self) -> Continue | Evaluate:
        """Return the next step of the phase's method, or the sample that it needs first."""
        samples = self._samples
        change = Change.LOSS if samples.is_untouched else Change.SAMPLE
        if self._phase is Phase.SKETCHED:
            assert self._rounds is not None
            return Continue(self.method, self._rounds.sketcher)
        if self._phase is Phase.LEVENBERG_MARQUARDT:
            return Continue(self.method, self._whole) if self._whole else self._take_whole(change)
        if self._phase is Phase.MINIBATCH:
            if batch := samples.next_batch():
                return Continue(self.method, batch, Regime.MINIBATCH)
            self._choose_phase()
        sample_pair = samples.sample_pair
        if sample_pair is None:
            return Evaluate(samples.next_sample(), change=change)
        # A smooth problem keeps its first sample, and is then a fixed objective. Taken for less,
        # convection has ten times the error after 1,000 iterations.
        is_fixed = sample_pair.is_whole or sample_pair.is_first
        regime = Regime.FIXED if is_fixed else Regime.SAMPLE_AVERAGE
        return Continue(self.method, sample_pair.fitted, regime)

    def _start(self) -> Evaluate:
        """Open the sources, measure the terms if they are new, and ask for the first evaluation."""
        state = self._state
        evaluator = self._evaluator
        afresh = self._options.final or self._failure is not None or self._has_new_terms
        afresh |= self._has_shrunk
        self._has_shrunk = False
        self._failure = None
        if state.sampling.earlier and not evaluator.has_started and evaluator.has_been_moved():
            state.sampling.earlier = EarlierPoints()
        samples = Samples(self._loss, state.sampling, state.iterate, evaluator, self._options)
        self._samples = samples
        sample = samples.first_sample(afresh)
        if self._loss.has_squares:
            self._open_rounds(afresh)
        self._phase = self._due_phase()
        if self._phase is Phase.LEVENBERG_MARQUARDT:
            return self._take_whole(None)
        if samples.sample_pair is None and not samples.is_streaming:  # it has grown to all the data
            sample = samples.first_sample(afresh)
        return Evaluate(sample, keeps_gradient=self._phase is Phase.MINIBATCH)

    def _open_rounds(self, afresh: bool) -> None:
        state = self._state
        evaluator = self._evaluator
        options = self._options
        rounds = Rounds(state.squares, self._samples, evaluator, options, self._names, afresh)
        self._rounds = rounds
        learned = state.squares.gauss_newton
        self._methods[Phase.LEVENBERG_MARQUARDT] = LevenbergMarquardt(
            learned, rounds.residuals, rounds.costs, state.iterate.stopping, evaluator, options
        )
        self._methods[Phase.SKETCHED] = Sketched(
            learned, rounds.residuals, rounds.costs, evaluator, options
        )

    def _take_whole(self, change: Change | None) -> Evaluate:
        assert self._rounds is not None
        self._whole = self._rounds.sketcher.all_data()
        return Evaluate(self._whole, Need.GRADIENT | Need.JACOBIAN, change)

    def _due_phase(self) -> Phase:
        rounds = self._rounds
        if rounds and rounds.uses_gauss_newton:
            return Phase.LEVENBERG_MARQUARDT if rounds.is_whole else Phase.SKETCHED
        return Phase.MINIBATCH if self._samples.is_streaming else Phase.QUASI_NEWTON

    def _choose_phase(self, has_new_weights: bool = False) -> None:
        """Enter the phase that is due. Samples do not outlast their phase, or their weights."""
        phase = self._due_phase()
        if phase is self._phase and not has_new_weights:
            return
        self._phase = phase
        self._whole = None
        self._samples.drop_sample_pair()
        if phase is not Phase.QUASI_NEWTON:  # which is told by the evaluation of its sample
            self.method.reset(Change.SAMPLE)

    def evaluated(self, start: Point, change: Change | None) -> None:
        """Decide whether the problem is new, and tell every part."""
        samples = self._samples
        rounds = self._rounds
        is_first = self._is_first_evaluation
        self._is_first_evaluation = False
        if is_first and samples.is_new_problem(start):
            logger.info("Restart: the loss has risen so far that the problem is a new one.")
            change = Change.PROBLEM
            samples.forget()
        if change:
            self.reset(change)
        if rounds and is_first and change:
            self._choose_phase(has_new_weights=rounds.reset(change))
        else:
            self._choose_phase()
        earlier = self._state.sampling.earlier
        if not earlier:
            earlier.record(self._evaluator.current.x)
        sample_pair = samples.sample_pair
        if sample_pair and (change or not sample_pair.is_started):
            sample_pair.start(samples.estimator, self._evaluator)
        if rounds and rounds.is_between and not rounds.has_ended_one:
            rounds.begin()

    def record(self, outcome: Outcome) -> None:
        samples = self._samples
        current = self._evaluator.current
        if self._phase is Phase.MINIBATCH:
            samples.record_batch(current.loss + (outcome.drop if isinstance(outcome, Moved) else 0))
        if not isinstance(outcome, Moved):
            return
        self._step_back.misses = 0
        self._state.sampling.earlier.record(current.x)
        if self._phase in _GAUSS_NEWTON:
            self._quasi_newton.reset(Change.POINT)
        elif samples.sample_pair and not samples.sample_pair.is_whole:
            samples.sample_pair.record(current.loss)

    def reset(self, change: Change) -> None:
        for method in self._methods.values():
            method.reset(change)

    def review(self, stop: Stop | None) -> Stop | GoBack | None:
        """Only an end on all the data is final at once. Any other is put to the test."""
        rounds = self._rounds
        if self._phase is Phase.QUASI_NEWTON:
            decision = self._samples.review(stop)
            if not isinstance(decision, Stop):
                self._choose_phase()
                return decision
            if rounds and rounds.may_get_further(decision):
                return self._after_round(rounds.end(0.0, is_stuck=True))
            stop = decision
        elif stop is None:
            return None
        elif self._phase is not Phase.LEVENBERG_MARQUARDT or stop.status is not Status.CONVERGED:
            return self._fall_back(stop)
        if rounds:
            rounds.settle()
        return stop

    def _fall_back(self, stop: Stop) -> GoBack | None:
        """Have the quasi-Newton method confirm another's end, or find out why there is one."""
        logger.info("Fallback: %s steps end here. %s", self.method.name, stop.message)
        if self._phase is Phase.MINIBATCH:
            self._samples.stop_streaming()
            return self._after_round(None)
        assert self._rounds is not None
        return self._after_round(self._rounds.concede())

    def _after_round(self, undone: Point | None) -> GoBack | None:
        self._choose_phase()
        return GoBack(undone) if undone else None

    def recover(self, setback: Exception) -> None:
        if self._phase is Phase.STEPPING_BACK:  # which has found no way on
            raise setback
        if isinstance(setback, BadSample):
            self._samples.drop_sample_pair()
            self._failure = setback
            self._phase = Phase.STEPPING_BACK
        elif isinstance(setback, NoJacobian):
            self._state.squares.give_up(str(setback))
            self._choose_phase()
        elif isinstance(setback, RuntimeError):
            self._make_room(setback, for_steps=self._phase in _GAUSS_NEWTON)
            self._phase = Phase.STARTING
        elif self._has_new_terms:  # so its width changes from call to call
            raise setback
        else:
            self._has_new_terms = True
            self._state.squares.forget()
            self._state.squares.identity = ()
            self._phase = Phase.STARTING

    def _make_room(self, error: RuntimeError, for_steps: bool) -> None:
        """Make smaller what has not fitted in memory. Any other error is raised.

        With several ranks it is raised too, since the others may be waiting in a collective.
        """
        sampling = self._state.sampling
        squares = self._state.squares
        capacity = sampling.capacity(self._evaluator)
        if not is_out_of_memory(error) or self._evaluator.ranks.size > 1:
            raise error
        if for_steps and self._rounds:
            self._rounds.shrink_steps()
            logger.info("Memory: a Gauss-Newton step has not fitted, so the next are smaller.")
        elif capacity.shrink_samples([sampler.latest_batch for sampler in sampling.samplers]):
            logger.info("Memory: chunks now have at most %d samples.", capacity.most_chunk_rows)
            squares.identity = ()  # terms that could not be measured may now fit
        else:
            raise error
        self._has_shrunk = True
        self._whole = None
        sampling.sample_pair = None
        squares.held_out = []
        if self._phase in _GAUSS_NEWTON:
            self.method.reset(Change.POINT)  # which frees its Jacobian

    def finish(self) -> GoBack | None:
        """Raise if the latest sample was bad data, and undo a trial that has done harm."""
        if self._failure:
            refuse_bad_data(self._failure)
        if self._phase in self._methods and self._rounds:
            with suppress(BadSample):  # the next run will meet it again
                return self._after_round(self._rounds.pause())
        return None

    def summary(self) -> Summary:
        rounds = self._rounds
        sizes = tuple(self._samples.sizes)
        if rounds is None:
            return Summary(self._quasi_newton.subspace_size, sizes)
        if self._phase is Phase.SKETCHED:
            sizes = rounds.sketcher.sample_sizes(self._state.squares.gauss_newton.rows)
        weights = tuple(sampler.weight for sampler in self._samples.estimator.samplers)
        return Summary(self._quasi_newton.subspace_size, sizes, weights)

    def final_loss(self) -> FinalLoss | None:
        """Return the estimate from a fresh sample. If that is not finite, warn and return None."""
        try:
            return self._final_loss()
        except BadSample as failure:
            refuse_bad_data(failure)
        warnings.warn(
            "The loss is not finite on some points of a fresh sample, so the result has that of "
            "the fitted one. Go on with the run, or extend the loss beyond its domain.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None

    def _final_loss(self) -> FinalLoss | None:
        while True:
            try:
                return self._samples.final_loss(is_sketched=self._phase is Phase.SKETCHED)
            except RuntimeError as error:
                self._make_room(error, for_steps=False)
