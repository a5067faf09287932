"""Weights under which no squared term is drowned by another."""

import math

import torch

from ..methods.gauss_newton.terms import SquaredTerm
from ..problem.evaluator import Evaluator
from ..problem.parameters import local
from ..sampling.estimator import BACKWARD_COST, Estimator
from ..sampling.gradients import fresh_gradients
from ..subspace.stateful import Stateful

# The size of a term's Jacobian is estimated from this many backward passes.
_PROBES = 3
# Each of those passes has this many samples on each rank.
_PROBE_SAMPLES = 64
# A new estimate counts for this share of the running one's log.
_RENEWAL = 0.5
# A dominant term's boost rises by this factor each round.
_RAISE = 3.0
# A term is dominant while its loss is above this share of the equation's.
_DOMINANT_SHARE = 0.3
# The boost of a term that is not dominant goes back towards 1 by this factor each round.
_FALL = 1.5
# No boost is larger than this.
_MOST_BOOST = 1e3
# A loss that has not halved in this many rounds at the largest boost is noise, or cannot be met.
_PATIENCE = 6
# From this boost on, a weight that no longer lowers its term rises only if the equation resists.
_LARGE_BOOST = 20
# The equation resists while its loss rises by this factor in a round.
_RESISTANCE = 1.5
# A round in which it does not counts as this many of patience.
_IDLE_ROUND = 3
# A term with less than this uniformity is missed on only a few points, as where a condition jumps.
_CONCENTRATED = 0.2


class Balance(Stateful):
    """Gives every term's Jacobian the same mean square, and boosts a term that is being given up.

    That happens to a condition which is cheaper to break than the equation. The equation is taken
    to be the term with the largest graph. The first term keeps the user's weight.
    """

    state_fields = ("_log_sizes", "_boosts", "_marks", "_waits")

    def __init__(self) -> None:
        self._log_sizes: list[float] = []
        """Of each term's Jacobian, without its weight."""
        self._boosts: list[float] = []
        self._marks: list[float] = []
        """The unweighted loss at which each term's wait began, and the equation's latest."""
        self._waits: list[int] = []

    def apply(self, terms: list[SquaredTerm], estimator: Estimator, evaluator: Evaluator) -> None:
        """Give the terms their weights, which are first found if there are none."""
        if len(self._log_sizes) != len(terms):
            self._log_sizes = [_log_size(term, estimator, evaluator) for term in terms]
            self._boosts = [1.0] * len(terms)
            self._marks = [math.inf] * len(terms)
            self._waits = [0] * len(terms)
        logs = [
            math.log(boost) - size
            for boost, size in zip(self._boosts, self._log_sizes, strict=True)
        ]
        usable = [
            (sampler, log)
            for sampler, log in zip((term.sampler for term in terms), logs, strict=True)
            if sampler.term.weight and math.isfinite(log) and not sampler.term.keeps_weight
        ]
        for sampler, log in usable:
            first, first_log = usable[0]
            sampler.factor = math.exp(log - first_log) * first.term.weight / sampler.term.weight

    def renew(
        self,
        terms: list[SquaredTerm],
        losses: list[float],
        estimator: Estimator,
        evaluator: Evaluator,
    ) -> None:
        """Take in each term's weighted loss at the current point."""
        equation = max(range(len(terms)), key=lambda index: terms[index].cost.graph_entries)
        resists = losses[equation] > _RESISTANCE * self._marks[equation]
        self._marks[equation] = losses[equation]
        for index, (term, loss) in enumerate(zip(terms, losses, strict=True)):
            old = self._log_sizes[index]
            new = _log_size(term, estimator, evaluator)
            self._log_sizes[index] = (
                old + _RENEWAL * (new - old) if math.isfinite(old + new) else new
            )
            if index != equation and loss:
                is_dominant = loss > _DOMINANT_SHARE * losses[equation]
                self._boost(index, term, loss, is_dominant, resists)
        self.apply(terms, estimator, evaluator)

    def _boost(
        self, index: int, term: SquaredTerm, loss: float, is_dominant: bool, resists: bool
    ) -> None:
        boost = self._boosts[index]
        unweighted = loss / abs(term.sampler.weight)
        is_idle = is_dominant and boost >= _LARGE_BOOST and not resists
        if unweighted < self._marks[index] / 2:
            self._marks[index] = unweighted
            self._waits[index] = 0
            is_idle = False
        if is_idle or boost == _MOST_BOOST:
            self._waits[index] += _IDLE_ROUND if is_idle else 1
        if is_dominant and term.uniformity < _CONCENTRATED:
            # More weight would only sharpen the jump, so it goes back towards the user's.
            boost /= min(max(term.sampler.factor, 1.0), _RAISE)
        elif self._waits[index] >= _PATIENCE:
            boost = 1.0
        elif not is_dominant:
            boost = max(boost / _FALL, min(boost * _FALL, 1.0))
        elif not is_idle:
            boost = min(boost * _RAISE, _MOST_BOOST)
        self._boosts[index] = boost


def _log_size(term: SquaredTerm, estimator: Estimator, evaluator: Evaluator) -> float:
    """Estimate the log of the mean square of a term's Jacobian, as ‖Jᵀv‖² for random signs v.

    Ordinary backward passes give that for any model. Of several ranks, it is too small alike.
    """
    parameters = evaluator.parameters
    sampler = term.sampler
    ranks = evaluator.ranks
    tensors = parameters.with_aliases

    def probe() -> torch.Tensor:
        with fresh_gradients(tensors):
            for batch, weights in sampler.uniform(
                min(_PROBE_SAMPLES * ranks.size, sampler.most)
            ).chunks():
                residuals = sampler.residuals(batch, weights)
                signs = 2 * torch.randint_like(residuals, 2) - 1
                sampler.count(len(weights), BACKWARD_COST)
                sampler.accumulator.add(((residuals * signs).sum(1) * weights.sqrt()).sum())
            squares = (local(p.grad).abs().square().sum() for p in tensors if p.grad is not None)
            return sum(squares, parameters.data()[0].new_zeros((), dtype=parameters.dtype))

    size = sum(float(ranks.total(estimator.as_user(probe).detach())) for _ in range(_PROBES))
    return math.log(size / _PROBES) if size > 0 else -math.inf
