"""The equations of a MeanSquare on all its data, as the data sets of its error bars."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..device.linalg import as_real, widest_dtype
from ..device.memory import reraise_if_out_of_memory
from ..jacobian.exact import gradient
from ..jacobian.survey import UNSUPPORTED
from ..methods.gauss_newton.terms import why_no_jacobian
from ..problem.evaluator import Evaluator
from ..problem.sample import Need, Reply
from ..sampling.estimator import JointSample
from ..sampling.gradients import Accumulator
from ..uncertainty.noise import DataSets

# uᵀ(Jv) may miss (Jᵀu)ᵀv by this share.
_TOLERANCE = 1e-3


class _Chunk:
    """Some weighted residuals, whose squares are part of the loss, and their Jacobian J."""

    def __init__(
        self, residuals: Tensor, sets: Tensor, parameters: list[Tensor], wide: Tensor
    ) -> None:
        self.residuals = residuals
        self.sets = sets
        """The data set that each column belongs to."""
        self._parameters = parameters
        self._wide = wide

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        """Jᵀu is linear in u, so its derivative gives J."""
        u = torch.zeros_like(self.residuals, requires_grad=True)
        parts = torch.autograd.grad(
            self.residuals, self._parameters, u, True, True, materialize_grads=True
        )
        return u, torch.cat([as_real(part).flatten() for part in parts])

    def times(self, v: Tensor) -> Tensor:
        u, back = self._transposed
        return torch.autograd.grad(back, u, v.to(back), True)[0].to(self._wide)

    def transposed_times(self, u: Tensor) -> Tensor:
        return torch.cat(gradient(self.residuals, self._parameters, u.to(self.residuals))).to(
            self._wide
        )

    def by_set(self, values: Tensor, count: int) -> Tensor:
        """Add up the values, one for each residual, of each of `count` sets."""
        return self._wide.new_zeros(count).index_add_(0, self.sets, values.to(self._wide).sum(0))


class Equations(DataSets):
    """Each tensor that a term returns is one set. As a `Sample`, it is the loss's remainder."""

    def __init__(self, all_data: JointSample, evaluator: Evaluator, is_absolute: bool) -> None:
        self._all_data = all_data
        self._estimator = estimator = all_data.estimator
        self._parameters = evaluator.parameters.tensors
        self._n = evaluator.parameters.length
        self._ranks = ranks = evaluator.ranks
        self._wide = torch.zeros((), dtype=widest_dtype(ranks.device), device=ranks.device)
        pairs = zip(estimator.samplers, all_data.parts, strict=True)
        self._terms = [
            (sampler, own) for sampler, own in pairs if sampler.term.squared and sampler.weight
        ]
        if not self._terms:
            raise ValueError("uncertainty needs a MeanSquare whose weight is not 0")
        self.is_absolute = is_absolute
        self.has_remainder = estimator.has_remainder
        self._is_differenced = False
        self.has_jacobian = why_no_jacobian(evaluator) is None and self._has_products()
        if not self.has_jacobian and estimator.can_difference:
            self._is_differenced = True
            self.has_jacobian = self._has_products()
        self.weights = self._wide.new_tensor(
            [abs(s.weight) / s.most / width for s, _ in self._terms for width in s.widths]
        )
        self.counts, self.squares = self._total(self._count)

    def _chunks(self) -> Iterator[_Chunk]:
        first = 0
        for sampler, sample in self._terms:
            for batch, weights in sample.chunks():
                roots = (abs(sampler.weight) * weights / self._ranks.size).sqrt()
                residuals = roots[:, None] * sampler.residuals(batch, weights)
                sets = [first + i for i, width in enumerate(sampler.widths) for _ in range(width)]
                yield _Chunk(
                    residuals, self._wide.new_tensor(sets).long(), self._parameters, self._wide
                )
            first += len(sampler.widths)

    def _total(self, function: Callable[[_Chunk], Any]) -> Tensor:
        """Add up a function over the chunks of all ranks."""
        with self._estimator.differencing(self._is_differenced):
            return self._ranks.total(
                self._estimator.as_user(lambda: sum(map(function, self._chunks())))
            )

    def _random(self, shape: tuple[int, ...]) -> Tensor:
        generator = torch.Generator(self._wide.device).manual_seed(0)
        return self._wide.new_empty(shape).normal_(generator=generator)

    def _has_products(self) -> bool:
        """Return whether autograd gives Jv, which takes the derivative of a backward pass."""

        def failure(chunk: _Chunk) -> Tensor:
            try:
                u = self._random(chunk.residuals.shape)
                back = chunk.transposed_times(u)
                v = self._random(back.shape) * back.reciprocal().nan_to_num(1, 0, 0)
                miss = (chunk.times(v).mul(u).sum() - back.dot(v)).abs()
                return (~(miss <= _TOLERANCE * (back * v).abs().sum())).to(self._wide)
            except UNSUPPORTED as error:
                reraise_if_out_of_memory(error)
                return self._wide + 1

        return not self._total(failure)

    def _count(self, chunk: _Chunk) -> Tensor:
        """A residual is masked if it is 0, and no parameter can change that."""
        residuals = chunk.residuals.detach().to(self._wide)
        is_live = residuals != 0
        if self.has_jacobian and not is_live.all():
            is_live |= chunk.times(self._random((self._n,))) != 0
        parts = is_live, residuals.square()
        return torch.stack([chunk.by_set(part, len(self.weights)) for part in parts])

    def curvatures(self, directions: Tensor) -> Tensor:
        return 2 * self._total(
            lambda chunk: sum(chunk.by_set(chunk.times(z).square(), len(self)) for z in directions)
        )

    def gram(self, directions: Tensor, factors: Tensor) -> Tensor:
        def rows(chunk: _Chunk) -> Tensor:
            images = (chunk.times(z) * factors[chunk.sets] for z in directions)
            return torch.stack([chunk.transposed_times(image) for image in images])

        product = self._total(rows) @ directions.T
        return product + product.T

    def times(self, v: Tensor) -> Tensor:
        return 2 * self._total(lambda chunk: chunk.transposed_times(chunk.times(v)))

    def random_gradient(self, generator: torch.Generator) -> Tensor:
        draw = torch.randint(1 << 30, (), generator=generator, device=generator.device)
        own = torch.Generator(generator.device).manual_seed(int(draw) + self._ranks.rank)

        def pulled_back(chunk: _Chunk) -> Tensor:
            signs = torch.empty_like(chunk.residuals).normal_(generator=own).sign()
            return chunk.transposed_times(signs)

        return math.sqrt(2) * self._total(pulled_back)

    def evaluate(self, need: Need) -> Reply:
        """Do what a closure does, for the terms that are no squares."""
        total = 0 * sum(as_real(p).sum() for p in self._parameters) + self._wide
        Accumulator(self._parameters).add(total)
        return Reply(total.detach() + self._estimator.backward_remainder(self._all_data))
