"""The quasi-Newton iteration: Algorithm 1 of Buhmann and Siegel, and what follows a failure.

A failed search is followed in turn by an allowance for noise, by steepest descent, and by Newton's
step on a measured Hessian. Each fallback and end names the test, or the benchmark, that needs it.
"""

import math

import torch
from torch import Tensor

from ...numerics import scales
from ...numerics.criteria import MIN_GAIN_OVER_NOISE, has_vanished
from ...preconditioner.learner import Regime, tuning_for
from ...problem.evaluator import Evaluator
from ...run.log import logger
from ...run.options import Options
from ...run.stepper import Context, Outcome, Summary
from ...run.termination import Cause, Stop
from .diagnosis import find_fault, is_at_edge
from .inverse_hessian import Phase, Start
from .line import Line, Move
from .line_search import WolfeSearch
from .noise import changed_evaluation
from .recovery import Stage
from .rescaling import HessianEstimate, ProbeLimits, first_scaling
from .search import NoMove
from .state import Change, IterationState


class QuasiNewton:
    """A `Stepper` that searches along −Hg. All that outlasts a run is in the `IterationState`."""

    def __init__(self, state: IterationState, evaluator: Evaluator, options: Options) -> None:
        self._state, self._evaluator, self._options = state, evaluator, options
        self._hessian, self._search, self._stopping = state.hessian, state.search, state.stopping
        self._recovery, self._noise = state.recovery, state.noise

    def start(self) -> None:
        self._state.evaluate_start(self._evaluator, self._options, Change.UNKNOWN)

    def finish(self) -> None:
        """Do nothing, since every accepted point stands."""

    def summary(self) -> Summary:
        return Summary(self._hessian.size)

    def final_loss(self) -> float:
        return self._evaluator.lowest.loss

    def check(self) -> Stop | None:
        """Apply the stopping tests. A stall may lead to probes, in place of an end."""
        stopping, recovery, options = self._stopping, self._recovery, self._options
        current = self._evaluator.current
        if stopping.has_run_away(current):  # test_an_unbounded_objective_is_called_so
            rose = options.fixed_steps and current.loss > stopping.start_loss
            return Stop(Cause.DIVERGED) if rose else stopping.explain_runaway(current)
        if stop := stopping.convergence(current, options):
            return self._converged(stop)
        if recovery.stage is Stage.TERMINATED and recovery.search_key == options.search_key:
            return recovery.end
        if recovery.stage in _MEASURING or not stopping.has_stalled(current):
            return None
        return self._end(stopping.explain_stall(current))

    def _converged(self, stop: Stop) -> Stop:
        """Stay at a point that has converged, unless an earlier one is lower beyond rounding."""
        current, stopping = self._evaluator.current, self._stopping
        if stop.cause is not Cause.CONVERGED:
            return stop
        if not stopping.is_rounding(current.loss - self._evaluator.lowest.loss, current):
            return stopping.roughness(current) or Stop(Cause.ROUGH)
        self._evaluator.forget_lowest()
        return stop

    def step(self, context: Context, regime: Regime = Regime.FIXED) -> Outcome:
        """Take an iteration, or try a fallback, or make one probe."""
        evaluator, hessian, options = self._evaluator, self._hessian, self._options
        stopping, stage, current = self._stopping, self._recovery.stage, evaluator.current
        if stage in (Stage.INITIAL_SCALING, Stage.PROBING):
            self._probe()
            return Outcome()

        # Step 1: the direction d = −Hg.
        if hessian.phase is Phase.STALE and stage is not Stage.NEWTON:
            self._restart()
        falls_back = self._recovery.stage in (Stage.STEEPEST_DESCENT, Stage.NEWTON)
        line = Line.along(
            self._fallback() if falls_back else hessian.direction(current, evaluator.box), evaluator
        )
        if not line.descends:
            return self._after_ascent()

        # Step 2: the step α, and x ← x + αd.
        guess = 1.0 if options.fixed_steps or falls_back else hessian.first_trial(line.slope)
        scale = max(stopping.smallest_scale, stopping.travelled)
        reach = self._search.radius.along(line, evaluator, options, falls_back, scale)
        vanished = has_vanished(current.loss, stopping.start_loss, evaluator.limits.eps)
        if vanished and options.is_default_method:
            reach = reach._replace(has_vanished=True)
        limits = reach, stopping.divergence_bound, self._noise.tolerance(current)
        search = self._search.start(current, line, guess, *limits, options)
        with evaluator.approaching_bounds(stopping.start_loss):
            move = self._search.run(search, line, evaluator, options.lr)
        if move is NoMove.NEW_BOUNDS:
            hessian.rebase(evaluator.current)
        if move is NoMove.FAILED or (
            isinstance(move, Move) and falls_back and not self._is_convincing(move)
        ):
            return Outcome(stop=self._after_failure(search))
        if isinstance(move, NoMove):
            return Outcome()
        if not options.fixed_steps:
            evaluator.remember_lowest(move.new, stopping.lowest_loss)

        # Step 3: the update of H.
        tuning = tuning_for(regime, context.validation_lags)
        if self._recovery.stage is Stage.NEWTON:
            restarted = self._accept_newton_step(move)
        else:
            if falls_back:  # H was at fault, and this move is the first after its restart
                logger.info("Restart: steepest descent has gained %.1e.", move.drop)
                self._restart()
                hessian.direction(move.old, move.box)
            restarted = self._state.commit(evaluator, move, tuning) or falls_back
        self._after_move(search, move)
        return Outcome(move.length, restarted, stopping.small_change(move.drop, options))

    def _restart(self) -> None:
        self._hessian.restart(self._evaluator.current, self._first_scale())
        self._search.abandon()
        self._recovery.reset()

    def _first_scale(self) -> Start:
        current, eps = self._evaluator.current, self._evaluator.limits.eps
        return self._hessian.first_scale(current, self._options.fixed_steps, eps)

    def _after_move(self, search: WolfeSearch, move: Move) -> None:
        """Take note of an accepted step."""
        stopping, evaluator, new = self._stopping, self._evaluator, move.new
        self._recovery.reset()
        stopping.record(new, move.inf_norm, move.drop)
        self._noise.after_move()
        if self._options.warns and not stopping.gradient_is_small(new):  # or rounding is to blame
            self._state.diagnosis.after_move(search, move, evaluator)

    def _after_ascent(self) -> Outcome:
        """Restart, since rounding has cost H its definiteness. If H is new, g is lost in it.

        See test_a_closure_that_clamps_finds_the_constrained_minimum.
        """
        if self._recovery.stage is Stage.NEWTON:
            return Outcome(stop=self._terminate())
        if self._hessian.phase is Phase.FRESH:
            return Outcome(stop=self._end(self._stopping.explain_stall(self._evaluator.current)))
        logger.info("Restart: the direction does not lead downhill.")
        self._hessian.invalidate()
        return Outcome(restarts=1)

    def _after_failure(self, search: WolfeSearch) -> Stop | None:
        """Choose the next fallback, and if the last has failed too, find out why."""
        evaluator, stopping, recovery = self._evaluator, self._stopping, self._recovery
        current = evaluator.current
        if recovery.stage is Stage.NEWTON:
            return self._terminate()
        if stopping.is_at_rounding_floor(current):  # test_separable_rows_end_the_run_soon
            return self._end(stopping.at_precision())
        if evaluator.calls.exhausted:  # the checks for noise are left to the next run
            self._search.suspend(search)
            return None
        last_resort = recovery.stage is Stage.STEEPEST_DESCENT or self._hessian.phase is Phase.FRESH
        jump = self._noise.jump_in(search, current, stopping.start_loss - current.loss)
        fault = again = None
        if jump or last_resort:
            again = changed_evaluation(evaluator)
            if again and again.finite:
                settles = self._noise.is_settling(current, again)
                evaluator.begin(again)
                self._hessian.rebase(again)
                if settles:  # test_a_buffer_that_settles_does_not_end_the_run
                    logger.info("Fallback: the loss has changed by itself, to %g.", again.loss)
                    recovery.reset()
                    return None
            fault = find_fault(search, again, evaluator.calls.sign)
        if jump and not fault:  # test_exact_slopes_find_the_minimum_under_a_rough_loss
            logger.info("Fallback: searches now allow for noise of %.1e in the loss.", jump)
            self._noise.measured = jump
            recovery.reset()
        elif not last_resort:
            logger.info("Fallback: the search has failed, so steepest descent is next.")
            recovery.enter(Stage.STEEPEST_DESCENT)
        elif fault and not again and stopping.is_at_rounding_floor(current, mismatches=True):
            recovery.end, recovery.search_key = stopping.at_precision(), self._options.search_key
            return self._terminate()
        elif fault:
            if self._options.warns:
                self._state.diagnosis.warn(fault)
            self._hessian.invalidate()  # it has been learning from bad data
            return self._end(Stop(fault.cause, f"The line search failed. {fault.message}"))
        elif (limit := self._options.max_trials) == len(search.trials):
            message = f"The line search failed. It has used up its {limit} evaluations."
            return self._end(Stop(Cause.SEARCH_FAILED, message))
        else:
            return self._end(stopping.explain_stall(current, is_at_edge(search)))
        return None

    def _end(self, stop: Stop) -> Stop | None:
        """End the run, unless the gradient contradicts this end, so that probes come first."""
        recovery, options, current = self._recovery, self._options, self._evaluator.current
        recovery.end, recovery.search_key = stop, options.search_key
        doubtful = (
            stop.cause in (Cause.PRECISION, Cause.KINK)
            and not options.fixed_steps
            and scales.should_reprobe(recovery.probed_loss, current.loss)
            and not self._stopping.is_stationary(current)
        )
        if doubtful and options.is_default_method:  # tests/numerics/test_units.py
            logger.info("Fallback: the gradient is not small, so probes measure the Hessian.")
            recovery.enter(Stage.PROBING)
            return None
        if doubtful and self._stopping.looks_badly_scaled(current):
            recovery.end = Stop(Cause.BADLY_SCALED)
        return self._terminate()

    def _terminate(self) -> Stop:
        recovery, evaluator = self._recovery, self._evaluator
        is_unprobed = evaluator.ranks.partition.n > scales.MOST_PROBED
        if (
            is_unprobed
            and recovery.end.cause is Cause.PRECISION
            and self._stopping.is_unconfirmed(evaluator.current)
        ):
            recovery.end = Stop(Cause.UNCONFIRMED)
        recovery.enter(Stage.TERMINATED)
        return recovery.end

    def _hessian_estimate(self) -> HessianEstimate | None:
        """Return what the probes have shown. Until all are made, make one and return None."""
        recovery, evaluator = self._recovery, self._evaluator
        longest = self._options.max_step or math.inf
        mask = self._hessian.variables.zero_gradients
        limits = ProbeLimits(mask, longest, self._stopping.smallest_scale)
        whole = recovery.stage is not Stage.INITIAL_SCALING
        is_small = evaluator.ranks.partition.n <= scales.MOST_PROBED
        return (recovery.small if is_small else recovery.diagonal).advance(evaluator, limits, whole)

    def _probe(self) -> None:
        recovery, estimate = self._recovery, self._hessian_estimate()
        if estimate is None:
            return
        if recovery.stage is Stage.INITIAL_SCALING:
            logger.info("The variables' scales are mixed, so they have been measured.")
            self._hessian.rescale(first_scaling(estimate, self._evaluator))
            self._search.radius.forget()
            recovery.reset()
            return
        recovery.stage = Stage.NEWTON  # which keeps the probes' responses
        if estimate.inverse is not None:
            recovery.probed_loss = self._evaluator.current.loss
        if estimate.direction is None:  # then it is no kink either
            recovery.end = self._stopping.at_precision()
            self._terminate()

    def _fallback(self) -> Tensor:
        """Return the fallback's direction. H is kept until a step shows that it was at fault."""
        current, box = self._evaluator.current, self._evaluator.box
        if self._recovery.stage is Stage.STEEPEST_DESCENT:
            return self._hessian.steepest_descent(current, self._first_scale())
        estimate = self._hessian_estimate()
        if estimate is None or estimate.direction is None:  # they were made under other options
            return torch.zeros_like(current.g)
        direction = self._hessian.variables.zero_gradients.held(estimate.direction, current.g)
        return box.feasible(current.x, direction) if box else direction

    def _is_convincing(self, move: Move) -> bool:
        """Return whether a fallback's move has gained too much for it to be luck."""
        return move.drop > MIN_GAIN_OVER_NOISE * self._noise.tolerance(move.old)

    def _accept_newton_step(self, move: Move) -> bool:
        """Go on from the measured Hessian. Return True if H must restart, for lack of room."""
        estimate = self._hessian_estimate()
        assert estimate is not None
        logger.info("Restart: Newton's step has gained %.1e, in rescaled variables.", move.drop)
        self._hessian.rescale(estimate.scaling)
        self._evaluator.accept(move.new)
        self._noise.forget()
        self._search.radius.forget()
        self._search.radius.record(move)
        if estimate.inverse is None:
            return True
        return not self._hessian.assume(move.new, estimate.inverse, self._first_scale())


_MEASURING = (Stage.INITIAL_SCALING, Stage.PROBING, Stage.NEWTON)
