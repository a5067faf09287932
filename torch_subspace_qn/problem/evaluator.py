"""The loss as a function of one flat vector and of a sample.

During a run, only the evaluator writes the parameters, and all of the user's code runs through it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..ranks.interface import Ranks, Reading
from .box import MOST_APPROACHING, Box
from .calls import Calls, as_scalar
from .clamping import Clamping, edit_size, read_edits
from .gradients import Gradients
from .parameters import Parameters
from .points import Point, Points, host_dot, host_max_norm, max_norm, projected
from .sample import BadSample, Need, Reply, Sample
from .weight_decay import WeightDecay

# Up to this length, a vector is read whole in place of its sums and maxima.
_SHORT = 16


def rounding_share(eps: float) -> float:
    """A loss is trusted to within 8 rounding units. Half types, at 1 in 128, get one."""
    return eps * (8 if eps < 1e-6 else 1)


class Evaluator:
    """Lives for one run. Whatever happens, `finish` puts the parameters back."""

    def __init__(
        self,
        parameters: Parameters,
        gradients: Gradients,
        bounds: Box | None,
        calls: Calls,
        ranks: Ranks,
        points: Points,
        clamping: Clamping,
        weight_decay: WeightDecay | None,
    ) -> None:
        self.weight_decay = weight_decay
        self.calls = calls
        self.ranks = ranks
        self.limits = parameters.limits
        parameters.refuse_manifolds()
        self.parameters = parameters
        self._gradients = gradients
        self._bounds = bounds
        self._points = points
        self._clamping = clamping
        clamping.confine(bounds)
        self.box = clamping.inferred or bounds
        self._widest = torch.finfo(parameters.dtype)
        """The limits of the flat vectors, where `limits` are those of the narrowest parameter."""
        self._reachable: Box | None = None
        self.on_host = ranks.size == 1 and parameters.length <= _SHORT
        """Whether vectors are so short that Python's arithmetic beats torch's calls."""
        self.first_loss: Any = None
        """What the closure returned at the start, once it has been evaluated there."""
        self._returned: Any = None
        """What it returned last."""
        self._loaded: Point | None = self.lowest
        """The point that the parameters and their `.grad` are at, if any."""
        self._is_in_charge = False
        """Whether the parameters may hold trials. Before and after that, they are the user's."""
        self._is_calling = False

    @property
    def has_started(self) -> bool:
        """Whether this run has evaluated its start."""
        return self.first_loss is not None

    @property
    def current(self) -> Point:
        return self._points.current

    @property
    def lowest(self) -> Point:
        """The accepted point at which a run ends. Only noise makes it another than the current."""
        return self._points.lowest or self._points.current

    def evaluate_in_place(self, sample: Sample, need: Need) -> tuple[Point, Point | None]:
        """Evaluate a sample at the accepted point, or at first where the user left the parameters.

        It also returns the accepted point that they are at, or None if they have been moved.
        """
        self._load_current()
        start = self._points.next_position
        known = self._find_parameters()
        if known is None:
            # From here on we return to the user's values, even if they are infeasible.
            self._points.forget(start.vector)
            self.forget_clamping()
        if self.box:
            self.box.clamp(start.vector, out=start.vector)
        point = self._evaluate(sample, need, None, write=self._bounds is not None)
        if not point.finite:
            raise BadSample(self._describe_bad_start(point), sample) from self.calls.error
        if not self.has_started:
            self.first_loss = self._returned
        return point, None if known is None or self._differ(point.x, known.x) else known

    def has_been_moved(self) -> bool:
        """Return whether the parameters are elsewhere than where the last run has left them."""
        return self._find_parameters() is None

    def _find_parameters(self) -> Point | None:
        """Read the parameters into the next position, and return the accepted point there."""
        points = self._points
        position = self._points.next_position
        if self.current.has_gradient is None:
            self.parameters.read(position, None)
            return None
        for point in filter(None, (points.lowest, points.current)):
            self.parameters.read(position, point.position)
            if not self._differ(position.vector, point.x):
                return point
        return None

    def evaluate_again(self, latest: Point, sample: Sample, need: Need) -> Point:
        """Repeat the latest evaluation, which stays valid."""
        self.keep(latest)
        return self._evaluate(sample, need, None, write=False)

    def gradient_gap(self, a: Point, b: Point) -> float:
        """The norm alone changes if the bounds have moved."""
        (gap,) = self.ranks.measure([], [max_norm(a.g - b.g)])
        return max(gap, abs(a.grad_norm - b.grad_norm))

    def refresh(self, again: Point) -> None:
        """Give the accepted point the values of the latest evaluation, which was made there."""
        self._points.lowest = None  # its loss is not of the same function
        self._points.accept(again)

    def resume(self, start: Point, known: Point) -> None:
        """Go on as if the last run had not ended, with the gradient that H knows."""
        current = self.current
        if known is current:
            start.g.copy_(current.g)
            current = replace(start, grad_norm=current.grad_norm)
            self._points.accept(current)
        self._points.amend(self.with_active_set(current))
        is_loaded = self._loaded is start and known is not self._points.lowest
        self._loaded = self.current if is_loaded else None

    def finish(self) -> None:
        """Leave the parameters at the lowest accepted point."""
        self._write(self.lowest)
        self._is_in_charge = False
        self._points.amend(replace(self.current, residuals=None))  # which may hold a Jacobian

    def forget_inferred_bounds(self) -> None:
        """The closure may clamp elsewhere next time, so after a finished run start afresh."""
        if self._clamping.inferred:
            self._clamping.forget()
            self._points.forget()

    def forget_clamping(self) -> None:
        self._clamping.forget()
        self.box = self._bounds

    def _describe_bad_start(self, point: Point) -> str:
        if self.calls.error:
            problem = f"The closure raised {type(self.calls.error).__name__}"
        elif math.isfinite(point.loss):
            problem = "The gradient is not finite"
        else:
            problem = f"The loss is not finite ({self.calls.sign * point.loss})"
        if self.has_started:
            return f"{problem} on a new sample. The parameters are at the last accepted point."
        return (
            f"{problem} at the starting point, so no step can be taken. The parameters are "
            "unchanged. Look for NaN or inf in the data and in the initial values."
        )

    def _differ(self, a: Tensor, b: Tensor) -> bool:
        return self.ranks.anywhere(not torch.equal(a, b))

    def probe(
        self, step: float, direction: Tensor, sample: Sample, need: Need = Need.GRADIENT
    ) -> Point:
        """Evaluate along the direction, bent at the bounds. `box` may tighten as a result."""
        point = self._evaluate(sample, need, self._place(step, direction))
        if point.edited and point.finite:
            found = self._clamping.infer(self.box, self.current, point, step, direction, self.ranks)
            if found:
                self._points.amend(found[0])
                self.box = self._clamping.inferred
                point = found[1]
                self._loaded = point
        return point

    def measure(self, step: Tensor | None, sample: Sample, need: Need) -> Reply | None:
        """Evaluate a sample for no gradient, a step away from the accepted point if there is one.

        It counts as no evaluation. An exception of `recover_from` gives None.
        """
        with self._placed(step):
            return self.calls.call_uncounted(sample, need, self.ranks)

    def call(
        self, function: Callable[..., Any], *arguments: Any, step: Tensor | None = None
    ) -> Any:
        """Run any other code of the user's, at the accepted point or a step away from it."""
        with self._placed(step):
            return self.calls.as_user(function, *arguments)

    def call_with_backward(self, function: Callable[[], Any]) -> Any:
        """Do the same for a function that may call `backward`, and so spoil `.grad`."""
        try:
            return self.call(function)
        finally:
            self._loaded = None

    @contextmanager
    def _placed(self, step: Tensor | None) -> Iterator[None]:
        """Have the parameters in place for the user's code. A call within a call stays there."""
        if self._is_calling:
            yield
            return
        if step is None:
            self._load_current()
        else:
            self._place(1.0, step)
            self._loaded = None
            self.parameters.write(self._points.next_position)
        may_be_outside = self._bounds is not None and not self.has_started
        self._is_calling = True
        try:
            with self.parameters.inside(self._bounds) if may_be_outside else nullcontext():
                yield
        finally:
            self._is_calling = False

    @property
    def step_box(self) -> Box | None:
        """The box at which steps are bent."""
        return (self._reachable if self.box is self._bounds else None) or self.box

    @cached_property
    def _has_few_bounds(self) -> bool:
        count = self._bounds and self.ranks.measure([self._bounds.count_bounded()], [])[0]
        return count is not None and count <= MOST_APPROACHING

    @contextmanager
    def approaching_bounds(self, start_loss: float) -> Iterator[None]:
        """Keep steps from the current point to what `Box.reachable` allows, for a while."""
        current = self.current
        bounds = self._bounds
        if bounds and self._has_few_bounds:
            self._reachable = bounds.reachable(current.x, current.g, current.loss, start_loss)
        try:
            yield
        finally:
            self._reachable = None

    def _place(self, step: float, direction: Tensor) -> Tensor:
        """Set the next position, and return the direction in which the path goes on."""
        x = self._points.next_position.vector
        if step < self._widest.max:
            torch.add(self.current.x, direction, alpha=step, out=x)
        else:
            root = min(math.sqrt(step), self._widest.max)
            torch.add(self.current.x, direction * root, alpha=root, out=x)
        if box := self.step_box:
            return box.feasible(box.clamp(x, out=x), direction)
        return direction

    def keep(self, trial: Point) -> None:
        self._points.keep(trial)

    def recall(self, kept: Point, step: float, direction: Tensor) -> Point:
        """Make a kept trial valid again, since later ones have overwritten its position."""
        self._place(step, direction)
        return replace(kept)

    def copy_of_current(self) -> Point:
        return self._points.copy_of_current()

    def with_active_set(self, point: Point) -> Point:
        """Return a point with the active set that it has under the bounds as they are now."""
        return replace(point, active=self.box.active(point.x, point.g) if self.box else None)

    def with_correction(
        self, point: Point, correction: Tensor, direction: Tensor | None = None
    ) -> Point:
        """The latest evaluation, with `correction` added to its gradient in place."""
        g = point.g.add_(correction)
        active = self.box.active(point.x, g) if self.box else None
        if direction is not None and self.box:
            direction = self.box.feasible(point.x, direction)
        slopes = [] if direction is None else [torch.dot(g, direction)]
        *slope, grad_norm = self.ranks.measure(slopes, [max_norm(projected(g, active))])
        self._loaded = replace(point, slope=sum(slope), grad_norm=grad_norm, active=active)
        return self._loaded

    def _load_current(self) -> None:
        if self._is_in_charge:
            self._write(self.current)

    def _write(self, point: Point) -> None:
        if self._loaded is not point:
            self.parameters.write(point.position)
            if point.has_gradient is not None:
                self.parameters.write_gradients(
                    point.gradient, point.has_gradient, self.calls.sign, self._gradients
                )
            torch.clear_autocast_cache()
            self._loaded = point

    def _evaluate(
        self, sample: Sample, need: Need, direction: Tensor | None, write: bool = True
    ) -> Point:
        self._loaded = None
        self._is_in_charge = True
        if write:
            self.parameters.write(self._points.next_position)
        self._is_calling = True
        try:
            point = self._call(sample, need, direction)
            if point.edited and not self.calls.exhausted:
                point = self._clamping.settle(point, lambda: self._call(sample, need, direction))
        finally:
            self._is_calling = False
        self._loaded = None if self.weight_decay else point  # `.grad` lacks its term
        return point

    def _call(self, sample: Sample, need: Need, direction: Tensor | None) -> Point:
        parameters = self.parameters
        box = self.box
        sign = self.calls.sign
        position = self._points.next_position
        gradient = self._points.next_gradient
        x = position.vector
        g = gradient.vector
        active = None
        reply = self.calls.call(sample, need, parameters.with_aliases, self._gradients, self.ranks)
        self._returned = reply.loss
        loss = as_scalar(reply.loss, parameters)
        edit = edit_size(parameters, position, gradient, self.on_host)
        present = parameters.read_gradients(self._gradients, gradient)
        if sign < 0:
            g.neg_()
        eps = max(torch.finfo(loss.dtype).eps, self._widest.eps)
        if self.weight_decay:
            loss = loss + sign * self.weight_decay.add_to(gradient, present)

        def measurement() -> list[Tensor]:
            nonlocal active
            active = box.active(x, g) if box else None
            steepest = max_norm(g)
            slope = steepest * 0 if direction is None else torch.dot(g, direction)
            grad_norm = max_norm(projected(g, active)) if box else steepest
            return [loss, slope, steepest, grad_norm, max_norm(x), edit]

        if self.on_host:
            active = box.active(x, g) if box else None
            reading = _read_on_host(loss, x, g, direction, active, edit)
            averaged = False
        else:
            reading, averaged = self.ranks.read(measurement, x, g)
        if averaged:
            present = [True] * len(present)
            parameters.write_gradients(gradient, present, sign, self._gradients)
        if reading.edit > 0:
            read_edits(parameters, position)
            active = box.active(x, g) if box else None
        if math.isfinite(reading.loss) and reading.steepest == 0 and not any(present):
            if direction is None:
                raise RuntimeError(
                    "The closure gave no parameter a gradient. It must call loss.backward(), on a "
                    "loss that depends on the parameters that the optimizer was given."
                )
            reading = reading._replace(loss=sign * math.inf)  # a constant, outside the domain
        term_losses = reply.term_losses if math.isfinite(reading.loss) else None
        if term_losses is not None and self.ranks.size > 1:
            term_losses = self.ranks.total(term_losses) / self.ranks.size
        return Point(
            position,
            gradient,
            loss=sign * reading.loss,
            loss_error=abs(reading.loss) * rounding_share(eps),
            slope=reading.slope if math.isfinite(reading.steepest) else math.nan,
            grad_norm=reading.grad_norm,
            size=reading.size,
            edited=reading.edit > 0,
            has_gradient=present,
            active=active,
            term_losses=term_losses,
            residuals=reply.residuals,
        )


def _read_on_host(
    loss: Tensor, x: Tensor, g: Tensor, d: Tensor | None, active: Tensor | None, edit: Tensor
) -> Reading:
    gradient = g.tolist()
    slope = 0.0 if d is None else host_dot(gradient, d.tolist())
    steepest = host_max_norm(gradient)
    grad_norm = steepest if active is None else host_max_norm(projected(g, active).tolist())
    return Reading(loss.item(), slope, steepest, grad_norm, host_max_norm(x.tolist()), edit.item())
