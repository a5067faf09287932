"""Measures what a round has gained, on a sample that no method fits."""

import math

from ..methods.gauss_newton.costs import Costs
from ..problem.evaluator import Evaluator
from ..run.log import logger
from ..sampling.estimator import Estimate, Estimator, JointSample
from ..sampling.sample import TermSample
from ..sampling.sampler import SMALL_PART, Sampler
from .squares import SquaresState

# The sample has this size for each term, unless evaluations are dear.
_SIZE = 2048
# It is chosen by its losses from a pool that is this many times larger.
_POOL = 6
# No round counts as gaining or losing more than this.
_MOST_GAIN = 30.0


class GainMeter:
    """Compares losses on the same sample, so that most of its noise cancels."""

    def __init__(
        self, estimator: Estimator, evaluator: Evaluator, state: SquaresState, costs: Costs
    ) -> None:
        self._estimator = estimator
        self._evaluator = evaluator
        self._state = state
        self._size = costs.affordable(_SIZE)
        self._is_exact = False
        self._latest: Estimate | None = None
        """At the current point, or where the round began."""

    def renew(self) -> None:
        """Have a new sample drawn, where the losses are now largest."""
        self._state.held_out = []
        self._latest = None

    def forget_losses(self) -> None:
        """Take note that the point has changed since the last `gain`."""
        self._latest = None

    def begin(self, is_exact: bool) -> None:
        """Measure from the current point on. If `is_exact`, its own loss is of all the data."""
        if is_exact != self._is_exact or self._latest is None:
            self._is_exact = is_exact
            self._latest = self._estimate()

    def gain(self) -> float:
        """Return the fall of the loss since the last call, as a log of a factor of the squares."""
        before = self._latest
        self._latest = (now := self._estimate())
        assert before is not None
        size = abs(now.loss) if self._is_exact else sum(self._squares(now))
        if not size > 0:
            return 0.0
        ratio = 1 + (before.loss - now.loss) / size
        return min(math.log(max(ratio, math.exp(-_MOST_GAIN))), _MOST_GAIN)

    def rebalance(self) -> None:
        """Renew the weights, by the losses at the current point."""
        state = self._state
        losses = self._squares(self._latest or self._estimate())
        state.balance.renew(state.terms, losses, self._estimator, self._evaluator)
        self._latest = None
        logger.debug(
            "Balance: the weights are now %s.", [s.weight for s in self._estimator.samplers]
        )

    def _squares(self, estimate: Estimate) -> list[float]:
        pairs = zip(self._estimator.samplers, estimate.means, strict=True)
        return [mean for sampler, mean in pairs if sampler.term.squared]

    def _estimate(self) -> Estimate:
        estimator = self._estimator
        state = self._state
        if self._is_exact:
            return Estimate([], [], [], self._evaluator.current.loss)
        state.held_out = state.held_out or estimator.as_user(
            lambda: [self._draw(s) for s in estimator.samplers]
        )
        estimate = estimator.estimate(JointSample(estimator, state.held_out))
        uniformity = dict(zip(estimator.samplers, estimate.uniformity, strict=True))
        for term in state.terms:
            term.uniformity = uniformity[term.sampler]
        return estimate

    def _draw(self, sampler: Sampler) -> TermSample:
        if sampler.most < SMALL_PART * self._size:
            return sampler.uniform(
                sampler.most if sampler.finite else min(self._size, sampler.most)
            )
        # The losses of an untrained model say nothing of where it will be hard.
        is_trained = self._state.race.is_on_trial or self._state.race.uses_gauss_newton
        prefers = is_trained and sampler.may_be_sketched
        return sampler.preferred(self._size, _POOL)[0] if prefers else sampler.uniform(self._size)
