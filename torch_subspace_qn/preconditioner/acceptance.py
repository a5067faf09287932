"""Whether the preconditioner is worth having, judged on pairs that it has not been fitted to.

A gain is the log of the factor by which W lowers a pair's sᵀs yᵀy. sᵀy is the same in any
variables, so the pair's condition κ falls by as much.
"""

import math

import torch
from torch import Tensor

from ..subspace.stateful import Stateful
from .layout import Layout

# The mean gain spans this many pairs, one at each refit. By then a useless W has cost a
# quadratic up to 8 evaluations.
_PAIRS = 4
# Each refit costs the steps some of their conjugacy, so the whole must gain this much. Harmful
# metrics start with up to 0.2, and useful ones with 0.4 or more.
_LEAST_GAIN = 0.25
# What has failed rests until the Hessian has drifted by this much in all: for about ten iterations
# on a network, and for good on a quadratic.
_PAUSE = 0.3


class AcceptanceTest(Stateful):
    """Each list has an entry for the whole of W, and then one for the factors of each stack.

    Blocks of one shape are judged together, since a small one alone gives little evidence. Their
    factors may each gain while the whole does not, because the blocks' scales no longer match.
    """

    state_fields = ("_gains", "_counts", "_pauses")

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        parts = 1 + layout.stack_count
        self._gains = [0.0] * parts
        self._counts = [0] * parts
        self._pauses = [0.0] * parts

    @property
    def paused(self) -> bool:
        return self._pauses[0] > 0

    def has_factors(self) -> list[bool]:
        """For each of this rank's stacks."""
        return [self._pauses[1 + number] == 0 for number in self._layout.stack_numbers]

    def wait(self, drift: float) -> None:
        self._pauses = [max(0.0, rest - drift) for rest in self._pauses]

    def test_pair(self, plain: tuple[Tensor, Tensor], mapped: tuple[Tensor, Tensor]) -> None:
        """Take in a pair (s, y), and the same in the preconditioner's variables."""
        before, after = self._layout.total(torch.stack([self._sums(*plain), self._sums(*mapped)]))
        by_step, by_change, *gains = (before / after).log().tolist()
        whole = by_step + by_change
        if sum(self._fails(part, gain, 0.0) for part, gain in enumerate(gains, 1)):
            self._counts[0] = 0  # what is left of it gets a trial of its own
        else:
            self._fails(0, whole, _LEAST_GAIN)

    def _sums(self, s: Tensor, y: Tensor) -> Tensor:
        """sᵀs, yᵀy, and for each stack Σ‖s‖‖y‖ over its tiles, which their scales do not change."""
        layout = self._layout
        sums = [s.new_zeros(())] * layout.stack_count
        stacks = zip(layout.stack_numbers, layout.stacks, *map(layout.gather, (s, y)), strict=True)
        for number, (tiles, *_), *pair in stacks:
            sums[number] = torch.dot(*(entries.view(tiles, -1).norm(dim=1) for entries in pair))
        return torch.stack([torch.dot(s, s), torch.dot(y, y), *sums])

    def _fails(self, part: int, gain: float, needed: float) -> bool:
        if self._pauses[part] or not math.isfinite(gain):
            return False
        count = self._counts[part] = min(self._counts[part] + 1, _PAIRS)
        self._gains[part] += (gain - self._gains[part]) / count
        least_gain = needed if count == _PAIRS else 0.0
        failed = count > 1 and self._gains[part] < least_gain
        if failed:
            self._counts[part] = 0
            self._pauses[part] = _PAUSE
        return failed
