"""H under bounds."""

from ..problem.points import Point, max_norm
from ..ranks.interface import Ranks
from ..subspace.bounded import BoundedModel
from .inverse_hessian import InverseHessian, Phase, Start
from .search import Move


class BoundedInverseHessian(InverseHessian):
    """Takes the unconstrained path while no bound is in the way."""

    state_fields = (*InverseHessian.state_fields, "_interior")
    model: BoundedModel

    def __init__(self, model: BoundedModel, ranks: Ranks) -> None:
        super().__init__(model, ranks)
        self._interior = False
        """Whether the model holds the whole gradient at the current point."""

    def restart(self, point: Point, start: Start) -> None:
        self._interior = True
        super().restart(point, start)

    def _rebase(self, point: Point) -> None:
        self._interior = False
        self.model.break_chain()

    def _find_step(self, point: Point) -> None:
        assert point.active is not None
        model, phase, self.phase = self.model, self.phase, Phase.STALE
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
        old, new, ranks = move.old, move.new, self._ranks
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
        s = self.variables.unscaled(s)
        (length,) = ranks.measure([], [max_norm(s)])
        # The gradient's change on variables that sat still would swamp τ, and is of no use yet.
        y = (new.g - old.g).masked_fill_(on_bound & ~moved, 0)
        if length > 0:
            along = (None, 1.0) if bent else (move.step, move.end_curvature)
            s, y = ranks.share(s.div_(length)), self.variables.gradient_in(y)
            self.model.learn_pair(s, y, length, *along)
        return False
