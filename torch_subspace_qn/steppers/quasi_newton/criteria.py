"""Tests and constants that the single and the batched iteration share.

The functions use operators alone, so they take numbers, or tensors with one for each problem.
"""

import math
from typing import Any

import torch
from torch import Tensor

# Enough to grow a step by 1e30 and still zoom in.
MAX_TRIALS = 40
LEAST_GROWTH, MOST_GROWTH = 1.1, 10.0
# The share of the bracket kept between a trial and either end. At the usual 0.1, an overshoot on a
# quadratic would cost an evaluation for each factor of 10.
MARGIN = 0.01
# Parameters that have grown by this factor are on their way to infinity.
DIVERGENCE_FACTOR = 1e18
# A gradient above this share of the first is not small by any standard.
LARGE_GRADIENT = 0.05
# A fallback must gain this many times the loss's noise to discredit H. Less can be luck.
MIN_GAIN_OVER_NOISE = 10


def decreases_enough(origin: Any, trial: Any, c1: float, loss_error: Any) -> Any:
    return trial.loss <= origin.loss + c1 * trial.step * origin.slope + loss_error


def is_flat_enough(origin: Any, trial: Any, c2: float) -> Any:
    return abs(trial.slope) <= -c2 * origin.slope


def is_bracket_below_noise(origin: Any, low: Any, high: Any, c2: float, loss_error: Any) -> Any:
    """Whether the slopes say to go on past `high`, but no step before it can show a gain."""
    beyond = (high.step >= low.step) & (high.slope < c2 * origin.slope)
    return beyond & (-origin.slope * abs(high.step - low.step) <= loss_error)


def has_settled(move: Any, extent: Any, fall: Any, eps: float) -> Any:
    """The default test of convergence, for a gradient that is `fall` times the first.

    A small gradient alone proves nothing after a start far up a steep wall.
    """
    return (move <= max(10 * eps, 1e-13) * extent) & (fall <= max(eps, 1e-12))


def has_vanished(loss: Any, start_loss: Any, eps: float) -> Any:
    """Whether the loss is no more than the rounding error of the first, which was positive."""
    return abs(loss) <= 4 * eps * start_loss


def sensitivities(gradient: Tensor, sizes: Tensor, floor: Any, eps: float) -> tuple[Tensor, Tensor]:
    """How much the loss changes if each variable moves by its size, and by its rounding error.

    `floor` stands in for a size near 0. A variable that is all but 0 may be all error.
    """
    slopes, share = gradient.abs(), max(2 * eps, 1e-12)
    errors = torch.where(sizes <= 5 * share * floor, sizes, share * sizes)
    return (slopes * sizes.clamp(min=floor)).sum(-1), (slopes * errors).sum(-1)


def is_stationary(by_size: Any, by_rounding: Any, loss: Any, eps: float) -> Any:
    """Either relative changes of x hardly change the loss, or rounding x explains all of it.

    It takes the `sensitivities`, in which each variable counts at its own scale.
    """
    return (by_size <= math.sqrt(eps) * abs(loss)) | (abs(loss) <= by_rounding)


def patience(useful_iterations: Any) -> Any:
    """Gradients fall unevenly, and the more so the longer a problem has taken."""
    return 10 + useful_iterations // 5


def is_steep(grad_norm: Any, start_gradient: Any, mean_slope: Any, limits: torch.finfo) -> Any:
    """Large beside the first gradient and, as that may have been at a saddle, the descent."""
    flat = (1e-5 if limits.bits == 64 else 1e-3) * mean_slope
    return (grad_norm > LARGE_GRADIENT * start_gradient) & (grad_norm > flat)
