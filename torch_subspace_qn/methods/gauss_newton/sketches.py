"""Samples whose squared terms have a sketch each, and what one rank finds on them."""

from functools import partial

import torch
from torch import Tensor

from ...jacobian.differentiator import NoJacobian
from ...jacobian.matrix import JacobianChunk
from ...jacobian.sketch import Sketch
from ...problem.evaluator import Evaluator
from ...problem.sample import Need, Reply
from ...ranks.reduction import without_reduction
from ...sampling.estimator import BACKWARD_COST, Estimator, JointSample
from ...sampling.gradients import Accumulator, flat_gradient
from ...sampling.sample import TermSample
from ...sampling.sampler import Sampler
from .terms import SketchLayout, SquaredTerm, layouts_of

# The gradient that a sketched step reports is of this many samples of each term.
_REPORTED_SIZE = 128


class WidthChanged(ValueError):
    """A term has returned another number of residuals for each sample than it was measured with."""


class Share:
    """What one rank has found on a sample, before the ranks have compared notes."""

    def __init__(self, losses: Tensor, term_losses: Tensor) -> None:
        self.losses = losses
        """What each squared term adds to the loss, and last what all the others do."""
        self.term_losses = term_losses
        self.residuals: list[Tensor] = []
        self.jacobian_chunks: list[JacobianChunk] = []
        self.remainder_gradient: Tensor | None = None
        self.failure: NoJacobian | None = None


class SketchedSample(JointSample):
    """A sample of every term, and a sketch for each chunk of the squared ones."""

    def __init__(
        self,
        estimator: Estimator,
        parts: list[TermSample],
        terms: list[SquaredTerm],
        sketches: list[list[Sketch]],
        rows: list[list[int]],
    ) -> None:
        super().__init__(estimator, parts)
        self._terms = terms
        self._sketches = sketches
        self.rows = rows
        """For each rank and each squared term. In this order they make up r."""

    def by_term(self, values: Tensor) -> list[float]:
        """Add up the entries of a vector like r that belong to each squared term."""
        parts = values.split([count for row in self.rows for count in row])
        return torch.stack([part.sum() for part in parts]).view(len(self.rows), -1).sum(0).tolist()

    def _evaluate(self, need: Need) -> Reply:
        """Go through this rank's chunks. The gradient alone takes no sketch."""
        if need is Need.GRADIENT:
            return super()._evaluate(need)
        term_losses = self.estimator.new_term_losses()
        share = Share(term_losses.new_zeros(len(self._terms) + 1), term_losses)
        with without_reduction():
            for index in range(len(self._terms)):
                self._add_squares(share, index, need)
            for part, accumulator in self.estimator.parts(self, term_losses, with_squares=False):
                self._add_remainder(share, part, accumulator, need)
        return Reply(share.losses.sum(), term_losses.clone(), share)

    def _add_squares(self, share: Share, index: int, need: Need) -> None:
        term = self._terms[index]
        sampler = term.sampler
        place = self.estimator.samplers.index(sampler)
        chunks = self.parts[place].chunks()
        for (batch, weights), sketch in zip(chunks, self._sketches[index], strict=True):
            residuals = sampler.residuals(batch, weights)
            if residuals.shape != sketch.weights.shape:
                raise WidthChanged(
                    f"{sampler.name} must return as many residuals for each sample at every call "
                    f"of a run, but returned {sketch.weights.shape[1]} and {residuals.shape[1]}."
                )
            mean = (residuals.square().sum(1) * weights).sum()
            part = sampler.weight * mean
            share.term_losses[place] += mean.detach()
            share.losses[index] += part.detach()
            with torch.no_grad():
                share.residuals.append(sketch.of(residuals))
                if Need.GRADIENT in need:
                    sampler.count(len(residuals), BACKWARD_COST)
                    sampler.accumulator.add(part, keep_graph=True)
                if Need.JACOBIAN in need and not share.failure:
                    try:
                        share.jacobian_chunks.append(term.jacobian_chunk(batch, residuals, sketch))
                    except NoJacobian as failure:
                        share.failure = failure.with_traceback(None)

    def _add_remainder(
        self, share: Share, part: Tensor, accumulator: Accumulator, need: Need
    ) -> None:
        share.losses[-1] += part.detach()
        if Need.JACOBIAN in need and part.requires_grad:
            own = flat_gradient(part, accumulator, self._terms[0].tensors)
            before = share.remainder_gradient
            share.remainder_gradient = own if before is None else before + own
        if Need.GRADIENT in need:
            accumulator.add(part)


