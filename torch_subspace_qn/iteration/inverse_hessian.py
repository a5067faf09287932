"""H in the user's variables: a subspace model behind a change of variables."""

import math
from enum import Enum
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..problem.box import Box
from ..problem.points import Point, max_norm
from ..ranks.interface import Ranks
from ..subspace.model import Settings, SubspaceModel
from ..subspace.stateful import Snapshot, Stateful
from .search import Move
from .variables import Variables

# Gradients reach the model divided by a power of two if they start beyond 2^±first, and it
# restarts with a new divisor if they pass 2^±second. So no square overflows or underflows.
_EXPONENTS = {torch.float32: (24, 50), torch.float64: (100, 300)}


class Phase(Enum):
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
    state_fields: ClassVar[tuple[str, ...]] = ("variables", "phase", "_level")

    def __init__(self, model: SubspaceModel, ranks: Ranks) -> None:
        self.model, self._ranks = model, ranks
        self.variables = Variables(ranks)
        self.phase, self._level = Phase.STALE, 1.0
        self._step = model.space.vector().zero_()
        """The latest direction, in the model's variables."""

    @property
    def size(self) -> int:
        return 0 if self.phase is Phase.STALE else self.model.size

    def configure(self, settings: Settings, scaling: Tensor | None) -> bool:
        """Take in what the user may have changed between runs. True if H starts afresh."""
        rescaled = self.variables.use_scaling(scaling)
        if rescaled:
            self.invalidate()
        self.model.configure(settings)
        return rescaled

    def invalidate(self) -> None:
        self.phase = Phase.STALE

    def _gradient(self, point: Point) -> Tensor:
        return self.variables.gradient_in(point.projected_gradient)

    def _in_range(self, point: Point) -> bool:
        exponent = math.frexp(point.grad_norm * self._level)[1]
        return abs(exponent) <= _EXPONENTS[point.g.dtype][1]

    def first_scale(self, point: Point, fixed_steps: bool, eps: float) -> Start:
        """A multiple of the identity, with nothing to go by but x and g."""
        ranks, gradient = self._ranks, self.variables.scaled(point.projected_gradient)
        x = self.variables.unscaled(point.x)
        steepest, size = ranks.measure([], [max_norm(gradient), max_norm(x)])
        exponent, unit = math.frexp(steepest)[1], 1.0
        if abs(exponent) > _EXPONENTS[x.dtype][0]:
            unit = 2.0 ** (exponent - 1)
            gradient, steepest = gradient / unit, steepest / unit
        if fixed_steps:  # torch.optim.LBFGS's first step
            scale = min(unit, 1 / ranks.measure([torch.linalg.vector_norm(gradient, 1)], [])[0])
        else:  # a step of unit length
            scale = 1 / math.sqrt(ranks.measure([torch.dot(gradient, gradient)], [])[0])
        # Either must be long enough to change x.
        scale = max(scale, eps ** (2 / 3) * size / steepest)
        return Start(unit, steepest / point.grad_norm, scale)

    def restart(self, point: Point, start: Start) -> None:
        self.invalidate()
        self.variables.use_unit(start.unit)
        self._level = start.level
        self.model.restart(self._gradient(point), start.scale)
        self.phase = Phase.FRESH

    def rebase(self, point: Point) -> None:
        """Take a gradient that no step led to, and keep the curvature."""
        usable = self.phase is not Phase.STALE and self.model.pairs and self._in_range(point)
        self.invalidate()
        if usable:
            self._rebase(point)
            self.phase = Phase.LEARNED

    def _rebase(self, point: Point) -> None:
        self.model.rebase(self._gradient(point))

    def direction(self, point: Point, box: Box | None) -> Tensor:
        """d = −Hg, less the entries that would leave the box at once."""
        self._find_step(point)
        direction = self.variables.step_out(self._step)
        return box.feasible(point.x, direction) if box else direction

    def _find_step(self, point: Point) -> None:
        self.model.direction(self._step)

    def steepest_descent(self, point: Point, start: Start) -> Tensor:
        """The direction after a restart. H itself stays as it is."""
        gradient = self.variables.covector_in(point.projected_gradient)
        torch.div(gradient, start.unit, out=self._step).mul_(-start.scale)
        return self.variables.step_out(self._step)

    def first_trial(self, slope: float) -> float:
        return self.model.first_trial(-slope / self.variables.unit)

    def update(self, move: Move) -> bool:
        """Learn from a move along the latest direction. True if the model chose to restart."""
        self.invalidate()
        if not self._in_range(move.new):
            return False
        restarted = self._learn(move)
        self.phase = Phase.LEARNED
        return restarted

    def _learn(self, move: Move) -> bool:
        return self.model.update(move.step, self._gradient(move.new), move.end_curvature)

    def apply(self, v: Tensor) -> Tensor:
        """Hv. Before the first step, H is the starting one."""
        variables = self.variables
        if self.phase is Phase.STALE:
            return variables.scaled(variables.scaled(v.clone()))
        return variables.step_out(self.model.apply(variables.covector_in(v))) / variables.unit

    def snapshot(self) -> Snapshot:
        model = None if self.phase is Phase.STALE else self.model.snapshot()
        return {**super().snapshot(), "model": model}

    def restore(self, snapshot: Snapshot, device: torch.device) -> None:
        super().restore(snapshot, device)
        if snapshot["model"] is not None:
            self.model.restore(snapshot["model"], device)
