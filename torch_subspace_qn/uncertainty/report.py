"""Error bars as users get them."""

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Flag(Enum):
    """Whether a variable has an error bar, and if not, why."""

    VALID = ""
    AT_BOUND = "at a bound"
    AT_EDGE = "at the edge of the domain"
    UNUSED = "does not affect the loss"
    SATURATED = "the loss has levelled off: the best value may be infinite"
    UNDETERMINED = "not determined"
    NO_MINIMUM = "the point is no minimum"
    NO_VARIANCE = "the loss gives no variance"
    UNKNOWN_NOISE = "the noise of its data set cannot be estimated"
    NOT_FINITE = "the point, loss or gradient is not finite"

    @property
    def code(self) -> int:
        return list(Flag).index(self)


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The error bars of n variables, which print as a table.

    For a batch, each field but `names` has a first axis of B problems, and the table has medians.

    Attributes:
        values: The variables, flat over the trainable or the chosen parameters.
            A complex entry counts as two.
        standard_errors: Their standard errors, with NaN or inf for those that are not valid.
        covariance: An n × n matrix, with NaN off the diagonal for variables that are not valid.
        correlation: The same, scaled to a diagonal of 1.
        valid: Whether each variable has an error.
        reasons: A NumPy array of strings, which say why not. They are empty for valid variables.
        names: The variables' names, which are the model's if it gave `named_parameters()`.

    Examples:
        >>> mean = torch.zeros(1, requires_grad=True)
        >>> loss = MeanSquare(lambda y: mean - y, torch.tensor([1.0, 2.0, 3.0]))
        >>> optimizer = SubspaceBFGS([mean])
        >>> result = optimizer.minimize(loss)
        >>> round(optimizer.uncertainty(loss).standard_errors.item(), 2)
        0.58
    """

    values: Tensor
    standard_errors: Tensor
    covariance: Tensor
    correlation: Tensor
    valid: Tensor
    reasons: NDArray[np.object_]
    names: list[str]

    def __repr__(self) -> str:
        values = self.values
        errors = self.standard_errors
        reasons = list(self.reasons)
        title = "Uncertainty: values ± standard errors"
        if values.ndim == 2:
            whole = f"{int(self.valid.all(1).sum())} of {len(values)} problems"
            title += f", as medians of the valid ones. All are valid in {whole}."
            if not len(values):
                return title
            hidden = ~self.valid.cpu()
            values, errors = (
                v.cpu().masked_fill(hidden, torch.nan).nanmedian(0).values for v in (values, errors)
            )
            reasons = [
                ", ".join(f"{reason} in {k}" for reason, k in Counter(column).items() if reason)
                for column in self.reasons.T
            ]
        rows = zip(self.names, values.tolist(), errors.tolist(), reasons, strict=True)
        width = max(map(len, self.names), default=0)
        lines = [title]
        for name, value, error, reason in rows:
            numbers = f"{_rounded(value, error):>13} ± {_two_digits(error):8}"
            lines.append(f"  {name:{width}}  {numbers}  {reason}".rstrip())
        return "\n".join(lines)


def _two_digits(error: float) -> str:
    return f"{error:#.2g}".removesuffix(".")


def _rounded(value: float, error: float) -> str:
    """Down to the error's second digit."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.6g}"
    digits = (
        math.floor(math.log10(abs(value))) - math.floor(math.log10(float(_two_digits(error)))) + 2
    )
    return f"{value:#.{min(max(digits, 2), 17)}g}".removesuffix(".")


def reported(values: Tensor, covariance: Tensor, flags: Tensor, names: list[str]) -> Uncertainty:
    """In the dtype of `values`, with NaN or inf wherever a variable is flagged."""
    valid = flags == Flag.VALID.code
    covariance = covariance.masked_fill(~(valid[..., None] & valid[..., None, :]), math.nan)
    errors = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    correlation = (covariance / errors[..., None] / errors[..., None, :]).clamp(-1, 1)
    unbounded = Flag.UNDETERMINED, Flag.UNUSED, Flag.SATURATED
    endless = torch.stack([flags == flag.code for flag in unbounded]).any(0)
    errors.masked_fill_(endless, math.inf)
    covariance.diagonal(dim1=-2, dim2=-1).masked_fill_(endless, math.inf)
    errors, covariance, correlation = (
        part.to(values.dtype) for part in (errors, covariance, correlation)
    )
    reasons = np.array([flag.value for flag in Flag], dtype=object)[flags.cpu().numpy()]
    return Uncertainty(values, errors, covariance, correlation, valid, reasons, names)
