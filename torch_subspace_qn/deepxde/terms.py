"""The equation and each condition of a DeepXDE model, as residuals with a source of points."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from ..compat.deepxde import TargetCaches
from . import points
from .points import Draw, Points

Residuals = Callable[..., list[Tensor]]

# The losses are compared with DeepXDE's on about this many of the script's points for each.
_COMPARED = 100


class Part(NamedTuple):
    """What becomes one term of the loss."""

    name: str
    residuals: Residuals
    """It returns a tensor for each of DeepXDE's losses, without their weights."""
    source: Callable[[int], Tensor] | tuple[Tensor, ...]
    own_batch: tuple[Tensor, ...]
    """Some of the script's own samples."""
    condition: Any = None
    """What gives DeepXDE's loss on just those, or None for the equation."""
    is_observed: bool = False


class Network:
    """Runs the model's network as DeepXDE does, for one term."""

    def __init__(self, model: Any, caches: TargetCaches) -> None:
        self._net = model.net
        self._data = model.data
        self._caches = caches
        self._device = next(model.net.parameters()).device
        self._array: Points = np.empty(0)
        self._auxiliary: Tensor | None = None

    def tensor(self, array: Any) -> Tensor:
        """Return an array on the network's device."""
        return torch.as_tensor(np.ascontiguousarray(array), device=self._device)

    @contextmanager
    def at(self, inputs: Tensor) -> Iterator[tuple[Points, Tensor, Tensor]]:
        """Yield the points as an array and as a tensor, and the outputs there."""
        self._move_to(inputs.detach().cpu().numpy())
        net = self._net
        before = net.auxiliary_vars
        if not net.training:
            net.train()
        try:
            net.auxiliary_vars = self._auxiliary
            inputs = inputs.detach().requires_grad_()
            yield self._array, inputs, net(inputs)
        finally:
            net.auxiliary_vars = before
            dde.grad.clear()  # which would otherwise keep every graph

    def _move_to(self, array: Points) -> None:
        """The same sample is evaluated many times in a row, and then keeps its targets."""
        if np.array_equal(array, self._array):
            return
        array = array.copy()
        self._caches.admit(array)
        if function := self._data.auxiliary_var_fn:
            self._auxiliary = self.tensor(function(array).astype(array.dtype))
        self._array = array


def parts_of(model: Any) -> list[Part]:
    """Return the parts in the order of DeepXDE's losses."""
    data = model.data
    caches = TargetCaches(data.bcs)
    *of_conditions, of_equation = np.split(data.train_x, np.cumsum(data.num_bcs, dtype=int))
    parts = [] if data.pde is None else [_equation(model, Network(model, caches), of_equation)]
    for index, (condition, own) in enumerate(zip(data.bcs, of_conditions, strict=True)):
        name = f"{type(condition).__name__} {index}"
        is_observed = isinstance(condition, dde.icbc.PointSetBC | dde.icbc.PointSetOperatorBC)
        network = Network(model, caches)
        if is_observed:
            parts.append(_observations(name, condition, network))
        else:
            parts.append(_condition(name, condition, data, network, own))
    return parts


def _equation(model: Any, network: Network, own: Points) -> Part:
    pde = model.data.pde
    takes_auxiliary = dde.utils.get_num_args(pde) == 3

    def residuals(at: Tensor) -> list[Tensor]:
        with network.at(at) as (_, inputs, outputs):
            given = (outputs, model.net) if dde.config.autodiff == "forward" else outputs
            found = pde(inputs, given, *([model.net.auxiliary_vars] if takes_auxiliary else []))
        return list(found) if isinstance(found, list | tuple) else [found]

    return _part("equation", residuals, points.for_equation(model.data), own, network)


