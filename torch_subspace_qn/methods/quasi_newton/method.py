"""The quasi-Newton iteration: Algorithm 1 of Buhmann and Siegel, and what follows a failure.

A failed search is followed in turn by an allowance for noise, by steepest descent, and by Newton's
step on a measured Hessian.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics import scales
from ...numerics.criteria import MIN_GAIN_OVER_NOISE, SIGNIFICANT, has_vanished
from ...numerics.single import has_mixed_scales, has_vanished_at_bound
from ...preconditioner.learner import Tuning
from ...problem.evaluator import Evaluator
from ...problem.sample import Sample
from ...run.iterate import Iterate
from ...run.log import logger
from ...run.method import Change, Context, Moved, Outcome, Retry
from ...run.options import Options
from ...run.termination import Cause, Stop
from ...subspace.algorithms import LONGEST_HISTORY
from .diagnosis import changed_evaluation, find_fault, is_at_edge, noise_in
from .inverse_hessian import Readiness, Start
from .line import Line, Move
from .line_search import WolfeSearch
from .rescaling import HessianEstimate, ProbeLimits, first_scaling
from .search import NoMove
from .state import QuasiNewtonState, Stage

# The first trial of Newton's step promises this many times the gain that noise hides.
_VISIBLE_GAIN = SIGNIFICANT**2


@dataclass(frozen=True)
class _Searched(Moved):
    """A step, with what H and the diagnosis learn from it."""

    move: Move
    search: WolfeSearch
    sample: Sample
    tuning: Tuning
    newton: HessianEstimate | None
    """The measured Hessian, if the step is Newton's on that."""
    has_restarted: bool


