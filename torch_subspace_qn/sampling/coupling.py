"""Measures whether a sample's loss depends on the other samples in its batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..problem.draws import forked_generators
from ..problem.parameters import local
from .gradients import Accumulator, gradients_aside
from .sources import Rows
from .user import UserCode

# A change counts from so many rounding errors on, and so many times that of a mere repeat.
_ROUNDING, _NOISE = 100, 10
# A shorter batch may take other kernels, even in half precision, so its change must be this large.
_LARGE = 0.1


def is_coupled(losses_of: Callable[[Rows], Tensor], rows: Rows, user: UserCode) -> bool:
    """Return whether half of the rows have other losses once the other half are replaced.

    The batch keeps its size and its random numbers, so that dropout changes nothing. Gradients are
    compared too, since a last layer of zeros hides from the losses all that comes before it. Last,
    the batch is cut short, for a loss that depends on its length alone.
    """

    def respond(batch: Rows, seed: int | None = None) -> list[Tensor]:
        with forked_generators(user.ranks.device, seed), gradients_aside(user.parameters):
            kept = losses_of(batch)[::2]
            user.in_step(lambda: Accumulator(user.parameters).add(kept.sum()))
            gradients = [local(p.grad).to_dense() for p in user.parameters if p.grad is not None]
        return [kept.detach(), *gradients]

    index = torch.arange(len(rows[0]), device="cpu")
    index[1::2] = 0
    first = respond(rows)
    change = _gap(first, respond(tuple(part[index.to(part.device)] for part in rows)))
    anyone, rounding = user.ranks.anyone, _ROUNDING * torch.finfo(first[0].dtype).eps
    if anyone(change > rounding) and anyone(change > _NOISE * _gap(first, respond(rows))):
        return True
    short = respond(tuple(part[: (len(part) + 1) // 2] for part in rows))[0]
    change = _gap([first[0][: len(short)]], [short])
    # Its random numbers are others, so it is held against a repeat with another seed.
    return anyone(change > _LARGE) and anyone(change > _NOISE * _gap(first, respond(rows, 0)))


def _gap(first: list[Tensor], second: list[Tensor]) -> float:
    """Return the larger of the relative changes of the losses and of the gradient."""
    if len(first) != len(second):  # as where samples are routed to experts
        return _gap(first[:1], second[:1])
    gaps = []
    for part in (slice(1), slice(1, None)):
        pairs = [(a, b) for a, b in zip(first[part], second[part], strict=True) if a.numel()]
        # A NaN is the fault of its own sample, and spoils any gradient.
        change = max((float((a - b).abs().nan_to_num(0).max()) for a, b in pairs), default=0.0)
        size = max((float(a.abs().nan_to_num(0, 0).max()) for a, _ in pairs), default=0.0)
        gaps.append(change / (size or change or 1))
    return max(gaps)
