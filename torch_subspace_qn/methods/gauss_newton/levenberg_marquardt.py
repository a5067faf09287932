"""The Levenberg-Marquardt method, on all of the data.

A curve fit keeps a trust radius, as in Moré's method, and a network a damping, as in Nielsen's.
Evidence for the constants is from the classic fits of docs/benchmarks.md, on other seeds.
"""

import math

import torch
from torch import Tensor

from ...problem.points import Point, max_norm
from ...run.log import logger
from ...run.stepper import Outcome
from ...run.termination import Cause, Stop
from ..quasi_newton.state import Change
from .costs import Costs
from .model import FEW_VARIABLES, LEAST_DAMPING
from .residuals import Linearization, Pass, Residuals
from .state import SquaresRun, SquaresState
from .steps import Step, Subproblem

# A second trial goes on by at most this share of the first. At 1, it leaves for far plateaus.
_SECOND_SHARE = 0.25
_FIRST_DAMPING = 1e-2
# A trust radius may ask for any damping, so its Gram matrix is made as for this one.
_UNDAMPED = 1e-14
# The radius grows by this factor after a good step, and shrinks by the next after a failed one.
_GROWTH, _SHRINKING = 3.0, 4.0
# The secant term is tried once a step gains less than this share of ‖r‖².
_SLOW = 0.2
# A gain of this share of ‖r‖² is a move of 3e-7 √m standard errors.
_NEGLIGIBLE = 1e-13
# The method has failed after so many trials in a row that gain no more than rounding hides.
_MOST_IDLE = 12


