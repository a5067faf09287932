"""A SampleMean on given samples: as a closure, and as an estimate with no gradient."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compat.containers import tensors_in
from ..compat.distributed import whole_value
from ..device.linalg import widest_dtype
from ..device.memory import reraise_if_out_of_memory
from ..problem.sample import BadSample, Need, Reply
from ..problem.weight_decay import WeightDecay
from ..ranks.reduction import without_reduction
from .gradients import Accumulator, fresh_gradients
from .mean import Term
from .sample import TermSample
from .sampler import Sampler
from .user import UserCode

# A backward pass counts as this many forward ones.
BACKWARD_COST = 2


class JointSample:
    """A sample of every term."""

    def __init__(self, estimator: "Estimator", parts: list[TermSample]) -> None:
        self.estimator = estimator
        self.parts = parts

    def evaluate(self, need: Need) -> Reply:
        """Do what a closure does, for this rank's share.

        Where autograd gives 0 · ∞, as for a power of zero, differences may still give a gradient.
        """
        reply = self._evaluate(need)
        if Need.GRADIENT in need and self.estimator.drops_bad_gradient(reply):
            with self.estimator.differencing():
                return self._evaluate(need)
        return reply

    def _evaluate(self, need: Need) -> Reply:
        with without_reduction():  # the ranks average once, after the last chunk
            return self.estimator.backward(self)


class Estimate(NamedTuple):
    """For each sampled term, with its weight and the sign of minimisation."""

    means: list[float]
    variances: list[float]
    """Of one sample's loss."""
    uniformity: list[float]
    """mean(√|loss|)² / mean(|loss|): for squares, the variance that importance sampling leaves."""
    whole: float
    """The sum of the terms that are plain functions, and of any weight decay."""
    term_losses: tuple[float, ...] = ()
    """The means as the user's functions give them, with no weight or sign."""

    @property
    def loss(self) -> float:
        return sum(self.means) + self.whole


