"""What the driver asks of a method, and of the controller that chooses among methods."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from ..preconditioner.learner import Regime, Tuning
from ..problem.points import Point
from ..problem.sample import Need, Sample
from .termination import Stop


class Change(Enum):
    """What is new since a method has last seen the accepted point."""

    POINT = auto()
    """Another method has moved it, or the run has gone back to an earlier one."""
    SAMPLE = auto()
    """Its values are of another estimate of the same loss."""
    LOSS = auto()
    """The user has changed the loss or the parameters. What was learned may still be of use."""
    PROBLEM = auto()
    """They have changed so far that the run is on another problem."""


class Context(NamedTuple):
    """What a method may know of the run."""

    budget_left: float
    """The share of the tightest budget that is left, which is 1 if no end is in sight."""
    tuning: Tuning
    """How the preconditioner is to be fitted."""


@dataclass(frozen=True)
class Moved:
    """A step for the driver to accept. A method may add what it needs to learn from it."""

    point: Point
    length: float
    """‖s‖₂"""
    inf_norm: float
    """‖s‖∞"""
    drop: float
    """How far the step has lowered the loss of the sample that it was made for."""
    is_searched: bool
    """Whether a line search has led to it, so that only noise can have raised the loss."""


class Retry(NamedTuple):
    """No step was found yet, but another call may find one."""

    restarts: int = 0
    is_probe: bool = False
    """Whether the call was part of a measurement, which ends by itself."""


Outcome = Moved | Retry | Stop
"""What one call of `Method.step` has found. A `Stop` says that the method can do no more."""


class Method(Protocol):
    """Proposes steps from the accepted point. It lives for one run, and holds no other method.

    An exception may end any call, and the next run must then be able to go on.
    """

    name: str
    """What `Progress.method` calls it."""

    def reset(self, change: Change) -> None:
        """Forget whatever the change has made untrue."""

    def check(self) -> Stop | None:
        """Return why another step would be of no use, where the driver's tests see no reason."""

    def step(self, sample: Any, context: Context) -> Outcome:
        """Look for a step, with no more evaluations than the evaluator allows."""

    def learn(self, moved: Any) -> int:
        """Take in that the driver has accepted its step. Return the number of restarts."""


class Continue(NamedTuple):
    """The order to have a method look for a step on a sample."""

    method: Method
    sample: Any
    regime: Regime = Regime.FIXED


class Evaluate(NamedTuple):
    """The order to evaluate the accepted point on a sample."""

    sample: Sample
    need: Need = Need.GRADIENT
    change: Change | None = None
    """What is known to be new. With None, the evaluation is compared with the one in hand."""
    keeps_gradient: bool = False
    """Whether the gradient in hand still holds, unless the parameters have been moved."""


class GoBack(NamedTuple):
    """The order to make an earlier point the accepted one."""

    point: Point


class Summary(NamedTuple):
    """The fields of a `Progress` that only the controller knows."""

    subspace_size: int
    sample_sizes: tuple[int, ...] | None = None
    weights: tuple[float, ...] | None = None


class FinalLoss(NamedTuple):
    """The loss at the end of a run, on a sample that no step has seen."""

    loss: float
    term_losses: tuple[float, ...]


class Control(Protocol):
    """Picks the method and the sample. It gives orders, and the driver carries them out."""

    setbacks: tuple[type[Exception], ...]
    """The exceptions that `recover` takes."""

    @property
    def method(self) -> Method:
        """The method in use."""

    @property
    def is_ready(self) -> bool:
        """Whether the values of the accepted point are fit for the stopping tests."""

    def next(self, budget_left: float) -> Continue | Evaluate | GoBack | None:
        """Return the next order, or None if this call has only prepared it."""

    def evaluated(self, start: Point, change: Change | None) -> None:
        """Take in what an `Evaluate` has shown."""

    def record(self, outcome: Outcome) -> None:
        """Take in what a `Continue` has led to."""

    def reset(self, change: Change) -> None:
        """Pass a change on to every method."""

    def review(self, stop: Stop | None) -> Stop | GoBack | None:
        """Decide whether an end on the present sample, by the present method, is the run's."""

    def recover(self, setback: Any) -> None:
        """Take in one of the `setbacks`, or raise if the run cannot go on."""

    def finish(self) -> GoBack | None:
        """Give up a point that was only on trial, since the run is about to end."""

    def summary(self) -> Summary:
        """Describe the state for a `Progress`."""

    def final_loss(self) -> FinalLoss | None:
        """Estimate the loss and its terms once the run is over, unless the point's own will do."""
