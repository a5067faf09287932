"""The closure as a function of one flat vector."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..ranks.interface import Ranks, Reading
from .box import Box
from .clamping import Clamping, edit_size, read_edits
from .closure import ClosureCalls
from .gradients import Gradients
from .parameters import Parameters
from .points import Point, Points, host_dot, host_max_norm, max_norm, projected

# Up to this length, a vector is read whole in place of its sums and maxima.
_SHORT = 16


def rounding_share(eps: float) -> float:
    """A loss is trusted to within 8 rounding units. Half types, at 1 in 128, get one."""
    return eps * (8 if eps < 1e-6 else 1)


class BadStart(ValueError):
    """The loss or the gradient is not finite where the objective is first evaluated."""


class Objective:
    """Lives for one run. Whatever happens, `write_parameters` puts the parameters back."""

    def __init__(
        self,
        parameters: Parameters,
        gradients: Gradients,
        bounds: Box | None,
        calls: ClosureCalls,
        ranks: Ranks,
        points: Points,
        clamping: Clamping,
    ) -> None:
        self.calls, self.ranks, self.limits = calls, ranks, parameters.limits
        self._parameters, self._gradients, self._bounds = parameters, gradients, bounds
        self._points, self._clamping = points, clamping
        clamping.confine(bounds)
        self.box = clamping.inferred or bounds
        self.on_host = ranks.size == 1 and parameters.length <= _SHORT
        """Whether vectors are so short that Python's arithmetic beats torch's calls."""
        self.first_loss: Any = None
        """What the closure returned at the start, once it has been evaluated there."""
        self._loaded: Point | None = points.current
        """The point that the parameters and their `.grad` are at, if any."""

    @property
    def current(self) -> Point:
        return self._points.current

    def evaluate_start(self) -> tuple[Point, bool]:
        """Evaluate at the parameters as the user left them. True if that is not `current`."""
        points, current, start = self._points, self.current, self._points.next_position
        known = current.has_gradient is not None
        self._parameters.read(start, current.position if known else None)
        moved = not known or self._differ(start.vector, current.x)
        if moved:
            # From here on we return to the user's values, even if they are infeasible.
            points.forget(start.vector)
            self.forget_clamping()
        if self.box:
            self.box.clamp(start.vector, out=start.vector)
        point = self._evaluate(None, write=self._bounds is not None)
        if not point.finite:
            raise BadStart(self._describe_bad_start(point)) from self.calls.error
        if self.first_loss is None:
            self.first_loss = self.calls.returned
        return point, moved or self._differ(point.x, current.x)

    def evaluate_again(self, latest: Point) -> Point:
        self.keep(latest)
        return self._evaluate(None, write=False)

    def gradient_gap(self, a: Point, b: Point) -> float:
        """The norm alone changes if the bounds have moved."""
        (gap,) = self.ranks.measure([], [max_norm(a.g - b.g)])
        return max(gap, abs(a.grad_norm - b.grad_norm))

    def begin(self, start: Point, changed: bool) -> None:
        """Unless anything has `changed`, go on with the gradient that H knows."""
        if changed:
            self._points.take_lowest()
        else:
            start.g.copy_(self.current.g)
            active = self.box.active(start.x, start.g) if self.box else None
            start = replace(start, grad_norm=self.current.grad_norm, active=active)
            self._loaded = start
        self._points.accept(start)

    def finish(self, best: Point | None) -> None:
        """Leave the parameters at the current point, or at a copy of an earlier one."""
        if best:
            self.return_to(best)
        self.write_parameters()
        if best:
            self._points.forget()  # H has moved on, so the next run must hand it the gradient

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
        return (
            f"{problem} at the starting point, so no step can be taken. The parameters are "
            "unchanged. Look for NaN or inf in the data and in the initial values."
        )

    def _differ(self, a: Tensor, b: Tensor) -> bool:
        return self.ranks.anywhere(not torch.equal(a, b))

    def probe(self, step: float, direction: Tensor) -> Point:
        """Evaluate along the direction, bent at the bounds. `box` may tighten as a result."""
        point = self._evaluate(self._place(step, direction))
        if point.edited and point.finite:
            found = self._clamping.infer(self.box, self.current, point, step, direction, self.ranks)
            if found:
                self._points.amend(found[0])
                self.box, point = self._clamping.inferred, found[1]
                self._loaded = point
        return point

    def _place(self, step: float, direction: Tensor) -> Tensor:
        """Set the next position, and return the direction in which the path goes on."""
        x = self._points.next_position.vector
        if step < torch.finfo(x.dtype).max:
            torch.add(self.current.x, direction, alpha=step, out=x)
        else:
            root = min(math.sqrt(step), torch.finfo(x.dtype).max)
            torch.add(self.current.x, direction * root, alpha=root, out=x)
        if box := self.box:
            return box.feasible(box.clamp(x, out=x), direction)
        return direction

    def keep(self, trial: Point) -> None:
        self._points.keep(trial)

    def recall(self, kept: Point, step: float, direction: Tensor) -> Point:
        """Make a kept trial valid again, since later ones have overwritten its position."""
        self._place(step, direction)
        return replace(kept)

    def accept(self, trial: Point) -> None:
        self._points.accept(trial)

    def remember_lowest(self) -> None:
        self._points.remember_lowest()

    def return_to_lowest(self) -> bool:
        """Accept the remembered point again, if it is lower than the latest."""
        lowest = self._points.take_lowest()
        if lowest is None or lowest.loss >= self.current.loss:
            return False
        self.return_to(lowest)
        return True

    def copy_of_current(self) -> Point:
        return self._points.copy_of_current()

    def return_to(self, copy: Point) -> None:
        active = self.box.active(copy.x, copy.g) if self.box else None
        self._points.amend(replace(copy, active=active))

    def mark_dirty(self) -> None:
        """Have `write_parameters` write the parameters and their `.grad` again."""
        self._loaded = None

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

    def write_parameters(self) -> None:
        current = self.current
        if self._loaded is not current:
            self._parameters.write(current.position)
            if current.has_gradient is not None:
                self._parameters.write_gradients(
                    current.gradient, current.has_gradient, self.calls.sign, self._gradients
                )
            torch.clear_autocast_cache()
            self._loaded = current

    def _evaluate(self, direction: Tensor | None, write: bool = True) -> Point:
        self._loaded = None
        if write:
            self._parameters.write(self._points.next_position)
        point = self._call(direction)
        if point.edited and not self.calls.exhausted:
            point = self._clamping.settle(point, lambda: self._call(direction))
        self._loaded = point
        return point

    def _call(self, direction: Tensor | None) -> Point:
        parameters, box, sign = self._parameters, self.box, self.calls.sign
        position, gradient = self._points.next_position, self._points.next_gradient
        x, g, active = position.vector, gradient.vector, None
        loss = self.calls.call(parameters, self._gradients, self.ranks)
        edit = edit_size(parameters, position, gradient, self.on_host)
        present = parameters.read_gradients(self._gradients, gradient)
        if sign < 0:
            g.neg_()

        def measurement() -> list[Tensor]:
            nonlocal active
            active, steepest = box.active(x, g) if box else None, max_norm(g)
            slope = steepest * 0 if direction is None else torch.dot(g, direction)
            grad_norm = max_norm(projected(g, active)) if box else steepest
            return [loss, slope, steepest, grad_norm, max_norm(x), edit]

        if self.on_host:
            active = box.active(x, g) if box else None
            reading, averaged = _read_on_host(loss, x, g, direction, active, edit), False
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
        eps = max(torch.finfo(loss.dtype).eps, torch.finfo(parameters.dtype).eps)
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
        )


def _read_on_host(
    loss: Tensor, x: Tensor, g: Tensor, d: Tensor | None, active: Tensor | None, edit: Tensor
) -> Reading:
    gradient = g.tolist()
    slope = 0.0 if d is None else host_dot(gradient, d.tolist())
    steepest = host_max_norm(gradient)
    grad_norm = steepest if active is None else host_max_norm(projected(g, active).tolist())
    return Reading(loss.item(), slope, steepest, grad_norm, host_max_norm(x.tolist()), edit.item())