class QuasiNewton:
    """A `Method` that searches along −Hg."""

    name = "quasi-Newton"

    def __init__(
        self, state: QuasiNewtonState, iterate: Iterate, evaluator: Evaluator, options: Options
    ) -> None:
        self._state = state
        self._evaluator = evaluator
        self._options = options
        self._hessian = state.hessian
        self._search = state.search
        self._recovery = state.recovery
        self._stopping = iterate.stopping
        self._noise = iterate.noise

    @property
    def subspace_size(self) -> int:
        return self._hessian.size

    def reset(self, change: Change) -> None:
        """Go on from values that no search has led to. H is kept unless the problem is new."""
        current = self._evaluator.current
        recovery = self._recovery
        if change is Change.PROBLEM:
            self._hessian.forget()
            self._search.radius.forget()
        if change in (Change.LOSS, Change.PROBLEM):
            self._hessian.variables.find_zero_gradients(current)
        self._hessian.rebase(current)
        self._search.abandon()
        if change is Change.POINT:
            recovery.reset()
            return
        self._search.radius.begin()
        recovery.probed_loss = math.inf
        if recovery.stage is not Stage.INITIAL_SCALING:  # or a loss that keeps changing never moves
            recovery.enter(Stage.INITIAL_SCALING if self._needs_scaling() else Stage.NORMAL)

    def _needs_scaling(self) -> bool:
        """Return whether the variables' scales should be measured before the first step."""
        evaluator = self._evaluator
        return (
            self._hessian.phase is Readiness.STALE
            and self._may_measure_scales()
            and has_mixed_scales(evaluator.current, evaluator.ranks)
        )

    def _may_measure_scales(self) -> bool:
        """Return whether the variables have no scales yet, and probes could give them some."""
        options = self._options
        return (
            self._hessian.variables.scaling is None
            and options.is_default_method
            and not options.fixed_steps
            and options.max_step is None
            and self._evaluator.ranks.partition.n <= LONGEST_HISTORY
        )

    def check(self) -> Stop | None:
        """Look for a stall, which may lead to probes in place of an end."""
        recovery = self._recovery
        current = self._evaluator.current
        if recovery.stage is Stage.TERMINATED and recovery.search_key == self._options.search_key:
            return recovery.end
        if recovery.stage in _MEASURING or not self._stopping.has_stalled(current):
            return None
        return self._end(self._stopping.explain_stall(current))

    def step(self, sample: Sample, context: Context) -> Outcome:
        """Search along a direction, or make one probe."""
        evaluator = self._evaluator
        hessian = self._hessian
        options = self._options
        stopping = self._stopping
        stage = self._recovery.stage
        current = evaluator.current
        if stage in (Stage.INITIAL_SCALING, Stage.PROBING):
            self._probe(sample)
            return Retry(is_probe=True)

        # Step 1: the direction d = −Hg.
        if hessian.phase is Readiness.STALE and stage is not Stage.NEWTON:
            self._restart()
        falls_back = self._recovery.stage in (Stage.STEEPEST_DESCENT, Stage.NEWTON)
        newton = self._hessian_estimate(sample) if stage is Stage.NEWTON else None
        if falls_back:
            direction = self._fallback(newton)
        else:
            direction = hessian.direction(current, evaluator.box)
        line = Line.along(direction, evaluator)
        if not line.descends:
            return self._after_ascent()
        if not falls_back and stopping.skips(current, line.direction, line.inf_norm, options):
            return Retry()

        # Step 2: the step α, and x ← x + αd.
        guess = 1.0 if options.fixed_steps or falls_back else hessian.first_trial(line.slope)
        scale = max(stopping.smallest_scale, stopping.travelled)
        step_limits = self._search.radius.along(line, evaluator, options, falls_back, scale)
        if newton:
            # The last steps may have been too short to show any gain. But where the loss is flat,
            # the measured Hessian is noise, and its step may be of any length.
            visible = _VISIBLE_GAIN * self._noise.tolerance(current) / -line.slope
            step_limits = step_limits._replace(
                first=max(step_limits.first, visible), longest=newton.longest
            )
        vanished = has_vanished(current.loss, stopping.start_loss, evaluator.limits.eps)
        if vanished and options.is_default_method:
            step_limits = step_limits._replace(has_vanished=True)
        limits = step_limits, stopping.divergence_bound, self._noise.tolerance(current)
        search = self._search.start(current, line, guess, *limits, options)
        # Steps land on bounds at once for as long as one that goes wrong can be mended by scales.
        lands_at_once = evaluator.box is None or self._may_measure_scales()
        with nullcontext() if lands_at_once else evaluator.approaching_bounds(stopping.start_loss):
            move = self._search.run(search, line, evaluator, sample, options.lr)
        if lands_at_once and isinstance(move, Move) and self._has_vanished(move):
            logger.info("Fallback: the model has vanished at a bound, so the step is taken back.")
            self._recovery.enter(Stage.INITIAL_SCALING)
            return Retry()
        if move is NoMove.NEW_BOUNDS:
            hessian.rebase(evaluator.current)
        if move is NoMove.FAILED or (
            isinstance(move, Move) and falls_back and not self._is_convincing(move)
        ):
            return self._after_failure(search, sample) or Retry()
        if isinstance(move, NoMove):
            return Retry()

        has_restarted = falls_back and newton is None
        if has_restarted:  # H was at fault, and this move is the first after its restart
            logger.info("Restart: steepest descent has gained %.1e.", move.drop)
            self._restart()
            hessian.direction(move.old, move.box)
        hessian.invalidate()  # in case an exception comes before `learn` has caught up
        return _Searched(
            move.new,
            move.length,
            move.inf_norm,
            move.drop,
            is_searched=not options.fixed_steps,
            move=move,
            search=search,
            sample=sample,
            tuning=context.tuning,
            newton=newton,
            has_restarted=has_restarted,
        )

    def learn(self, moved: _Searched) -> int:
        """Take Step 3 of the iteration: the update of H."""
        if moved.newton:
            has_restarted = self._take_over_hessian(moved.newton, moved.move)
        else:
            has_restarted = self._state.update(moved.move, moved.tuning) or moved.has_restarted
        self._recovery.reset()
        # With a small gradient, rounding is to blame for any mismatch.
        if self._options.warns and not self._stopping.gradient_is_small(moved.point):
            self._state.diagnosis.after_move(
                moved.search, moved.move, self._evaluator, moved.sample
            )
        return int(has_restarted)

    def _has_vanished(self, move: Move) -> bool:
        """Return whether a move has ended near a bound, from where no gradient would lead back."""
        if move.box is None or move.new.edited:
            return False
        return has_vanished_at_bound(move.old, move.new, move.box, self._evaluator.ranks)

    def _restart(self) -> None:
        self._hessian.restart(self._evaluator.current, self._first_scale())
        self._search.abandon()
        self._recovery.reset()

    def _first_scale(self) -> Start:
        current = self._evaluator.current
        eps = self._evaluator.limits.eps
        return self._hessian.first_scale(current, self._options.fixed_steps, eps)

    def _after_ascent(self) -> Outcome:
        """Restart, since rounding has cost H its definiteness. If H is new, g is lost in it.

        See test_a_closure_that_clamps_finds_the_constrained_minimum.
        """
        if self._recovery.stage is Stage.NEWTON:
            return self._terminate()
        if self._hessian.phase is Readiness.FRESH:
            return self._end(self._stopping.explain_stall(self._evaluator.current)) or Retry()
        logger.info("Restart: the direction does not lead downhill.")
        self._hessian.invalidate()
        return Retry(restarts=1)

    def _after_failure(self, search: WolfeSearch, sample: Sample) -> Stop | None:
        """Choose the next fallback, and if the last has failed too, find out why."""
        evaluator = self._evaluator
        stopping = self._stopping
        recovery = self._recovery
        current = evaluator.current
        if recovery.stage is Stage.NEWTON:
            return self._terminate()
        if stopping.is_at_rounding_floor(current):  # test_separable_rows_end_the_run_soon
            return self._end(stopping.at_precision())
        if evaluator.calls.exhausted:  # the checks for noise are left to the next run
            self._search.suspend(search)
            return None
        last_resort = (
            recovery.stage is Stage.STEEPEST_DESCENT or self._hessian.phase is Readiness.FRESH
        )
        jump = noise_in(search, current, stopping.start_loss - current.loss, self._noise.measured)
        fault = None
        again = None
        if jump or last_resort:
            again = changed_evaluation(evaluator, sample)
            if again and again.finite:
                settles = self._noise.is_settling(current, again)
                evaluator.refresh(again)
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
            recovery.end = stopping.at_precision()
            recovery.search_key = self._options.search_key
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
        recovery = self._recovery
        options = self._options
        current = self._evaluator.current
        recovery.end = stop
        recovery.search_key = options.search_key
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
        recovery = self._recovery
        evaluator = self._evaluator
        is_unprobed = evaluator.ranks.partition.n > scales.MOST_PROBED
        if (
            is_unprobed
            and recovery.end.cause is Cause.PRECISION
            and self._stopping.is_unconfirmed(evaluator.current)
        ):
            recovery.end = Stop(Cause.UNCONFIRMED)
        recovery.enter(Stage.TERMINATED)
        return recovery.end

    def _hessian_estimate(self, sample: Sample) -> HessianEstimate | None:
        """Return what the probes have shown. Until all are made, make one and return None."""
        recovery = self._recovery
        evaluator = self._evaluator
        longest = self._options.max_step or math.inf
        mask = self._hessian.variables.zero_gradients
        limits = ProbeLimits(mask, longest, self._stopping.smallest_scale)
        whole = recovery.stage is not Stage.INITIAL_SCALING
        is_small = evaluator.ranks.partition.n <= scales.MOST_PROBED
        probe = recovery.small if is_small else recovery.diagonal
        return probe.advance(evaluator, sample, limits, whole)

    def _probe(self, sample: Sample) -> None:
        recovery = self._recovery
        estimate = self._hessian_estimate(sample)
        if estimate is None:
            return
        if recovery.stage is Stage.INITIAL_SCALING:
            logger.info("The variables' scales have been measured.")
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

    def _fallback(self, estimate: HessianEstimate | None) -> Tensor:
        """Return the fallback's direction. H is kept until a step shows that it was at fault."""
        current = self._evaluator.current
        box = self._evaluator.box
        if self._recovery.stage is Stage.STEEPEST_DESCENT:
            return self._hessian.steepest_descent(current, self._first_scale())
        if estimate is None or estimate.direction is None:  # they were made under other options
            return torch.zeros_like(current.g)
        direction = self._hessian.variables.zero_gradients.held(estimate.direction, current.g)
        return box.feasible(current.x, direction) if box else direction

    def _is_convincing(self, move: Move) -> bool:
        """Return whether a fallback's move has gained too much for it to be luck."""
        return move.drop > MIN_GAIN_OVER_NOISE * self._noise.tolerance(move.old)

    def _take_over_hessian(self, estimate: HessianEstimate, move: Move) -> bool:
        """Go on from the measured Hessian. Return True if H must restart, for lack of room."""
        logger.info("Restart: Newton's step has gained %.1e, in rescaled variables.", move.drop)
        self._hessian.rescale(estimate.scaling)
        self._noise.forget()
        self._search.radius.forget()
        self._search.radius.record(move)
        if estimate.inverse is None:
            return True
        return not self._hessian.assume(move.new, estimate.inverse, self._first_scale())


_MEASURING = (Stage.INITIAL_SCALING, Stage.PROBING, Stage.NEWTON)
