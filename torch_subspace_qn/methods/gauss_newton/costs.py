"""The work that a run on a MeanSquare has done, and how large a step may be."""

import time

from ...problem.evaluator import Evaluator
from ...run.options import Options
from ...sampling.estimator import BACKWARD_COST
from ...sampling.sampler import Sampler
from .model import FEW_VARIABLES, LinearModel
from .terms import PER_MULTIPLICATION, Cost, Layout, SquaredTerm

# A Gram matrix has at most this side. With its factor, that is 187 MiB.
_LONGEST_SIDE = 3500
# The Jacobian has at most so many bytes. Up to one more copy is made of it while it is scaled.
_JACOBIAN_BYTES = 128 << 20
# A step holds about so many n-vectors at once, which may have so many bytes in all.
_VECTORS, _VECTOR_BYTES = 16, 128 << 20
# A step evaluates its samples about so often.
_EVALUATIONS = 12
# A step takes about this share of `max_time` at most, so that the last ends within a tenth of it.
_TIME_SHARE = 0.03
# With fewer rows for each term, a step is not worth its overhead.
_FEWEST_ROWS = 24
# On all the data, a step of the first amount of work beats any on a sample. Beyond the second,
# sketches of the data get further.
_CHEAP, _MOST_WHOLE = 0.25, 2.0
# The work of an iteration's own arithmetic, and that for each variable.
_PER_ITERATION, _PER_VARIABLE = 1.5e-3, 1e-7


class Costs:
    """Tells the time by the clock if there is a `max_time`, and otherwise by counted work."""

    def __init__(
        self,
        terms: list[SquaredTerm],
        samplers: list[Sampler],
        evaluator: Evaluator,
        options: Options,
    ) -> None:
        self._terms, self._samplers, self._ranks = terms, samplers, evaluator.ranks
        self._n, self._max_time = evaluator.ranks.partition.n, options.max_time
        self._own_work = 0.0
        self._start, self._first_work = time.perf_counter(), self._work()
        self._pace = 1.0
        """The seconds that a unit of work has taken in this run."""

    def _work(self) -> float:
        costs = {term.sampler: term.cost for term in self._terms}
        usual: Cost = max(costs.values())  # for the terms whose graph has not been measured
        forward = (costs.get(s, usual).forward(s.calls, s.points) for s in self._samplers)
        return self._own_work + sum(forward)

    def now(self) -> float:
        """Return a reading that is the same on every rank. Only differences mean anything."""
        work = self._ranks.slowest(self._work() - self._first_work)
        if self._max_time is None:
            return work
        seconds = self._ranks.slowest(time.perf_counter() - self._start)
        self._pace = (seconds + _CHEAP) / (work + _CHEAP)
        return seconds

    def count_iteration(self) -> None:
        """Add the optimizer's own work for an iteration of any kind."""
        self._own_work += _PER_ITERATION + _PER_VARIABLE * self._n

    def count_model(self, model: LinearModel) -> None:
        """Add the work of a Gram matrix."""
        self._own_work += self._gram_work(model.jacobian.m) * (
            0.5 if model.is_single else 1.5 if model.deflation else 1
        )

    def count_factor(self, model: LinearModel) -> None:
        """Add the work of a Cholesky factor."""
        self._own_work += _factor_work(len(model.gram))

    def _side(self, m: float) -> float:
        return m if m < self._n > FEW_VARIABLES else self._n

    def _gram_work(self, m: float) -> float:
        if self._side(m) == self._n:
            return PER_MULTIPLICATION * m * self._n**2 / 2
        return PER_MULTIPLICATION * m * m * max(t.cost.multiplications for t in self._terms) / 2

    def _algebra_work(self, m: float) -> float:
        return self._gram_work(m) + 2 * _factor_work(self._side(m))

    def allows_whole(self, layouts: list[Layout]) -> bool:
        """Return whether Levenberg-Marquardt keeps to the memory and the time, on these layouts."""
        evaluations = _EVALUATIONS if self._n > FEW_VARIABLES else 1
        is_brief = self._demands(layouts, evaluations)[0] <= _MOST_WHOLE
        return is_brief and self._allows(layouts, evaluations)

    def has_memory(self) -> bool:
        """Return whether the smallest useful sketches fit."""
        return self._demands([term.layout(_FEWEST_ROWS) for term in self._terms], 1)[1]

    def has_time(self) -> bool:
        """Return whether a step on those is short enough for this run."""
        return self._allows([term.layout(_FEWEST_ROWS) for term in self._terms])

    def is_cheap(self, layouts: list[Layout]) -> bool:
        """Return whether its steps cost so little that no sample is worth drawing."""
        return self._demands(layouts, 1)[0] <= _CHEAP

    def algebra_dominates(self, rows: list[float]) -> bool:
        """Return whether the matrices of a step with these rows cost more than its evaluations."""
        layouts, m = [t.layout(own) for t, own in zip(self._terms, rows, strict=True)], sum(rows)
        return 2 * self._algebra_work(m) > self._demands(layouts, _EVALUATIONS)[0]

    def _allows(self, layouts: list[Layout], evaluations: int = _EVALUATIONS) -> bool:
        work, fits = self._demands(layouts, evaluations)
        return fits and (
            self._max_time is None or work * self._pace <= _TIME_SHARE * self._max_time
        )

    def _demands(self, layouts: list[Layout], evaluations: int) -> tuple[float, bool]:
        """Return the work of a step on sketches of these layouts, and whether it fits in memory."""
        m = entries = work = 0.0
        for term, (samples, groups, fold) in zip(self._terms, layouts, strict=True):
            cost, rows = term.cost, groups * samples / fold
            m += rows
            entries += groups * samples * cost.factor_entries + rows * cost.dense_entries
            entries += 4 * samples * cost.width  # the sketches' own weights
            passes = evaluations + BACKWARD_COST * groups * cost.passes
            work += passes * cost.forward(1, samples / self._ranks.size)
        work += self._algebra_work(m)
        return work, (
            self._side(m) <= _LONGEST_SIDE
            and 8 * entries <= _JACOBIAN_BYTES
            and 8 * _VECTORS * self._n <= _VECTOR_BYTES
        )

    def within_limits(self, rows: list[float]) -> list[float]:
        """Shrink all terms' rows alike, until they are allowed or one of them is a single row."""
        rows = [
            min(own, term.sampler.most * term.cost.width)
            for own, term in zip(rows, self._terms, strict=True)
        ]
        while max(rows) > 1 and not self._allows(
            [t.layout(own) for t, own in zip(self._terms, rows, strict=True)]
        ):
            rows = [max(1.0, 0.98 * own) for own in rows]
        return rows


def _factor_work(side: float) -> float:
    return PER_MULTIPLICATION * side**3 / 3  # half as many multiplications, at half the pace
