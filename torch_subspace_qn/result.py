"""What a run reports."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


class Status(Enum):
    """Why a run ended. The manual's page on statuses says what to do about each.

    Examples:
        >>> x = torch.ones(1, requires_grad=True)
        >>> loss = SampleMean(lambda y: (x - y).cosh(), torch.tensor([9.0]))
        >>> SubspaceBFGS([x]).minimize(loss, max_iter=1).status is Status.MAX_ITER
        True
    """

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
    """The state of a run after an iteration, as a callback gets it. Counts are for one call.

    Attributes:
        loss: The loss at the accepted point.
        grad_norm: The largest absolute entry of its gradient, projected if there are bounds.
        n_iter: The accepted iterations.
        n_evals: The closure calls.
        n_restarts: How often the curvature has started afresh.
        step_length: The Euclidean length of the last step, or 0 if this call has taken none.
        subspace_size: The number of stored vectors.
        validation_loss: What `validate` last returned, or None without it.
        sample_sizes: The sample size of each `SampleMean` or `MeanSquare` term, over all ranks.
            It is None with a closure.
        weights: The weights of those terms if one is a `MeanSquare`, and otherwise None.
        term_losses: The mean of each of those terms without its weight, on the same samples as
            `loss`. It is None with a closure.
        method: What took the latest step: "quasi-Newton", "mini-batch", "Levenberg-Marquardt" or
            "sketched Gauss-Newton". If no step was taken, it is what would take the next.

    Examples:
        >>> x = torch.ones(1, requires_grad=True)
        >>> loss = SampleMean(lambda y: (x - y).cosh(), torch.tensor([9.0]))
        >>> SubspaceBFGS([x], callback=lambda now: now.n_iter == 2).minimize(loss).n_iter
        2
    """

    loss: float
    grad_norm: float
    n_iter: int
    n_evals: int
    n_restarts: int
    step_length: float
    subspace_size: int
    validation_loss: float | None = field(default=None, kw_only=True)
    sample_sizes: tuple[int, ...] | None = field(default=None, kw_only=True)
    weights: tuple[float, ...] | None = field(default=None, kw_only=True)
    term_losses: tuple[float, ...] | None = field(default=None, kw_only=True)
    method: str = field(default="quasi-Newton", kw_only=True)


@dataclass(frozen=True)
class Result(Progress):
    """How a call of `step` or `minimize` ended.

    It has the fields of `Progress` too. Its `validation_loss` is the lowest one, which is where the
    parameters are.

    Attributes:
        status: Why the run ended.
        converged: Whether a tolerance was met, or rounding errors hide any further gain.
        message: The cause in words, with any cure and the run's figures.

    Examples:
        >>> x = torch.ones(1, requires_grad=True)
        >>> result = SubspaceBFGS([x]).minimize(MeanSquare(lambda y: x - y, torch.tensor([9.0])))
        >>> result.converged, round(result.loss, 6)
        (True, 0.0)
    """

    status: Status
    converged: bool
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """How `minimize_batch` ended, with a row for each problem.

    Printing it gives each cause of a failure, with its count and its cure.

    Attributes:
        x: The points that were reached, of shape (B, n).
        loss: As in `Result`, or NaN for a problem that could not start.
        grad_norm: As in `Result`.
        n_iter: As in `Result`.
        n_evals: As in `Result`.
        converged: As in `Result`.
        status: A NumPy array of `Status` members, so that `status == Status.MAX_ITER` is a mask.
        message: A NumPy array of strings, which give the cause and the cure.

    Examples:
        >>> starts = torch.tensor([[1.0], [torch.nan]])
        >>> minimize_batch(lambda x: x.square().sum(1), starts).converged.tolist()
        [True, False]
    """

    x: Tensor
    loss: Tensor
    grad_norm: Tensor
    n_iter: Tensor
    n_evals: Tensor
    converged: Tensor
    status: NDArray[np.object_]
    message: NDArray[np.object_] | None = field(default=None, kw_only=True)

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
