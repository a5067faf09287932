"""The accepted point, and what is known of the way to it. It lasts from one run to the next."""

from ..problem.clamping import Clamping
from ..problem.evaluator import Evaluator
from ..problem.parameters import Parameters
from ..problem.points import Point, Points
from ..ranks.interface import Ranks
from ..subspace.stateful import Stateful
from .method import Change, Evaluate, Moved, Outcome
from .noise import NoiseModel
from .options import Options
from .stopping import StoppingTest
from .termination import Cause, Stop


class Iterate(Stateful):
    """All methods share it, but only the driver moves it."""

    state_fields = ("points", "clamping", "noise", "stopping")

    def __init__(self, parameters: Parameters, ranks: Ranks) -> None:
        self.ranks = ranks
        self.points = Points(parameters.flat)
        self.clamping = Clamping()
        self.noise = NoiseModel()
        self.stopping = StoppingTest(parameters.limits, ranks, self.noise)

    def evaluate(self, evaluator: Evaluator, order: Evaluate) -> tuple[Point, Change | None]:
        """Evaluate the point on a sample, and return that evaluation with what is new about it."""
        start, known = evaluator.evaluate_in_place(order.sample, order.need)
        change = order.change
        if known is None:
            change = Change.LOSS
        elif change is None:
            if order.keeps_gradient or self.noise.explains(
                start, known, evaluator, order.sample, order.need
            ):
                evaluator.resume(start, known)
                return start, None
            change = Change.LOSS
        evaluator.refresh(start)
        self.stopping.begin(start, is_new=change is Change.LOSS)
        self.noise.begin(start, is_new=change is Change.LOSS)
        return start, change

    def accept(self, moved: Moved) -> None:
        """Move to a new point, and keep the lowest while noise lets searches lead higher."""
        points = self.points
        current = points.current
        level = min(current.loss, self.stopping.lowest_loss) + current.loss_error
        if not moved.is_searched or (points.lowest and moved.point.loss <= points.lowest.loss):
            points.lowest = None
        elif points.lowest is None and moved.point.loss > max(level, current.loss):
            points.lowest = points.copy_of_current()
        points.accept(moved.point)
        self.stopping.record(moved.point, moved.inf_norm, moved.drop)
        self.noise.after_move()

    def go_back(self, evaluator: Evaluator, point: Point) -> None:
        """Move to a copy of an earlier point, or to a trial on the way back to one."""
        point = evaluator.with_active_set(point)
        self.points.lowest = None
        if point.position is self.points.next_position:
            self.points.accept(point)
        else:
            self.points.amend(point)

    def test(self, outcome: Outcome | None, options: Options) -> Stop | None:
        """Apply the user's tolerances, and the tests of convergence and divergence."""
        stopping = self.stopping
        current = self.points.current
        if isinstance(outcome, Moved) and (stop := stopping.small_change(outcome.drop, options)):
            return stop
        if stopping.has_run_away(current):
            has_risen = options.fixed_steps and current.loss > stopping.start_loss
            return Stop(Cause.DIVERGED) if has_risen else stopping.explain_runaway(current)
        stop = stopping.convergence(current, options)
        lowest = self.points.lowest
        if stop and stop.cause is Cause.CONVERGED and lowest:
            # The run stays at this point, unless the earlier one is lower beyond rounding.
            if not stopping.is_rounding(current.loss - lowest.loss, current):
                return stopping.roughness(current) or Stop(Cause.ROUGH)
            self.points.lowest = None
        return stop
