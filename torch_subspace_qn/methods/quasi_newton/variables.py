"""The change from the user's variables x to the model's z."""

import torch
from torch import Tensor

from ...preconditioner.kronecker import Kronecker
from ...preconditioner.layout import Layout
from ...preconditioner.learner import PreconditionerLearner, Refit, Tuning
from ...preconditioner.plan import Plan
from ...problem.points import Point
from ...ranks.interface import Ranks
from ...subspace.space import Space
from ...subspace.stateful import Stateful
from .line import Move
from .zero_gradients import ZeroGradientMask


class Variables(Stateful):
    """x = `scaling` · Wz. The model gets this rank's share of z, and the loss divided by `unit`."""

    state_fields = ("_given", "scaling", "unit", "preconditioner", "zero_gradients")

    def __init__(self, ranks: Ranks, space: Space, plan: Plan | None) -> None:
        self._ranks = ranks
        self._space = space
        self.plan = plan
        self._given: Tensor | None = None
        self.scaling: Tensor | None = None
        """D^(−1/2) for the starting Hessian D: the one given, or one measured after a stall."""
        self.unit = 1.0
        self.preconditioner = self._new_learner()
        self.zero_gradients = ZeroGradientMask(ranks)
        self._divided: Tensor | None = None

    def _new_learner(self) -> PreconditionerLearner | None:
        return (
            PreconditionerLearner(Layout(self.plan, self._ranks), self._space)
            if self.plan
            else None
        )

    @property
    def matrix(self) -> Kronecker | None:
        """The preconditioner W, or None while it is I."""
        return self.preconditioner.matrix if self.preconditioner else None

    @property
    def preconditioner_is_paused(self) -> bool:
        """Whether W has failed its acceptance test, and waits for another."""
        return self.preconditioner is not None and self.preconditioner.acceptance.paused

    def use_scaling(self, scaling: Tensor | None) -> bool:
        """Take the user's scaling, and return True if it differs from their last."""
        old = self._given
        if old is None or scaling is None:
            changed = old is not scaling
        else:
            changed = self._ranks.anywhere(old != scaling)
        if changed:
            self._given = scaling
            self.rescale(scaling)
        return changed

    def rescale(self, scaling: Tensor | None) -> None:
        """Take another scaling, under which W is learned anew."""
        self.scaling = scaling
        self.preconditioner = self._new_learner()
        self.zero_gradients.use_matrix(None)

    def forget(self) -> None:
        """Go back to the user's scaling, and to W = I."""
        self.rescale(self._given)

    def use_plan(self, plan: Plan | None) -> Refit | None:
        """Go back to W = I, with other blocks to learn."""
        old = self.matrix
        self.plan = plan
        self.preconditioner = self._new_learner()
        self.zero_gradients.use_matrix(None)
        return Refit(old, 1.0) if old else None

    def restart(self, unit: float) -> None:
        """Go on with W = I until the next refit, and with another unit for the loss."""
        if self.preconditioner:
            self.preconditioner.suspend()
            self.zero_gradients.use_matrix(None)
            if unit != self.unit:
                self.preconditioner.forget_pairs()
        self.unit = unit

    def find_zero_gradients(self, start: Point) -> None:
        """Note the entries that have no gradient on a new objective."""
        self.zero_gradients.begin(start.g, self.matrix)

    def scaled(self, v: Tensor) -> Tensor:
        return v if self.scaling is None else v * self.scaling

    def unscaled(self, v: Tensor) -> Tensor:
        return v if self.scaling is None else v / self.scaling

    def _in_unit(self, gradient: Tensor) -> Tensor:
        """Return this rank's share of the scaled gradient, which is valid until the next call."""
        gradient = self._ranks.share(self.scaled(gradient))
        if self.unit == 1:
            return gradient
        if self._divided is None:
            self._divided = torch.empty_like(gradient)
        return torch.div(gradient, self.unit, out=self._divided)

    def _completed(self, gradient: Tensor) -> Tensor:
        return self.zero_gradients.completed(gradient, self.matrix) if self.matrix else gradient

    def _mapped(self, gradient: Tensor) -> Tensor:
        return self.matrix.transposed_times(self._completed(gradient)) if self.matrix else gradient

    def covector_in(self, v: Tensor) -> Tensor:
        """Return a gradient in the model's variables, but in the user's unit."""
        return self._mapped(self._ranks.share(self.scaled(v)))

    def gradient_in(self, gradient: Tensor) -> Tensor:
        """Return a gradient in the model's variables and unit. It is valid until the next call."""
        return self._mapped(self._in_unit(gradient))

    def step_in(self, step: Tensor) -> Tensor:
        """Take a step from the user's variables to the model's."""
        step = self._ranks.share(self.unscaled(step))
        return self.matrix.inverse.times(step) if self.matrix else step

    def step_out(self, step: Tensor) -> Tensor:
        """Take a step from the model's variables to the user's."""
        return self.scaled(self._ranks.assemble(self.matrix.times(step) if self.matrix else step))

    def observe(self, move: Move, direction: Tensor, drift: float) -> bool:
        """Show the preconditioner a pair, and return whether a refit is due.

        `direction` is the move's in z, and `drift` how fast the Hessian changes.
        """
        if self.preconditioner is None:
            return False
        s = self._ranks.share(self.unscaled(move.new.x - move.old.x))
        y = self._in_unit(move.new.projected_gradient - move.old.projected_gradient)
        due = self.preconditioner.observe(s, self._completed(y))
        self.preconditioner.acceptance.wait(drift)
        if due and self.matrix:
            self.preconditioner.acceptance.test_pair(
                (s, y), (direction * move.step, self._mapped(y))
            )
        return due

    def refit(self, point: Point, tuning: Tuning) -> Refit | None:
        """Fit W anew, and return the change of variables, or None if it was and is I."""
        assert self.preconditioner is not None
        refit = self.preconditioner.refit(self._in_unit(point.projected_gradient), tuning)
        self.zero_gradients.use_matrix(self.matrix)
        return refit