def own_losses(model: Any, parts: list[Part]) -> list[float]:
    """Return the losses that DeepXDE takes of the parts' own batches, without their weights."""
    data = copy(model.data)
    conditions = [part for part in parts if part.condition is not None]
    equations = [part for part in parts if part.condition is None]
    pieces = [_stacked(part.own_batch[0]) for part in conditions + equations]
    data.bcs = [part.condition for part in conditions]
    data.num_bcs = [len(piece) for piece in pieces[: len(conditions)]]
    network = Network(model, TargetCaches(model.data.bcs))
    with network.at(torch.cat(pieces)) as (data.train_x, inputs, outputs):
        function = dde.losses.mean_squared_error
        losses = data.losses_train(None, outputs, function, inputs, model, [model.net])
    return [loss.item() for loss in losses]


def _thinned(rows: Any) -> Any:
    return rows[:: 1 + len(rows) // _COMPARED]


def _stacked(samples: Tensor) -> Tensor:
    """DeepXDE has pairs of points half after half."""
    return samples.transpose(0, 1).flatten(0, 1) if samples.ndim == 3 else samples


def _in_pairs(stacked: Points) -> Points:
    return np.stack(np.split(stacked, 2), 1)


def _condition(name: str, condition: Any, data: Any, network: Network, own: Points) -> Part:
    def residuals(at: Tensor) -> list[Tensor]:
        with network.at(_stacked(at)) as (array, inputs, outputs):
            return [condition.error(array, inputs, outputs, 0, len(array))]

    def select(candidates: Points) -> Points:
        chosen = condition.collocation_points(candidates) if len(candidates) else candidates
        return _in_pairs(chosen) if isinstance(condition, dde.icbc.PeriodicBC) else chosen

    if isinstance(condition, dde.icbc.PeriodicBC | dde.icbc.Interface2DBC):
        own = _in_pairs(own)
    if isinstance(condition, dde.icbc.Interface2DBC):
        draw = points.for_interface(condition, own)
    else:
        draw = points.for_condition(data, select) if _only_filters(condition) else None
    return _part(name, residuals, draw, own, network)._replace(condition=condition)


def _only_filters(condition: Any) -> bool:
    """A condition of the user's own that does more may need just the script's points."""
    kinds = dde.icbc.BC, dde.icbc.IC, dde.icbc.PeriodicBC
    return any(type(condition).collocation_points is kind.collocation_points for kind in kinds)


def _part(
    name: str, residuals: Residuals, draw: Draw | None, own: Points, network: Network
) -> Part:
    own_batch = (network.tensor(_thinned(own)),)
    if draw:
        return Part(name, residuals, lambda count: network.tensor(draw(count)), own_batch)
    distinct, counts = np.unique(own, axis=0, return_counts=True)
    if len(distinct) == len(own):
        return Part(name, residuals, (network.tensor(own),), own_batch)

    def weighted(at: Tensor, scales: Tensor | None = None) -> list[Tensor]:
        found = residuals(at)
        return (
            found if scales is None else [(r.movedim(0, -1) * scales).movedim(-1, 0) for r in found]
        )

    scales = np.sqrt(counts / counts.mean()).astype(own.dtype)
    return Part(name, weighted, (network.tensor(distinct), network.tensor(scales)), own_batch)


def _observations(name: str, condition: Any, network: Network) -> Part:
    """All of them are used, whatever their `batch_size`."""
    count = len(condition.points)
    has_rows = condition.values.ndim > 0 and len(condition.values) == count

    def on(rows: Tensor) -> Any:
        some = copy(condition)
        some.batch_size = None
        some.values = condition.values[rows] if has_rows else condition.values
        return some

    def residuals(at: Tensor, rows: Tensor) -> list[Tensor]:
        with network.at(at) as (array, inputs, outputs):
            return [on(rows).error(array, inputs, outputs, 0, len(array))]

    source = network.tensor(condition.points), network.tensor(np.arange(count))
    own_batch = tuple(map(_thinned, source))
    return Part(name, residuals, source, own_batch, on(own_batch[1]), is_observed=True)