class Sketcher:
    """Draws the samples of the Gauss-Newton methods."""

    def __init__(
        self,
        terms: list[SquaredTerm],
        estimator: Estimator,
        evaluator: Evaluator,
        sizes: list[int],
    ) -> None:
        self._terms = terms
        self._estimator = estimator
        self._evaluator = evaluator
        self._sizes = sizes
        """A size for each term's sample, which holds for the terms that are no squares."""

    def all_data(self) -> SketchedSample:
        """Return all of every term's data, with sketches that sum nothing."""
        return self.draw([term.whole_layout for term in self._terms])[0]

    def small_sample(self) -> JointSample:
        """Return a sample whose gradient costs little beside a step."""
        samplers = self._estimator.samplers
        return self._estimator.uniform([min(_REPORTED_SIZE, sampler.most) for sampler in samplers])

    def sample_sizes(self, rows: list[float]) -> tuple[int, ...]:
        """Return the size of each term's sample, if the squared ones have these rows."""
        pairs = zip(self._terms, layouts_of(self._terms, rows), strict=True)
        squared = {term.sampler: layout.samples for term, layout in pairs}
        sizes = zip(self._estimator.samplers, self._sizes, strict=True)
        return tuple(squared.get(sampler, size) for sampler, size in sizes)

    def draw(
        self, layouts: list[SketchLayout], pool: int = 1, count: int = 1, step: Tensor | None = None
    ) -> list[SketchedSample]:
        """Draw `count` samples, which prefer what is hard a `step` away from the accepted point.

        They are chosen from one pool that is `pool` times as large as each.
        """
        estimator = self._estimator
        ranks = self._evaluator.ranks
        choose = partial(self._choose, layouts, pool, count)
        chosen = self._evaluator.call(estimator.as_user, choose, step=step)
        samples = []
        for index in range(count):
            sketches = [
                [
                    self._sketch(term, weights, layout)
                    for weights in chosen[term.sampler][index].weights
                ]
                for term, layout in zip(self._terms, layouts, strict=True)
            ]
            own_rows = [sum(sketch.rows for sketch in some) for some in sketches]
            rows = ranks.gather_counts(own_rows)
            parts = [chosen[sampler][index] for sampler in estimator.samplers]
            samples.append(SketchedSample(estimator, parts, self._terms, sketches, rows))
        return samples

    def _choose(
        self, layouts: list[SketchLayout], pool: int, count: int
    ) -> dict[Sampler, list[TermSample]]:
        chosen = {}
        for term, layout in zip(self._terms, layouts, strict=True):
            sampler = term.sampler
            size = layout.samples
            factor = min(pool, sampler.most // size)
            if factor > count and term.is_uneven:
                chosen[sampler] = sampler.preferred(size, factor, term.longest_chunk, count)
            else:
                chosen[sampler] = [sampler.uniform(size, term.longest_chunk) for _ in range(count)]
        for sampler, size in zip(self._estimator.samplers, self._sizes, strict=True):
            if sampler not in chosen:
                chosen[sampler] = [sampler.uniform(size) for _ in range(count)]
        return chosen

    def _sketch(self, term: SquaredTerm, weights: Tensor, layout: SketchLayout) -> Sketch:
        evaluator = self._evaluator
        width = int(term.cost.width)
        weight = evaluator.calls.sign * term.sampler.weight / evaluator.ranks.size
        roots = (weight * weights).sqrt()[:, None].expand(-1, width)
        if layout.fold > 1 or layout.groups < width:
            roots = roots * (2 * torch.randint(2, roots.shape, device=roots.device) - 1)
        return Sketch(roots, layout.groups, layout.fold)
