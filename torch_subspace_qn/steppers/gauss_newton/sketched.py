"""One damped Gauss-Newton step for each fresh sample, on a sketch of its residuals.

The damping is as low as two things allow: the linear model must hold on the fitted sample, and the
loss on the next one must stay within a factor of the fitted loss, the generalisation gap. Choosing
it by the next loss alone is short-sighted, and ends on a loss a hundred times higher.

Evidence for the constants is from the equations of docs/benchmarks.md, on other seeds.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ...problem.objective import BadStart
from ...run.log import logger
from ...run.stepper import Outcome
from .costs import Costs
from .model import LEAST_DAMPING
from .residuals import Draw, Linearization, Residuals, Values
from .state import SquaresRun, SquaresState
from .steps import Subproblem

FIRST_DAMPING, MOST_DAMPING = 1e-5, 1.0
FIRST_ROWS, OTHERS_SHARE, LEAST_SHARE = 256, 0.25, 0.04
POOL, REUSE, MOMENTUM = 16, 4, 0.85
GAP, ANNEAL, RATIO, CHANGE, NL = 14.0, 0.1, 0.3, 3.0, 1.5
ROW_RATE, ALLOC, RISE = 0.03, 0.1, 2.0
FEWEST, NEUTRAL, SLOPE = 150, 1.5, 5
MOST_TRIES, RETRY = 3, 5.0
# The gradient that is reported is of so many samples of each term.
_REPORTED = 128


class _Fitted(NamedTuple):
    draw: Draw
    linearization: Linearization


class Sketched:
    """Fits a sketch of one sample, and judges the step on a second, which it fits next."""

    def __init__(self, run: SquaresRun, state: SquaresState, residuals: Residuals, costs: Costs) -> None:
        self._run, self._state, self._residuals, self._costs = run, state, residuals, costs
        self._objective, self._terms = run.objective, residuals.terms
        self._draws: list[Draw] = []
        self._next: _Fitted | None = None
        if len(state.rows) != len(self._terms):
            largest = max(self._terms, key=lambda term: term.cost.graph_entries)
            state.rows = [FIRST_ROWS * (1 if t is largest else OTHERS_SHARE) for t in self._terms]

    def renew(self) -> None:
        """Drop the samples in hand, since the point or the weights have changed."""
        self._draws, self._next = [], None

    def sample_sizes(self) -> tuple[int, ...]:
        """Return the size of each term's sample."""
        sizes = zip(self._run.closure.estimator.samplers, self._run.closure.memory.schedule.sizes, strict=True)
        pairs = zip(self._terms, self._state.rows, strict=True)
        own = {term.sampler: term.layout(rows)[0] for term, rows in pairs}
        return tuple(own.get(sampler, size) for sampler, size in sizes)

    def _linearize(self) -> tuple[Draw, Linearization | None]:
        """Take a fresh sample at the parameters as they are."""
        self._run.renew_draws()
        if not self._draws:
            rows = self._state.rows = self._costs.within_limits(self._state.rows)
            layouts = [term.layout(own) for term, own in zip(self._terms, rows, strict=True)]
            self._draws = self._residuals.draws(layouts, POOL, REUSE)
        draw = self._draws.pop()
        return draw, self._residuals.linearize(draw)

    def _fitted(self) -> _Fitted:
        fitted, self._next = self._next, None
        if fitted:
            return fitted
        self._objective.write_parameters()
        draw, here = self._linearize()
        if here is None:
            estimator = self._run.closure.estimator
            estimator.estimate([draw.samples[sampler] for sampler in estimator.samplers])
            raise BadStart("The loss is NaN or inf. The parameters are at the last accepted point.")
        return _Fitted(draw, here)

    def step(self, budget_left: float) -> Outcome:
        """Accept at most one point."""
        objective, state, max_step = self._objective, self._state, self._run.options.max_step
        state.damping, (draw, here) = state.damping or FIRST_DAMPING, self._fitted()
        subproblem = Subproblem(here, objective.current.x, objective, self._costs, self._terms[0].bounded, state.damping)
        start, last, state.last_step = here.values, state.last_step, None
        for _ in range(MOST_TRIES):
            step = subproblem.solve(state.damping, max_step, last)
            if step and step.gain > 0:
                vector, there = subproblem.corrected(step, self._residuals, draw, max_step)
                if (ratio := (start.sketched_loss - there.sketched_loss) / step.gain) > 0:
                    break
            last = last if step is None else None
            state.damping = min(RETRY * state.damping, MOST_DAMPING)
        else:
            return Outcome()
        direction = subproblem.as_direction(vector)
        del subproblem, step, here  # so that two Gram matrices are never held at once
        objective.visit(direction)
        next_draw, new = self._linearize()
        if new is None:
            state.damping = min(RETRY * state.damping, MOST_DAMPING)
            return Outcome()
        momentum = 0.9 - 0.4 * min(1, there.size / (sum(new.values.squares) or 1))
        self._adapt(draw.by_term(there.residuals.square()), new.values, ratio, budget_left)
        if not new.values.loss - start.loss < (RISE - 1) * sum(start.squares):
            return Outcome()
        closure = self._run.closure
        closure.samples = closure.estimator.uniform([min(_REPORTED, s.most) for s in closure.estimator.samplers])
        point = objective.probe(1.0, direction)
        if not point.finite:
            return Outcome()
        length = (point.x - objective.current.x).to(vector)
        self._run.iteration.jump(objective, replace(point, loss=new.values.loss))
        state.last_step, self._next = momentum * length, None if point.edited else _Fitted(next_draw, new)
        return Outcome(float(length.norm()))

    def _adapt(self, fitted: list[float], held: Values, ratio: float, budget_left: float) -> None:
        """Set the damping and the rows, from each term's fitted loss and its loss on the next."""
        state = self._state
        if not (sum(fitted) > 0 and sum(held.squares) > 0):
            return
        gap = math.log(sum(held.squares) / sum(fitted))
        by_gap = gap - math.log(GAP) * min(1, 0.15 + budget_left / ANNEAL)
        by_ratio, most = NL * (RATIO - ratio) / (1 - RATIO), math.log(CHANGE)
        state.damping *= math.exp(min(max(by_gap, by_ratio, -most), most))
        state.damping = min(max(state.damping, LEAST_DAMPING), MOST_DAMPING)
        globals()["INFO"] = f"gap {math.exp(gap):.1f} rho {ratio:.2f} " + " ".join(f"{a:.0e}/{a/b:.1f}" for a, b in zip(held.squares, fitted))
        excess = [max(new - old, 0) for new, old in zip(held.squares, fitted, strict=True)]
        total, rows = sum(state.rows), []
        for own, over, new, old in zip(state.rows, excess, held.squares, fitted, strict=True):
            share = over / own * total / sum(excess) if over else 0.0
            own_gap = math.log(new / old) - gap if new and old else 0.0
            rows.append(own * math.exp(ALLOC * (math.sqrt(min(share, 3)) - 1 + max(-1, min(own_gap, 1)) / 2)))
        gap_binds = by_gap > max(by_ratio, -0.5)
        growth = 1 if gap_binds or (total < 650 and gap > math.log(NEUTRAL)) else -(gap < 0.2)
        pace = 1 if self._costs.algebra_dominates(state.rows) else 2.5
        total = max(FEWEST, total * math.exp(ROW_RATE * pace * growth))
        state.rows = [max(own / sum(rows), LEAST_SHARE) * total for own in rows]
