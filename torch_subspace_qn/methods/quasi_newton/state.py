"""What the quasi-Newton method has learned, which lasts from one run to the next."""

import math
from enum import Enum

from torch import Tensor

from ...preconditioner.learner import Tuning
from ...preconditioner.plan import Plan
from ...ranks.interface import Ranks
from ...run.termination import Cause, Stop
from ...subspace.bounded import BoundedModel
from ...subspace.model import Settings, SubspaceModel
from ...subspace.stateful import Stateful
from .bounded_hessian import BoundedInverseHessian
from .diagnosis import Diagnosis
from .inverse_hessian import InverseHessian
from .line import Move
from .radius import TrustRadius
from .rescaling import DiagonalProbe, HessianProbe
from .search import StepSearch


class Stage(Enum):
    """What the method's next step does."""

    NORMAL = "normal"
    INITIAL_SCALING = "sizing up"
    """The scales are measured next: the start mixes them, or a model has vanished at a bound."""
    STEEPEST_DESCENT = "retrying"
    """The search along −Hg has failed here, so steepest descent is next."""
    PROBING = "probing"
    """The run would end, but the gradient says otherwise, so probes of the Hessian are next."""
    NEWTON = "rescaling"
    """Newton's step on what they have shown is next."""
    TERMINATED = "dead end"
    """Only a change of the problem or of the search's options can undo this."""


class Recovery(Stateful):
    """How far the fallbacks have got. It lasts between runs, so a budget may end one anywhere."""

    state_fields = ("stage", "search_key", "end", "diagonal", "small", "probed_loss")

    def __init__(self) -> None:
        self.stage = Stage.NORMAL
        self.diagonal = DiagonalProbe()
        self.small = HessianProbe()
        self.end = Stop(Cause.SEARCH_FAILED)
        """The latest dead end."""
        self.search_key = ""
        """The search's options at that dead end."""
        self.probed_loss = math.inf
        """The loss at which the whole Hessian was last measured."""

    def reset(self) -> None:
        """Go back to ordinary iterations."""
        self.enter(Stage.NORMAL)

    def enter(self, stage: Stage) -> None:
        """Go to a stage, and forget any probes."""
        self.stage = stage
        self.diagonal.clear()
        self.small.clear()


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
