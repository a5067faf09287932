"""The options of one run."""

from dataclasses import dataclass
from functools import cached_property

from ..subspace.algorithms import PAPER, Algorithm, default_memory, default_threshold
from ..subspace.model import Settings


@dataclass(frozen=True)
class Options:
    """The options that all parameter groups must agree on, since they form one problem."""

    lr: float
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    history_size: int | None
    line_search_fn: str | None
    algorithm: Algorithm
    preconditioner: str | None
    maximize: bool
    max_step: float | None
    psi: float
    span_threshold: float | None
    c1: float | None
    c2: float
    repeat_draws: bool
    max_time: float | None = None
    """As for `minimize`, which alone sets it."""
    balance: bool = False
    """As for `minimize`, which alone sets it."""
    final: bool = False
    """Whether the budgets are all that the run gets, and not just one step's."""
    max_trials: int | None = None
    """A limit on each search, which only the SciPy method sets."""
    warns: bool = True
    """Whether a faulty closure gets a warning, which only the SciPy method turns off."""

    def __post_init__(self) -> None:
        if self.c1 is not None and self.c1 >= self.c2:
            raise ValueError(f"c1 must be less than c2, got c1={self.c1} and c2={self.c2}")
        if self.psi and self.is_default_method:
            raise ValueError("psi needs a numbered algorithm: algorithm='auto' chooses its own")

    @cached_property
    def is_default_method(self) -> bool:
        """Whether the run may add to the paper's iteration.

        That means a trust radius, probes of the Hessian, bounds, a preconditioner that was not
        asked for, mini-batches and Gauss-Newton steps.
        """
        return self.algorithm not in PAPER

    @property
    def decrease(self) -> float:
        """The constant c₁ of sufficient decrease."""
        return min(1e-4, self.c2 / 2) if self.c1 is None else self.c1

    @property
    def fixed_steps(self) -> bool:
        return self.line_search_fn is None

    @property
    def search_key(self) -> str:
        """The options whose change may give a failed search another outcome."""
        return repr((self.lr, self.line_search_fn, self.c1, self.c2, self.max_step))

    def settings(self, n: int, bounded: bool, preconditioned: bool) -> Settings:
        """Return the model's settings for a problem of n variables."""
        threshold = self.span_threshold
        memory, plain_memory = (
            max(2, self.history_size or default_memory(self.algorithm, n, bounded, learned))
            for learned in (preconditioned, False)
        )
        return Settings(
            memory=memory,
            plain_memory=plain_memory,
            threshold=default_threshold(self.algorithm) if threshold is None else threshold,
            psi=self.psi,
            lenient=threshold is None,
        )
