"""What lasts from one run on a MeanSquare to the next, and how its terms are first measured."""

import torch

from ..device.capacity import Capacity
from ..device.linalg import widest_dtype
from ..device.memory import is_out_of_memory
from ..methods.gauss_newton.costs import TOO_MUCH_MEMORY, vectors_fit
from ..methods.gauss_newton.state import GaussNewtonState
from ..methods.gauss_newton.terms import Cost, SquaredTerm, why_no_jacobian
from ..problem.evaluator import Evaluator
from ..problem.sample import Need
from ..run.log import logger
from ..run.options import Options
from ..sampling.sample import TermSample
from ..sampling.sampler import Sampler
from ..subspace.stateful import Snapshot, Stateful
from .balance import Balance
from .race import Race


class SquaresState(Stateful):
    """A checkpoint holds its numbers, but nothing that belongs to a sample or to a graph."""

    state_fields = ("steps", "race", "balance")

    def __init__(self) -> None:
        self.gauss_newton = GaussNewtonState()
        self.terms: list[SquaredTerm] = []
        self.identity: tuple[object, ...] = ()
        """What the terms have been measured for."""
        self.ruled_out: str | None = None
        """Why these terms can have no Gauss-Newton steps, if they cannot."""
        self.logged: str | None = None
        """What the log has last said to keep them from sketched steps."""
        self.forget()

    def forget(self) -> None:
        """Forget all that was learned about one problem, but for what its terms cost."""
        self.steps = 0
        """Of any method, in all runs on this problem."""
        self.race = Race()
        self.balance = Balance()
        self.held_out: list[TermSample] = []
        """The sample on which the gain of a round is measured."""
        self.gauss_newton.forget()

    def give_up(self, reason: str) -> None:
        """Leave these terms to the quasi-Newton method."""
        logger.info("Fallback: every step is a quasi-Newton one, since %s.", reason)
        self.ruled_out = reason
        self.race.exclude_gauss_newton()

    def update_terms(
        self,
        samplers: list[Sampler],
        evaluator: Evaluator,
        options: Options,
        names: list[str | None],
    ) -> None:
        """Measure the squared terms, unless their samplers and the parameters are as they were."""
        parameters = evaluator.parameters
        reason = why_no_gauss_newton(evaluator, options, samplers[0].capacity)
        bounded = _bounded_parameters(evaluator)
        samplers = [sampler for sampler in samplers if sampler.term.squared]
        identity = (*map(id, (*samplers, *parameters.tensors)), parameters.dtype, bounded, reason)
        if identity == self.identity:
            return
        self.identity = ()
        self.terms = [SquaredTerm(sampler, parameters, bounded, names) for sampler in samplers]
        self.held_out = []
        self.ruled_out = None
        self.logged = None
        self.gauss_newton.forget_steps()
        if reason := _measure(self.terms, evaluator, reason):
            self.give_up(reason)
        self.identity = identity

    def snapshot(self) -> Snapshot:
        return super().snapshot() | self.gauss_newton.snapshot()

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        super().restore(snapshot, device)
        self.gauss_newton.restore(snapshot, device)


def why_no_gauss_newton(evaluator: Evaluator, options: Options, capacity: Capacity) -> str | None:
    """Return what rules Gauss-Newton steps out before anything is measured, if anything does."""
    if not options.is_default_method:
        return "the paper's algorithms take no others"
    if not vectors_fit(evaluator.ranks.partition.n, capacity):
        return TOO_MUCH_MEMORY
    return why_no_jacobian(evaluator)


def _bounded_parameters(evaluator: Evaluator) -> frozenset[int]:
    """Return the indices of the parameters that have a finite bound."""
    sizes = [shape.numel() for shape in evaluator.parameters.shapes]
    sides = [side.isfinite().split(sizes) for side in evaluator.box or () if side is not None]
    return frozenset(i for side in sides for i, part in enumerate(side) if part.any())


def _measure(terms: list[SquaredTerm], evaluator: Evaluator, reason: str | None) -> str | None:
    """Give each term the same cost on all ranks. Return any reason against Gauss-Newton steps."""
    ranks = evaluator.ranks
    for term in terms:
        try:
            reply = evaluator.measure(None, term, Need.LOSS if reason else Need.JACOBIAN)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            reason = TOO_MUCH_MEMORY
        reason = reason or (term.failure if reply else "the residuals have raised an exception")
        own = torch.tensor(term.cost, dtype=widest_dtype(ranks.device), device=ranks.device)
        term.cost = Cost(*map(max, zip(*ranks.gather_rows(own), strict=True)))
    if ranks.anyone(reason is not None):
        return reason or "another rank has found no Jacobian"
    return None
