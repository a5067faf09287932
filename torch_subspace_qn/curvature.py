"""Between the solver's vectors and a model's: scaling, sharding and the active set."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from .objective import Objective, Point, peak
from .subspace.bounded import BoundedModel
from .subspace.model import Model
from .subspace.saving import Saved

# Gradients reach the model divided by a power of two if they start beyond 2^±first, and it
# restarts with a new divisor if they pass 2^±second. So no square overflows or underflows.
_EXPONENTS = {torch.float32: (24, 50), torch.float64: (100, 300)}


class Curvature(Saved):
    """The model works on this rank's share of x/`scaling`, and on the loss divided by `unit`."""

    saved: ClassVar[tuple[str, ...]] = ("model", "unit", "ready", "fresh", "scaling", "level")

    def __init__(self, model: Model, objective: Objective) -> None:
        self.model, self.objective = model, objective
        self.unit = 1.0
        self.level = 1.0
        """The factor that takes a gradient's largest entry to about the model's."""
        self.scaling: Tensor | None = None
        self.ready = False
        """False before the first restart, and if an update was interrupted."""
        self.fresh = False
        """Whether a restart here would change nothing."""
        space, ranks = model.space, objective.ranks
        self._share = slice(space.offset, space.offset + space.length)
        self._divided: Tensor | None = None
        # Ranks exchange pieces of equal length.
        pieces = ranks.size if ranks.replicated else 1
        self._piece = torch.zeros(
            -(-objective.parameters.length // pieces), dtype=space.dtype, device=space.device
        )
        self._whole = self._piece.repeat(pieces) if ranks.replicated else self._piece

    def _ours(self, v: Tensor) -> Tensor:
        return v[self._share] if self.objective.ranks.replicated else v

    def _scaled(self, v: Tensor) -> Tensor:
        return v if self.scaling is None else v * self.scaling

    def _inward(self, gradient: Tensor) -> Tensor:
        gradient = self._ours(self._scaled(gradient))
        if self.unit == 1:
            return gradient
        if self._divided is None:
            self._divided = torch.empty_like(gradient)
        return torch.div(gradient, self.unit, out=self._divided)

    def _gradient(self, point: Point) -> Tensor:
        return self._inward(self.objective.projected(point))

    def _outward(self, piece: Tensor, whole: Tensor) -> Tensor:
        if self.objective.ranks.replicated:
            piece = self.objective.ranks.concatenate(piece, whole)
        return self._scaled(piece[: self.objective.parameters.length])

    def in_range(self, point: Point) -> bool:
        exponent = math.frexp(point.grad_norm * self.level)[1]
        return abs(exponent) <= _EXPONENTS[point.g.dtype][1]

    def restart(self, point: Point, fixed_steps: bool) -> None:
        """Start from a multiple of the identity."""
        self.ready = False
        self.unit, self.level, scale = self._first_scale(point, fixed_steps)
        self.model.restart(self._gradient(point), scale)
        self.ready = self.fresh = True

    def _first_scale(self, point: Point, fixed_steps: bool) -> tuple[float, float, float]:
        """`unit`, `level` and τ, with nothing to go by but x and g."""
        ranks, eps = self.objective.ranks, self.objective.parameters.limits.eps
        gradient = self._scaled(self.objective.projected(point))
        x = point.x if self.scaling is None else point.x / self.scaling
        steepest, size = ranks.measure([], [peak(gradient), peak(x)])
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
        return unit, steepest / point.grad_norm, scale

    def rebase(self, point: Point) -> None:
        self.fresh = False
        if self.ready and self.model.pairs and self.in_range(point):
            self.ready = False
            self._rebase(point)
            self.ready = True
        else:
            self.ready = False

    def _rebase(self, point: Point) -> None:
        self.model.rebase(self._gradient(point))

    def direction(self, point: Point) -> Tensor:
        self._find_direction(point, self._piece[: self.model.space.length])
        direction, box = self._outward(self._piece, self._whole), self.objective.box
        return box.feasible(point.x, direction) if box else direction

    def _find_direction(self, point: Point, out: Tensor) -> None:
        self.model.direction(out)

    def first_trial(self, slope: float) -> float:
        return self.model.first_trial(-slope / self.unit)

    def restart_direction(self, point: Point, fixed_steps: bool) -> Tensor:
        """The direction after a restart. H itself is kept until a step along it succeeds."""
        unit, _, scale = self._first_scale(point, fixed_steps)
        gradient = self._ours(self._scaled(self.objective.projected(point)))
        torch.div(gradient, unit, out=self._piece[: len(gradient)]).mul_(-scale)
        return self._outward(self._piece, self._whole)

    def update(self, step: float, old: Point, new: Point, end_curvature: float) -> bool:
        """Learn from an accepted step. True if the model chose to restart."""
        self.ready = self.fresh = False
        if not self.in_range(new):
            return False
        restarted = self._learn(step, old, new, end_curvature)
        self.ready = True
        return restarted

    def _learn(self, step: float, old: Point, new: Point, end_curvature: float) -> bool:
        return self.model.update(step, self._gradient(new), end_curvature)

    def apply(self, v: Tensor) -> Tensor:
        """Hv in the user's variables; before the first step, H is the starting one."""
        if not self.ready:
            return self._scaled(self._scaled(v.clone()))
        piece = torch.zeros_like(self._piece)
        piece[: self.model.space.length] = self.model.apply(self._ours(self._scaled(v)))
        return self._outward(piece, torch.empty_like(self._whole)) / self.unit


class BoundedCurvature(Curvature):
    """Takes the unconstrained path while no bound is in the way."""

    saved = (*Curvature.saved, "unconstrained")
    model: BoundedModel
    unconstrained = False
    """Whether the model holds the whole gradient at the current point."""

    def restart(self, point: Point, fixed_steps: bool) -> None:
        self.unconstrained = True
        super().restart(point, fixed_steps)

    def _rebase(self, point: Point) -> None:
        self.unconstrained = False
        self.model.break_chain()

    def _find_direction(self, point: Point, out: Tensor) -> None:
        objective, model = self.objective, self.model
        self.ready = False
        model.basis.activate(self._ours(objective.active(point)))
        if model.basis.n_active:
            self.unconstrained = False
            model.face_direction(self._gradient(point), out)
        else:
            if not self.unconstrained:
                model.rebase(self._inward(point.g))
            self.unconstrained = True
            model.direction(out)
        self.ready = True

    def _learn(self, step: float, old: Point, new: Point, end_curvature: float) -> bool:
        box, ranks = self.objective.box, self.objective.ranks
        assert box is not None
        on_bound = box.touching(new.x)
        if self.unconstrained and not new.edited and not ranks.anywhere(on_bound):
            return super()._learn(step, old, new, end_curvature)
        self.unconstrained = False
        s = new.x - old.x
        if new.edited:
            s.masked_fill_(self.objective.active(old), 0)
        moved = s != 0
        bent = new.edited or ranks.anywhere(on_bound & moved)
        if self.scaling is not None:
            s /= self.scaling
        length = ranks.measure([], [peak(s)])[0]
        # The gradient's change on variables that sat still would swamp τ, and is of no use yet.
        y = (new.g - old.g).masked_fill_(on_bound & ~moved, 0)
        if length > 0:
            along = (None, 1.0) if bent else (step, end_curvature)
            self.model.learn_pair(self._ours(s.div_(length)), self._inward(y), length, *along)
        return False
