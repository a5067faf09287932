"""The controller of a closure, which has one sample and one method, and so nothing to choose."""

from ..methods.quasi_newton.method import QuasiNewton
from ..problem.points import Point
from ..problem.sample import Sample
from ..run.method import Change, Continue, Evaluate, Outcome, Summary
from ..run.termination import Stop


class ClosureController:
    """A `Control` that has the quasi-Newton method take every step."""

    setbacks: tuple[type[Exception], ...] = ()
    is_ready = True

    def __init__(self, method: QuasiNewton, sample: Sample) -> None:
        self.method = method
        self._sample = sample
        self._order: Continue | Evaluate = Evaluate(sample)

    def next(self, budget_left: float) -> Continue | Evaluate:
        return self._order

    def evaluated(self, start: Point, change: Change | None) -> None:
        self._order = Continue(self.method, self._sample)
        if change:
            self.reset(change)

    def record(self, outcome: Outcome) -> None:
        """Do nothing, since no choice depends on it."""

    def reset(self, change: Change) -> None:
        self.method.reset(change)

    def review(self, stop: Stop | None) -> Stop | None:
        return stop

    def recover(self, setback: Exception) -> None:
        raise setback

    def finish(self) -> None:
        """Do nothing, since every accepted point stands."""

    def summary(self) -> Summary:
        return Summary(self.method.subspace_size)

    def final_loss(self) -> None:
        """Return None, since the point's own loss is exact."""
