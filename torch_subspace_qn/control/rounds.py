"""Cuts a run on a MeanSquare into rounds, after each of which the race may change the method."""

import math

from ..methods.gauss_newton.costs import TOO_MUCH_MEMORY, Costs
from ..methods.gauss_newton.residuals import Residuals
from ..methods.gauss_newton.sketches import Sketcher
from ..methods.gauss_newton.terms import SketchLayout, layouts_of
from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..result import Status
from ..run.log import logger
from ..run.method import Change
from ..run.options import Options
from ..run.termination import Stop
from .gain import GainMeter
from .race import Decision, Race
from .samples import Samples
from .squares import SquaresState

# No trial begins with less than this share of the budget left, since it could not pay.
_LAST_TRIAL = 0.15
# The first trial waits for this many steps, unless they are dear. Gauss-Newton steps that start
# after 40 stay on convection's plateau for longer, and end 10 times higher on Helmholtz's equation.
_WARM_UP_STEPS = 200
# It waits no longer than for this share of the budget.
_WARM_UP_SHARE = 0.15
# A dear warm-up is first measured after this many steps.
_FIRST_LOOK = 5
# It ends there if the loss has not fallen by this factor. Gauss-Newton steps leave such a plateau
# sooner, but not within a trial.
_PLATEAU = 1.02

_TOO_LITTLE_TIME = "a Gauss-Newton step would take too much of the time. Raise max_time"


