"""SampleMean and MeanSquare: losses that are weighted sums of means over samples."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from numbers import Real
from typing import Any, NamedTuple, NoReturn

from torch import Tensor

from .columns import as_columns
from .sources import check_source


class Term(NamedTuple):
    """One summand of a loss."""

    losses: Callable[..., Any]
    source: Any
    """None for a function that is evaluated whole."""
    weight: float = 1.0
    squared: bool = False
    """Whether `losses` returns residuals, whose squares are the losses."""
    keeps_weight: bool = False
    """Whether `balance` leaves it alone."""


class SampleMean:
    """The mean of a loss over samples that the optimizer chooses. It stands in for a closure.

    Terms may be added, subtracted and scaled by numbers. A number or a function of no arguments may
    be added too, and is evaluated whole.

    Args:
        losses: Takes a batch, and returns a loss for each sample along the first axis. Further
            axes are averaged. It may differentiate by its inputs, but must not call `backward` or
            edit its batch in place.
        source: A function `draw(n)` that returns a tensor or an array with n rows, or a tuple of
            them. Or else finite data: a tensor, an array, a list of numbers or a pandas column, or
            a tuple of such columns. A map-style `Dataset` or a list of items is collated as by a
            `DataLoader`.

    Raises:
        TypeError: `source` is of another kind or holds text, or a term is combined with a tensor.
        ValueError: The data is empty, or its columns differ in length. During a run: `losses`
            returns one mean, or an entry for each pair of samples, or the data holds NaN.

    Examples:
        >>> w = torch.zeros(1, requires_grad=True)
        >>> loss = SampleMean(lambda x: (w - x).cosh(), torch.tensor([1.0, 3.0]))
        >>> result = SubspaceBFGS([w]).minimize(loss)
        >>> round(w.item(), 2), result.sample_sizes
        (2.0, (2,))
    """

    __array_ufunc__ = None  # so that a NumPy scalar leaves the product to us

    def __init__(self, losses: Callable[..., Tensor], source: Any) -> None:
        if not callable(losses):
            raise TypeError(f"losses must be a function of a batch, got a {type(losses).__name__}")
        source = as_columns(source, losses)
        check_source(source)
        self.terms: tuple[Term, ...] = (Term(losses, source),)

    def _with(self, *terms: Term) -> "SampleMean":
        other = copy(self)
        other.terms = terms
        return other

    def __add__(self, other: Any) -> "SampleMean":
        return self._with(*self.terms, *_terms(other))

    def __radd__(self, other: Any) -> "SampleMean":
        return self._with(*_terms(other), *self.terms)

    def __mul__(self, factor: Any) -> "SampleMean":
        if isinstance(factor, Tensor) and factor.numel() == 1 and not factor.requires_grad:
            factor = factor.item()
        if not isinstance(factor, Real):
            raise TypeError(
                f"A SampleMean can be scaled only by a number, got a {type(factor).__name__}. "
                "Apply a weight that is trained inside `losses`."
            )
        if not math.isfinite(factor):
            raise ValueError(f"A SampleMean's weight must be finite, got {factor}")
        return self._with(*(t._replace(weight=t.weight * float(factor)) for t in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "SampleMean":
        return self * (1 / divisor)

    def __neg__(self) -> "SampleMean":
        return self * -1

    def __sub__(self, other: Any) -> "SampleMean":
        return self + -self._with(*_terms(other))

    def __rsub__(self, other: Any) -> "SampleMean":
        return other + -self

    def __call__(self) -> NoReturn:
        """Trainers hand an optimizer only what is callable."""
        raise TypeError(
            "A SampleMean has no value until SubspaceBFGS chooses its samples. Pass it to "
            "minimize or step in place of the closure; in Lightning, with manual optimization."
        )


class MeanSquare(SampleMean):
    """A `SampleMean` of squares, whose residuals let the optimizer take Gauss-Newton steps.

    Args:
        residuals: Takes a batch, and returns a tensor with the samples along its first axis, or a
            list or tuple of such tensors, whose mean squares add. It may call
            `torch.autograd.grad` to any order.
        source: As for `SampleMean`.

    Raises:
        TypeError: As for `SampleMean`. During a run: the residuals are complex.
        ValueError: As for `SampleMean`. During a run: the residuals have no graph, or the term has
            a negative weight.

    Examples:
        >>> t = torch.linspace(0, 2, 20)
        >>> rate = torch.ones(1, requires_grad=True)
        >>> loss = MeanSquare(lambda t, y: (-rate * t).exp() - y, (t, (-3 * t).exp()))
        >>> result = SubspaceBFGS([rate]).minimize(loss)
        >>> round(rate.item(), 3)
        3.0
    """

    def __init__(self, residuals: Callable[..., Tensor | Sequence[Tensor]], source: Any) -> None:
        if not callable(residuals):
            found = type(residuals).__name__
            raise TypeError(f"residuals must be a function of a batch, got a {found}")
        source = as_columns(source, residuals)
        check_source(source)
        self.terms = (Term(residuals, source, squared=True),)


def has_squares(loss: Any) -> bool:
    """Return whether a loss has a term that is a MeanSquare."""
    return isinstance(loss, SampleMean) and any(term.squared for term in loss.terms)


def unbalanced(loss: SampleMean) -> SampleMean:
    """Return the same loss, with weights that `balance` leaves alone."""
    other = copy(loss)
    other.terms = tuple(term._replace(keeps_weight=True) for term in loss.terms)
    return other


def _terms(value: Any) -> tuple[Term, ...]:
    if isinstance(value, SampleMean):
        return value.terms
    if callable(value):
        return (Term(value, None),)
    if isinstance(value, Real):  # `sum` starts from 0
        return (Term(lambda: value, None),) if value else ()
    raise TypeError(
        f"A {type(value).__name__} cannot be added to a SampleMean, since it would not follow the "
        "parameters. Add a function of no arguments that computes it."
    )
