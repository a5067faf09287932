"""All that decides the next iterate, and so lasts from one run to the next."""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from ...preconditioner.plan import Plan
from ...problem.clamping import Clamping
from ...problem.objective import Objective
from ...problem.parameters import Parameters
from ...problem.points import Points
from ...ranks.interface import Ranks
from ...run.options import Options
from ...subspace.bounded import BoundedModel
from ...subspace.model import Settings, SubspaceModel
from ...subspace.stateful import Stateful
from .bounded_hessian import BoundedInverseHessian
from .diagnosis import Diagnosis
from .inverse_hessian import InverseHessian, Phase
from .jitter import Jitter
from .recovery import Recovery, Stage
from .rescaling import has_mixed_scales
from .search import StepSearch
from .stopping import StoppingTest


class Change(Enum):
    """What the caller knows of the objective, beside the one that was last evaluated."""

    UNKNOWN = auto()
    NONE = auto()
    """The gradient in hand still holds, whatever the closure gives."""
    SLIGHT = auto()
    """It is another estimate of the same function."""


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
        self.recovery = Recovery()

    def configure(
        self, limits: torch.finfo, settings: Settings, scaling: Tensor | None, plan: Plan | None
    ) -> None:
        """Take in what the user may have changed between runs."""
        self.stopping.use_limits(limits)
        if self.hessian.use_scaling(scaling):
            self.recovery.reset()
        if self.hessian.use_plan(plan):
            self.points.forget()  # so that the next run hands its gradient to the model
        self.hessian.configure(settings)

    def evaluate_start(self, objective: Objective, options: Options, change: Change) -> bool:
        """Step 0: evaluate x. True if it or the loss has changed, so that H is all that is kept."""
        stopping = self.stopping
        start, new = objective.evaluate_start()
        if not new and change is Change.UNKNOWN:
            rounding = stopping.roughness.rounding(start, objective.limits.eps)
            new = not self.jitter.explains(start, objective, rounding)
        changed = new or change is Change.SLIGHT
        objective.begin(start, changed)
        if changed:
            (stopping.begin if new else stopping.go_on)(objective.current)
            self.jitter.forget()
            if new:
                self.hessian.variables.find_zero_gradients(start)
            self.hessian.rebase(objective.current)
            self.search.abandon()
            self._begin_anew(objective, options)
        return changed

    def _begin_anew(self, objective: Objective, options: Options) -> None:
        """Start on a problem that is new, or has changed."""
        recovery = self.recovery
        recovery.gap = recovery.probed_loss = math.inf
        if recovery.stage is Stage.INITIAL_SCALING:  # or a loss that keeps changing never moves
            return
        recovery.reset()
        untouched = self.hessian.phase is Phase.STALE and self.hessian.variables.scaling is None
        free = untouched and options.policy.measures_scales and not options.fixed_steps
        if (
            free
            and options.max_step is None
            and has_mixed_scales(objective.current, objective.ranks)
        ):
            recovery.stage = Stage.INITIAL_SCALING
