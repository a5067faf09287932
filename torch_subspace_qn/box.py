"""Lower and upper bounds on a flat vector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Box(NamedTuple):
    lower: Tensor
    upper: Tensor

    def clamp(self, x: Tensor, out: Tensor) -> Tensor:
        return torch.clamp(x, self.lower, self.upper, out=out)

    def active(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Where a bound stops the way downhill."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        """The direction, less the entries that would leave the box at once."""
        return direction.masked_fill(
            torch.where(direction < 0, x <= self.lower, x >= self.upper), 0
        )


def walled(box: Box | None, x: Tensor, direction: Tensor, stuck: Tensor) -> Box:
    """The box with a wall at x for each variable that is stuck when it follows the direction."""
    return Box(
        torch.where(stuck & (direction < 0), x, box.lower if box else -math.inf),
        torch.where(stuck & (direction > 0), x, box.upper if box else math.inf),
    )
