"""The change from the user's variables to the model's."""

import torch
from torch import Tensor

from ..ranks.interface import Ranks
from ..subspace.stateful import Stateful


class Variables(Stateful):
    """The model works on this rank's share of x/`scaling`, and on the loss divided by `unit`."""

    state_fields = ("scaling", "unit")

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self.scaling: Tensor | None = None
        """D^(−1/2) for the starting Hessian D."""
        self.unit = 1.0
        self._divided: Tensor | None = None

    def use_scaling(self, scaling: Tensor | None) -> bool:
        """True if it differs from the one in use."""
        old, self.scaling = self.scaling, scaling
        if old is None or scaling is None:
            return old is not scaling
        return self._ranks.anywhere(old != scaling)

    def use_unit(self, unit: float) -> None:
        self.unit = unit

    def scaled(self, v: Tensor) -> Tensor:
        return v if self.scaling is None else v * self.scaling

    def unscaled(self, v: Tensor) -> Tensor:
        return v if self.scaling is None else v / self.scaling

    def covector_in(self, v: Tensor) -> Tensor:
        """A gradient in the model's variables, but in the user's unit."""
        return self._ranks.share(self.scaled(v))

    def gradient_in(self, gradient: Tensor) -> Tensor:
        """Valid until the next call."""
        gradient = self.covector_in(gradient)
        if self.unit == 1:
            return gradient
        if self._divided is None:
            self._divided = torch.empty_like(gradient)
        return torch.div(gradient, self.unit, out=self._divided)

    def step_out(self, step: Tensor) -> Tensor:
        return self.scaled(self._ranks.assemble(step))
