"""Solves for a step in the weights themselves, where the parameters can make any change of those.

That is so with normalised, factorised or merely reshaped weights. The step then costs what that of
plain weights does, and its shortest preimage is found without a pass over the samples.
"""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from .matrix import Jacobian, WeightColumns
from .weights import WeightMap


class _Inverse(NamedTuple):
    """Applies (ΦΦᵀ)⁻¹ by conjugate gradients, on many independent parts of a weight at once."""

    axes: tuple[int, ...]
    """Those along which one part runs."""
    iterations: int

    def times(self, weight_map: WeightMap, change: Tensor) -> Tensor:
        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum(self.axes, keepdim=True)

        residual = direction = change.view(weight_map.shape)
        size = dot(residual, residual)
        solution = torch.zeros_like(residual)
        for left in reversed(range(self.iterations)):
            image = weight_map.times(weight_map.transposed_times(direction.flatten()))
            image = image.view_as(direction)
            length = (size / dot(direction, image)).nan_to_num_(0, 0, 0)
            solution.addcmul_(length, direction)
            if left:
                residual = torch.addcmul(residual, length, image, value=-1)
                before, size = size, dot(residual, residual)
                direction = torch.addcmul(residual, (size / before).nan_to_num_(0), direction)
        return solution.flatten()


# A scale or a norm for each row, each column or each matrix gives ΦΦᵀ two eigenvalues there.
_INVERSES = (_Inverse((2,), 1), _Inverse((2,), 2), _Inverse((1,), 2), _Inverse((1, 2), 2))
# A change must be reproduced to within the rounding error to this power.
_ACCURACY_POWER = 0.6


class _Lifted(NamedTuple):
    weight: WeightColumns
    inverse: _Inverse

    def step_for(self, change: Tensor) -> dict[int, Tensor]:
        """Return the shortest step of the parameters that makes a change of the weight."""
        return self.weight.map.transposed_times(self.inverse.times(self.weight.map, change))


class Lifting:
    """The variables of a step: such weights, and the parameters that are below none of them."""

    def __init__(self, jacobian: Jacobian, is_wanted: bool, eps: float) -> None:
        """Unless it `is_wanted`, the variables are just the parameters."""
        self._whole = jacobian
        self._lifted = _liftable(jacobian, eps) if is_wanted and jacobian.weights else []
        self._replaced = {index for own in self._lifted for index in own.weight.map.indices}
        self.jacobian = self._in_weights() if self._lifted else jacobian
        """By these variables. The parameters that are replaced have no entries."""

    def _in_weights(self) -> Jacobian:
        whole = self._whole
        columns = list(whole.columns)
        shapes = [torch.Size([0]) if i in self._replaced else s for i, s in enumerate(whole.shapes)]
        for (weight_map, own), _ in self._lifted:
            columns += own
            shapes += [weight_map.shape[1:]] * len(own)
        others = [weight for weight in whole.weights if weight.map.indices[0] not in self._replaced]
        return whole.with_columns(columns, shapes, others)

    def _split(self, v: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Return a vector's part for each parameter, and for each lifted weight."""
        count = len(self._whole.sizes)
        sizes = [own.weight.map.shape.numel() for own in self._lifted]
        parts = list(v.split(self.jacobian.sizes[:count] + sizes))
        return parts[:count], parts[count:]

    def _kept(self, v: Tensor) -> list[Tensor]:
        return [
            part for i, part in enumerate(v.split(self._whole.sizes)) if i not in self._replaced
        ]

    def times(self, step: Tensor) -> Tensor:
        """Return the parameters' step for one in these variables."""
        if not self._lifted:
            return step
        parts, changes = self._split(step)
        for index in self._replaced:
            parts[index] = step.new_zeros(self._whole.sizes[index])
        for own, change in zip(self._lifted, changes, strict=True):
            for index, part in own.step_for(change).items():
                parts[index] += part
        return torch.cat(parts)

    def transposed_times(self, gradient: Tensor) -> Tensor:
        """Return the gradient in these variables for one in the parameters."""
        if not self._lifted:
            return gradient
        parts = gradient.split(self._whole.sizes)
        lifted = [inverse.times(own, own.times(parts)) for (own, _), inverse in self._lifted]
        return torch.cat(self._kept(gradient) + lifted)

    def of_variables(self, mask: Tensor) -> Tensor:
        """Carry over a mask of parameters that are not replaced."""
        kept = torch.cat([mask[:0], *self._kept(mask)]) if self._lifted else mask
        return torch.cat([kept, mask.new_zeros(self.jacobian.n - len(kept))])

    def of_parameters(self, sizes: Tensor) -> Tensor:
        """Carry back a size or a flag for each variable. A weight's parameters get its largest."""
        if not self._lifted:
            return sizes
        parts, of_weights = self._split(sizes)
        for index in self._replaced:
            pairs = zip(self._lifted, of_weights, strict=True)
            above = [part.max() for own, part in pairs if index in own.weight.map.indices]
            parts[index] = torch.stack(above).max().expand(self._whole.sizes[index])
        return torch.cat(parts)


def _liftable(jacobian: Jacobian, eps: float) -> list[_Lifted]:
    """Return the weights that can be given random changes, all at once and with no other effect."""
    direct = {index for index, column in enumerate(jacobian.columns) if column}
    weights = _apart_from(jacobian.weights, direct)
    like = jacobian.zeros()
    generator = torch.Generator(like.device).manual_seed(0)
    changes = {
        weight.map: jacobian.zeros(weight.map.shape.numel()).normal_(generator=generator)
        for weight in weights
    }
    found: dict[WeightMap, tuple[_Lifted, dict[int, Tensor]]] = {}
    for inverse in _INVERSES:
        trials = [_Lifted(weight, inverse) for weight in weights if weight.map not in found]
        steps = [own.step_for(changes[own.weight.map]) for own in trials]
        misses = [_miss(own, step, changes) for own, step in zip(trials, steps, strict=True)]
        for own, step, is_met in zip(trials, steps, _are_small(misses, eps), strict=True):
            if is_met:
                found[own.weight.map] = own, step
    total = jacobian.zeros(jacobian.n).split(jacobian.sizes)
    for _, step in found.values():
        for index, part in step.items():
            total[index].add_(part)
    misses = [_miss(own, dict(enumerate(total)), changes) for own, _ in found.values()]
    met = {own for own, is_met in zip(found, _are_small(misses, eps), strict=True) if is_met}
    blocked = {index for own, _ in jacobian.weights if own not in met for index in own.indices}
    return [found[weight.map][0] for weight in _apart_from(jacobian.weights, blocked)]


def _miss(own: _Lifted, step: dict[int, Tensor], changes: dict[WeightMap, Tensor]) -> Tensor:
    change = changes[own.weight.map]
    return (own.weight.map.times(step) - change).norm() / change.norm()


def _are_small(misses: list[Tensor], eps: float) -> list[bool]:
    return (torch.stack(misses) < eps**_ACCURACY_POWER).tolist() if misses else []


def _apart_from(weights: list[WeightColumns], indices: Collection[int]) -> list[WeightColumns]:
    """Return the weights that share no parameter with these, even by way of other weights."""
    apart = [weight for weight in weights if set(weight.map.indices).isdisjoint(indices)]
    if len(apart) == len(weights):
        return apart
    others = (weight.map.indices for weight in weights if not any(weight is a for a in apart))
    return _apart_from(apart, {index for own in others for index in own})
