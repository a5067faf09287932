"""Error bars for an optimizer's parameters."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..numerics.scales import Probe, Response
from ..numerics.single import base_point, respond
from ..problem.calls import Calls
from ..problem.clamping import Clamping
from ..problem.draws import RepeatedDraws
from ..problem.evaluator import Evaluator
from ..problem.gradients import Gradients
from ..problem.parameters import Parameters
from ..problem.points import Points
from ..problem.sample import Closure, ClosureSample, Need, Sample
from ..ranks.discovery import find_ranks
from ..sampling.loss import SampledLoss
from ..sampling.mean import SampleMean
from ..uncertainty.estimate import MOST_VARIABLES, check_size, estimate, read_residuals
from ..uncertainty.marginal import estimate_some
from ..uncertainty.report import Uncertainty, reported
from .arithmetic import OwnArithmetic
from .data_sets import Equations
from .first_call import candidates, first_call, hides_its_problem
from .linearized import linearized, whole_sample
from .options import Group, all_parameters, parameter_names, read_options
from .variable_options import read_box, read_weight_decay

_ASK_FOR_SOME = " Ask for some by `parameters=`, which leaves the others free."


class Question(NamedTuple):
    """The arguments of `SubspaceBFGS.uncertainty`."""

    residuals: object
    parameters: Tensor | Iterable[Tensor] | None
    absolute_sigma: bool


def uncertainty(
    groups: list[Group],
    closure: Closure,
    question: Question,
    recover_from: tuple[type[Exception], ...],
    process_group: Any,
) -> Uncertainty:
    """It works with an evaluator of its own, and so leaves the optimizer's state alone."""
    tensors = all_parameters(groups)
    options = read_options(groups)
    gradients = Gradients()
    trainable = [p for p in tensors if p.requires_grad] or tensors
    if question.parameters is None:
        check_size(
            sum(p.numel() for p in dict.fromkeys(trainable) if not is_lazy(p)), _ASK_FOR_SOME
        )
    _check_scale(question, closure)
    own = OwnArithmetic(trainable[0].device)
    draws = RepeatedDraws(trainable[0].device, known=False)
    calls = Calls(own.call, draws, recover_from, options.maximize)
    loss: SampledLoss | ClosureSample = ClosureSample(closure)
    if isinstance(closure, SampleMean):
        loss = SampledLoss(closure, tensors, calls)
    with own, _keeping_gradients(tensors):
        gradients.begin(tensors)
        by_hand: frozenset[int] = frozenset()
        if candidates(tensors) or hides_its_problem(tensors, process_group):
            by_hand, process_group = first_call(groups, loss, calls, gradients, process_group)
        parameters = Parameters(tensors, by_hand)
        ranks = find_ranks(parameters.tensors, process_group)
        given = parameters.flat()
        chosen = _chosen(question.parameters, parameters)
        check_size(sum(math.prod(ranks.partition.shapes[i]) for i in chosen), _ASK_FOR_SOME)
        box = read_box(groups, parameters, ranks)
        points = Points(parameters.flat)
        decay = read_weight_decay(groups, parameters, ranks)
        evaluator = Evaluator(parameters, gradients, box, calls, ranks, points, Clamping(), decay)
        parameters.read(given, None)
        try:
            names = parameter_names(groups)
            is_large = ranks.partition.n > MOST_VARIABLES
            sample: Sample = loss
            sets = None
            if isinstance(loss, SampledLoss):
                all_data = whole_sample(loss, evaluator)
                sample = all_data if is_large else linearized(all_data, evaluator, names)
                sets = Equations(all_data, evaluator, question.absolute_sigma)
            evaluator.refresh(evaluator.evaluate_in_place(sample, Need.GRADIENT)[0])
            if is_large and sets and sets.has_jacobian:
                sample = sets
            labels = {
                i: names[parameters.positions[i]] or f"parameter {parameters.positions[i]}"
                for i in chosen
            }
            return _at_accepted_point(evaluator, sample, sets, question.residuals, labels)
        finally:
            parameters.write(given)
            torch.clear_autocast_cache()


def _check_scale(question: Question, closure: Closure) -> None:
    if not isinstance(question.absolute_sigma, bool):
        raise TypeError(f"absolute_sigma must be True or False, got {question.absolute_sigma!r}")
    if question.absolute_sigma and not isinstance(closure, SampleMean):
        raise ValueError(
            "absolute_sigma needs a MeanSquare, since a closure does not show how its squares are "
            "scaled. Or have the closure return χ²/2, and leave out both it and residuals."
        )


def _chosen(asked: Tensor | Iterable[Tensor] | None, parameters: Parameters) -> list[int]:
    """Return the indices among the trainable parameters of those that are asked for."""
    indices = {id(p): index for index, p in enumerate(parameters.tensors)}
    if asked is None:
        return list(indices.values())
    asked = [asked] if isinstance(asked, Tensor) else list(asked)
    if not asked or not all(id(p) in indices for p in asked):
        raise ValueError(
            "parameters must list some of the optimizer's own trainable tensors, and not slices or "
            "functions of them. Make the entries that need error bars a parameter of their own."
        )
    return list(dict.fromkeys(indices[id(p)] for p in asked))


@contextmanager
def _keeping_gradients(tensors: list[Tensor]) -> Iterator[None]:
    kept = [(p, p.grad, p.grad.clone()) for p in tensors if p.grad is not None]
    try:
        yield
    finally:
        for p in tensors:
            p.grad = None
        for p, gradient, values in kept:
            p.grad = gradient.copy_(values)


def _at_accepted_point(
    evaluator: Evaluator,
    sample: Sample,
    sets: Equations | None,
    residuals: object,
    names: dict[int, str],
) -> Uncertainty:
    """`names` has the parameters that get error bars, by their indices."""
    current = evaluator.current
    ranks = evaluator.ranks
    base = base_point(evaluator, torch.ones_like(current.g), math.inf, 0.0)

    def answer(probe: Probe) -> Response:
        response, edited = respond(evaluator, sample, probe)
        evaluator.forget_clamping()  # a bound that nobody has declared only spoils this probe
        return response._replace(changes=response.changes * math.nan) if edited else response

    counts = read_residuals(residuals, base.loss)
    if sets and counts is None:
        counts = sets.counts.sum()[None]
    shapes = ranks.partition.shapes
    places = torch.arange(ranks.partition.n, device=base.x.device).split(
        list(map(math.prod, shapes))
    )
    wanted = torch.cat([places[index] for index in names])
    if ranks.partition.n > MOST_VARIABLES:
        covariance, flags = estimate_some(base, wanted, counts, sets, answer)
    else:
        covariance, flags = (found[0, wanted] for found in estimate(base, counts, answer, sets))
        covariance = covariance[:, wanted]
    entries = [
        f"{name}{list(entry)}" if math.prod(shapes[index]) > 1 else name
        for index, name in names.items()
        for entry in np.ndindex(*shapes[index])
    ]
    return reported(base.x[0, wanted].to(current.x.dtype), covariance, flags, entries)