class LevenbergMarquardt:
    """Each evaluation takes the Jacobian too, so that an iteration usually needs just one."""

    def __init__(
        self, run: SquaresRun, state: SquaresState, residuals: Residuals, costs: Costs
    ) -> None:
        self._run, self._state, self._residuals, self._costs = run, state, residuals, costs
        self._evaluator, self._stopping = run.evaluator, run.iteration.stopping
        (self._draw,) = residuals.draws([term.whole_layout for term in residuals.terms])
        self._is_small = run.evaluator.parameters.length <= FEW_VARIABLES
        self._latest: Pass | None = None
        self._here: Linearization | None = None
        self._subproblem: Subproblem | None = None

    def _evaluate(self) -> Tensor:
        self._latest = None  # in case an exception of recover_from comes first
        self._latest = self._residuals.run(self._draw, jacobian=True, gradients=True)
        return self._latest.losses.sum()

    def _probe(self, direction: Tensor) -> Point:
        with self._residuals.evaluating(self._evaluate):
            return self._evaluator.probe(1.0, direction)

    def start(self, change: Change) -> None:
        """Evaluate the parameters as they are."""
        run = self._run
        with self._residuals.evaluating(self._evaluate):
            if run.iteration.evaluate_start(self._evaluator, run.options, change):
                self._state.forget_steps()
        self._here, self._subproblem = self._residuals.shared(self._draw, self._latest), None

    def check(self) -> Stop | None:
        """Apply the tests of convergence that need no linear model."""
        return self._stopping.convergence(self._evaluator.current, self._run.options)

    def step(self) -> Outcome:
        """Try one step. If the method can do no more, the state says that it `has_failed`."""
        with self._evaluator.approaching_bounds(self._stopping.start_loss):
            return self._step()

    def _step(self) -> Outcome:
        evaluator, state, max_step = self._evaluator, self._state, self._run.options.max_step
        current, state.damping = evaluator.current, state.damping or _FIRST_DAMPING
        if self._here is None or state.idle >= _MOST_IDLE or self._stopping.has_run_away(current):
            return self._fail("its steps no longer lower the loss")
        subproblem = self._subproblem = self._subproblem or self._subproblem_at(
            self._here, current.x
        )
        step, (floor, noise) = self._find_step(subproblem), self._rounding(subproblem)
        if step and step.gain <= max(noise, floor) and (end := self._end(subproblem, floor, noise)):
            return end
        if step is None:
            return self._reject(math.inf)
        vector, length = step.vector, subproblem.scaled_length(step.vector)
        is_curve = self._is_small and not subproblem.model.scaling.is_network
        if not is_curve:
            vector, there = subproblem.corrected(step, self._residuals, self._draw, max_step)
            if not there.loss < subproblem.here.values.loss + noise:
                return self._reject(length)
        point = self._probe(subproblem.as_direction(vector))
        if point.edited:
            return self._fail("the residuals' function edits the parameters")
        highest = current.loss + (0 if step.gain > noise else noise)
        if is_curve and point.finite and point.loss >= highest:
            point = self._second_trial(point, length) or point
        if not (point.finite and point.loss < highest):
            return self._reject(length)
        return self._accept(subproblem, point, step.gain, length, noise)

    def _subproblem_at(self, here: Linearization, x: Tensor) -> Subproblem:
        state, bounded = self._state, self._residuals.terms[0].bounded
        damping = state.damping if state.radius is None else _UNDAMPED
        return Subproblem(
            here, x, self._evaluator, self._costs, bounded, damping, state.longest_columns
        )

    def _find_step(self, subproblem: Subproblem) -> Step | None:
        state, max_step = self._state, self._run.options.max_step
        if subproblem.model.scaling.is_network:
            return subproblem.solve(state.damping, max_step)
        if state.radius is None:
            state.radius = subproblem.scaled_length(subproblem.x) or math.inf
        step = None
        if state.uses_secant:
            step = subproblem.solve_within(state.radius, max_step, state.secant)
        state.uses_secant = step is not None
        step = step or subproblem.solve_within(state.radius, max_step)
        state.damping = step.damping if step else state.damping
        return step

    def _second_trial(self, first: Point, length: float) -> Point | None:
        """Step on from a trial that has left a curved valley, if its own Jacobian leads back."""
        current, max_step = self._evaluator.current, self._run.options.max_step
        if self._evaluator.calls.exhausted:
            return None
        there = self._residuals.shared(self._draw, self._latest)
        if there is None:
            return None
        subproblem = self._subproblem_at(there, first.x)
        step = subproblem.solve_within(_SECOND_SHARE * length, max_step)
        if not step or first.loss - step.gain >= current.loss:
            return None
        direction = (first.x + step.vector - current.x).to(current.x)
        is_near = float(direction.norm()) <= (max_step or math.inf)
        return self._probe(subproblem.as_direction(direction)) if is_near else None

    def _rounding(self, subproblem: Subproblem) -> tuple[float, float]:
        """Return the ‖r‖² that rounding x makes, and the error that this gives the loss."""
        current, values = self._evaluator.current, subproblem.here.values
        errors = self._evaluator.limits.eps * current.x.to(values.residuals)
        floor = float(subproblem.model.scaling.squares.dot(errors.square()))
        return floor, current.loss_error + 4 * math.sqrt(
            values.size * floor / len(values.residuals)
        )

    def _end(self, subproblem: Subproblem, floor: float, noise: float) -> Outcome | None:
        """Return the end, if even a step with no damping would gain nothing that can be seen.

        One step that the loss is too coarse to judge is taken on trust, for the digits of x.
        """
        state, current, here = self._state, self._evaluator.current, subproblem.here
        gain = subproblem.model.undamped_gain(here.half_gradient(), self._evaluator.limits.eps)
        if here.remainder_gradient is None:
            gain = min(gain, current.loss)
        if gain > max(floor, noise if state.idle else noise / 100, _NEGLIGIBLE * here.values.size):
            return None
        unfelt = current.projected_gradient.masked_fill(subproblem.model.scaling.is_free, 0)
        if self._run.options.tolerance_grad is not None or unfelt.any():
            return self._fail("the gradient may still be lowered")
        message = f"A Gauss-Newton step would gain {gain:.1e}, which is at rounding level."
        return Outcome(stop=Stop(Cause.CONVERGED, message))

    def _fail(self, reason: str) -> Outcome:
        logger.info("Fallback: quasi-Newton steps follow Levenberg-Marquardt's, since %s.", reason)
        self._state.has_failed = True
        return Outcome()

    def _reject(self, length: float) -> Outcome:
        state = self._state
        state.idle += 1
        if state.radius is None:
            state.damping *= _SHRINKING**state.idle
        else:
            state.radius = min(length, state.radius) / _SHRINKING
        return Outcome()

    def _accept(
        self, subproblem: Subproblem, point: Point, predicted: float, length: float, noise: float
    ) -> Outcome:
        evaluator, state, old = self._evaluator, self._state, subproblem.here
        step, drop = (
            (point.x - subproblem.x).to(old.values.residuals),
            evaluator.current.loss - point.loss,
        )
        state.longest_columns, self._subproblem, self._here = (
            subproblem.model.scaling.longest,
            None,
            None,
        )
        self._run.iteration.jump(evaluator, point)
        self._stopping.record(point, float(max_norm(step)), drop)
        self._here = self._residuals.shared(self._draw, self._latest)
        if self._here and self._is_small and state.radius is not None:
            secant = step.new_zeros(len(step), len(step)) if state.secant is None else state.secant
            plain, with_secant = predicted, predicted - float(step @ secant @ step)
            predicted = with_secant if state.uses_secant else plain
            if plain > noise:
                is_better = abs(drop - with_secant) < abs(drop - plain)
                state.uses_secant = is_better and drop < _SLOW * old.values.size
            state.secant = _updated(secant, step, old, self._here)
        ratio = drop / predicted if predicted > noise else 1.0
        if state.radius is None:
            state.damping = max(state.damping * max(0.2, 1 - (2 * ratio - 1) ** 3), LEAST_DAMPING)
        elif ratio > 0.75:
            state.radius = max(state.radius, _GROWTH * length)
        elif ratio < 0.25:
            state.radius = length / 2
        state.idle = (state.idle + 1) * (drop <= noise)
        return Outcome(float(step.norm()), 0, self._stopping.small_change(drop, self._run.options))


def _updated(secant: Tensor, step: Tensor, old: Linearization, new: Linearization) -> Tensor:
    """Return Dennis, Gay and Welsch's update of the half Hessian that JᵀJ leaves out."""
    y = new.half_gradient() - old.half_gradient()
    unexplained = y - old.jacobian.transposed_times(new.values.residuals - old.values.residuals)
    curvature, expected = y.dot(step), step @ secant @ step
    secant = secant * (unexplained.dot(step) / expected).abs().nan_to_num(1).clamp(max=1)
    miss = (unexplained - secant @ step) / curvature
    change = torch.outer(miss - y * (miss.dot(step) / (2 * curvature)), y)
    return torch.where(curvature > 0, secant + change + change.T, secant)
