"""What the driver asks of a way to iterate."""

from typing import NamedTuple, Protocol

from .termination import Stop


class Context(NamedTuple):
    """What a stepper may know of the run."""

    budget_left: float
    """The share of the tightest budget that is left, which is 1 if no end is in sight."""
    validation_lags: bool
    """Whether the validation loss gains less than the training loss."""


class Outcome(NamedTuple):
    """What one call of `Stepper.step` has done."""

    step_length: float | None = None
    """The length of the accepted step, or None if the call only searched, probed or drew."""
    restarts: int = 0
    stop: Stop | None = None


class Summary(NamedTuple):
    """The fields of a `Progress` that only the stepper knows."""

    subspace_size: int
    sample_sizes: tuple[int, ...] | None = None
    weights: tuple[float, ...] | None = None


class Stepper(Protocol):
    """Moves the current point of an `Evaluator`. It lives for one run, and never calls the driver.

    An exception may end any of its methods, and the next run must then be able to go on.
    """

    def start(self) -> None:
        """Evaluate the parameters as the user has left them."""

    def check(self) -> Stop | None:
        """Return the end of the run, if another step would be of no use."""

    def step(self, context: Context) -> Outcome:
        """Accept at most one point, with no more evaluations than the objective allows."""

    def finish(self) -> None:
        """Give up a point that was only on trial, since the run is about to end."""

    def summary(self) -> Summary:
        """Describe the state for a `Progress`."""

    def final_loss(self) -> float:
        """Return the best estimate of the loss at the parameters, once the run is over."""
