"""All that decides the next iterate, and so lasts from one run to the next."""

from ..problem.clamping import Clamping
from ..problem.parameters import Parameters
from ..problem.points import Points
from ..ranks.interface import Ranks
from ..subspace.bounded import BoundedModel
from ..subspace.model import SubspaceModel
from ..subspace.stateful import Stateful
from .bounded_hessian import BoundedInverseHessian
from .diagnosis import Diagnosis
from .inverse_hessian import InverseHessian
from .recovery import Recovery
from .search import StepSearch
from .stopping import StoppingTest


class IterationState(Stateful):
    state_fields = ("points", "clamping", "hessian", "search", "stopping", "diagnosis", "recovery")

    def __init__(self, parameters: Parameters, ranks: Ranks, model: SubspaceModel) -> None:
        self.ranks = ranks
        self.points, self.clamping = Points(parameters.flat), Clamping()
        self.hessian = (
            BoundedInverseHessian(model, ranks)
            if isinstance(model, BoundedModel)
            else InverseHessian(model, ranks)
        )
        self.search, self.diagnosis = StepSearch(), Diagnosis()
        self.stopping = StoppingTest(parameters.limits)
        self.recovery = Recovery(self.hessian, self.search, self.stopping, self.diagnosis)
