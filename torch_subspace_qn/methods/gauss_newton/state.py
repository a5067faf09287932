"""What the Gauss-Newton methods have learned, which lasts from one run to the next."""

from torch import Tensor

from ...subspace.stateful import Stateful
from .terms import SquaredTerm

# Each term starts with this share of the rows of the one with the largest graph.
_OTHERS_SHARE = 0.25


class GaussNewtonState(Stateful):
    """A checkpoint holds the damping and the rows. The rest is soon learned again."""

    state_fields = ("damping", "rows")

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Start on another problem."""
        self.damping = 0.0
        """As a share of the trace of the Gram matrix, or 0 before the first step."""
        self.rows: list[float] = []
        """How many rows of a sketch each squared term gets."""
        self.forget_steps()

    def forget_steps(self) -> None:
        """Forget what the steps so far have shown of the loss near the accepted point."""
        self.last_step: Tensor | None = None
        """The share of the last sketched step that the next starts from."""
        self.forget_region()

    def forget_region(self) -> None:
        """Forget the part of that which only Levenberg-Marquardt uses."""
        self.region = Region()
        self.idle = 0
        """How many trials in a row have gained no more than rounding hides."""

    def share_out_rows(self, terms: list[SquaredTerm]) -> None:
        """Give the terms their first rows, unless they have some."""
        if len(self.rows) != len(terms):
            largest = max(terms, key=lambda term: term.cost.graph_entries)
            first = largest.sampler.capacity.first_sketch_rows
            self.rows = [first * (1 if term is largest else _OTHERS_SHARE) for term in terms]


class Region:
    """What a trust region has learned of a curve fit."""

    def __init__(self) -> None:
        self.radius: float | None = None
        """In the scaled variables. It is None before the first step."""
        self.longest_columns: Tensor | None = None
        """The largest squared length that each column of the Jacobian has had."""
        self.secant: Tensor | None = None
        """An estimate of the half Hessian that JᵀJ leaves out."""
        self.uses_secant = False
