"""quasi_newton/line_search.py's search, with each problem at its own trial."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import criteria
from ..numerics.criteria import LEAST_GROWTH, MARGIN, MAX_TRIALS, MOST_GROWTH

# The Wolfe constant of sufficient decrease.
_C1 = 1e-4
# The Wolfe constant of curvature.
_C2 = 0.9
# A search on a smooth loss is over by now. At a kink, the weak Wolfe conditions must do.
_TRIALS_AT_KINK = 6


class Trials(NamedTuple):
    """A step with its loss and slope, for each problem."""

    step: Tensor
    loss: Tensor
    slope: Tensor


class Search:
    """A view of a table with a column for each problem, which one call can choose from or cut.

    `low` is the best trial with sufficient decrease, and slopes down to `high`, which is NaN until
    there is a bracket. `step` is where to evaluate next.
    """

    def __init__(self, table: Tensor) -> None:
        self.table = table
        self.origin, self.low, self.high, rest = table.split([3, 3, 3, 6])
        self.loss_error, self.longest, self.step, self.width, self.older_width, self.trials = rest

    @property
    def improved(self) -> Tensor:
        """Whether `low` is a safe step to fall back on."""
        return Trials(*self.low).loss < Trials(*self.origin).loss - self.loss_error

    @property
    def far_side(self) -> Tensor:
        """NaN if the bracket ends at a trial that was not finite, and otherwise 1."""
        high = Trials(*self.high)
        return torch.where(high.step >= 0, high.loss.clamp(1, 1), 1)

    def stop_short_of_edges(self, edges: criteria.Edges) -> None:
        """Shorten `step` in place, for the edges along each search's direction."""
        low = self.low[0, :, None]
        rates = edges.rates.masked_fill(edges.rates * low > criteria.EDGE_REACHED, 0).abs_()
        self.step.clamp_(max=(low + edges.shares * (1 / rates - low)).amin(1))


class Outcome(NamedTuple):
    """What the latest trial has done to each problem's search."""

    is_low: Tensor
    """The trial has become `low`."""
    succeeded: Tensor
    over: Tensor


def start(
    loss: Tensor, slope: Tensor, loss_error: Tensor, first: Tensor, longest: Tensor
) -> Search:
    zero = torch.zeros_like(loss)
    nan = torch.full_like(loss, math.nan)
    origin = zero, loss, slope
    return Search(
        torch.stack([*origin, *origin, *[nan] * 3, loss_error, longest, first, nan, nan, zero])
    )


def tell(
    search: Search, loss: Tensor, slope: Tensor, has_vanished: Tensor | None = None
) -> tuple[Search, Outcome]:
    """Take the values at `search.step`. A trial that is not finite must have a loss of NaN."""
    loss_error = search.loss_error
    trials = search.trials + 1
    latest = torch.stack([search.step, loss, slope])
    origin = Trials(*search.origin)
    previous = Trials(*search.low)
    trial = Trials(*latest)
    decreased = criteria.decreases_enough(origin, trial, _C1, loss_error)
    at_kink = (trials >= _TRIALS_AT_KINK) & (torch.minimum(slope, origin.loss - loss) > 0)
    succeeded = decreased & (criteria.is_flat_enough(origin, trial, _C2) | at_kink)
    plunges = None
    if has_vanished is not None and has_vanished.any():
        plunges = has_vanished & criteria.falls_exponentially(origin, trial)
        succeeded &= ~plunges
    is_low = succeeded | (decreased & (loss <= previous.loss + loss_error))
    turned = slope * (trial.step - previous.step) > 0
    highs = torch.where(is_low, torch.where(turned, search.low, search.high), latest)
    lows = torch.where(is_low, latest, search.low)
    low = Trials(*lows)
    high = Trials(*highs)
    width = (high.step - low.step).abs()
    is_open = width.isnan()
    succeeded |= is_open & (trial.step >= search.longest)

    # One curve serves both cases: through the last two trials, or through the bracket's ends.
    near = Trials(*torch.where(is_open, search.low, lows))
    far = Trials(*torch.where(is_open, latest, highs))
    share = _minimizer(near, far, loss_error)
    ahead = share > 1 if plunges is None else (share > 1) & ~plunges
    further = torch.where(ahead, torch.lerp(near.step, far.step, share), math.inf)
    further = further.clamp(LEAST_GROWTH * far.step, search.longest.minimum(MOST_GROWTH * far.step))
    slow = (width > 0.66 * search.older_width) | (share <= 0)
    # Next to the edge of the domain, the first guess may be wrong by any factor.
    blind = torch.where(high.loss.isnan() & (low.step == 0), (0.5**trials).clamp(min=1e-3), 0.5)
    zoom = torch.where(slow, blind, share.clamp(MARGIN, 1 - MARGIN))
    step = torch.where(is_open, further, torch.lerp(low.step, high.step, zoom))

    ends = search.table[3:9].view(2, 3, -1)
    repeated = (ends[:, 1:] == latest[1:]).all(1).any(0) & (search.width * slope.abs() > 0)
    stuck = (step == low.step) | (step == high.step) | (trials >= MAX_TRIALS)
    over = (
        succeeded
        | repeated
        | stuck
        | criteria.is_bracket_below_noise(origin, low, high, _C2, loss_error)
    )
    rest = loss_error, search.longest, step, width, search.width, trials
    return Search(torch.stack([*origin, *low, *high, *rest])), Outcome(is_low, succeeded, over)


def _minimizer(a: Trials, b: Trials, loss_error: Tensor) -> Tensor:
    """Where a curve through both trials is lowest, with a at 0 and b at 1; 0 or less if nowhere."""
    change = b.loss - a.loss
    slope_change = 1 - b.slope / a.slope
    rise = change / (a.slope * (a.step - b.step)) + 1
    shortfall = torch.sub(slope_change, rise, alpha=3)
    cube = torch.sub(slope_change, rise, alpha=2)
    inverse = torch.addcmul(3 * cube, shortfall, shortfall).sqrt() - shortfall
    wall = torch.minimum(shortfall, rise - 1) > 0
    inverse = torch.where(wall, slope_change ** (rise / (slope_change - rise)), inverse)
    inverse = torch.where(change.abs() <= 10 * loss_error, slope_change, inverse)
    return inverse.clamp(max=1 / MARGIN).reciprocal().nan_to_num(0.0, 0.0, 0.0)
