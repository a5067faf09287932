"""The covariance of a fit to data sets, each of which has a weight and a noise of its own.

The loss is Σ cₖ‖rₖ‖² and perhaps a remainder, and Hₖ = 2cₖJₖᵀJₖ is one set's part of its Hessian H.
With vₖ = 2cₖσₖ², the minimum has the covariance H⁻¹(Σ vₖHₖ)H⁻¹. That is vH⁻¹ only if all vₖ are v.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

# A set's noise is unknown if the fit leaves it fewer degrees of freedom than this.
_LEAST_FREEDOM = 0.5
# A variable has no error bar if sets of unknown noise have this share of its variance.
_UNKNOWN_SHARE = 0.03


class DataSets(ABC):
    """The squares of a loss, over all ranks. Directions are rows, in the widest dtype."""

    counts: Tensor
    """Each set's residuals, without those that are masked."""
    squares: Tensor
    """cₖ‖rₖ‖²"""
    weights: Tensor
    """cₖ"""
    is_absolute: bool
    """Whether every σₖ is known to be 1."""
    has_remainder: bool
    has_jacobian: bool
    """If not, none of the methods may be called."""

    @abstractmethod
    def curvatures(self, directions: Tensor) -> Tensor:
        """Return Σ zᵀHₖz over the directions z, for each set."""

    @abstractmethod
    def gram(self, directions: Tensor, factors: Tensor) -> Tensor:
        """Return Z(Σ fₖHₖ)Zᵀ."""

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """Return Σ Hₖv."""

    @abstractmethod
    def random_gradient(self, generator: torch.Generator) -> Tensor:
        """Return a random vector whose covariance is Σ Hₖ."""

    @property
    def is_pooled(self) -> bool:
        """Whether one v holds for all sets."""
        return bool((self.weights == self.weights[0]).all()) if self.is_absolute else len(self) == 1

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def known_variance(self) -> Tensor:
        """The mean v if every σₖ is 1."""
        return 2 * self.weights.dot(self.counts) / self.counts.sum()


def sandwich(
    sets: DataSets, solutions: Tensor, inverse: Tensor, freedom: Tensor, pooled: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the covariance of some variables, and which of them have none.

    `solutions` has their rows of H⁻¹, and `inverse` their block of it. The remainder counts as a
    prior, with the `pooled` v.
    """
    if sets.is_absolute:
        variances = 2 * sets.weights
        is_unknown = torch.zeros_like(variances, dtype=torch.bool)
    else:
        is_unknown = ~(freedom >= _LEAST_FREEDOM)
        variances = (2 * sets.squares / freedom).where(~is_unknown, pooled)
    covariance = sets.gram(solutions, variances)
    if sets.has_remainder:
        covariance += pooled * (inverse - sets.gram(solutions, torch.ones_like(variances)))
    if not is_unknown.any():
        return covariance, torch.zeros_like(covariance[0], dtype=torch.bool)
    unknown = sets.gram(solutions, variances * is_unknown).diagonal()
    return covariance, unknown > _UNKNOWN_SHARE * covariance.diagonal()
