"""Derivatives of residuals by forward differences, for fits of few variables."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..device.linalg import as_real
from .box import Box
from .parameters import Parameters

# Beyond this many variables, an evaluation for each of them is not worth trying.
MOST_DIFFERENCED = 100


class Differences:
    """Moves one entry at a time within the bounds, and puts it back. Graphs stay valid."""

    def __init__(self, parameters: Parameters, box: Box | None) -> None:
        self.parameters = parameters
        self._box = box

    @torch.no_grad()
    def of(self, function: Callable[[], Tensor], here: Tensor, indices: list[int]) -> list[Tensor]:
        """Return the derivatives of a function that has the value `here`, for some parameters.

        Each has an entry of its parameter on the first axis.
        """
        flat = self.parameters.flat()
        self.parameters.read(flat, None)
        x = flat.vector.detach()
        sizes = [shape.numel() for shape in self.parameters.shapes]
        places = torch.arange(len(x), device=x.device).split(sizes)
        chosen = torch.cat([places[index] for index in indices])
        eps = self.parameters.limits.eps

        def changes(steps: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
            moved = self._moved(x, steps)
            found = [self._value_with(function, j, moved[j]) - here for j in entries.tolist()]
            return torch.stack(found).flatten(1), (moved - x)[entries]

        steps = eps**0.5 * x.abs().where(x != 0, 1)
        found, taken = changes(steps, chosen)
        # An entry that is near 0 by chance has moved the residuals by little more than rounding.
        lengths = found.norm(dim=1)
        largest = lengths.where(x[chosen] != 0, 0).nan_to_num(0, 0).max()
        is_lost = lengths <= eps**0.25 * largest
        if is_lost.any():
            steps[chosen] *= (largest / lengths).nan_to_num(torch.inf)
            steps = steps.minimum(eps**0.25 * x.abs().clamp(min=1))
            found[is_lost], taken[is_lost] = changes(steps, chosen[is_lost])
        slopes = (found / taken[:, None]).where(taken[:, None] != 0, 0)
        return list(slopes.view(-1, *here.shape).split([sizes[index] for index in indices]))

    def _moved(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return where each entry goes: away from 0, unless there is more room the other way."""
        steps = steps.copysign(x)
        if self._box is None:
            return x + steps
        out, back = (self._box.clamp(x + own) for own in (steps, -steps))
        return out.where((out - x).abs() >= (back - x).abs() / 2, back)

    def _value_with(self, function: Callable[[], Tensor], entry: int, value: Tensor) -> Tensor:
        for p in self.parameters.tensors:
            data = as_real(p.data)
            if entry < data.numel():
                break
            entry -= data.numel()
        place = tuple(map(int, np.unravel_index(entry, data.shape)))
        before = data[place].clone()
        try:
            data[place] = value.to(data.dtype)
            with torch.enable_grad():
                return function().detach()
        finally:
            data[place] = before
