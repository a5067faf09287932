"""iteration/line_search.py's search, with each problem at its own trial."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration import criteria
from ..iteration.criteria import LEAST_GROWTH, MARGIN, MAX_TRIALS, MOST_GROWTH
from .rows import choose

_C1, _C2 = 1e-4, 0.9
# A search on a smooth loss is over by now. At a kink, the weak Wolfe conditions must do.
_TRIALS_AT_KINK = 6


class Trial(NamedTuple):
    step: Tensor
    loss: Tensor
    slope: Tensor


class Search(NamedTuple):
    """`low` is the best trial with sufficient decrease, and slopes down to `high`."""

    origin: Trial
    slack: Tensor
    longest: Tensor
    step: Tensor
    """Where to evaluate next."""
    low: Trial
    high: Trial
    """NaN until there is a bracket."""
    width: Tensor
    older_width: Tensor
    trials: Tensor


class Outcome(NamedTuple):
    is_low: Tensor
    """The trial has become `low`."""
    succeeded: Tensor
    over: Tensor


def start(loss: Tensor, slope: Tensor, slack: Tensor, first: Tensor, longest: Tensor) -> Search:
    zero = torch.zeros_like(loss)
    origin, nan, endless = Trial(zero, loss, slope), zero + math.nan, zero + math.inf
    step = torch.minimum(first, longest)
    return Search(
        origin, slack, longest, step, origin, Trial(nan, nan, nan), endless, endless, zero
    )


def improved(search: Search) -> Tensor:
    """Whether `low` is a safe step to fall back on."""
    return search.low.loss < search.origin.loss - search.slack


def tell(search: Search, loss: Tensor, slope: Tensor) -> tuple[Search, Outcome]:
    """Take the values at `search.step`. A trial that is not finite must have a loss of NaN."""
    origin, previous, slack = search.origin, search.low, search.slack
    trial, trials = Trial(search.step, loss, slope), search.trials + 1
    repeated = search.high.step.isfinite() & (_same(trial, previous) | _same(trial, search.high))
    decreased = criteria.decreases_enough(origin, trial, _C1, slack)
    at_kink = (trials >= _TRIALS_AT_KINK) & (slope > 0) & (loss < origin.loss)
    succeeded = decreased & (criteria.is_flat_enough(origin, trial, _C2) | at_kink)
    is_low = succeeded | (decreased & (loss <= previous.loss + slack))
    turned = slope * (trial.step - previous.step) > 0
    high = choose(is_low, choose(turned, previous, search.high), trial)
    low, bracketed = choose(is_low, trial, previous), high.step.isfinite()
    succeeded |= is_low & ~bracketed & (trial.step >= search.longest)

    # One curve serves both cases: through the last two trials, or through the bracket's ends.
    share = _minimizer(choose(bracketed, low, previous), choose(bracketed, high, trial), slack)
    further = torch.where(share > 1, torch.lerp(previous.step, trial.step, share), math.inf)
    further = further.clamp(LEAST_GROWTH * trial.step, MOST_GROWTH * trial.step)
    width = torch.where(bracketed, (high.step - low.step).abs(), math.inf)
    trusted = (share > 0) & (width <= 0.66 * search.older_width)
    zoom = torch.where(trusted, share.clamp(MARGIN, 1 - MARGIN), 0.5)
    # Next to the edge of the domain, the first guess may be wrong by any factor.
    zoom = torch.where(high.loss.isnan() & (low.step == 0), (0.5**trials).clamp(min=1e-3), zoom)
    inside = torch.lerp(low.step, high.step, zoom)
    step = torch.where(bracketed, inside, torch.minimum(further, search.longest))

    stuck = (step == low.step) | (step == high.step) | (trials >= MAX_TRIALS)
    over = succeeded | repeated | stuck | criteria.is_cornered(origin, low, high, _C2, slack)
    search = Search(origin, slack, search.longest, step, low, high, width, search.width, trials)
    return search, Outcome(is_low, succeeded, over)


def _same(a: Trial, b: Trial) -> Tensor:
    return (a.loss == b.loss) & (a.slope == b.slope)


def _minimizer(a: Trial, b: Trial, slack: Tensor) -> Tensor:
    """Where a curve through both trials is lowest, with a at 0 and b at 1; NaN if nowhere."""
    unit, turn = -a.slope * (b.step - a.step), 1 - b.slope / a.slope
    rise = (b.loss - a.loss) / unit + 1
    square, cube = 3 * rise - turn, turn - 2 * rise
    size = square.abs().clamp(min=1)
    share = 1 / (square + size * ((square / size) ** 2 + 3 * cube / size / size).sqrt())
    share = torch.where((turn > 3 * rise) & (rise > 1), turn ** (-1 / (turn / rise - 1)), share)
    share = torch.where((b.loss - a.loss).abs() <= 10 * slack, 1 / turn, share)
    return torch.where((unit > 0) & (share > 0) & (share < math.inf), share, math.nan)
