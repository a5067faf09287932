"""What a run reports."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


class Status(Enum):
    """Why a run ended. docs/status.md says what to do about each."""

    CONVERGED = "converged"
    PRECISION = "precision"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    SEARCH_FAILED = "search_failed"
    UNBOUNDED = "unbounded"
    CALLBACK = "callback"
    MAX_TIME = "max_time"
    VALIDATION = "validation"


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
    validation_loss: float | None = field(default=None, kw_only=True)
    """What `validate` last returned. In a `Result`, the lowest, where the parameters are."""
    sample_sizes: tuple[int, ...] | None = field(default=None, kw_only=True)
    """Of each term of a `SampleMean` that has a source, over all ranks."""
    weights: tuple[float, ...] | None = field(default=None, kw_only=True)
    """Of the same terms, if one is a `MeanSquare`. With `balance`, those that it has chosen."""


@dataclass(frozen=True)
class Result(Progress):
    """How a call of `step` or `minimize` ended."""

    status: Status
    converged: bool
    """A tolerance was met, or rounding level was reached and no `tolerance_grad` asks for more."""
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """How `minimize_batch` ended. Each field has a row for each problem, and `Result`'s meaning."""

    x: Tensor
    loss: Tensor
    grad_norm: Tensor
    n_iter: Tensor
    n_evals: Tensor
    converged: Tensor
    status: NDArray[np.object_]
    """Of `Status` members, so that `status == Status.MAX_ITER` is a mask."""
    message: NDArray[np.object_] | None = field(default=None, kw_only=True)
    """Of strings, which give the cause and the cure."""

    def __repr__(self) -> str:
        count, n = self.x.shape
        text = f"BatchResult: {int(self.converged.sum())} of {count} problems converged (n = {n})"
        if count:
            counts = ", ".join(f"{k} {s.name}" for s, k in Counter(self.status).most_common())
            text += (
                f"\n  status: {counts}\n  median loss {self.loss.nanmedian():.6g}, median "
                f"evaluations {self.n_evals.median()}, most {self.n_evals.max()}"
            )
        if self.message is not None:
            causes = Counter(self.message[~self.converged.cpu().numpy()])
            text += "".join(f"\n  {k} not converged: {cause}" for cause, k in causes.most_common())
        return text
