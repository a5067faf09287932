"""Tests and constants that the single and the batched iteration share.

The functions use operators alone, so they take numbers, or tensors with one for each problem.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A search has at most this many trials, enough to grow a step by 1e30 and still zoom in.
MAX_TRIALS = 40
# A search that extrapolates lengthens its step by at least this factor.
LEAST_GROWTH = 1.1
# A search that extrapolates lengthens its step by at most this factor.
MOST_GROWTH = 10.0
# The share of the bracket kept between a trial and either end. At the usual 0.1, an overshoot on a
# quadratic would cost an evaluation for each factor of 10.
MARGIN = 0.01
# Parameters that have grown by this factor are on their way to infinity.
DIVERGENCE_FACTOR = 1e18
# A fallback must gain this many times the loss's noise to discredit H. Less can be luck.
MIN_GAIN_OVER_NOISE = 10
# A change counts as evidence from this many rounding errors on.
SIGNIFICANT = 100
# A first trial is at most this many times the longest recent step. On a CNN with BatchNorm and
# small batches, 2 to 10 do alike, and no limit ruins the running statistics. At 2, a far start
# with badly scaled variables takes half as many evaluations again.
RADIUS_GROWTH = 4.0
# A step's length counts for this share at each later iteration, and so for about ten.
RADIUS_DECAY = 0.9
# Up to this n, every trial minds the edges of the domain, and beyond it only a run's first. Each
# crossing costs two trials, which up to n = 32 would add a fifth to the small CUTEst problems.
MOST_MINDING_EDGES = 3
# A trial goes this share of the way to an edge.
TO_EDGE = 0.9
# Once a search has got this share of the way to an edge, its next trial may cross.
EDGE_REACHED = 0.98
# Where only one trial minds the edge, it goes this share of the way, and leaves the next some room.
ONCE_TO_EDGE = 0.5
# A variable within this share of the problem's scale from an edge has reached it.
_AT_EDGE = 1e-4
# From within this share of the scale, one trial goes all the way. Creeping up by `TO_EDGE` would
# cost a fit whose parameter crosses 1 half as many evaluations again.
_NEAR_EDGE = 0.1
# A step aims at an edge if it ends within this share of the way from it.
_AIMED_WITHIN = 1e-3


def decreases_enough(origin: Any, trial: Any, c1: float, loss_error: Any) -> Any:
    """Test the first Wolfe condition, up to the error of the loss."""
    return trial.loss <= origin.loss + c1 * trial.step * origin.slope + loss_error


def is_flat_enough(origin: Any, trial: Any, c2: float) -> Any:
    """Test the second strong Wolfe condition."""
    return abs(trial.slope) <= -c2 * origin.slope


def falls_exponentially(origin: Any, trial: Any) -> Any:
    """Return whether a positive loss and its slope have fallen alike, as beyond any sixth power.

    A quasi-Newton step only halves such a loss, and would take a thousand to reach underflow. So
    once it `has_vanished`, a search goes on to where the fall ends, at 0 or at the foot of a wall.
    """
    share = abs(trial.loss / origin.loss)
    slope_share = trial.slope / origin.slope
    falls = (trial.loss > 0) & (trial.loss < 0.6 * origin.loss)
    share = share * falls  # which keeps the powers from overflowing
    return falls & (share ** (7 / 6) <= slope_share) & (slope_share < share ** (5 / 6))


def is_unconfirmed(by_size: Any, by_rounding: Any, loss: Any, start_loss: Any, eps: float) -> Any:
    """Return whether the `sensitivities` promise a tenth of a loss that has digits.

    One that `has_vanished` is left out, since a cross-entropy on separable data ends so.
    """
    promising = (SIGNIFICANT * by_rounding < abs(loss)) & (abs(loss) < 10 * by_size)
    return promising & (has_vanished(loss, start_loss, eps) ^ True)  # `not`, for tensors too


def is_bracket_below_noise(origin: Any, low: Any, high: Any, c2: float, loss_error: Any) -> Any:
    """Return whether the slopes lead past `high`, but no step before it can show a gain."""
    beyond = (high.step >= low.step) & (high.slope < c2 * origin.slope)
    return beyond & (-origin.slope * abs(high.step - low.step) <= loss_error)


class Edges(NamedTuple):
    """For each variable, where a direction leads to 0 from above, or out to ±1.

    Scales, rates, chances and correlations have their domains end there, and `torch.distributions`
    raises beyond.
    """

    rates: Any
    """The inverse of the step that leads there, or 0 if there is no edge ahead."""
    shares: Any
    """The share of the way that one trial may go."""

    def without_targets(self) -> "Edges":
        """Leave out the edges that a quasi-Newton step aims at.

        A step that ends on an edge has most likely found a minimum there, as that of (x − 1)².
        """
        return self._replace(rates=self.rates * (abs(self.rates - 1) >= _AIMED_WITHIN))


def find_edges(x: Any, direction: Any, scale: Any) -> Edges:
    """Return the edges ahead. `scale` is the distance travelled, or at first the least |xᵢ|.

    One that a variable has all but reached does not count, so that a minimum on it can be found.
    """
    # Going up, the edge is 1. Going down, it is 0 from above and otherwise −1.
    edge = 1 - (direction < 0) * (1 + (x <= 0) * 1)
    way = edge - x
    is_ahead = (way * direction > 0) & (abs(way) > _AT_EDGE * scale)
    way = way * is_ahead + (is_ahead ^ True)  # 1 where there is no edge, to divide by
    left = _AT_EDGE / 2 * scale / abs(way)
    goes_all_the_way = (abs(way) < _NEAR_EDGE * scale) & (left < 1 - TO_EDGE)
    return Edges(direction * is_ahead / way, TO_EDGE + goes_all_the_way * (1 - TO_EDGE - left))


def leading(direction: Tensor, length: Any) -> Tensor:
    """Return the entries that are at least half as long as the whole, and 0 for the others.

    Of many variables, some are always about to cross 0, so only these are minded. A first step
    has length 1, and so moves each of the others by less than ½.
    """
    return direction.masked_fill(direction.abs() < length / 2, 0)


def has_converged(move: Any, extent: Any, fall: Any, eps: float) -> Any:
    """Apply the default test of convergence to a gradient that is `fall` times the first.

    A small gradient alone proves nothing after a start far up a steep wall.
    """
    return (move <= max(10 * eps, 1e-13) * extent) & (fall <= max(eps, 1e-12))


def has_vanished(loss: Any, start_loss: Any, eps: float) -> Any:
    """Return whether the loss is within the rounding error of the first, which was positive."""
    return abs(loss) <= 4 * eps * start_loss


def sensitivities(gradient: Tensor, sizes: Tensor, floor: Any, eps: float) -> tuple[Tensor, Tensor]:
    """Return how much the loss changes if each variable moves by its size, and by its rounding.

    `floor` stands in for a size near 0. A variable that is all but 0 may be all error.
    """
    slopes = gradient.abs()
    share = max(2 * eps, 1e-12)
    errors = torch.where(sizes <= 5 * share * floor, sizes, share * sizes)
    return (slopes * sizes.clamp(min=floor)).sum(-1), (slopes * errors).sum(-1)


def is_stationary(by_size: Any, by_rounding: Any, loss: Any, eps: float) -> Any:
    """Return whether relative changes of x hardly change the loss, or rounding x explains it all.

    It takes the `sensitivities`, in which each variable counts at its own scale.
    """
    return (by_size <= math.sqrt(eps) * abs(loss)) | (abs(loss) <= by_rounding)


def patience(useful_iterations: Any) -> Any:
    """Return how many iterations to wait for a new low.

    Gradients fall unevenly, and the more so the longer a problem has taken.
    """
    return 10 + useful_iterations // 5


def is_step_negligible(history: Any, size: Any, limits: torch.finfo) -> Any:
    """Return whether the steps have run out of digits, for variables of this size.

    Such steps only go to and fro (test_a_warm_solve_in_float32_has_no_long_tail), or at a kink at
    0 shrink for ever (test_a_kink_at_zero_is_not_chased_into_underflow).
    """
    to_and_fro = (history.stall_count > 2) & (history.last_move <= 4 * limits.eps * size)
    shrunk = history.last_move <= limits.eps**2 * history.travelled
    return to_and_fro | shrunk