class Estimator:
    """Evaluates the terms of one run's loss."""

    def __init__(
        self,
        samplers: list[Sampler],
        functions: list[Term],
        user: UserCode,
        sign: float,
        weight_decay: WeightDecay | None,
    ) -> None:
        """The evaluator adds `weight_decay` to each evaluation, so estimates must have it too."""
        self.samplers = samplers
        self.capacity = samplers[0].capacity
        self._user = user
        self._ranks = user.ranks
        self._sign = sign
        self._functions = [(term, Accumulator(user.parameters)) for term in functions]
        self._weight_decay = weight_decay
        self._wide = widest_dtype(user.ranks.device)

    @property
    def has_remainder(self) -> bool:
        """Whether any part of the loss is no square."""
        has_means = not all(sampler.term.squared for sampler in self.samplers)
        return has_means or bool(self._functions or self._weight_decay)

    @property
    def can_difference(self) -> bool:
        return self._user.differences is not None

    def as_user(self, function: Callable[[], Any]) -> Any:
        """Do some work that calls the user's functions, at the accepted point."""
        return self._user.run(function)

    def uniform(self, sizes: list[int]) -> JointSample:
        """Draw a fresh sample, with a size for each term."""
        pairs = list(zip(self.samplers, sizes, strict=True))
        return JointSample(self, self._user.call(lambda: [s.uniform(size) for s, size in pairs]))

    def drops_bad_gradient(self, reply: Reply) -> bool:
        """Clear `.grad` and return True, if only that is not finite and differences can be had."""
        differences = self._user.differences
        if differences is None:
            return False
        tensors = differences.parameters.tensors
        total = sum(p.grad.sum().item() for p in tensors if p.grad is not None)
        if math.isfinite(abs(total)) or not math.isfinite(reply.loss):
            return False
        for p in tensors:
            p.grad = None
        return True

    def lacks_gradient_on(self, sample: JointSample) -> bool:
        """Return whether a sample's gradient needs differences."""
        with fresh_gradients(self._user.parameters):
            return bool(self._user.differences) and self.as_user(
                lambda: self.drops_bad_gradient(self.backward(sample))
            )

    @contextmanager
    def differencing(self, is_needed: bool = True) -> Iterator[None]:
        """Have the squared terms take their derivatives by differences, for a while."""
        try:
            for sampler in self.samplers:
                sampler.is_differenced = is_needed and sampler.term.squared
            yield
        finally:
            for sampler in self.samplers:
                sampler.is_differenced = False

    def new_term_losses(self) -> Tensor:
        """Return zeros for `parts` to add to."""
        return torch.zeros(len(self.samplers), dtype=self._wide, device=self._ranks.device)

    def _whole_values(self) -> Iterator[tuple[Tensor, Accumulator]]:
        """Yield the value of each plain function, with its weight."""
        for term, accumulator in self._functions:
            value = self._user.in_step(term.losses)
            if isinstance(value, Real):
                value = torch.tensor(float(value), dtype=self._wide, device=self._ranks.device)
            if not isinstance(value, Tensor) or value.numel() != 1:
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(
                    f"A function that is added to a SampleMean must return one number, got {found}"
                )
            value = whole_value(value)
            yield term.weight * value.to(self._ranks.device).reshape(()), accumulator

    def parts(
        self, sample: JointSample, term_losses: Tensor, with_squares: bool = True
    ) -> Iterator[tuple[Tensor, Accumulator]]:
        """Yield what each chunk and plain function adds to this rank's loss.

        What a chunk adds to its term's mean goes into `term_losses` too.
        """
        for sampler, own, term_loss in zip(self.samplers, sample.parts, term_losses, strict=True):
            if sampler.term.squared and not with_squares:
                continue
            for batch, weights in own.chunks():
                sampler.count(len(weights), BACKWARD_COST)
                mean = (sampler.losses(batch, weights) * weights).sum()
                term_loss += mean.detach()
                yield sampler.weight * mean, sampler.accumulator
        yield from self._whole_values()

    def backward(self, sample: JointSample) -> Reply:
        """Do what a closure does, for this rank's share."""
        term_losses = self.new_term_losses()
        total = torch.zeros((), dtype=self._wide, device=self._ranks.device)
        differentiable = False
        for part, accumulator in self.parts(sample, term_losses):
            self._user.in_step(partial(accumulator.add, part))
            differentiable |= part.requires_grad
            total += part.detach()
        if not differentiable:
            raise ValueError("No term of the SampleMean has a gradient: look for detach or no_grad")
        return Reply(total, term_losses)

    def backward_remainder(self, sample: JointSample) -> Tensor:
        """Do the same for the terms that are no squares, and return their sum."""
        total = torch.zeros((), dtype=self._wide, device=self._ranks.device)
        with without_reduction():
            for part, accumulator in self.parts(sample, self.new_term_losses(), with_squares=False):
                accumulator.add(part)
                total += part.detach()
        return total

    def estimate(self, sample: JointSample) -> Estimate:
        """Over all ranks. It raises `BadSample` on all of them if a loss is not finite."""
        place = "The parameters are at the last accepted point."
        try:
            sums = self._ranks.total(self.as_user(lambda: self._moments(sample)))
        except self._user.failures as error:
            reraise_if_out_of_memory(error, self._user.recover_from)
            message = f"The loss has raised {type(error).__name__} on a sample. {place}"
            raise BadSample(message, sample) from error
        *rows, (whole, *_) = (sums / self._ranks.size).tolist()
        means = []
        variances = []
        uniformity = []
        for sampler, row in zip(self.samplers, rows, strict=True):
            mean, square, size, root = row
            if not math.isfinite(mean):
                raise BadSample(
                    f"The loss of a sample of {sampler.name} is NaN or inf. The sample itself is "
                    f"finite, so look for a division, root or logarithm. {place}",
                    sample,
                )
            means.append(self._sign * sampler.weight * mean)
            variances.append(sampler.weight**2 * max(square - mean * mean, 0.0))
            uniformity.append(root * root / size if size else 1.0)
        decay = self._weight_decay.value() if self._weight_decay else 0.0
        return Estimate(
            means, variances, uniformity, self._sign * whole + decay, tuple(row[0] for row in rows)
        )

    def _moments(self, sample: JointSample) -> Tensor:
        sums = torch.zeros(len(sample.parts) + 1, 4, dtype=self._wide, device=self._ranks.device)
        for row, sampler, own in zip(sums, self.samplers, sample.parts, strict=False):
            for batch, weights in own.chunks():
                losses = sampler.losses(batch, weights).detach().to(self._wide)
                powers = losses, losses * losses, losses.abs(), losses.abs().sqrt()
                row += (torch.stack(powers) * weights).sum(1)
        for value, _ in self._whole_values():
            sums[-1, 0] += value.detach()
        return sums

    def bad_data(self, sample: JointSample) -> str | None:
        """Return the name of a term whose sample has NaN or inf in its data."""
        for sampler, own in zip(self.samplers, sample.parts, strict=True):
            tensors = (tensor for batch, _ in own.chunks() for tensor in tensors_in(batch))
            if self._ranks.anyone(not all(tensor.isfinite().all() for tensor in tensors)):
                return sampler.name
        return None
