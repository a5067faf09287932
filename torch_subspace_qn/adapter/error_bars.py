"""Error bars for an optimizer's parameters."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
from ..uncertainty.estimate import check_size, estimate, read_residuals
from ..uncertainty.report import Uncertainty, reported
from .arithmetic import OwnArithmetic
from .first_call import candidates, first_call, hides_its_problem
from .linearized import linearized
from .options import Group, all_parameters, parameter_names, read_options
from .variable_options import read_box, read_weight_decay


def uncertainty(
    groups: list[Group],
    closure: Closure,
    residuals: object,
    recover_from: tuple[type[Exception], ...],
    process_group: Any,
) -> Uncertainty:
    """It works with an evaluator of its own, and so leaves the optimizer's state alone."""
    tensors = all_parameters(groups)
    options = read_options(groups)
    gradients = Gradients()
    trainable = [p for p in tensors if p.requires_grad] or tensors
    check_size(sum(p.numel() for p in dict.fromkeys(trainable) if not is_lazy(p)))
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
        check_size(ranks.partition.n)
        box = read_box(groups, parameters, ranks)
        points = Points(parameters.flat)
        decay = read_weight_decay(groups, parameters, ranks)
        evaluator = Evaluator(parameters, gradients, box, calls, ranks, points, Clamping(), decay)
        parameters.read(given, None)
        try:
            names = parameter_names(groups)
            sample: Sample = loss
            if isinstance(loss, SampledLoss):
                sample, count = linearized(loss, evaluator, names)
                residuals = count if residuals is None else residuals
            evaluator.refresh(evaluator.evaluate_in_place(sample, Need.GRADIENT)[0])
            trained = [names[i] or f"parameter {i}" for i in parameters.positions]
            return _at_accepted_point(evaluator, sample, residuals, trained)
        finally:
            parameters.write(given)
            torch.clear_autocast_cache()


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
    evaluator: Evaluator, sample: Sample, residuals: object, names: list[str]
) -> Uncertainty:
    current = evaluator.current
    ranks = evaluator.ranks
    base = base_point(evaluator, torch.ones_like(current.g), math.inf, 0.0)

    def answer(probe: Probe) -> Response:
        response, edited = respond(evaluator, sample, probe)
        evaluator.forget_clamping()  # a bound that nobody has declared only spoils this probe
        return response._replace(changes=response.changes * math.nan) if edited else response

    counts = read_residuals(residuals, base.loss)
    covariance, flags = estimate(base, counts, answer)
    entries = [
        f"{name}{list(index)}" if math.prod(shape) > 1 else name
        for name, shape in zip(names, ranks.partition.shapes, strict=True)
        for index in np.ndindex(*shape)
    ]
    return reported(base.x[0].to(current.x.dtype).clone(), covariance[0], flags[0], entries)
