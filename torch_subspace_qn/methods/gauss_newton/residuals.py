"""A loss as ‖r‖² plus a remainder, on given samples: its values, and its linearisation."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...jacobian.differentiator import NoJacobian
from ...jacobian.exchange import all_strips
from ...jacobian.matrix import Jacobian, Strip
from ...jacobian.sketch import Sketch
from ...problem.evaluator import Evaluator
from ...sampling.closure import SampledClosure
from ...sampling.estimator import BACKWARD_COST
from ...sampling.gradients import Accumulator, flat_gradient
from ...sampling.sample import TermSample
from ...sampling.sampler import Sampler
from ...subspace.space import widest_dtype
from .terms import Layout, SquaredTerm

Found = TypeVar("Found")


class Draw(NamedTuple):
    """A sample of every term, and a sketch for each chunk of the squared ones."""

    samples: dict[Sampler, TermSample]
    sketches: list[list[Sketch]]
    rows: list[list[int]]
    """For each rank and each squared term. In this order they make up r."""

    def by_term(self, values: Tensor) -> list[float]:
        """Add up the entries of a vector like r that belong to each squared term."""
        parts = values.split([count for row in self.rows for count in row])
        return torch.stack([part.sum() for part in parts]).view(len(self.rows), -1).sum(0).tolist()


class Values(NamedTuple):
    """The loss that is minimised, which is infinite where it has no value, and the sketched r."""

    loss: float
    residuals: Tensor
    squares: list[float]
    """What each squared term adds to the loss."""
    size: float
    """‖r‖²"""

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


class Pass:
    """What one rank has found in a pass over a draw, before the ranks have compared notes."""

    def __init__(self, losses: Tensor) -> None:
        self.losses, self.residuals, self.strips = losses, list[Tensor](), list[Strip]()
        """The last of the losses is the remainder, after those of the squared terms."""
        self.remainder_gradient: Tensor | None = None
        self.obstacle: NoJacobian | None = None


class Residuals:
    """Evaluates draws through the run's closure, so that the user's code runs as it always does."""

    def __init__(
        self, closure: SampledClosure, evaluator: Evaluator, terms: list[SquaredTerm]
    ) -> None:
        self._closure, self._evaluator, self.terms = closure, evaluator, terms
        self._estimator, self._ranks = closure.estimator, evaluator.ranks
        self._parameters, self._sign = evaluator.parameters, evaluator.calls.sign
        self.wide = torch.zeros(
            (), dtype=widest_dtype(self._ranks.device), device=self._ranks.device
        )
        """The Gram matrix squares the condition, so solves are in this tensor's dtype."""

    def draws(self, layouts: list[Layout], pool: int = 1, times: int = 1) -> list[Draw]:
        """Draw each squared term by its layout, preferring hard samples from one larger pool."""
        chosen = self._estimator.as_user(partial(self._choose, layouts, pool, times))
        draws = []
        for samples in zip(*chosen.values(), strict=True):
            by_sampler = dict(zip(chosen, samples, strict=True))
            sketches = [
                [self._sketch(term, w, *layout[1:]) for w in by_sampler[term.sampler].weights]
                for term, layout in zip(self.terms, layouts, strict=True)
            ]
            own = [sum(sketch.rows for sketch in some) for some in sketches]
            rows = self._ranks.gather_rows(torch.tensor(own, device=self._ranks.device))
            draws.append(Draw(by_sampler, sketches, [list(map(int, row)) for row in rows]))
        return draws

    def _choose(
        self, layouts: list[Layout], pool: int, times: int
    ) -> dict[Sampler, list[TermSample]]:
        chosen = {}
        for term, (size, _, _) in zip(self.terms, layouts, strict=True):
            sampler, longest = term.sampler, term.longest_chunk
            if (factor := min(pool, sampler.most // size)) > times and term.is_uneven:
                chosen[sampler] = sampler.preferred(size, factor, longest, times)
            else:
                chosen[sampler] = [sampler.uniform(size, longest) for _ in range(times)]
        sizes = self._closure.memory.schedule.sizes
        for sampler, size in zip(self._estimator.samplers, sizes, strict=True):
            if sampler not in chosen:
                chosen[sampler] = [sampler.uniform(size) for _ in range(times)]
        return chosen

    def _sketch(self, term: SquaredTerm, weights: Tensor, groups: int, fold: int) -> Sketch:
        width, weight = int(term.cost.width), self._sign * term.sampler.weight / self._ranks.size
        roots = (weight * weights).sqrt()[:, None].expand(-1, width)
        if fold > 1 or groups < width:
            roots = roots * (2 * torch.randint(2, roots.shape, device=roots.device) - 1)
        return Sketch(roots, groups, fold)

    def values(self, draw: Draw) -> Values:
        """Evaluate a draw at the parameters as they are."""
        return self._shared_values(draw, self.aside(partial(self.run, draw)))

    def linearize(self, draw: Draw) -> Linearization | None:
        """Do the same with the Jacobian. Return None if the loss has no value here."""
        return self.shared(draw, self.aside(partial(self.run, draw, jacobian=True)))

    def aside(self, work: Callable[[], Found]) -> Found | None:
        """Do some work in place of an evaluation. An exception of recover_from gives None."""
        found: list[Found] = []
        with self.evaluating(lambda: found.append(work())):
            return found[0] if self._evaluator.calls.call_uncounted(self._ranks) else None

    @contextmanager
    def evaluating(self, evaluation: Callable[[], Any]) -> Iterator[None]:
        """Have each call of the closure do this instead."""
        self._closure.evaluation = evaluation
        try:
            yield
        finally:
            self._closure.evaluation = None

    def run(self, draw: Draw, jacobian: bool = False, gradients: bool = False) -> Pass:
        """Go through this rank's chunks. With `gradients`, set `.grad` as a closure does."""
        found = Pass(self.wide.new_zeros(len(self.terms) + 1))
        for term, sketches in zip(self.terms, draw.sketches, strict=True):
            for chunk, sketch in zip(draw.samples[term.sampler].chunks(), sketches, strict=True):
                self._add_squares(found, term, chunk, sketch, jacobian, gradients)
        samples = [draw.samples[sampler] for sampler in self._estimator.samplers]
        for part, accumulator in self._estimator.parts(samples, with_squares=False):
            self._add_remainder(found, part, accumulator, jacobian, gradients)
        return found

    def _add_squares(
        self,
        found: Pass,
        term: SquaredTerm,
        chunk: Any,
        sketch: Sketch,
        jacobian: bool,
        gradients: bool,
    ) -> None:
        residuals = term.sampler.residuals(*chunk)
        if residuals.shape != sketch.weights.shape:
            raise ValueError(
                f"{term.sampler.name} must return as many residuals for each sample at every call, "
                f"but has returned {sketch.weights.shape[1]} and {residuals.shape[1]}."
            )
        part = term.sampler.weight * (residuals.square().sum(1) * chunk[1]).sum()
        found.losses[self.terms.index(term)] += part.detach()
        with torch.no_grad():
            found.residuals.append(sketch.of(residuals))
            if gradients:
                term.sampler.count(len(residuals), BACKWARD_COST)
                term.sampler.accumulator.add(part, keep_graph=True)
            if jacobian and not found.obstacle:
                try:
                    found.strips.append(term.strip(residuals, sketch))
                except NoJacobian as obstacle:
                    found.obstacle = obstacle.with_traceback(None)

    def _add_remainder(
        self, found: Pass, part: Tensor, accumulator: Accumulator, jacobian: bool, gradients: bool
    ) -> None:
        found.losses[-1] += part.detach()
        if jacobian and part.requires_grad:
            own = flat_gradient(part, accumulator, self._parameters.tensors)
            before = found.remainder_gradient
            found.remainder_gradient = own if before is None else before + own
        if gradients:
            accumulator.add(part)

    def _shared_values(self, draw: Draw, found: Pass | None) -> Values:
        ranks, counts = self._ranks, [sum(row) for row in draw.rows]
        values = self.wide.new_zeros(sum(counts) + len(self.terms) + 1)
        residuals, losses = values.tensor_split([sum(counts)])
        if found is None:
            losses.fill_(math.nan)
        else:
            residuals.split(counts)[ranks.rank].copy_(torch.cat(found.residuals))
            torch.mul(found.losses, self._sign / ranks.size, out=losses)
        ranks.total(values)
        *parts, size = torch.cat([losses, residuals.dot(residuals)[None]]).tolist()
        decay = self._evaluator.weight_decay
        loss = sum(parts) + (decay.value() if decay else 0.0)
        return Values(loss if math.isfinite(loss) else math.inf, residuals, parts[:-1], size)

    def shared(self, draw: Draw, found: Pass | None) -> Linearization | None:
        """Put the ranks' passes together. It raises `NoJacobian` on all if one has none."""
        ranks, values, shapes = (
            self._ranks,
            self._shared_values(draw, found),
            self._parameters.shapes,
        )
        if found is None or values.loss == math.inf:
            return None
        if ranks.anyone(found.obstacle is not None):
            raise found.obstacle or NoJacobian("another rank has found no Jacobian")
        strips, found.strips = all_strips(found.strips, len(shapes), self.wide, ranks), []
        remainder, decay = found.remainder_gradient, self._evaluator.weight_decay
        if ranks.anyone(remainder is not None):
            own = self.wide.new_zeros(self._parameters.length) if remainder is None else remainder
            remainder = ranks.total(own.to(self.wide)) * (self._sign / ranks.size)
        if decay:
            remainder = decay.gradient().to(self.wide) + (0 if remainder is None else remainder)
        return Linearization(values, Jacobian(strips, shapes, self.wide), remainder)
