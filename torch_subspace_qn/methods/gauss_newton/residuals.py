"""A loss as ‖r‖² plus a remainder, over all ranks: its values, and its linearisation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...device.linalg import widest_dtype
from ...jacobian.differentiator import NoJacobian
from ...jacobian.exchange import all_chunks
from ...jacobian.matrix import Jacobian
from ...problem.evaluator import Evaluator
from ...problem.sample import Need
from .sketches import Share, SketchedSample
from .terms import SquaredTerm


class Values(NamedTuple):
    """The loss that is minimised, which is infinite where it has no value, and the sketched r."""

    loss: float
    residuals: Tensor
    squares: list[float]
    """What each squared term adds to the loss."""
    size: float
    """‖r‖²"""
    term_losses: Tensor
    """The mean of each sampled term, without its weight."""

    @property
    def sketched_loss(self) -> float:
        """The loss with ‖r‖² in place of the squares that it stands for."""
        return self.loss - sum(self.squares) + self.size if self.loss < math.inf else math.inf


class Linearization(NamedTuple):
    """The loss to first order in the residuals, and in the remainder."""

    values: Values
    jacobian: Jacobian
    remainder_gradient: Tensor | None
    """Of the terms that are no squares, if there are any."""

    def half_gradient(self) -> Tensor:
        """Return half the gradient of the sketched loss."""
        half = self.jacobian.transposed_times(self.values.residuals)
        return half if self.remainder_gradient is None else half + self.remainder_gradient / 2


class Residuals:
    """Has the evaluator run sketched samples, and puts the ranks' shares together."""

    def __init__(self, terms: list[SquaredTerm], evaluator: Evaluator) -> None:
        self.terms = terms
        self._evaluator = evaluator
        self._ranks = ranks = evaluator.ranks
        self._wide = torch.zeros((), dtype=widest_dtype(ranks.device), device=ranks.device)
        """The Gram matrix squares the condition, so solves are in this tensor's dtype."""

    def values(self, sample: SketchedSample, step: Tensor) -> Values:
        """Evaluate a sample a step away from the accepted point."""
        reply = self._evaluator.measure(step, sample, Need.LOSS)
        return self._combined_values(sample, reply and reply.residuals)

    def linearize(self, sample: SketchedSample, step: Tensor | None) -> Linearization | None:
        """Do the same with the Jacobian, or at the accepted point itself if there is no step."""
        reply = self._evaluator.measure(step, sample, Need.JACOBIAN)
        return self.combine(sample, reply and reply.residuals)

    def combine(self, sample: SketchedSample, share: Share | None) -> Linearization | None:
        """Return the linearisation of the latest evaluation, or None if the loss has no value.

        It takes the Jacobian out of the share. If one rank has none, all raise `NoJacobian`.
        """
        ranks = self._ranks
        evaluator = self._evaluator
        shapes = evaluator.parameters.shapes
        values = self._combined_values(sample, share)
        if share is None or values.loss == math.inf:
            return None
        if ranks.anyone(share.failure is not None):
            raise share.failure or NoJacobian("another rank has found no Jacobian")
        jacobian_chunks = all_chunks(share.jacobian_chunks, len(shapes), self._wide, ranks)
        share.jacobian_chunks = []
        remainder = share.remainder_gradient
        if ranks.anyone(remainder is not None):
            if remainder is None:
                remainder = self._wide.new_zeros(evaluator.parameters.length)
            remainder = ranks.total(remainder.to(self._wide)) * (evaluator.calls.sign / ranks.size)
        if decay := evaluator.weight_decay:
            remainder = decay.gradient().to(self._wide) + (0 if remainder is None else remainder)
        return Linearization(values, Jacobian(jacobian_chunks, shapes, self._wide), remainder)

    def _combined_values(self, sample: SketchedSample, share: Share | None) -> Values:
        ranks = self._ranks
        counts = [sum(row) for row in sample.rows]
        sizes = [sum(counts), len(self.terms) + 1, len(sample.parts)]
        values = self._wide.new_zeros(sum(sizes))
        residuals, losses, term_losses = values.split(sizes)
        if share is None:
            losses.fill_(math.nan)
        else:
            residuals.split(counts)[ranks.rank].copy_(torch.cat(share.residuals))
            torch.mul(share.losses, self._evaluator.calls.sign / ranks.size, out=losses)
            torch.div(share.term_losses, ranks.size, out=term_losses)
        ranks.total(values)
        *parts, size = torch.cat([losses, residuals.dot(residuals)[None]]).tolist()
        decay = self._evaluator.weight_decay
        loss = sum(parts) + (decay.value() if decay else 0.0)
        loss = loss if math.isfinite(loss) else math.inf
        return Values(loss, residuals, parts[:-1], size, term_losses)