class Rounds:
    """Measures what each round gains and costs, and tells the `Race`. It lives for one run."""

    def __init__(
        self,
        state: SquaresState,
        samples: Samples,
        evaluator: Evaluator,
        options: Options,
        names: list[str | None],
        afresh: bool,
    ) -> None:
        self._state = state
        self._samples = samples
        self._estimator = estimator = samples.estimator
        self._evaluator = evaluator
        self._options = options
        if samples.has_new_terms:
            state.forget()
        state.update_terms(estimator.samplers, evaluator, options, names)
        if afresh:
            state.held_out = []
        for part in state.held_out:
            part.refetch()
        self.costs = Costs(state.terms, estimator.samplers, evaluator, options)
        if not (state.ruled_out or self.costs.has_memory()):
            state.give_up(TOO_MUCH_MEMORY)
        self.residuals = Residuals(state.terms, evaluator)
        self._meter = GainMeter(estimator, evaluator, state, self.costs)
        self._began: float | None = None
        """The cost so far when this run began to measure the round, or None between rounds."""
        self.has_ended_one = False
        self._before_trial: Point | None = None
        self.is_whole = False
        """Whether Gauss-Newton steps are on all of the data."""
        self._choose_leader()

    @property
    def sketcher(self) -> Sketcher:
        return Sketcher(self._state.terms, self._estimator, self._evaluator, self._samples.sizes)

    @property
    def _race(self) -> Race:
        return self._state.race

    @property
    def uses_gauss_newton(self) -> bool:
        return self._race.uses_gauss_newton

    @property
    def _has_rounds(self) -> bool:
        return self._state.ruled_out is None or self._options.balance

    @property
    def is_between(self) -> bool:
        """Whether a round is due to begin."""
        return self._has_rounds and self._began is None

    def _choose_leader(self) -> None:
        """Give the terms their weights, and the first round of a problem its method."""
        state = self._state
        race = self._race
        state.gauss_newton.share_out_rows(state.terms)
        if self._options.balance:
            state.balance.apply(state.terms, self._estimator, self._evaluator)
        self.is_whole = self._takes_all_data()
        if not self._allows_gauss_newton():
            race.exclude_gauss_newton()
            self._say_why_not()
        elif race.is_new:
            race.uses_gauss_newton = self._leads_from_the_start()

    def _leads_from_the_start(self) -> bool:
        return self.is_whole and not self.costs.is_dear(self._layouts())

    def _is_first_look_over(self) -> bool:
        """Return whether a dear warm-up has had the few steps that show whether it is worth it.

        A table always gets all of it, since mini-batches may see far more rows in the same time.
        """
        if self._state.steps != _FIRST_LOOK or self._race.steps != _FIRST_LOOK:
            return False
        is_fresh = not all(sampler.finite for sampler in self._estimator.samplers)
        is_dear = self.costs.affordable(_WARM_UP_STEPS) < _WARM_UP_STEPS
        return is_fresh and is_dear and not self.costs.is_dear(self._layouts())

    def _say_why_not(self) -> None:
        """Log why samples get no Gauss-Newton steps, once for these terms."""
        state = self._state
        obstacles = (s.why_not_sketched for s in self._estimator.samplers)
        reason = next(filter(None, obstacles), _TOO_LITTLE_TIME)
        if not state.ruled_out and reason != state.logged:
            logger.info("Fallback: every step is a quasi-Newton one, since %s.", reason)
            state.logged = reason

    def reset(self, change: Change) -> bool:
        """Start the race anew if a run begins on another loss. Return True if the weights change.

        On samples, a slight change of the loss cannot be told from that of the sample.
        """
        state = self._state
        if not state.steps or not (change is Change.PROBLEM or self.is_whole):
            return False
        if change is Change.PROBLEM:
            state.forget()
        else:
            state.race = Race()
        self._choose_leader()
        return self._options.balance and change is Change.PROBLEM

    def _allows_gauss_newton(self) -> bool:
        if self._state.ruled_out:
            return False
        samplers = self._estimator.samplers
        return self.is_whole or (self.costs.has_time() and all(s.may_be_sketched for s in samplers))

    def _takes_all_data(self) -> bool:
        """Return whether Levenberg-Marquardt can be afforded. If it is cheap, take all the data."""
        samplers = self._estimator.samplers
        layouts = [term.whole_layout for term in self._state.terms]
        is_finite = all(sampler.finite for sampler in samplers)
        if self._state.ruled_out or not (is_finite and self.costs.allows_whole(layouts)):
            return False
        sizes = [sampler.most for sampler in samplers]
        if self._samples.sizes != sizes and self.costs.is_cheap(layouts):
            self._samples.take_all_data()
        return self._samples.sizes == sizes

    def _layouts(self) -> list[SketchLayout]:
        """Return the layouts of the next Gauss-Newton step."""
        terms = self._state.terms
        if self.is_whole:
            return [term.whole_layout for term in terms]
        return layouts_of(terms, self.costs.within_limits(self._state.gauss_newton.rows))

    def shrink_steps(self) -> None:
        """Make Gauss-Newton steps smaller, since the latest has not fitted in memory."""
        self.costs.capacity.shrink_steps(self.costs.room_for(self._layouts()))

    def rebalance(self) -> bool:
        """Renew the weights between two rounds, and return True, if they are ours to choose."""
        is_due = self._options.balance and not self._race.is_on_trial
        if is_due:
            self._meter.rebalance()
        return is_due

    def begin(self) -> None:
        """Measure from the accepted point on."""
        race = self._race
        self._meter.begin(is_exact=self.is_whole and not self._options.balance)
        self._began = self.costs.now()
        if self.is_whole or not race.is_on_trial:  # steps on all the data do no harm
            self._before_trial = None
        elif self._before_trial is None:
            self._before_trial = self._evaluator.copy_of_current()
            race.trial_gain = 0.0  # what an earlier run has kept cannot be undone

    def count_step(self) -> None:
        """Add a turn of any method to the round."""
        self._race.steps += 1
        self._state.steps += 1
        self.costs.count_iteration()

    def is_over(self, budget_left: float) -> bool:
        if self._began is None or not self._has_rounds:
            return False
        cost = self.costs.now() - self._began
        is_due = self._race.is_round_over(cost, self.is_whole, 1 - budget_left)
        return is_due or self._is_first_look_over()

    def may_get_further(self, stop: Stop) -> bool:
        """Return whether sketched steps may help where quasi-Newton steps have ended."""
        race = self._race
        if stop.status is Status.CONVERGED or self.is_whole or not self._allows_gauss_newton():
            return False
        if race.is_on_trial:
            return True
        self._charge()
        return not race.has_stalled and race.affords_trial(self._trial_cost(), 0.0)

    def end(self, budget_left: float, is_stuck: bool = False) -> Point | None:
        """End the round, and return the point to go back to if that undoes a trial."""
        race = self._race
        self._measure()
        name = "Gauss-Newton" if race.uses_gauss_newton else "quasi-Newton"
        logger.debug(
            "Round: %s steps have gained a factor of %.3g for %.3g.",
            name,
            math.exp(race.gain),
            race.cost,
        )
        is_on_plateau = self._is_first_look_over() and race.gain < math.log(_PLATEAU)
        was_whole = self.is_whole
        self.is_whole = self._takes_all_data()  # the samples may have grown to it
        may_try = not (is_stuck or race.is_on_trial) and self._may_try(budget_left)
        decision = race.end_round(was_whole, is_stuck, may_try, 1 - budget_left)
        self._close()
        if decision is Decision.TRIAL_BEGINS:
            self._meter.renew()
        elif is_on_plateau and self._allows_gauss_newton():
            logger.info("Method: Gauss-Newton steps take over, since a dear warm-up gains nothing.")
            race.uses_gauss_newton = True
        elif decision is Decision.WON:
            logger.info("Method: %s steps take over, since they gain more for their cost.", name)
        elif decision is Decision.LOST:
            logger.info("Method: a trial of %s steps has gained too little.", name)
            return self._undo()
        return None

    def _may_try(self, budget_left: float) -> bool:
        """Return whether the method that does not lead may have a trial now."""
        budget_used = 1 - budget_left
        is_well_on = budget_used > _WARM_UP_SHARE
        warm_up = self.costs.affordable(_WARM_UP_STEPS)
        is_warm = self.is_whole or is_well_on or self._state.steps >= warm_up
        if not (is_warm and budget_left > _LAST_TRIAL and self._allows_gauss_newton()):
            return False
        if self.is_whole and self._race.has_stalled:
            return False
        # Early on, nothing says that the run will last for as long as its budget.
        return self._race.affords_trial(self._trial_cost(), budget_used if is_well_on else 0.0)

    def _trial_cost(self) -> float:
        """Predict the cost of the shortest trial that can be won."""
        steps = self._race.fewest_on_trial(self.is_whole)
        if self._race.uses_gauss_newton:
            return steps * self.costs.of_quasi_newton_step(self._samples.sizes)
        return steps * self.costs.of_gauss_newton_step(self._layouts())

    def concede(self) -> Point | None:
        """End Gauss-Newton steps that can do no more. Return the point before a harmful trial."""
        undone = self._undo_if_harmful() if self._began is not None else None
        self._race.concede()
        self._close()
        return undone

    def settle(self) -> None:
        """End the round with the run, so that further calls find the same end."""
        self._race.settle()
        self._before_trial = None
        self._began = None

    def pause(self) -> Point | None:
        """Close this run's part of the round. Return the point before a harmful trial."""
        if self._began is None or (self._options.final and self._before_trial is None):
            return None
        return self._undo_if_harmful()

    def _undo_if_harmful(self) -> Point | None:
        race = self._race
        self._measure()
        if self._before_trial is None or race.trial_gain + race.gain >= 0:
            return None
        race.drop_trial()
        return self._undo()

    def _charge(self) -> None:
        """Add the cost since the last measurement to the round's."""
        if self._began is not None:
            now = self.costs.now()
            self._race.cost += now - self._began
            self._began = now

    def _measure(self) -> None:
        """Add the gain too."""
        if self._began is not None:
            self._charge()
            self._race.gain += self._meter.gain()

    def _close(self) -> None:
        self._began = None
        self.has_ended_one = True

    def _undo(self) -> Point | None:
        point = self._before_trial
        self._before_trial = None
        if point:
            self._meter.forget_losses()
        return point
