"""What the quasi-Newton method has learned, which lasts from one run to the next."""

from torch import Tensor

from ...preconditioner.learner import Tuning
from ...preconditioner.plan import Plan
from ...ranks.interface import Ranks
from ...subspace.bounded import BoundedModel
from ...subspace.model import Settings, SubspaceModel
from ...subspace.stateful import Stateful
from .bounded_hessian import BoundedInverseHessian
from .diagnosis import Diagnosis
from .inverse_hessian import InverseHessian
from .line import Move
from .radius import TrustRadius
from .recovery import Recovery
from .search import StepSearch


class QuasiNewtonState(Stateful):
    """H, and the state of its searches and fallbacks. The mini-batch method shares H."""

    state_fields = ("hessian", "search", "diagnosis", "recovery")

    def __init__(self, ranks: Ranks, model: SubspaceModel, plan: Plan | None) -> None:
        self.hessian = (
            BoundedInverseHessian(model, ranks, plan)
            if isinstance(model, BoundedModel)
            else InverseHessian(model, ranks, plan)
        )
        self.search = StepSearch(TrustRadius(self.hessian.variables, ranks))
        self.diagnosis = Diagnosis()
        self.recovery = Recovery()

    def configure(self, settings: Settings, scaling: Tensor | None, plan: Plan | None) -> bool:
        """Take in what the user may have changed. Return True if H needs its gradient anew."""
        if self.hessian.use_scaling(scaling):
            self.recovery.reset()
            self.search.radius.forget()
        has_new_plan = self.hessian.use_plan(plan)
        self.hessian.configure(settings)
        return has_new_plan

    def update(self, move: Move, tuning: Tuning) -> bool:
        """Learn from an accepted move along H's latest direction. Return True if H restarted."""
        self.search.radius.record(move)
        return self.hessian.update(move, tuning)
