"""A SampleMean as the loss of one run."""

import torch
from torch import Tensor

from ..device.capacity import Capacity
from ..problem.calls import Calls
from ..problem.differences import MOST_DIFFERENCED, Differences
from ..problem.evaluator import Evaluator
from ..problem.sample import Need, Reply
from ..ranks.interface import Ranks
from ..ranks.partition import Partition
from ..ranks.reduction import without_reduction
from .estimator import Estimator, JointSample
from .mean import SampleMean, Term, has_squares
from .sampler import Sampler
from .user import UserCode


class SampledLoss:
    """Opens the sources of a loss's terms, once the parameters and the ranks are known."""

    def __init__(self, loss: SampleMean, tensors: list[Tensor], calls: Calls) -> None:
        self._tensors = list(dict.fromkeys(tensors))
        self._calls = calls
        self._terms = [term for term in loss.terms if term.source is not None]
        self._functions = [term for term in loss.terms if term.source is None]
        self._dtype = torch.float64 if any(map(_is_double, tensors)) else torch.float32
        self.has_squares = has_squares(loss)
        for index, term in enumerate(self._terms):
            if term.squared and calls.sign * term.weight < 0:
                raise ValueError(
                    f"{_name(index, term)} has a negative weight in the loss that is minimised "
                    f"({calls.sign * term.weight:g}), so its residuals would be driven up. Look at "
                    "its sign, and at maximize."
                )

    def evaluate(self, need: Need) -> Reply:
        """Evaluate a few samples of each term, as a first call that shows parameters and ranks."""
        alone = Ranks(Partition(()), self._tensors[0].device)
        user = UserCode(self._tensors, alone, self._calls.as_user, self._calls.recover_from)
        with without_reduction():
            samplers = self._new_samplers(user, Capacity.of(alone.device, self._dtype))
        estimator = Estimator(samplers, self._functions, user, self._calls.sign, None)
        return JointSample(estimator, [sampler.few() for sampler in samplers]).evaluate(need)

    def open(self, evaluator: Evaluator, earlier: list[Sampler], capacity: Capacity) -> Estimator:
        """Return an estimator, with the `earlier` samplers if they can stand for these terms."""
        parameters = evaluator.parameters
        is_small = evaluator.ranks.size == 1 and parameters.length <= MOST_DIFFERENCED
        is_plain = self.has_squares and not parameters.has_aliases
        differences = Differences(parameters, evaluator.box) if is_small and is_plain else None
        user = UserCode(
            self._tensors, evaluator.ranks, evaluator.call, self._calls.recover_from, differences
        )
        are_same = len(earlier) == len(self._terms) and all(
            sampler.take_over(term, user, self._dtype)
            for sampler, term in zip(earlier, self._terms, strict=True)
        )
        samplers = earlier
        if evaluator.ranks.anyone(not are_same):
            samplers = user.call(self._new_samplers, user, capacity)
        for sampler in samplers:
            sampler.factor = 1.0
        return Estimator(samplers, self._functions, user, self._calls.sign, evaluator.weight_decay)

    def _new_samplers(self, user: UserCode, capacity: Capacity) -> list[Sampler]:
        terms = enumerate(self._terms)
        return [
            Sampler(term, _name(index, term), user, self._dtype, capacity) for index, term in terms
        ]


def _name(index: int, term: Term) -> str:
    kind = "MeanSquare" if term.squared else "SampleMean"
    unnamed = "residuals" if term.squared else "losses"
    return f"{kind} {index} ({getattr(term.losses, '__name__', unnamed)})"


def _is_double(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float64, torch.complex128)
