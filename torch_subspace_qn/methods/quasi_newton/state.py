"""All that decides the next iterate, and so lasts from one run to the next."""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from ...preconditioner.learner import Tuning
from ...preconditioner.plan import Plan
from ...problem.clamping import Clamping
from ...problem.evaluator import Evaluator
from ...problem.parameters import Parameters
from ...problem.points import Point, Points
from ...ranks.interface import Ranks
from ...run.options import Options
from ...subspace.bounded import BoundedModel
from ...subspace.model import Settings, SubspaceModel
from ...subspace.stateful import Stateful
from .bounded_hessian import BoundedInverseHessian
from .diagnosis import Diagnosis
from .inverse_hessian import InverseHessian, Phase
from .line import Move
from .noise import NoiseModel
from .radius import TrustRadius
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
    """The parts of the quasi-Newton iteration that a checkpoint holds."""

    state_fields = (
        "points",
        "clamping",
        "hessian",
        "search",
        "noise",
        "stopping",
        "diagnosis",
        "recovery",
    )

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
        self.search = StepSearch(TrustRadius(self.hessian.variables, ranks))
        self.diagnosis, self.noise = Diagnosis(), NoiseModel()
        self.stopping = StoppingTest(parameters.limits, ranks, self.noise)
        self.recovery = Recovery()

    def configure(
        self, limits: torch.finfo, settings: Settings, scaling: Tensor | None, plan: Plan | None
    ) -> None:
        """Take in what the user may have changed between runs."""
        self.stopping.limits = limits
        if self.hessian.use_scaling(scaling):
            self.recovery.reset()
            self.search.radius.forget()
        if self.hessian.use_plan(plan):
            self.points.forget()  # so that the next run hands its gradient to the model
        self.hessian.configure(settings)

    def evaluate_start(self, evaluator: Evaluator, options: Options, change: Change) -> bool:
        """Evaluate x, and return True if it or the loss has changed, so that only H is kept."""
        start, known = evaluator.evaluate_start()
        is_new = known is None
        if known and change is Change.UNKNOWN:
            is_new = not self.noise.explains(start, known, evaluator)
        if known and not (is_new or change is Change.SLIGHT):
            evaluator.resume(start, known)
            return False
        evaluator.begin(start)
        self.stopping.begin(start, is_new)
        self.noise.begin(start, is_new)
        if is_new:
            self.hessian.variables.find_zero_gradients(start)
        self.hessian.rebase(start)
        self.search.abandon()
        self.search.radius.begin()
        self._begin_anew(evaluator, options)
        return True

    def commit(self, evaluator: Evaluator, move: Move, tuning: Tuning) -> bool:
        """Accept a move along H's latest direction, and update H. Return True if it restarted."""
        self.hessian.invalidate()  # in case an exception comes before it has caught up
        evaluator.accept(move.new)
        self.search.radius.record(move)
        return self.hessian.update(move, tuning)

    def jump(self, evaluator: Evaluator, point: Point) -> None:
        """Accept a point that another method has found. H keeps its curvature."""
        evaluator.begin(point)
        self.rebase(evaluator)

    def rebase(self, evaluator: Evaluator) -> None:
        """Go on from the current point, to which no quasi-Newton step has led."""
        self.hessian.rebase(evaluator.current)
        self.search.abandon()
        self.recovery.reset()

    def _begin_anew(self, evaluator: Evaluator, options: Options) -> None:
        """Start on a problem that is new, or has changed."""
        recovery = self.recovery
        recovery.probed_loss = math.inf
        if recovery.stage is Stage.INITIAL_SCALING:  # or a loss that keeps changing never moves
            return
        recovery.reset()
        untouched = self.hessian.phase is Phase.STALE and self.hessian.variables.scaling is None
        free = untouched and options.is_default_method and not options.fixed_steps
        if (
            free
            and options.max_step is None
            and has_mixed_scales(evaluator.current, evaluator.ranks, evaluator.box)
        ):
            recovery.stage = Stage.INITIAL_SCALING
