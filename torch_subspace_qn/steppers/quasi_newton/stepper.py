"""The quasi-Newton iteration: Algorithm 1 of Buhmann and Siegel, and what follows a failure."""

import math

import torch
from torch import Tensor

from ...preconditioner.learner import Regime, Tuning, tuning_for
from ...problem.objective import Objective
from ...problem.points import Point
from ...run.options import Options
from ...run.stepper import Context, Outcome, Summary
from ...run.termination import Cause, Stop
from . import scales
from .criteria import MIN_GAIN_OVER_NOISE
from .diagnosis import changed_evaluation, find_fault, obstacle
from .inverse_hessian import Phase, Start
from .line_search import Trial, WolfeSearch
from .recovery import Stage
from .rescaling import HessianEstimate, ProbeLimits, first_scaling
from .search import Line, Move, NoMove
from .state import Change, IterationState


class QuasiNewton:
    """A `Stepper` that searches along −Hg. All that outlasts a run is in the `IterationState`."""

    def __init__(self, state: IterationState, objective: Objective, options: Options) -> None:
        self._objective, self._options, self._tuning = objective, options, Tuning()
        self._hessian, self._search, self._stopping = state.hessian, state.search, state.stopping
        self._state, self._recovery, self._diagnosis = state, state.recovery, state.diagnosis

    def summary(self) -> Summary:
        return Summary(self._hessian.size)

    def final_loss(self) -> float:
        return self._objective.current.loss

    def start(self) -> None:
        self._state.evaluate_start(self._objective, self._options, Change.UNKNOWN)

    def step(self, context: Context, regime: Regime = Regime.FIXED) -> Outcome:
        self._tuning = tuning_for(regime, context.validation_lags)
        hessian, stopping = self._hessian, self._stopping
        current = self._objective.current
        if self._recovery.probing:
            self._probe()
            return Outcome()

        # Step 1: the direction d = −Hg.
        if hessian.phase is Phase.STALE and self._recovery.stage is not Stage.RESCALING:
            self._restart()
        fallback = self._recovery.falling_back
        direction = (
            self._direction() if fallback else hessian.direction(current, self._objective.box)
        )
        line = Line.along(direction, self._objective)
        if not line.descends:
            return Outcome(None, hessian.phase is not Phase.FRESH, self._after_ascent())

        # Step 2: the step α, and x ← x + αd.
        guess = 1.0 if self._options.fixed_steps or fallback else hessian.first_trial(line.slope)
        loss_error = stopping.roughness.allowance(current)
        search = self._search.start(
            current, line, guess, stopping.divergence_bound, loss_error, self._options
        )
        move = self._search.run(search, line, self._objective, self._options.lr)
        if move is NoMove.FAILED:
            return Outcome(stop=self._after_failure(search))
        if move is NoMove.NEW_BOUNDS:
            hessian.rebase(self._objective.current)
        if isinstance(move, NoMove):
            return Outcome()
        if (
            move.drop < -current.loss_error and not self._options.fixed_steps
        ):  # allowed, since the loss is rough
            self._objective.remember_lowest()

        # Step 3: the update of H.
        if fallback:
            restarts = self._accept_fallback(move, line)
        else:
            hessian.invalidate()  # until it has caught up
            self._objective.accept(move.new)
            restarts = hessian.update(move, not stopping.stall_count, self._tuning)
        self._search.radius.record(move.length)
        stopping.record(move.new, move.inf_norm, move.drop)
        self._after_move(search, move)
        if self._options.warns and not stopping.has_settled(
            move.new
        ):  # then rounding may be to blame
            self._diagnosis.after_move(search, move, self._objective)
        return Outcome(move.length, restarts, stopping.small_change(move.drop, self._options))

    def check(self) -> Stop | None:
        """The stopping test's, once the fallbacks have had their turn."""
        stopping, current = self._stopping, self._objective.current
        if stop := stopping.verdict(current, self._options):
            return self._end(stop) if stop.cause is Cause.ROUGH else stop
        if (
            self._recovery.stage is Stage.TERMINATED
            and self._recovery.search_key == self._options.search_key
        ):
            return self._confirm()
        if (
            self._recovery.probing
            or self._recovery.stage is Stage.RESCALING
            or not stopping.stalled(current, self._options)
        ):
            return None
        if self._hessian.increase_damping(current, True, self._tuning):
            stopping.extend_patience()
            return None
        return self._end(stopping.dead_end(current))

    def _findings(self) -> HessianEstimate | None:
        """What the probes have shown. Until they are all made, it makes one and returns None."""
        longest = min(
            self._options.max_step or math.inf, self._search.radius.around(self._objective.current)
        )
        probe = (
            self._recovery.small
            if self._objective.ranks.partition.n <= scales.MOST_ALONE
            else self._recovery.diagonal
        )
        limits = ProbeLimits(
            self._hessian.variables.zero_gradients, longest, self._stopping.smallest_scale
        )
        return probe.advance(
            self._objective, limits, whole=self._recovery.stage is not Stage.INITIAL_SCALING
        )

    def _probe(self) -> None:
        estimate = self._findings()
        if estimate is None:
            return
        if self._recovery.stage is Stage.INITIAL_SCALING:
            self._hessian.rescale(first_scaling(estimate, self._objective))
            self._recovery.reset()
            return
        self._recovery.stage = Stage.RESCALING
        if estimate.inverse is not None:
            self._recovery.probed_loss = self._objective.current.loss
        if estimate.direction is None:  # then it is no kink either
            self._recovery.end = self._stopping.at_precision()
            self._recovery.enter(Stage.TERMINATED)

    def _restart(self) -> None:
        self._hessian.restart(self._objective.current, self._start())
        self._search.abandon()
        self._recovery.reset()

    def _start(self) -> Start:
        return self._hessian.first_scale(
            self._objective.current, self._options.fixed_steps, self._objective.limits.eps
        )

    def _direction(self) -> Tensor:
        """The fallback's. H is kept until a step along it shows that H was at fault."""
        current = self._objective.current
        if self._recovery.stage is Stage.RETRYING:
            return self._hessian.steepest_descent(current, self._start())
        estimate = self._findings()
        if (
            estimate is None or estimate.direction is None
        ):  # they were made under other self._options
            return torch.zeros_like(current.g)
        direction = self._hessian.variables.zero_gradients.held(estimate.direction, current.g)
        return (
            self._objective.box.feasible(current.x, direction) if self._objective.box else direction
        )

    def _after_ascent(self) -> Stop | None:
        """−Hg does not lead downhill: rounding has cost H its definiteness, or g is lost in it."""
        if self._recovery.stage is Stage.RESCALING:
            return self._confirm()
        if self._hessian.phase is Phase.FRESH:
            return self._end(self._stopping.dead_end(self._objective.current))
        self._hessian.invalidate()
        return None

    def _after_failure(self, search: WolfeSearch) -> Stop | None:
        """Try the next fallback, and if the last has failed too, find out why."""
        current = self._objective.current
        if self._recovery.stage is Stage.RESCALING:
            return self._confirm()
        if stop := self._stopping.gradient_end(search, current):
            return self._end(stop, final=True)
        if self._objective.calls.exhausted:  # the checks for noise are left to the next run
            self._search.suspend(search)
            return None
        last_resort = self._recovery.stage is Stage.RETRYING or self._hessian.phase is Phase.FRESH
        noise, fault = self._stopping.noise_in(search, current), None
        if noise or last_resort:
            again = changed_evaluation(self._objective)
            if again and again.finite and self._settles(again):
                return None
            fault = find_fault(search, again, self._objective.calls.sign)
            if fault and last_resort and self._options.warns:
                self._diagnosis.warn(fault)
        if noise and not fault:
            self._stopping.allow_for(noise, search, current)
            self._recovery.reset()
            return None
        if not last_resort:
            if not self._hessian.increase_damping(self._objective.current, False, self._tuning):
                self._recovery.stage = Stage.RETRYING
            return None
        if fault:
            self._hessian.invalidate()  # it has been learning from bad data
        stop = (
            None if fault else self._stopping.runaway(current) or self._stopping.rough_end(current)
        )
        if stop is None and (reason := fault or obstacle(search)):
            stop = Stop(reason.cause, f"The line search failed. {reason.message}")
        return self._end(stop or self._stopping.dead_end(current))

    def _settles(self, again: Point) -> bool:
        """Go on from what the closure gives now. True if that has changed less than before.

        A forward pass may update a buffer, which counts as noise only if the loss does not settle.
        """
        before, self._recovery.gap = (
            self._recovery.gap,
            abs(again.loss - self._objective.current.loss),
        )
        self._objective.begin(again, changed=True)
        self._hessian.rebase(again)
        if self._recovery.gap < before:
            self._recovery.reset()
        return self._recovery.gap < before

    def _accept_fallback(self, move: Move, line: Line) -> bool:
        """Take a move along the fallback's direction. True if it has led to a restart."""
        hessian, stopping = self._hessian, self._stopping
        gained = move.drop > MIN_GAIN_OVER_NOISE * stopping.roughness.allowance(move.old)
        if self._recovery.stage is Stage.RESCALING and not stopping.has_no_digits(move.old):
            # The noise may come from badly scaled steps.
            predicted = -move.step * (line.slope + move.new.slope) / 2
            gained |= (
                MIN_GAIN_OVER_NOISE * max(move.old.loss_error, abs(move.drop - predicted))
                < move.drop
            )
        convincing = gained or move.new.grad_norm < stopping.lowest_gradient / MIN_GAIN_OVER_NOISE
        estimate = self._findings() if self._recovery.stage is Stage.RESCALING else None
        if not convincing:
            stopping.lose_patience()
            hessian.rebase(move.new)
            self._objective.accept(move.new)
            self._recovery.stage = (
                Stage.TERMINATED if self._recovery.stage is Stage.RESCALING else Stage.NORMAL
            )
        elif estimate:
            hessian.rescale(estimate.scaling)
            self._objective.accept(move.new)
            stopping.roughness.forget_noise()
            if estimate.inverse is not None:
                start = self._start()
                return not hessian.assume(move.new, estimate.inverse, start)
        else:
            self._restart()
            hessian.direction(move.old, move.box)  # so that the move counts as the first
            hessian.invalidate()
            self._objective.accept(move.new)
            hessian.update(move, False, self._tuning)
        return convincing

    def _after_move(self, search: WolfeSearch, move: Move) -> None:
        """A search that moved but gave up can still show that the loss is unbounded, or rough."""
        self._recovery.gap = math.inf
        stopping, current = self._stopping, self._objective.current
        if (
            self._recovery.stage is not Stage.TERMINATED
            or self._recovery.search_key != self._options.search_key
        ):
            self._recovery.reset()
        stopping.roughness.follow(search.origin, Trial(move.step, current.loss, current.slope))
        if search.succeeded or search.step is not None:
            return
        if stop := stopping.runaway(current) or stopping.gradient_end(search, current):
            self._end(stop, final=True)
            return
        noise = 0.0 if self._objective.calls.exhausted else stopping.noise_in(search, current)
        if noise and not find_fault(
            search, changed_evaluation(self._objective), self._objective.calls.sign
        ):
            stopping.allow_for(noise, search, current)

    def _end(self, stop: Stop, final: bool = False) -> Stop | None:
        """Unless it is `final`, an end that the gradient contradicts is probed first."""
        self._recovery.search_key, self._recovery.end = self._options.search_key, stop
        doubtful = not final and stop.cause in (Cause.PRECISION, Cause.KINK)
        doubtful &= scales.should_reprobe(self._recovery.probed_loss, self._objective.current.loss)
        if doubtful and not (
            self._options.fixed_steps or self._stopping.stationary(self._objective.current)
        ):
            self._recovery.enter(Stage.PROBING)
            return None
        return self._confirm()

    def _confirm(self) -> Stop:
        """End the run, at the lowest point if the slopes have led away from it."""
        self._recovery.enter(Stage.TERMINATED)
        if self._objective.return_to_lowest():
            self._hessian.rebase(self._objective.current)
        return self._recovery.end
