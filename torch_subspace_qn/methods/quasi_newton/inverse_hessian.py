"""H in the user's variables: a subspace model behind a change of variables."""

import math
from dataclasses import replace
from enum import Enum
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...preconditioner.learner import Refit, Tuning
from ...preconditioner.plan import Plan
from ...problem.box import Box
from ...problem.points import Point, max_norm
from ...ranks.interface import Ranks
from ...run.log import logger
from ...subspace.model import Settings, SubspaceModel
from ...subspace.stateful import Snapshot, Stateful
from .line import Move
from .variables import Variables

# Gradients reach the model divided by a power of two if they start beyond 2^±first, and it
# restarts with a new divisor if they pass 2^±second. So no square overflows or underflows.
_EXPONENTS = {torch.float32: (24, 50), torch.float64: (100, 300)}


class Readiness(Enum):
    """How far H can be used."""

    STALE = "stale"
    """Needs a restart: before the first, or after an interrupted or discredited update."""
    FRESH = "fresh"
    """Just restarted, so another restart here would change nothing."""
    LEARNED = "learned"


class Start(NamedTuple):
    """What a restart begins with."""

    unit: float
    level: float
    """The factor that takes a gradient's largest entry to about the model's."""
    scale: float
    """τ"""


class InverseHessian(Stateful):
    """The approximation H, which is the model's in the variables that `Variables` gives it."""

    state_fields: ClassVar[tuple[str, ...]] = ("variables", "phase", "_level")

    def __init__(self, model: SubspaceModel, ranks: Ranks, plan: Plan | None) -> None:
        self.model = model
        self._ranks = ranks
        self.variables = Variables(ranks, model.space, plan)
        self._settings = model.settings
        self.phase = Readiness.STALE
        self._level = 1.0
        self._step = model.space.vector().zero_()
        """The latest direction, in the model's variables."""

    @property
    def size(self) -> int:
        """The number of stored vectors."""
        return 0 if self.phase is Readiness.STALE else self.model.size

    def configure(self, settings: Settings) -> None:
        """Take settings that need no restart."""
        self._settings = settings
        if self.variables.preconditioner_is_paused:
            settings = replace(settings, memory=max(settings.memory, settings.plain_memory))
        self.model.configure(settings)

    def use_scaling(self, scaling: Tensor | None) -> bool:
        """Take the user's scaling, and return True if it is new, so that H starts afresh."""
        if changed := self.variables.use_scaling(scaling):
            self.invalidate()
        return changed

    def rescale(self, scaling: Tensor) -> None:
        """Take a measured scaling. H must then restart."""
        self.invalidate()
        self.variables.rescale(scaling)

    def forget(self) -> None:
        """Drop the curvature, the preconditioner and any measured scaling."""
        self.invalidate()
        self.variables.forget()

    def use_plan(self, plan: Plan | None) -> bool:
        """Take a plan of blocks, and return True if it is new, so that W starts from I.

        A `rebase` must then follow.
        """
        if plan == self.variables.plan:
            return False
        phase = self.phase
        self.phase = Readiness.STALE
        refit = self.variables.use_plan(plan)
        if refit is None or (phase is not Readiness.STALE and self._carry(refit)):
            self.phase = phase
        return True

    def invalidate(self) -> None:
        """Mark H as in need of a restart."""
        self.phase = Readiness.STALE

    def _gradient(self, point: Point) -> Tensor:
        return self.variables.gradient_in(point.projected_gradient)

    def _in_range(self, point: Point) -> bool:
        exponent = math.frexp(point.grad_norm * self._level)[1]
        return abs(exponent) <= _EXPONENTS[point.g.dtype][1]

    def first_scale(self, point: Point, fixed_steps: bool, eps: float) -> Start:
        """Choose the multiple of the identity to start from, by x and g alone."""
        ranks = self._ranks
        gradient = self.variables.scaled(point.projected_gradient)
        x = self.variables.unscaled(point.x)
        steepest, size = ranks.measure([], [max_norm(gradient), max_norm(x)])
        if steepest == 0:
            return Start(1.0, 1.0, 1.0)
        exponent = math.frexp(steepest)[1]
        unit = 1.0
        if abs(exponent) > _EXPONENTS[x.dtype][0]:
            unit = 2.0 ** (exponent - 1)
            gradient = gradient / unit
            steepest = steepest / unit
        if fixed_steps:  # torch.optim.LBFGS's first step
            scale = min(unit, 1 / ranks.measure([torch.linalg.vector_norm(gradient, 1)], [])[0])
        else:  # a step of unit length
            scale = 1 / math.sqrt(ranks.measure([torch.dot(gradient, gradient)], [])[0])
        # Either must be long enough to change x.
        scale = max(scale, eps ** (2 / 3) * size / steepest)
        return Start(unit, steepest / point.grad_norm, scale)

    def restart(self, point: Point, start: Start) -> None:
        """Forget all curvature, and take the gradient at `point`."""
        self.invalidate()
        self.variables.restart(start.unit)
        self._level = start.level
        self._clear_model(point, start.scale)
        self.phase = Readiness.FRESH

    def assume(self, point: Point, inverse: Tensor, start: Start) -> bool:
        """Take a measured H for the scaled variables. Return False if the model has no room."""
        if not self.model.has_room_for_all:
            return False
        self.restart(point, start)
        self.invalidate()
        self.model.assume(inverse * start.unit)
        self._rebase(point)
        self.phase = Readiness.LEARNED
        return True

    def _clear_model(self, point: Point, scale: float) -> None:
        self.model.restart(self._gradient(point), scale)

    def rebase(self, point: Point) -> None:
        """Take a gradient that no step led to, and keep the curvature."""
        usable = self.phase is not Readiness.STALE and self.model.pairs and self._in_range(point)
        self.invalidate()
        if usable:
            self._rebase(point)
            self.phase = Readiness.LEARNED

    def _rebase(self, point: Point) -> None:
        self.model.rebase(self._gradient(point))

    def direction(self, point: Point, box: Box | None) -> Tensor:
        """Return d = −Hg, less the entries that would leave the box at once."""
        self._find_step(point)
        direction = self._direction_at(point)
        return box.feasible(point.x, direction) if box else direction

    def _direction_at(self, point: Point) -> Tensor:
        return self.variables.zero_gradients.held(self.variables.step_out(self._step), point.g)

    def _find_step(self, point: Point) -> None:
        self.model.direction(self._step)

    def steepest_descent(self, point: Point, start: Start) -> Tensor:
        """Return the direction that a restart would give. H itself stays as it is."""
        gradient = self.variables.covector_in(point.projected_gradient)
        torch.div(gradient, start.unit, out=self._step).mul_(-start.scale)
        return self._direction_at(point)

    def first_trial(self, slope: float) -> float:
        """Return the multiple of the latest direction that a search should try first."""
        return self.model.first_trial(-slope / self.variables.unit)

    def update(self, move: Move, tuning: Tuning) -> bool:
        """Learn from a move along the latest direction, and return True if the model restarted."""
        self.invalidate()
        if not self._in_range(move.new):
            logger.info("Restart: the gradient has left the range that H's unit allows.")
            return False
        if restarted := self._learn(move):
            logger.info("Restart: the gradient lies in the subspace, or Q is not orthogonal.")
        if self.variables.observe(move, self._step, self.model.drift):
            restarted |= self._refit(move.new, tuning)
            self.configure(self._settings)
        self.phase = Readiness.LEARNED
        return restarted

    def _learn(self, move: Move) -> bool:
        return self.model.update(move.step, self._gradient(move.new), move.end_curvature)

    def _refit(self, point: Point, tuning: Tuning) -> bool:
        """Fit W anew, and return True if the model has had to restart in the new variables."""
        refit = self.variables.refit(point, tuning)
        if refit is None:
            return False
        restarts = not self._carry(refit)
        logger.debug(
            "Refit: the preconditioner is %s, with a damping constant of %g, and H %s.",
            "fitted anew" if self.variables.matrix else "set aside",
            tuning.damping,
            "restarts" if restarts else "is carried over",
        )
        if restarts:
            self._clear_model(point, self.model.scale)
        else:
            self._rebase(point)
        return restarts

    def _carry(self, refit: Refit) -> bool:
        return self.model.carry(refit.change.transform_rows, refit.scale_factor)

    def apply(self, v: Tensor) -> Tensor:
        """Return Hv. Before the first step, H is the starting one."""
        variables = self.variables
        mask = self.variables.zero_gradients.mask
        if self.phase is Readiness.STALE:
            return variables.scaled(variables.scaled(v.clone()))
        awake = v if mask is None else v.masked_fill(mask, 0)
        product = variables.step_out(self.model.apply(variables.covector_in(awake)))
        if mask is not None:  # nothing is known of them
            plain = variables.scaled(variables.scaled(v)) * self.model.scale
            product = torch.where(mask, plain, product)
        return product / variables.unit

    def snapshot(self) -> Snapshot:
        model = None if self.phase is Readiness.STALE else self.model.snapshot()
        return {**super().snapshot(), "model": model}

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        super().restore(snapshot, device)
        if snapshot["model"] is not None:
            self.model.restore(snapshot["model"], device)
