"""A run on a MeanSquare, which passes between quasi-Newton and Gauss-Newton steps."""

import math

from ..jacobian.differentiator import NoJacobian
from ..problem.points import Point
from ..run.log import logger
from ..run.stepper import Context, Outcome, Summary
from ..run.termination import Stop
from .gauss_newton.judge import Judge
from .gauss_newton.levenberg_marquardt import LevenbergMarquardt
from .gauss_newton.setup import prepare
from .gauss_newton.sketched import Sketched
from .gauss_newton.state import SquaresRun, SquaresState
from .gauss_newton.switching import Verdict
from .quasi_newton.state import Change
from .sampled import Sampled

# No trial begins with less than this share of the budget left, since it could not pay.
_LAST_TRIAL = 0.15
# The first trial waits for so many steps, or for this share of the budget. Gauss-Newton steps that
# start after 40 stay on convection's plateau for longer, and end 10 times higher on Helmholtz's.
_WARM_UP, _WARM_UP_SHARE = 200, 0.15


class Hybrid:
    """A `Stepper` that hands each round of iterations to `Sampled`, or to a Gauss-Newton method."""

    def __init__(self, sampled: Sampled, run: SquaresRun, state: SquaresState) -> None:
        self._sampled, self._run, self._state = sampled, run, state
        self._evaluator, self._switching = run.evaluator, state.switching
        self._estimator, self._schedule = run.closure.estimator, run.closure.memory.schedule
        self._whole: LevenbergMarquardt | None = None
        self._before_trial: Point | None = None
        self._is_stuck = False

    def start(self) -> None:
        """Measure the terms if they are new, and evaluate the start by the method that leads."""
        run, state, switching = self._run, self._state, self._switching
        with self._evaluator.within_bounds():
            self._residuals, self._costs = prepare(run, state)
            if run.options.balance:
                state.balance.apply(state.terms, self._estimator, self._evaluator)
        self._sketched = Sketched(run, state, self._residuals, self._costs)
        self._judge = Judge(self._estimator, self._evaluator, state)
        self._is_whole = self._takes_all_data()
        switching.uses_gauss_newton |= self._is_whole and switching.is_new
        if not self._affords_gauss_newton():
            switching.uses_gauss_newton = switching.is_on_trial = False
        if self._is_whole and switching.uses_gauss_newton:
            self._start_whole(Change.UNKNOWN)
        else:
            self._sampled.start()
        self._begin_measuring()

    def _affords_gauss_newton(self) -> bool:
        if self._state.obstacle or self._is_whole:
            return not self._state.obstacle
        return self._costs.has_time() and all(s.may_be_sketched for s in self._estimator.samplers)

    def _takes_all_data(self) -> bool:
        """Return whether Levenberg-Marquardt can be afforded. If it is cheap, take all the data."""
        samplers, costs, schedule = self._estimator.samplers, self._costs, self._schedule
        layouts = [term.whole_layout for term in self._state.terms]
        is_finite = all(sampler.finite for sampler in samplers)
        if self._state.obstacle or not (is_finite and costs.allows_whole(layouts)):
            return False
        sizes = [sampler.most for sampler in samplers]
        if schedule.sizes != sizes and costs.is_cheap(layouts):
            self._run.closure.take_all_data()
        return schedule.sizes == sizes

    def _start_whole(self, change: Change) -> None:
        self._whole = LevenbergMarquardt(self._run, self._state, self._residuals, self._costs)
        try:
            self._whole.start(change)
        except NoJacobian as obstacle:
            self._give_up(obstacle)

    @property
    def _has_rounds(self) -> bool:
        return self._state.obstacle is None or self._run.options.balance

    @property
    def _uses_gauss_newton(self) -> bool:
        state = self._state
        return self._switching.uses_gauss_newton and not (self._is_whole and state.has_failed)

    def _begin_measuring(self) -> None:
        if self._has_rounds:
            self._judge.begin(self._is_whole and not self._run.options.balance)
            self._began = self._costs.now()
            if not self._switching.is_on_trial or self._is_whole:
                self._before_trial = None
            elif self._before_trial is None:
                self._before_trial = self._evaluator.copy_of_current()
                self._switching.trial_gain = 0.0  # what an earlier call has kept cannot be undone

    def check(self) -> Stop | None:
        """Return the end of the run. Steps on samples know none, and just stop gaining."""
        if self._uses_gauss_newton:
            return self._whole.check() if self._whole else None
        return None if self._is_stuck else self._unless_stuck(self._sampled.check())

    def _unless_stuck(self, stop: Stop | None) -> Stop | None:
        """Hold back the quasi-Newton method's end, if the other may still get further."""
        if not (stop and stop.is_final) or self._is_whole or not self._affords_gauss_newton():
            return stop
        self._is_stuck = self._switching.is_on_trial or not self._switching.has_last_word
        return None if self._is_stuck else stop

    def step(self, context: Context) -> Outcome:
        """Take a step of the round's method, or begin the next round."""
        switching = self._switching
        if self._has_rounds and (
            self._is_stuck
            or switching.is_round_over(self._costs.now() - self._began, self._is_whole)
        ):
            is_warm = self._state.steps >= _WARM_UP or context.budget_left < 1 - _WARM_UP_SHARE
            self._next_round((is_warm or self._is_whole) and context.budget_left > _LAST_TRIAL)
            return Outcome()
        switching.steps, self._state.steps = switching.steps + 1, self._state.steps + 1
        self._costs.count_iteration()
        if not self._uses_gauss_newton:
            outcome = self._sampled.step(context)
            return outcome._replace(stop=self._unless_stuck(outcome.stop))
        try:
            whole = self._whole
            outcome = whole.step() if whole else self._sketched.step(context.budget_left)
        except NoJacobian as obstacle:
            self._give_up(obstacle)
            return Outcome()
        if not self._uses_gauss_newton:
            self._drop_samples()
        return outcome

    def _give_up(self, obstacle: NoJacobian) -> None:
        self._state.give_up(str(obstacle))
        self._drop_samples()

    def _drop_samples(self) -> None:
        """Have whichever method comes next begin anew, at the current point."""
        self._whole = None
        self._sketched.renew()
        self._sampled.renew()

    def _measure(self) -> None:
        """Add what this call has gained and cost since the last measurement to the round's."""
        self._switching.cost += self._costs.now() - self._began
        self._switching.gain += self._judge.gain()

    def _undo(self) -> None:
        if self._before_trial:
            self._evaluator.return_to(self._before_trial)
            self._evaluator.mark_dirty()
            self._run.iteration.rebase(self._evaluator)
            self._state.last_step, self._before_trial = None, None
            self._judge.forget_losses()

    def _next_round(self, may_try: bool) -> None:
        state, switching, was_gauss_newton = self._state, self._switching, self._uses_gauss_newton
        self._measure()
        gain, cost = switching.gain, switching.cost
        may_try &= self._affords_gauss_newton() and not (self._is_whole and state.has_failed)
        verdict = switching.end_round(self._is_whole, self._is_stuck, may_try)
        name = "Gauss-Newton" if was_gauss_newton else "quasi-Newton"
        logger.debug(
            "Round: %s steps have gained a factor of %.3g for %.3g.", name, math.exp(gain), cost
        )
        if verdict is Verdict.WON:
            logger.info("Method: %s steps take over, since they gain more for their cost.", name)
        elif verdict is Verdict.LOST:
            logger.info("Method: a trial of %s steps has gained too little.", name)
            self._undo()
        renews = self._run.options.balance and not switching.is_on_trial
        if renews:
            self._judge.rebalance()
        self._is_stuck, self._is_whole = False, self._takes_all_data()
        is_whole = self._is_whole and self._uses_gauss_newton
        if renews or (self._uses_gauss_newton, is_whole) != (was_gauss_newton, bool(self._whole)):
            self._drop_samples()
            self._evaluator.write_parameters()
            if is_whole:
                self._start_whole(Change.SLIGHT)
        if verdict is Verdict.TRIAL_BEGINS:
            self._judge.renew()
        self._begin_measuring()

    def finish(self) -> None:
        """Close this call's part of the round, and undo a trial that has done harm."""
        if self._has_rounds and (self._before_trial or not self._run.options.final):
            self._measure()
            if self._before_trial and self._switching.trial_gain + self._switching.gain < 0:
                self._switching.drop_trial()
                self._undo()
                self._drop_samples()

    def summary(self) -> Summary:
        summary, samplers = self._sampled.summary(), self._estimator.samplers
        if self._uses_gauss_newton and not self._is_whole:
            summary = summary._replace(sample_sizes=self._sketched.sample_sizes())
        return summary._replace(weights=tuple(sampler.weight for sampler in samplers))

    def final_loss(self) -> float:
        is_sketched = self._uses_gauss_newton and not self._is_whole
        return self._sampled.fresh_loss() if is_sketched else self._sampled.final_loss()
