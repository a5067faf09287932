"""A first call of the closure, for what only it can reveal about the problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..compat.distributed import is_sharded
from ..problem.calls import Calls
from ..problem.gradients import Gradients
from ..problem.parameters import Parameters
from ..problem.sample import Need, Sample
from ..ranks.discovery import DdpWatch, find_ranks, world_size
from ..ranks.interface import Ranks
from ..ranks.partition import Partition
from ..sampling.loss import SampledLoss
from .options import Group, all_parameters, has_bounds
from .variable_options import read_box


def candidates(tensors: list[Tensor]) -> frozenset[int]:
    """The parameters that autograd leaves out, but whose `.grad` a closure could set."""
    return frozenset(
        i
        for i, p in enumerate(tensors)
        if not p.requires_grad and (p.is_floating_point() or p.is_complex())
    )


def hides_its_problem(tensors: list[Tensor], group: Any) -> bool:
    """Whether only a call can make the parameters, or show the ranks of a DDP module."""
    unknown_ranks = group is None and world_size() > 1 and not any(map(is_sharded, tensors))
    return unknown_ranks or any(map(is_lazy, tensors))


def first_call(
    groups: list[Group], loss: Sample, calls: Calls, gradients: Gradients, group: Any
) -> tuple[frozenset[int], Any]:
    """Call the closure, which makes any lazy parameters.

    Returns the parameters that it gave a gradient by hand, and `group` or else that of the DDP
    module it ran. Where it can, `calls` keeps the outcome, as the run's first evaluation.
    """
    tensors = all_parameters(groups)
    unsure = candidates(tensors)
    bounded = has_bounds(groups)
    watch = DdpWatch(tensors) if group is None and world_size() > 1 else None
    # Beside trainable parameters, the others are most likely frozen, and must not be clamped.
    projected = frozenset() if any(p.requires_grad for p in tensors) else unsure
    if any(map(is_lazy, tensors)):
        calls.call_ahead(
            loss,
            Need.GRADIENT,
            tensors,
            gradients,
            watch or Ranks(Partition(()), tensors[0].device),
        )
        reusable = not bounded
    else:
        parameters = Parameters(tensors, projected)
        ranks = find_ranks(parameters.tensors, group)
        with _feasible(groups, parameters, ranks) as edited:
            calls.call_ahead(
                loss,
                Need.GRADIENT,
                tensors,
                gradients,
                watch if watch and ranks.size == 1 else ranks,
            )
        reusable = not edited[0]
    by_hand = frozenset(i for i in unsure if gradients.of(tensors[i]) is not None)
    group = watch.group if watch else group
    if watch:
        reusable = not watch.anyone(not reusable)
    is_few = isinstance(loss, SampledLoss)  # whose first call is on a few samples alone
    if is_few or not reusable or (bounded and by_hand != projected):
        calls.discard_ahead()
    return by_hand, group


@contextmanager
def _feasible(groups: list[Group], parameters: Parameters, ranks: Ranks) -> Iterator[list[bool]]:
    """Have the parameters inside their bounds for a while. Yields whether they were edited."""
    edited = [True]
    now = parameters.flat()
    with parameters.inside(read_box(groups, parameters, ranks)) as start:
        yield edited
        parameters.read(now, start)
        edited[0] = ranks.anywhere(not torch.equal(now.vector, start.vector))
