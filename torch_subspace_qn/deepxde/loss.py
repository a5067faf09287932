"""A DeepXDE model's loss, as a MeanSquare where it is one, and otherwise as a closure."""

import math
from collections.abc import Callable
from typing import Any

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from ..compat.deepxde import compiled_loss_functions
from ..device.memory import reraise_if_out_of_memory
from ..sampling.mean import MeanSquare, SampleMean, unbalanced
from .terms import Part, own_losses, parts_of

# A term's root mean square may differ from DeepXDE's by this share.
_TOLERANCE = 1e-3
# It may also differ by this many rounding errors of 1, which is all there is to a solved term.
_ROUNDING = 1000
# A term is tried on this many samples, which the script's own are unlikely to number.
_TEST_SAMPLES = 7


class NoMeanSquare(ValueError):
    """The model's loss cannot be written as a MeanSquare."""


def check_model(model: Any) -> None:
    """Raise unless it is a compiled model on PyTorch."""
    if dde.backend.backend_name != "pytorch":
        raise RuntimeError(
            f"DeepXDE's backend is {dde.backend.backend_name}, but SubspaceBFGS needs pytorch. Set "
            "the environment variable DDE_BACKEND=pytorch before DeepXDE is imported."
        )
    if not isinstance(model, dde.Model):
        raise TypeError(f"model must be a deepxde.Model, got a {type(model).__name__}")
    if model.outputs_losses_train is None:
        raise ValueError('The model is not compiled. Call model.compile("L-BFGS") first.')


def mean_square(model: Any) -> SampleMean:
    """Return a DeepXDE model's loss as a sum of `MeanSquare` terms, for `minimize`.

    The first term is the equation, and one for each condition follows, but for those with a weight
    of 0. They draw fresh points from the geometry, unless they hold on just a few. The loss has the
    model's `loss_weights` and regulariser as they are now.

    Args:
        model: A compiled `deepxde.Model`, whose data is a `PDE` or a `TimePDE`. Optimize the
            parameters of its `net`, and its `external_trainable_variables`.

    Returns:
        The loss.

    Raises:
        ValueError: The model is not compiled, or its loss is no mean of squares over points.
        RuntimeError: DeepXDE's backend is not PyTorch.
    """
    check_model(model)
    _check_kind(model)
    try:
        with torch.enable_grad():
            parts = parts_of(model)
            weights = _checked_weights(model, parts)
    except NoMeanSquare:
        raise
    except Exception as error:
        reraise_if_out_of_memory(error)
        raise NoMeanSquare(f"its losses cannot be taken on other points ({error!r})") from error
    terms = [_term(part, own) for part, own in zip(parts, weights, strict=True) if any(own)]
    if not terms:
        raise NoMeanSquare("it has no term with a weight above 0")
    loss = sum(terms[1:], terms[0])
    return loss if model.net.regularizer is None else loss + _penalty(model)


def _check_kind(model: Any) -> None:
    kind = type(model.data)
    methods = ("losses", "losses_train")
    if not all(getattr(kind, name, None) is getattr(dde.data.PDE, name) for name in methods):
        raise NoMeanSquare(f"its data is a {kind.__name__}, and no PDE or TimePDE")
    if not all(map(_is_mean_square, compiled_loss_functions(model))):
        raise NoMeanSquare("its loss function is no mean square")


def _is_mean_square(function: Callable[[Tensor, Tensor], Any]) -> bool:
    errors = [scale * torch.tensor([[1.0], [-2.0], [0.5]]) for scale in (1e-3, 1, 1e3)]
    return all(
        math.isclose(function(torch.zeros_like(own), own), own.square().mean(), rel_tol=1e-5)
        for own in errors
    )


def _checked_weights(model: Any, parts: list[Part]) -> list[list[float]]:
    """Return each part's weights, once its losses are seen to be DeepXDE's on the same points."""
    losses = [_shuffled_losses(part) for part in parts]
    counts = [len(own) for own in losses]
    given = 1.0 if model.loss_weights is None else torch.as_tensor(model.loss_weights).tolist()
    weights = np.broadcast_to(np.array(given, float), sum(counts))
    if (weights < 0).any():
        raise NoMeanSquare("one of its loss_weights is negative")
    rounding = _ROUNDING * np.finfo(model.data.train_x.dtype).eps
    names = np.repeat([part.name for part in parts], counts)
    rows = zip(names, weights, np.concatenate(losses), own_losses(model, parts), strict=True)
    for name, weight, ours, expected in rows:
        roots = math.sqrt(ours), math.sqrt(expected)
        if weight and not np.isclose(*roots, _TOLERANCE, rounding, equal_nan=True):
            raise NoMeanSquare(f"in its {name} a residual depends on more than its own point")
    return [own.tolist() for own in np.split(weights, np.cumsum(counts)[:-1])]


def _shuffled_losses(part: Part) -> list[float]:
    """The script's points are shuffled, which shows a residual that needs their order."""
    source = part.source
    few = (source(_TEST_SAMPLES),) if callable(source) else [t[:_TEST_SAMPLES] for t in source]
    if not len(few[0]):
        raise NoMeanSquare(f"its {part.name} has no points")
    if any(len(residual) != len(few[0]) for residual in part.residuals(*few)):
        raise NoMeanSquare(f"its {part.name} does not give a residual for each point")
    order = torch.as_tensor(np.random.permutation(len(part.own_batch[0])))
    shuffled = (column[order.to(column.device)] for column in part.own_batch)
    return [residual.detach().square().mean().item() for residual in part.residuals(*shuffled)]


def _term(part: Part, weights: list[float]) -> SampleMean:
    largest = max(weights)
    scales = [math.sqrt(weight / largest) for weight in weights]

    def residuals(*batch: Tensor) -> list[Tensor]:
        pairs = zip(scales, part.residuals(*batch), strict=True)
        return [residual if scale == 1 else scale * residual for scale, residual in pairs if scale]

    residuals.__name__ = part.name
    term = largest * MeanSquare(residuals, part.source)
    return unbalanced(term) if part.is_observed else term


def _penalty(model: Any) -> Callable[[], Any]:
    """DeepXDE applies "l2" as its optimizer's weight decay, which is the gradient of this."""
    kind, factor, *_ = model.net.regularizer
    if kind == "l1":
        return lambda: factor * sum(p.abs().sum() for p in model.net.parameters())
    return lambda: factor / 2 * sum(p.square().sum() for p in model.net.parameters())


def own_closure(model: Any) -> Callable[[], Tensor]:
    """Return the loss as DeepXDE takes it, on the points in its `train_state`."""
    state = model.train_state
    batch = state.X_train, state.y_train, state.train_aux_vars
    regularizer = model.net.regularizer

    def closure() -> Tensor:
        loss = model.outputs_losses_train(*batch)[1].sum()
        if regularizer is not None and regularizer[0] == "l2":
            loss = loss + _penalty(model)()
        loss.backward()
        return loss

    return closure
