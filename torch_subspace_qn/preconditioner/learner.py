"""Learns W from the pairs: when it is refitted, and how boldly.

Evidence for the constants is from networks of 2,000 to 9,000 parameters, on other seeds than the
benchmark's. "Loss" is after 400 evaluations.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from ..subspace.space import Space
from ..subspace.stateful import Snapshot, Stateful, copied
from .acceptance import AcceptanceTest
from .kronecker import Kronecker
from .layout import Layout
from .moments import Moments

# The power p within a block, where WWᵀ ~ B^p / A^(1 − p) for the moments A of y and B of s. Values
# from 0.17 to 0.35 are alike, and 0.5 is far worse.
_SHAPE_SHARE = 0.25
# The power p between blocks, where 0.5 ends on a loss 1.5 times lower than 0.25.
_LEVEL_SHARE = 0.5
# The damping is at least this over the condition number κ. With κ from 1e4 to 1e8, as on physics-
# informed networks, the loss is 10 times lower than with a fixed 1e-6.
_DAMPING = 0.1
# The damping is also at least this over κ², which holds for classifiers, with κ near 100.
_EARLY_DAMPING = 10.0
# The damping is never below this.
_LEAST_DAMPING = 1e-14
# The moments span this share of the pairs so far.
_SPAN_SHARE = 0.3
# The moments span at most this many pairs. A span of 100 ends on a loss 3 times higher, and one of
# 17 on the same.
_LONGEST_SPAN = 33
# Refits are this share of the pairs so far apart. Twice as often saves 6% of the evaluations to
# torch's final loss, and half as often costs 16%.
_GAP_SHARE = 0.15
# Refits are at least this many pairs apart.
_SHORTEST_GAP = 4
# Refits are at most this many pairs apart.
_LONGEST_GAP = 30
# With a side beyond this, a refit costs as much as ten iterations, and gaps are twice as long.
_COSTLY_SIDE = 129


class Regime(Enum):
    """Where the pairs come from."""

    FIXED = auto()
    """All are from one objective."""
    SAMPLE_AVERAGE = auto()
    """The sample is replaced every so often."""
    MINIBATCH = auto()
    """Each has a batch of its own."""


class Tuning(NamedTuple):
    """The constants that depend on the run. The defaults suit a fixed objective."""

    shape_share: float = _SHAPE_SHARE
    damping: float = _DAMPING


# Pairs from changing samples suit a W that leans more on the steps, and noisy gradients one with
# more damping. Beside the usual one, each ends on a loss about half as high.
_TUNINGS = {
    Regime.FIXED: Tuning(),
    Regime.SAMPLE_AVERAGE: Tuning(0.4),
    Regime.MINIBATCH: Tuning(0.5, 1.0),
}
# A lightly damped W fits noise before the last of the signal. On a small noisy regression, this
# damping ends on an error a fifth lower. It would slow a run that generalises, so it awaits a lag.
_OVERFITTING_DAMPING = 200.0


def tuning_for(regime: Regime, validation_lags: bool) -> Tuning:
    """Return the constants for the next refit. Nothing else chooses them."""
    tuning = _TUNINGS[regime]
    return tuning._replace(damping=_OVERFITTING_DAMPING) if validation_lags else tuning


class Refit(NamedTuple):
    """The change of variables from the old preconditioner to the new."""

    change: Kronecker
    """Takes a step from the old variables to the new."""
    scale_factor: float
    """What τ must be multiplied by to keep its meaning."""


class PreconditionerLearner(Stateful):
    """Keeps W at the size at which ‖Wᵀg‖ = ‖g‖, as of the latest refit."""

    state_fields = (
        "_steps",
        "_changes",
        "_pairs",
        "_due",
        "_weight",
        "acceptance",
    )

    def __init__(self, layout: Layout, space: Space) -> None:
        self._layout = layout
        self._space = space
        self._dtype = space.dtype
        self.matrix: Kronecker | None = None
        """W, or None for I."""
        self.acceptance = AcceptanceTest(layout)
        self.forget_pairs()

    def forget_pairs(self) -> None:
        self._steps, self._changes = (Moments(self._layout, self._dtype) for _ in range(2))
        self._pairs = 0
        self._due = _SHORTEST_GAP
        self._weight = 0.0
        self._log_condition = self._space.small()
        """The mean of log κ, with κ = sᵀs yᵀy/(sᵀy)²: a lower bound on the Hessian's condition."""

    def suspend(self) -> None:
        """Have W = I until a refit, which comes soon."""
        self.matrix = None
        self._due = min(self._due, self._pairs + _SHORTEST_GAP)

    def _products(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        return self._layout.total(torch.stack([torch.dot(u, v) for u, v in pairs]))

    def observe(self, s: Tensor, y: Tensor) -> bool:
        """Take in a pair, and say whether a refit is due.

        So that a GPU is not waited for, a useless pair is given no weight.
        """
        limits = torch.finfo(self._dtype)
        products = self._products((s, s), (s, y), (y, y)).to(self._log_condition.dtype)
        usable = (products == products.clamp(limits.tiny, limits.max)).all()
        ss, sy, yy = products
        self._pairs += 1
        decay = 1 - 1 / min(2 + _SPAN_SHARE * self._pairs, _LONGEST_SPAN)
        weight = torch.where(usable, sy.reciprocal(), 0).to(self._dtype)
        self._steps.add(s, weight, decay)
        self._changes.add(y, weight, decay)
        self._weight = decay * self._weight + 1
        latest = (ss / sy * (yy / sy)).clamp_(max=1 / _LEAST_DAMPING**2).log_()
        self._log_condition.lerp_(latest.where(usable, self._log_condition), 1 / self._weight)
        if self._pairs < self._due:
            return False
        gap = min(max(int(_GAP_SHARE * self._pairs), _SHORTEST_GAP), _LONGEST_GAP)
        is_costly = self._layout.longest_side > _COSTLY_SIDE
        self._due = self._pairs + (2 * gap if is_costly else gap)
        return True

    def refit(self, gradient: Tensor, tuning: Tuning) -> Refit | None:
        """Fit W anew. None if it was and is I."""
        old = self.matrix
        new = self._fit(tuning)
        images = [w.transposed_times(gradient) if w else gradient for w in (old, new)]
        plain, before, after = self._products(*((v, v) for v in (gradient, *images))).tolist()
        del images
        measured = all(0 < square < math.inf for square in (plain, before, after))
        # A NaN in any factor has reached `after`.
        self.matrix = new = new.scaled(math.sqrt(plain / after)) if new and measured else None
        change = new.solve(old) if new else old
        return Refit(change, before / plain if measured else 1.0) if change else None

    def _fit(self, tuning: Tuning) -> Kronecker | None:
        if self.acceptance.paused:
            return None
        inverse = math.exp(-float(self._log_condition))
        damping = max(tuning.damping * inverse, _EARLY_DAMPING * inverse**2, _LEAST_DAMPING)
        shape = tuning.shape_share
        level = _LEVEL_SHARE
        shaped = self.acceptance.has_factors()
        left = self._changes.power(damping, (shape - 1) / 2, (level - 1) / 2, shaped)
        right = left and self._steps.power(damping, shape / 2, level / 2, shaped)
        if not (left and right):
            self.forget_pairs()
            return None
        return left.compose(right)

    def snapshot(self) -> Snapshot:
        matrix = self.matrix and {"factors": self.matrix.factors, "scales": self.matrix.scales}
        return {
            **super().snapshot(),
            "_log_condition": float(self._log_condition),
            "matrix": copied(matrix),
        }

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        super().restore(snapshot, device)
        self._log_condition.fill_(snapshot["_log_condition"])
        saved = snapshot["matrix"]
        self.matrix = saved and Kronecker(self._layout, **copied(saved, device))
