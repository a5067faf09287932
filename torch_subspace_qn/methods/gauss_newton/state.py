"""What a run on a MeanSquare works with, and what lasts from one such run to the next."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ...problem.evaluator import Evaluator
from ...run.log import logger
from ...run.options import Options
from ...sampling.closure import SampledClosure
from ...sampling.sample import TermSample
from ...subspace.stateful import Stateful
from ..quasi_newton.state import IterationState
from .balance import Balance
from .switching import Switching
from .terms import SquaredTerm


class SquaresRun(NamedTuple):
    """The parts of one run that every stepper on a MeanSquare needs."""

    closure: SampledClosure
    iteration: IterationState
    evaluator: Evaluator
    options: Options
    renew_draws: Callable[[], None]
    names: list[str]
    """Of all parameters, for the log."""


class SquaresState(Stateful):
    """A checkpoint holds its numbers, but nothing that belongs to a sample or to a graph."""

    state_fields = ("steps", "damping", "rows", "switching", "balance")

    def __init__(self) -> None:
        self.steps = 0
        """Of either method, in all runs."""
        self.damping = 0.0
        """As a share of the trace of the Gram matrix, or 0 before the first step."""
        self.rows: list[float] = []
        """How many rows of a sketch each squared term gets."""
        self.switching, self.balance = Switching(), Balance()
        self.identity: tuple[object, ...] = ()
        """What the terms have been measured for."""
        self.begin([])

    def begin(self, terms: list[SquaredTerm]) -> None:
        """Take up terms whose samples, parameters or bounds are new."""
        self.terms, self.held_out = terms, list[TermSample]()
        self.obstacle: str | None = None
        """Why these terms can have no Gauss-Newton steps, if they cannot."""
        self.last_step: Tensor | None = None
        self.forget_steps()

    def give_up(self, obstacle: str) -> None:
        """Leave these terms to the quasi-Newton method."""
        logger.info("Fallback: every step is a quasi-Newton one, since %s.", obstacle)
        self.obstacle = obstacle
        self.switching.uses_gauss_newton = self.switching.is_on_trial = False

    def forget_steps(self) -> None:
        """Forget what Levenberg-Marquardt's steps have shown, since the problem has changed."""
        self.longest_columns: Tensor | None = None
        self.secant: Tensor | None = None
        """An estimate of the half Hessian that JᵀJ leaves out."""
        self.uses_secant = self.has_failed = False
        self.idle = 0
        """How many trials in a row have gained no more than rounding hides."""
        self.radius: float | None = None
        """The trust radius in the scaled variables, once there is one."""
