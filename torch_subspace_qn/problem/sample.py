"""What the evaluator can be asked to evaluate. A closure has one sample, and a SampleMean many."""

from collections.abc import Callable
from enum import Flag, auto
from typing import Any, NamedTuple, Protocol

from torch import Tensor

Closure = Callable[[], Any]


class Need(Flag):
    """What an evaluation must give besides the loss."""

    LOSS = 0
    GRADIENT = auto()
    JACOBIAN = auto()


class Reply(NamedTuple):
    """What the user's code has given on this rank. Any gradient is in `.grad`."""

    loss: Any
    term_losses: Tensor | None = None
    """The mean of each sampled term, without its weight."""
    residuals: Any = None
    """The residuals of the squared terms, with their Jacobian if that was needed."""


class Sample(Protocol):
    """The loss on fixed data. Only losses on one and the same sample can be compared exactly."""

    def evaluate(self, need: Need) -> Reply:
        """Run the user's code at the parameters as they are."""


class ClosureSample:
    """The one sample of a closure, which always gives the gradient."""

    def __init__(self, closure: Closure) -> None:
        self._closure = closure

    def evaluate(self, need: Need) -> Reply:
        return Reply(self._closure())


class BadSample(ValueError):
    """The loss or the gradient of a sample is not finite, at a point that no search has tried."""

    def __init__(self, message: str, sample: Any) -> None:
        super().__init__(message)
        self.sample = sample

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args  # for process pools, which cannot send the sample
