"""One damped Gauss-Newton step for each fresh sample, on a sketch of its residuals.

The damping is as low as two things allow: the linear model must hold on the fitted sample, and the
loss on the next one must stay within a factor of the fitted loss, the generalisation gap. Choosing
it by the next loss alone is short-sighted, and ends on a loss a hundred times higher.

Evidence for the constants is from the equations of docs/benchmarks.md, on other seeds.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ...problem.evaluator import BadStart
from ...run.stepper import Outcome
from .costs import Costs
from .model import LEAST_DAMPING
from .residuals import Draw, Linearization, Residuals, Values
from .state import SquaresRun, SquaresState
from .steps import Subproblem

_FIRST_DAMPING, _MOST_DAMPING = 1e-5, 1.0
# The gap that is aimed at. At 4, the loss is up to 100 times higher, and at 100 no lower.
_GAP = 14.0
# Over this last share of a budget its log falls to the second share, which takes the noise out.
_LAST_PART, _LAST_GAP = 0.1, 0.15
# The ratio of actual to predicted gain that is aimed at, and how fast a miss moves the damping.
_RATIO, _RATIO_RATE = 0.3, 2.1
# The damping changes by at most this factor for each step, and by the next after a failed trial.
_MOST_CHANGE, _RETRY, _MOST_TRIES = 3.0, 5.0, 3
# A step is refused if the squares on the next sample are so many times those before it.
_MOST_RISE = 2.0
# So much of the last step is the start of the next, as in SPRING: more where the gap is wide.
_LEAST_MOMENTUM, _MOST_MOMENTUM = 0.5, 0.9
# One pool, so many times a sample, serves so many steps. On Burgers' equation, a pool of 6 for each
# step ends on a loss 3 times higher.
_POOL, _STEPS_PER_POOL = 16, 4
# The term with the largest graph starts with so many rows, and the others with this share of that.
_FIRST_ROWS, _OTHERS_SHARE = 256, 0.25
# Rows grow at this rate while the gap holds the damping up, or at the second while they are cheap.
_ROW_RATE, _CHEAP_ROW_RATE = 0.03, 0.075
# They shrink to the first number while there is hardly a gap, and else grow back to the second.
# Convection's plateau wants many cheap steps, and the wave's is never left with 250 rows.
_FEWEST_ROWS, _USUAL_ROWS, _NO_GAP, _SOME_GAP = 150, 650, 1.22, 1.5
# Rows move to the terms that are overfitted at this rate, and each term keeps this share.
_SHARING_RATE, _LEAST_SHARE = 0.1, 0.04
# The gradient that is reported is of so many samples of each term.
_REPORTED = 128


class _Fitted(NamedTuple):
    draw: Draw
    linearization: Linearization


class Sketched:
    """Fits a sketch of one sample, and judges the step on a second, which it fits next."""

    def __init__(
        self, run: SquaresRun, state: SquaresState, residuals: Residuals, costs: Costs
    ) -> None:
        self._run, self._state, self._residuals, self._costs = run, state, residuals, costs
        self._evaluator, self._terms = run.evaluator, residuals.terms
        self._draws: list[Draw] = []
        self._next: _Fitted | None = None
        if len(state.rows) != len(self._terms):
            largest = max(self._terms, key=lambda term: term.cost.graph_entries)
            state.rows = [_FIRST_ROWS * (1 if t is largest else _OTHERS_SHARE) for t in self._terms]

    def renew(self) -> None:
        """Drop the samples in hand, since the point or the weights have changed."""
        self._draws, self._next = [], None

    def sample_sizes(self) -> tuple[int, ...]:
        """Return the size of each term's sample."""
        sizes = zip(
            self._run.closure.estimator.samplers,
            self._run.closure.memory.schedule.sizes,
            strict=True,
        )
        pairs = zip(self._terms, self._state.rows, strict=True)
        own = {term.sampler: term.layout(rows)[0] for term, rows in pairs}
        return tuple(own.get(sampler, size) for sampler, size in sizes)

    def _linearize(self) -> tuple[Draw, Linearization | None]:
        """Take a fresh sample at the parameters as they are."""
        self._run.renew_draws()
        if not self._draws:
            rows = self._state.rows = self._costs.within_limits(self._state.rows)
            layouts = [term.layout(own) for term, own in zip(self._terms, rows, strict=True)]
            self._draws = self._residuals.draws(layouts, _POOL, _STEPS_PER_POOL)
        draw = self._draws.pop()
        return draw, self._residuals.linearize(draw)

    def _fitted(self) -> _Fitted:
        fitted, self._next = self._next, None
        if fitted:
            return fitted
        self._evaluator.write_parameters()
        draw, here = self._linearize()
        if here is None:
            estimator = self._run.closure.estimator
            estimator.estimate([draw.samples[sampler] for sampler in estimator.samplers])
            raise BadStart("The loss is NaN or inf. The parameters are at the last accepted point.")
        return _Fitted(draw, here)

    def step(self, budget_left: float) -> Outcome:
        """Accept at most one point."""
        evaluator, state, max_step = self._evaluator, self._state, self._run.options.max_step
        state.damping, (draw, here) = state.damping or _FIRST_DAMPING, self._fitted()
        subproblem = Subproblem(
            here, evaluator.current.x, evaluator, self._costs, self._terms[0].bounded, state.damping
        )
        start, last, state.last_step = here.values, state.last_step, None
        for _ in range(_MOST_TRIES):
            step = subproblem.solve(state.damping, max_step, last)
            if step and step.gain > 0:
                vector, there = subproblem.corrected(step, self._residuals, draw, max_step)
                if (ratio := (start.sketched_loss - there.sketched_loss) / step.gain) > 0:
                    break
            last = last if step is None else None
            state.damping = min(_RETRY * state.damping, _MOST_DAMPING)
        else:
            return Outcome()
        direction = subproblem.as_direction(vector)
        del subproblem, step, here  # so that two Gram matrices are never held at once
        evaluator.visit(direction)
        next_draw, new = self._linearize()
        if new is None:
            state.damping = min(_RETRY * state.damping, _MOST_DAMPING)
            return Outcome()
        fitted_share = min(1, there.size / (sum(new.values.squares) or 1))
        momentum = _MOST_MOMENTUM - (_MOST_MOMENTUM - _LEAST_MOMENTUM) * fitted_share
        self._adapt(draw.by_term(there.residuals.square()), new.values, ratio, budget_left)
        if not new.values.loss - start.loss < (_MOST_RISE - 1) * sum(start.squares):
            return Outcome()
        closure = self._run.closure
        closure.samples = closure.estimator.uniform(
            [min(_REPORTED, s.most) for s in closure.estimator.samplers]
        )
        point = evaluator.probe(1.0, direction)
        if not point.finite:
            return Outcome()
        length = (point.x - evaluator.current.x).to(vector)
        self._run.iteration.jump(evaluator, replace(point, loss=new.values.loss))
        state.last_step, self._next = (
            momentum * length,
            None if point.edited else _Fitted(next_draw, new),
        )
        return Outcome(float(length.norm()))

    def _adapt(self, fitted: list[float], held: Values, ratio: float, budget_left: float) -> None:
        """Set the damping and the rows, from each term's fitted loss and its loss on the next."""
        state = self._state
        if not (sum(fitted) > 0 and sum(held.squares) > 0):
            return
        gap = math.log(sum(held.squares) / sum(fitted))
        by_gap = gap - math.log(_GAP) * min(1, _LAST_GAP + budget_left / _LAST_PART)
        by_ratio, most = _RATIO_RATE * (_RATIO - ratio), math.log(_MOST_CHANGE)
        state.damping *= math.exp(min(max(by_gap, by_ratio, -most), most))
        state.damping = min(max(state.damping, LEAST_DAMPING), _MOST_DAMPING)

        total, gap_binds = sum(state.rows), by_gap > max(by_ratio, -0.5)
        rate = _ROW_RATE if self._costs.algebra_dominates(state.rows) else _CHEAP_ROW_RATE
        if gap_binds or (total < _USUAL_ROWS and gap > math.log(_SOME_GAP)):
            total *= math.exp(rate)
        elif gap < math.log(_NO_GAP):
            total = max(total * math.exp(-rate), _FEWEST_ROWS)
        state.rows = [total * share for share in _shares(state.rows, fitted, held.squares)]


def _shares(rows: list[float], fitted: list[float], held: list[float]) -> list[float]:
    """Shift rows to the terms that overfit more than the others, for each row or as a ratio."""
    excess = [max(new - old, 0) for new, old in zip(held, fitted, strict=True)]
    gap, wanted = math.log(sum(held) / sum(fitted)), []
    for own, over, new, old in zip(rows, excess, held, fitted, strict=True):
        by_excess = math.sqrt(min(over / sum(excess) * sum(rows) / own, 3)) if over else 0.0
        by_gap = max(-1, min(math.log(new / old) - gap, 1)) if new and old else 0.0
        wanted.append(own * math.exp(_SHARING_RATE * (by_excess + by_gap / 2)))
    shares = [max(own / sum(wanted), _LEAST_SHARE) for own in wanted]
    return [share / sum(shares) for share in shares]
