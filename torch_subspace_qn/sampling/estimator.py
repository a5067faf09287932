"""A SampleMean on given samples: as a closure, and as an estimate with no gradient."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compat.distributed import is_sharded
from ..compat.internals import add_note
from ..problem.weight_decay import WeightDecay
from ..ranks.interface import Ranks
from ..subspace.space import widest_dtype
from .mean import Term
from .samples import Sample, Sampler
from .sources import tensors_in

BACKWARD_COST = 2
"""A backward pass counts as so many forward ones."""

UserCall = Callable[..., Any]
"""Runs a function with the user's autocast and precision, and with gradients on."""


class Estimate(NamedTuple):
    """For each sampled term, with its weight and the sign of minimisation."""

    means: list[float]
    variances: list[float]
    """Of one sample's loss."""
    evenness: list[float]
    """mean(√|loss|)² / mean(|loss|): for squares, the variance that importance sampling leaves."""
    whole: float
    """The sum of the terms that are plain functions, and of any weight decay."""

    @property
    def loss(self) -> float:
        return sum(self.means) + self.whole


class Estimator:
    def __init__(
        self,
        samplers: list[Sampler],
        functions: list[Term],
        parameters: list[Tensor],
        ranks: Ranks,
        sign: float,
        call: UserCall,
    ) -> None:
        self.samplers, self._functions = samplers, functions
        self._parameters, self._ranks, self._sign, self._call = parameters, ranks, sign, call
        self.weight_decay: WeightDecay | None = None
        """The objective adds it to each evaluation, so estimates must have it too."""
        self._wide = widest_dtype(ranks.device)

    def as_user(self, function: Callable[[], Any]) -> Any:
        return self._call(self._ranks.call, function, False)

    def uniform(self, sizes: list[int]) -> list[Sample]:
        pairs = list(zip(self.samplers, sizes, strict=True))
        return self._call(lambda: [sampler.uniform(size) for sampler, size in pairs])

    def _whole_values(self) -> Iterator[Tensor]:
        """Yield the value of each plain function, with its weight."""
        for term in self._functions:
            value = term.losses()
            if not isinstance(value, Tensor | float | int) or torch.as_tensor(value).numel() != 1:
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(
                    f"A function that is added to a SampleMean must return one number, got {found}"
                )
            yield term.weight * torch.as_tensor(value, device=self._ranks.device).reshape(())

    def parts(self, samples: list[Sample], with_squares: bool = True) -> Iterator[Tensor]:
        """Yield what each chunk and each plain function adds to this rank's loss."""
        for sampler, sample in zip(self.samplers, samples, strict=True):
            for batch, weights in (
                sample.chunks() if with_squares or not sampler.term.squared else ()
            ):
                sampler.count(len(weights), BACKWARD_COST)
                yield sampler.weight * (sampler.losses(batch, weights) * weights).sum()
        yield from self._whole_values()

    def backward(self, samples: list[Sample]) -> Tensor:
        """What a closure does, for this rank's share."""
        trainable = [p for p in self._parameters if p.requires_grad]
        total = torch.zeros((), dtype=self._wide, device=self._ranks.device)
        differentiable = False
        for part in self.parts(samples):
            if part.requires_grad:
                accumulate(part, trainable)
                differentiable = True
            total += _plain(part)
        if not differentiable:
            raise ValueError("No term of the SampleMean has a gradient: look for detach or no_grad")
        return total

    def estimate(self, samples: list[Sample]) -> Estimate:
        """Over all ranks. It raises on all of them if a loss is not finite."""
        sums = self._ranks.total(self.as_user(lambda: self._moments(samples))) / self._ranks.size
        *rows, (whole, *_) = sums.tolist()
        means, variances, evenness = [], [], []
        for sampler, sample, row in zip(self.samplers, samples, rows, strict=True):
            mean, square, size, root = row
            if not math.isfinite(mean):
                raise ValueError(self._describe_bad_sample(sampler, sample))
            means.append(self._sign * sampler.weight * mean)
            variances.append(sampler.weight**2 * max(square - mean * mean, 0.0))
            evenness.append(root * root / size if size else 1.0)
        decay = self.weight_decay.value() if self.weight_decay else 0.0
        return Estimate(means, variances, evenness, self._sign * whole + decay)

    def _moments(self, samples: list[Sample]) -> Tensor:
        sums = torch.zeros(len(samples) + 1, 4, dtype=self._wide, device=self._ranks.device)
        for row, sampler, sample in zip(sums, self.samplers, samples, strict=False):
            for batch, weights in sample.chunks():
                losses = sampler.losses(batch, weights).detach().to(self._wide)
                powers = losses, losses * losses, losses.abs(), losses.abs().sqrt()
                row += (torch.stack(powers) * weights).sum(1)
        for value in self._whole_values():
            sums[-1, 0] += _plain(value)
        return sums

    def _describe_bad_sample(self, sampler: Sampler, sample: Sample) -> str:
        tensors = (tensor for batch, _ in sample.chunks() for tensor in tensors_in(batch))
        clean = all(tensor.isfinite().all() for tensor in tensors)
        cause = (
            "The sample itself holds NaN or inf: clean the data, or mask it in `losses`."
            if self._ranks.anyone(not clean)
            else "The sample itself is finite, so look for a division, root or logarithm."
        )
        return (
            f"The loss of a sample of {sampler.name} is NaN or inf. {cause} The parameters are at "
            "the last accepted point."
        )


def _plain(value: Any) -> Tensor:
    return value.detach().full_tensor() if is_sharded(value) else value.detach()


def accumulate(part: Tensor, parameters: list[Tensor], keep_graph: bool = False) -> None:
    """Add to `.grad` past DDP's hooks, so that ranks average just once. FSDP2 needs its own."""
    if is_sharded(parameters[0]):
        part.backward()
        return
    try:
        gradients = torch.autograd.grad(part, parameters, None, keep_graph, allow_unused=True)
    except RuntimeError as error:
        if "a second time" in str(error):
            add_note(error, "A SampleMean's functions must return their losses without backward().")
        raise
    for p, gradient in zip(parameters, gradients, strict=True):
        if gradient is not None:
            gradient = gradient.to_dense()
            p.grad = gradient.clone() if p.grad is None else p.grad.add_(gradient)
