"""The term ½ λ‖p‖² that `weight_decay=λ` adds to the loss that is minimised."""

import torch
from torch import Tensor

from ..ranks.interface import Ranks
from .parameters import Flat, Parameters


class WeightDecay:
    """It spares a parameter that has no gradient on any rank, as torch's optimizers do."""

    def __init__(self, rates: list[float], parameters: Parameters, ranks: Ranks) -> None:
        self._rates = rates
        self._parameters = parameters
        self._ranks = ranks
        self._decayed: list[int] = []

    def add_to(self, gradient: Flat, has_gradient: list[bool]) -> Tensor:
        """Add λp to the gradient, and return this rank's term, whose mean over ranks counts."""
        ranks = self._ranks
        if ranks.size > 1:  # the loss depends on a parameter if any rank's share of it does
            has_gradient = ranks.total(gradient.vector.new_tensor(has_gradient)).bool().tolist()
        self._decayed = [i for i, rate in enumerate(self._rates) if rate and has_gradient[i]]
        self._add_gradient(gradient)
        return self._held_term() * (ranks.size if ranks.partition.shard_axes else 1)

    def gradient(self) -> Tensor:
        """Return λp as a flat vector."""
        flat = self._parameters.flat()
        flat.vector.zero_()
        self._add_gradient(flat)
        return flat.vector

    def _add_gradient(self, out: Flat) -> None:
        data = self._parameters.data()
        for i in self._decayed:
            out.views[i].add_(data[i], alpha=self._rates[i])

    def value(self) -> float:
        """Return the whole term, at the parameters as they are."""
        return self._ranks.measure([self._held_term()], [])[0]

    def _held_term(self) -> Tensor:
        parameters = self._parameters
        data = self._parameters.data()
        total = torch.zeros((), dtype=parameters.dtype, device=parameters.device)
        for i in self._decayed:
            total.add_(data[i].to(total.dtype).square().sum(), alpha=self._rates[i] / 2)
        return total
