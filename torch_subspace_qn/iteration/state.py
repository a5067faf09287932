"""All that decides the next iterate, and so lasts from one run to the next."""

import torch
from torch import Tensor

from ..metric.learner import Tuning
from ..metric.plan import Plan
from ..problem.clamping import Clamping
from ..problem.parameters import Parameters
from ..problem.points import Points
from ..ranks.interface import Ranks
from ..subspace.bounded import BoundedModel
from ..subspace.model import Settings, SubspaceModel
from ..subspace.stateful import Stateful
from .bounded_hessian import BoundedInverseHessian
from .diagnosis import Diagnosis
from .inverse_hessian import InverseHessian
from .jitter import Jitter
from .recovery import Recovery
from .search import StepSearch
from .stopping import StoppingTest


class IterationState(Stateful):
    state_fields = ("points", "clamping", "hessian", "search", "stopping", "diagnosis", "recovery")

    def __init__(
        self, parameters: Parameters, ranks: Ranks, model: SubspaceModel, plan: Plan | None
    ) -> None:
        self.ranks = ranks
        self.points, self.clamping = Points(parameters.flat), Clamping()
        self.hessian = (
            BoundedInverseHessian(model, ranks, plan)
            if isinstance(model, BoundedModel)
            else InverseHessian(model, ranks, plan)
        )
        self.search, self.diagnosis, self.jitter = StepSearch(), Diagnosis(), Jitter()
        self.stopping = StoppingTest(parameters.limits, ranks)
        self.recovery = Recovery(self.hessian, self.search, self.stopping, self.diagnosis)

    def configure(
        self, limits: torch.finfo, settings: Settings, scaling: Tensor | None, plan: Plan | None
    ) -> None:
        """Take in what the user may have changed between runs."""
        self.stopping.use_limits(limits)
        self.hessian.variables.tuning = Tuning()
        if self.hessian.use_scaling(scaling):
            self.recovery.reset()
        if self.hessian.use_plan(plan):
            self.points.forget()  # so that the next run hands its gradient to the model
        self.hessian.configure(settings)
