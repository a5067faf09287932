"""What a run reports."""

from dataclasses import dataclass
from enum import Enum


class Status(Enum):
    """Why a run ended. docs/status.md says what to do about each."""

    CONVERGED = "converged"
    PRECISION = "precision"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    SEARCH_FAILED = "search_failed"
    UNBOUNDED = "unbounded"
    CALLBACK = "callback"


@dataclass(frozen=True)
class Progress:
    """The latest accepted point. Counts are for the current call of `step` or `minimize`."""

    loss: float
    grad_norm: float
    """The largest absolute entry of the gradient, projected if there are bounds."""
    n_iter: int
    n_evals: int
    n_restarts: int
    step_length: float
    """The Euclidean length of the last step; 0 if this call has taken none."""
    subspace_size: int


@dataclass(frozen=True)
class Result(Progress):
    """How a call of `step` or `minimize` ended."""

    status: Status
    converged: bool
    """A tolerance was met, or rounding level was reached and no `tolerance_grad` asks for more."""
    message: str
