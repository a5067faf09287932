"""A network's outputs and derivatives at some points, by autograd or by hand."""

import math
from functools import cached_property

import torch
from torch import Tensor, nn

from ..workloads import derivative


class Periodic(nn.Module):
    """Makes a network periodic in its first input, on [−1, 1]."""

    def forward(self, points: Tensor) -> Tensor:
        angle = math.pi * points[:, :1]
        return torch.cat([angle.cos(), angle.sin(), points[:, 1:]], 1)


class Field:
    """Takes derivatives by ordinary autograd, as most users do."""

    def __init__(self, net: nn.Sequential, points: Tensor) -> None:
        self._points = points.detach().requires_grad_()
        self.values, self._gradients = net(self._points).unbind(1), {}

    def slope(self, axis: int, output: int = 0) -> Tensor:
        if output not in self._gradients:
            self._gradients[output] = derivative(self.values[output], self._points).unbind(1)
        return self._gradients[output][axis]

    def curvature(self, axis: int, output: int = 0) -> Tensor:
        return derivative(self.slope(axis, output), self._points)[:, axis]


class FieldByHand(Field):
    """Carries the derivatives forward through the layers, for a peer that cannot use autograd."""

    def __init__(self, net: nn.Sequential, points: Tensor) -> None:
        self._net, self._points = net, points

    @cached_property
    def _jet(self) -> Tensor:
        """The value, the slope along each axis, and the curvature along each, for each point."""
        u, dimensions = self._points[:, None], self._points.shape[1]
        slopes = torch.eye(dimensions, dtype=u.dtype).expand(len(u), -1, -1)
        curvatures = 0 * slopes
        for layer in self._net:
            if isinstance(layer, nn.Linear):
                stack = torch.cat([u, slopes, curvatures], 1) @ layer.weight.T
                u, slopes, curvatures = stack.split([1, dimensions, dimensions], 1)
                u = u + layer.bias
            elif isinstance(layer, nn.Tanh):
                u = u.tanh()
                rate = 1 - u * u
                slopes, curvatures = rate * slopes, rate * (curvatures - 2 * u * slopes.square())
            else:
                assert isinstance(layer, Periodic)
                u, speed = layer(u[:, 0])[:, None], math.pi * slopes[..., :1]
                cos, sin = u[..., :1], u[..., 1:2]
                slopes = torch.cat([-sin * speed, cos * speed, slopes[..., 1:]], 2)
                curvatures = torch.cat([-u[..., :2] * speed.square(), curvatures[..., 1:]], 2)
        return torch.cat([u, slopes, curvatures], 1)

    @property
    def values(self) -> tuple[Tensor, ...]:
        return self._jet[:, 0].unbind(1)

    def slope(self, axis: int, output: int = 0) -> Tensor:
        return self._jet[:, 1 + axis, output]

    def curvature(self, axis: int, output: int = 0) -> Tensor:
        return self._jet[:, 1 + self._points.shape[1] + axis, output]
