"""Iterates on one sample for as long as that lowers the loss on another.

Evidence for the constants is from the equations of docs/benchmarks.md, on other seeds.
"""

from typing import NamedTuple

from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..sampling.estimator import Estimate, Estimator, JointSample
from ..sampling.sample import TermSample
from ..sampling.sampler import Sampler

# Checks are at least this many iterations apart. At 8, the noise of the held-out loss drops samples
# early, and they grow to twice the size.
_SHORTEST_GAP = 16
# Checks are at least this share of the sample's iterations apart.
_GAP_SHARE = 0.25
# Between checks, the held-out loss must gain this share of what the fitted one does.
_CARRY_OVER = 0.25
# The held-out loss must also gain this share of its gap to the fitted one. Otherwise a sample that
# is fitted exactly would be kept for ever.
_GAP_GAIN = 0.3
# A sample was too small if less than this share of its gain carried over.
_WASTE = 0.2
# A drawn sample that was too small grows by this factor. At 1.2, the sizes double for the same
# loss.
_GROWTH = 1.1
# A sample that was solved grows by this factor. Solving costs about as many iterations at any size,
# so that large jumps are cheapest.
_GROWTH_IF_SOLVED = 3.0
# Rows of data are noisy, so that only more of them help. At 1.1, a classifier on 60,000 rows has
# ten times the excess loss after the same time.
_GROWTH_OF_ROWS = 2.0
# A sample is as good as solved once the later half of its iterations gained only this share.
_TAIL = 0.05
# A sample does not count as solved before this many iterations.
_FEWEST_TO_SOLVE = 4
# A fitted sample is chosen from a pool that is this many times larger. On Burgers' equation, a pool
# of 8 misses enough of the shock to double the loss.
_POOL = 20
# A held-out sample is chosen from a pool that is this many times larger.
_HELD_POOL = 6
# A run on endless samples ends only on a sample that was chosen from at least this many.
_THOROUGH_POOL = 1 << 18


class _Check(NamedTuple):
    age: int
    fitted: float
    held: Estimate
    point: Point | None


class SamplePair:
    """A sample to fit, and one that is held out."""

    def __init__(
        self, estimator: Estimator, sizes: list[int], preferring: bool, thorough: bool = False
    ) -> None:
        def draw(sampler: Sampler, size: int, pool: int) -> TermSample:
            if thorough:
                pool = _THOROUGH_POOL // size
            elif not preferring or size > estimator.capacity.most_preferred:
                pool = 1
            pool = min(pool, sampler.most // size)
            if pool > 1 and not sampler.is_coupled:
                return sampler.preferred(size, pool)[0]
            return sampler.uniform(size * max(pool, 1) if thorough else size)

        pairs = list(zip(estimator.samplers, sizes, strict=True))
        fitted = estimator.as_user(lambda: [draw(*pair, _POOL) for pair in pairs])
        self.fitted = JointSample(estimator, fitted)
        self.is_thorough = thorough or all(
            2 * size > min(_THOROUGH_POOL, sampler.most) for sampler, size in pairs
        )
        held = estimator.as_user(
            lambda: [
                own if sampler.is_whole(size) else draw(sampler, size, _HELD_POOL)
                for own, (sampler, size) in zip(fitted, pairs, strict=True)
            ]
        )
        self._held = JointSample(estimator, held)
        self.is_whole = all(sampler.is_whole(size) for sampler, size in pairs)
        """Whether the sample is all of the data, so that there is nothing to check."""
        self.is_first = False
        """Whether no other sample has come before it."""
        self._may_grow = [size < sampler.most for sampler, size in pairs]
        self.better_point: Point | None = None
        """That of the check before the latest, if held-out rows have since lost more than the
        fitted ones have gained. An equation's loss may have to pass such a hump, and is left out.
        """
        self._are_rows = [sampler.finite and size < sampler.most for sampler, size in pairs]
        self._first: list[Estimate] = []
        """On the fitted sample and on the held-out one."""
        self._checks: list[_Check] = []
        self._losses: list[float] = []
        """The fitted one, at the start and after each iteration."""

    @property
    def is_started(self) -> bool:
        return self.is_whole or bool(self._first)

    @property
    def held(self) -> Estimate:
        return self._checks[-1].held

    @property
    def gain(self) -> float:
        return self._losses[0] - self._losses[-1]

    @property
    def _age(self) -> int:
        return len(self._losses) - 1

    def start(self, estimator: Estimator, evaluator: Evaluator) -> None:
        """At a point that both samples are new to, or after the loss has been changed."""
        if not self.is_whole:
            self._first = fitted, held = [estimator.estimate(s) for s in (self.fitted, self._held)]
            self._checks = [_Check(0, fitted.loss, held, self._copy_of_point(evaluator))]
            self._losses = [fitted.loss]

    def _copy_of_point(self, evaluator: Evaluator) -> Point | None:
        return evaluator.copy_of_current() if any(self._are_rows) else None

    def take_over(self, estimator: Estimator) -> None:
        """Go on in another run, which reads the same rows anew."""
        for sample in (self.fitted, self._held):
            sample.estimator = estimator
            for part in sample.parts:
                part.refetch()

    def record(self, loss: float) -> None:
        self._losses.append(loss)

    def has_levelled_off(self) -> bool:
        tail = self._losses[self._age // 2] - self._losses[-1]
        return self._age >= _FEWEST_TO_SOLVE and tail <= _TAIL * self.gain

    def is_due(self) -> bool:
        return self._age >= self._checks[-1].age + max(_SHORTEST_GAP, _GAP_SHARE * self._age)

    def check(self, estimator: Estimator, evaluator: Evaluator) -> bool:
        """Whether fitting this sample still lowers the held-out loss."""
        before = self._checks[-1]
        held = estimator.estimate(self._held)
        now = _Check(self._age, self._losses[-1], held, self._copy_of_point(evaluator))
        self._checks = [now]
        rises = zip(self._are_rows, before.held.means, held.means, strict=True)
        harm = sum(new - old for is_rows, old, new in rises if is_rows)
        self.better_point = before.point if harm > abs(before.fitted - now.fitted) else None
        # The samples differed by chance from the start, which is no overfitting.
        gap = now.held.loss - now.fitted
        first_gap = self._first[1].loss - self._first[0].loss
        overfit = min(gap, abs(gap - first_gap))
        wanted = max(_CARRY_OVER * (before.fitted - now.fitted), _GAP_GAIN * overfit)
        return before.held.loss - now.held.loss > wanted

    def growth(self, estimator: Estimator, solved: bool) -> list[float]:
        """After the last check, a factor for each term's size, by how much that was overfitted."""
        if not solved and self._first[1].loss - self.held.loss > _WASTE * self.gain:
            return [1.0] * len(self.fitted.parts)
        estimates = (*self._first, estimator.estimate(self.fitted), self.held)
        gaps = [
            may_grow * abs(held - fitted - (first_held - first_fitted))
            for may_grow, first_fitted, first_held, fitted, held in zip(
                self._may_grow, *(estimate.means for estimate in estimates), strict=True
            )
        ]
        factors = [
            _GROWTH_IF_SOLVED if solved else _GROWTH_OF_ROWS if sampler.finite else _GROWTH
            for sampler in estimator.samplers
        ]
        pairs = zip(factors, gaps, strict=True)
        return [factor ** (gap / max(gaps) if max(gaps) else 1) for factor, gap in pairs]
