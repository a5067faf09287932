"""Why a run ended. `SubspaceBFGS` and `minimize_batch` share these causes."""

import math
from enum import Enum
from typing import Any, NamedTuple

import torch

from ..result import Status

# A gradient above this share of the first is not small by any standard.
_LARGE_GRADIENT = 0.05


class Cause(Enum):
    """A reason to end, with its status and its usual message. Checkpoints hold these names."""

    CONVERGED = Status.CONVERGED, "A tolerance was met."
    PRECISION = Status.PRECISION, "Rounding errors hide any further gain."
    UNCONFIRMED = (
        Status.PRECISION,
        "Rounding errors stop the steps, but the gradient is not small, and there are too many "
        "variables to measure the Hessian. So the minimum may not have been reached. To be sure, "
        "go on in float64, or scale and centre the variables.",
    )
    SAMPLE_NOISE = Status.PRECISION, "The noise of the largest sample that is drawn hides any gain."

    MAX_ITER = Status.MAX_ITER, "Reached max_iter. Go on from x, or raise it."
    MAX_EVAL = Status.MAX_EVAL, "Reached max_eval. Go on from x, or raise it."
    MAX_TIME = Status.MAX_TIME, "Reached max_time. Go on, or raise it."
    CALLBACK = Status.CALLBACK, "The callback asked to stop."
    INTERRUPTED = Status.CALLBACK, "An exception ended the call first."
    VALIDATION = Status.VALIDATION, "The validation loss no longer falls."

    UNBOUNDED = Status.UNBOUNDED, "The loss seems unbounded below. Check its sign, or add bounds."
    DIVERGED = (
        Status.SEARCH_FAILED,
        "The fixed steps diverged. Lower lr, or use line_search_fn='strong_wolfe'.",
    )
    SEARCH_FAILED = Status.SEARCH_FAILED, "The line search failed."
    KINK = (
        Status.SEARCH_FAILED,
        "The gradient is still large, but no step lowers the loss: it has a kink here (ReLU, abs, "
        "max), or is not finite just beyond, or has too few digits, or a detached part such as a "
        "weight. This may be the minimum. To go on, smooth the loss, pass bounds=, widen the "
        "dtype, or compute the detached part between steps.",
    )
    DOMAIN_EDGE = (
        Status.SEARCH_FAILED,
        "The loss or its gradient is not finite just beyond this point. If its domain ends here, "
        "pass bounds= or change variables.",
    )
    BADLY_SCALED = (
        Status.SEARCH_FAILED,
        "No step lowers the loss, but the gradient is not small, as happens where the variables' "
        "scales differ widely. Pass initial_hessian=, or use algorithm='auto'.",
    )
    ROUGH = Status.SEARCH_FAILED, "The loss is rough."
    NOISY = Status.SEARCH_FAILED, "The closure is noisy."
    WRONG_GRADIENT = (
        Status.SEARCH_FAILED,
        "The gradient does not match the loss. Look for detach, a custom backward or a solver "
        "with loose tolerances.",
    )

    BAD_START = Status.SEARCH_FAILED, "x0 or the bounds are not finite. Replace the NaN or inf."
    BAD_LOSS = (
        Status.SEARCH_FAILED,
        "The loss is not finite at the start. Look for NaN or inf in the data, or start elsewhere.",
    )
    BAD_GRADIENT = (
        Status.SEARCH_FAILED,
        "The gradient is not finite at the start, though the loss is. nansum and torch.where let "
        "the NaN of missing data into the gradient: use nan_to_num on the data, and weights of 0. "
        "Or start away from where a root or a logarithm has no slope.",
    )
    RAISED = (
        Status.SEARCH_FAILED,
        "fun raised an exception of recover_from at the start. Start elsewhere.",
    )

    def __init__(self, status: Status, message: str) -> None:
        self.status = status
        self.message = message

    @property
    def is_at_precision(self) -> bool:
        """Whether it counts as convergence, unless the user has asked for a smaller gradient."""
        return self.status is Status.PRECISION and self is not Cause.UNCONFIRMED

    @property
    def may_be_rounding(self) -> bool:
        """Whether a loss that is computed with too few digits can lead to it."""
        by_failure = (Cause.ROUGH, Cause.KINK, Cause.WRONG_GRADIENT, Cause.SEARCH_FAILED)
        return self.status is Status.PRECISION or self in by_failure

    @property
    def code(self) -> int:
        """The number that stands for this cause in a tensor."""
        return list(Cause).index(self)


class Stop(NamedTuple):
    """The end of a run. Decisions read its cause, and only people read its message."""

    cause: Cause
    wording: str = ""
    """A message with this run's figures, to be shown in place of the usual one."""

    @property
    def status(self) -> Status:
        return self.cause.status

    @property
    def message(self) -> str:
        return self.wording or self.cause.message

    @property
    def is_final(self) -> bool:
        """Whether the objective itself ended the run, so that a larger budget would not help."""
        return self.status in _FINAL


_FINAL = (Status.CONVERGED, Status.PRECISION, Status.SEARCH_FAILED, Status.UNBOUNDED)


def stall_causes(
    history: Any,
    point: Any,
    start_size: Any,
    mean_slope: Any,
    by_rounding: Any,
    at_edge: Any,
    limits: torch.finfo,
) -> list[tuple[Cause, Any]]:
    """Return the causes of a stall, each with whether it holds. The first that does is the one.

    If none does, rounding is the cause. `by_rounding` is the second of `criteria.sensitivities`.
    """
    # The first gradient may have been at a saddle, so the descent is a second measure.
    flat = (1e-5 if limits.bits == 64 else 1e-3) * mean_slope
    steep = (point.grad_norm > _LARGE_GRADIENT * history.start_gradient) & (point.grad_norm > flat)
    fall = (history.start_loss - point.loss) / 1e4
    free_fall = (fall > abs(history.start_loss)) & (fall > history.start_gradient * start_size)
    # A run that has hardly moved began at the minimum, with a gradient that is all rounding.
    far = history.travelled > 10 * math.sqrt(limits.eps) * point.size
    return [
        (Cause.UNBOUNDED, steep & free_fall),
        (Cause.DOMAIN_EDGE, at_edge),
        (Cause.KINK, steep & far & (abs(point.loss) > by_rounding)),
    ]
