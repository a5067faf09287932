"""H under bounds."""

import torch
from torch import Tensor

from ...preconditioner.plan import Plan
from ...problem.points import Point, max_norm
from ...ranks.interface import Ranks
from ...subspace.bounded import BoundedModel
from .inverse_hessian import InverseHessian, Readiness
from .line import Move


class BoundedInverseHessian(InverseHessian):
    """Takes the unconstrained path while no bound is in the way."""

    state_fields = (*InverseHessian.state_fields, "_interior")
    model: BoundedModel

    def __init__(self, model: BoundedModel, ranks: Ranks, plan: Plan | None) -> None:
        super().__init__(model, ranks, plan)
        self._interior = False
        """Whether the model holds the whole gradient at the current point."""

    def _clear_model(self, point: Point, scale: float) -> None:
        self._interior = True
        super()._clear_model(point, scale)

    def _rebase(self, point: Point) -> None:
        self._interior = False
        self.model.break_chain()

    def _find_step(self, point: Point) -> None:
        assert point.active is not None
        model = self.model
        phase = self.phase
        self.phase = Readiness.STALE
        if model.activate(self._ranks.share(point.active)):
            self._interior = False
            model.face_direction(self._gradient(point), self._step)
        else:
            if not self._interior:
                model.rebase(self.variables.gradient_in(point.g))
            self._interior = True
            model.direction(self._step)
        self.phase = phase

    def _learn(self, move: Move) -> bool:
        old = move.old
        new = move.new
        ranks = self._ranks
        assert move.box is not None and old.active is not None
        on_bound = move.box.touching(new.x)
        if self._interior and not new.edited and not ranks.anywhere(on_bound):
            return super()._learn(move)
        self._interior = False
        s = new.x - old.x
        if new.edited:
            s.masked_fill_(old.active, 0)
        moved = s != 0
        bent = new.edited or ranks.anywhere(on_bound & moved)
        s = self._step_in(s, move, on_bound)
        length = max(row[0] for row in ranks.gather_rows(max_norm(s)[None]))
        # The gradient's change on variables that sat still would swamp τ, and is of no use yet.
        y = (new.g - old.g).masked_fill_(on_bound & ~moved, 0)
        if length > 0:
            along = (None, 1.0) if bent else (move.step, move.end_curvature)
            self.model.learn_pair(s.div_(length), self.variables.gradient_in(y), length, *along)
        return False

    def _step_in(self, s: Tensor, move: Move, on_bound: Tensor) -> Tensor:
        variables = self.variables
        if variables.matrix is None or move.new.edited:
            return variables.step_in(s)
        # W⁻¹ would magnify the rounding of x, so it gets only what the bounds have cut off.
        planned = self._step * move.step
        cut = torch.where(on_bound, s - variables.step_out(planned), 0)
        return planned.add_(variables.step_in(cut))
