"""A direction to search along, and a move along it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem.box import Box
from ...problem.evaluator import Evaluator
from ...problem.points import Point, host_dot, host_max_norm, max_norm


class Line(NamedTuple):
    """A direction d from the current point, with the slope gᵀd."""

    direction: Tensor
    slope: float
    length: float
    """‖d‖₂"""
    inf_norm: float
    """‖d‖∞"""

    @classmethod
    def along(cls, direction: Tensor, evaluator: Evaluator) -> "Line":
        """Measure a direction at the objective's current point."""
        if evaluator.on_host:
            g = evaluator.current.g.tolist()
            d = direction.tolist()
            slope = host_dot(g, d)
            square = host_dot(d, d)
            inf_norm = host_max_norm(d)
        else:
            sums = [torch.dot(evaluator.current.g, direction), torch.dot(direction, direction)]
            slope, square, inf_norm = evaluator.ranks.measure(sums, [max_norm(direction)])
        return cls(
            direction, slope, math.sqrt(square) if 0 < square < math.inf else inf_norm, inf_norm
        )

    @property
    def descends(self) -> bool:
        return -math.inf < self.slope < 0 and self.inf_norm < math.inf


class Move(NamedTuple):
    """A step to be accepted."""

    old: Point
    new: Point
    box: Box | None
    step: float
    """α"""
    end_curvature: float
    """The curvature at the end of the move, over its mean along it."""
    length: float
    """‖s‖₂"""
    inf_norm: float
    """‖s‖∞"""

    @property
    def drop(self) -> float:
        return self.old.loss - self.new.loss
