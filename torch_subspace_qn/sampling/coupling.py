"""Measures whether and how a sample's loss depends on the other samples in its batch."""

from collections.abc import Callable
from enum import Enum, auto

import torch
from torch import Tensor

from ..problem.draws import forked_generators
from ..problem.parameters import local
from .gradients import Accumulator, fresh_gradients
from .sources import Rows
from .user import UserCode

# A change counts from this many rounding errors on.
_ROUNDING = 100
# It must also be this many times the change that a mere repeat gives.
_NOISE = 10
# A shorter batch may take other kernels, even in half precision, so its change must be this large.
_LARGE = 0.1
# Order or number matters if it changes the losses by this share of what other neighbours do.
_ORDER_SHARE = 0.05


class Coupling(Enum):
    """How the loss of a sample depends on the others."""

    NONE = auto()
    STATISTICS = auto()
    """Through their distribution alone, as with BatchNorm. A large random batch will do."""
    ROWS = auto()
    """Through their order or their number, as in a running sum. Only all of them will do."""


def find_coupling(losses_of: Callable[[Rows], Tensor], rows: Rows, user: UserCode) -> Coupling:
    """Evaluate some rows among other neighbours, and compare their losses.

    Gradients are compared too, since a last layer of zeros hides from the losses all that comes
    before it. Batches of one size have the same random numbers, so that dropout changes nothing.
    """
    count = len(rows[0])
    everyone = torch.arange(count, device="cpu")
    watched = everyone[::2]
    anyone = user.ranks.anyone

    def respond(chosen: Tensor, places: Tensor, seed: int | None = None) -> list[Tensor]:
        """Return the losses at some places of a batch of the chosen rows, and their gradient."""
        batch = tuple(part[chosen.to(part.device)] for part in rows)
        with forked_generators(user.ranks.device, seed), fresh_gradients(user.parameters):
            losses = losses_of(batch)
            kept = losses[places.to(losses.device)]
            user.in_step(lambda: Accumulator(user.parameters).add(kept.sum()))
            gradients = [local(p.grad).to_dense() for p in user.parameters if p.grad is not None]
        return [kept.detach(), *gradients]

    first = respond(everyone, watched)
    rounding = _ROUNDING * torch.finfo(first[0].dtype).eps

    def is_real(change: float, least: float, seed: int | None) -> bool:
        """Return whether a change is beyond that of a repeat, with another seed if one is given."""
        return anyone(change > least) and anyone(
            change > _NOISE * _gap(first, respond(everyone, watched, seed))
        )

    by_neighbours = _gap(first, respond(everyone.where(everyone % 2 == 0, 0), watched))
    if not is_real(by_neighbours, rounding, None):
        half = (count + 1) // 2
        shorter = respond(everyone[:half], watched[watched < half])[0]
        change = _gap([first[0][: len(shorter)]], [shorter])
        return Coupling.ROWS if is_real(change, _LARGE, 0) else Coupling.NONE
    # Every row twice and in another order has the same distribution, but other sums.
    shuffled = torch.randperm(2 * count, device="cpu")
    doubled = respond(shuffled % count, shuffled.argsort()[watched])
    is_ordered = is_real(_gap(first, doubled), max(rounding, _ORDER_SHARE * by_neighbours), 0)
    return Coupling.ROWS if is_ordered else Coupling.STATISTICS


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
