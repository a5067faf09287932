"""A first call of the closure, for what only it can reveal about the problem."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..problem.closure import ClosureCalls
from ..problem.gradients import Gradients
from ..problem.parameters import Parameters
from ..ranks.discovery import find_ranks
from ..ranks.interface import Ranks
from ..ranks.partition import Partition
from .options import Group, all_parameters, has_bounds
from .variable_options import read_box


def candidates(tensors: list[Tensor]) -> frozenset[int]:
    """The parameters that autograd leaves out, but whose `.grad` a closure could set."""
    return frozenset(
        i
        for i, p in enumerate(tensors)
        if not p.requires_grad and (p.is_floating_point() or p.is_complex())
    )


def survey(groups: list[Group], calls: ClosureCalls, gradients: Gradients) -> frozenset[int]:
    """Call the closure, which makes lazy parameters, and find those with a gradient by hand.

    Where it can, `calls` keeps the outcome, as that of the run's first evaluation.
    """
    tensors = all_parameters(groups)
    unsure, lazy = candidates(tensors), any(map(is_lazy, tensors))
    alone = Ranks(Partition(()), tensors[0].device)
    if lazy:
        calls.call_ahead(tensors, gradients, alone)
        reusable = not has_bounds(groups)
    else:
        trainable = any(p.requires_grad for p in tensors)
        with _feasible(
            groups, Parameters(tensors, unsure if has_bounds(groups) or not trainable else ())
        ) as edited:
            calls.call_ahead(tensors, gradients, alone)
        reusable = not edited[0]
    by_hand = frozenset(i for i in unsure if gradients.of(tensors[i]) is not None)
    moved_frozen = has_bounds(groups) and by_hand != unsure  # it was clamped like the others
    if not reusable or moved_frozen:
        calls.discard_ahead()
    return by_hand


@contextmanager
def _feasible(groups: list[Group], parameters: Parameters) -> Iterator[list[bool]]:
    """Have the parameters inside their bounds for a while. Yields whether they were edited."""
    ranks, given, start = find_ranks(parameters.tensors, None), parameters.flat(), parameters.flat()
    parameters.read(given, None)
    start.vector.copy_(given.vector)
    if box := read_box(groups, parameters, ranks):
        box.clamp(start.vector, out=start.vector)
        parameters.write(start)
    edited, now = [True], parameters.flat()
    try:
        yield edited
        parameters.read(now, start)
        edited[0] = ranks.anywhere(not torch.equal(now.vector, start.vector))
    finally:
        parameters.write(given)
