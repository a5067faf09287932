"""When to stop, and what to say."""

import math

import torch

from ...problem.points import Point
from ...ranks.interface import Ranks
from ...run.options import Options
from ...run.termination import Cause, Stop
from ...subspace.stateful import Stateful
from . import criteria
from .diagnosis import mismatch
from .line_search import WolfeSearch
from .rescaling import is_all_rounding, looks_stationary, smallest_scale
from .roughness import Roughness


class StoppingTest(Stateful):
    """Follows the accepted points of one objective. Every default test is relative."""

    state_fields = (
        "start_loss",
        "start_gradient",
        "start_size",
        "lowest_loss",
        "lowest_gradient",
        "iterations",
        "stall_count",
        "last_move",
        "travelled",
        "smallest_scale",
        "roughness",
    )

    def __init__(self, limits: torch.finfo, ranks: Ranks) -> None:
        self.limits, self._ranks = limits, ranks
        self.roughness, self.smallest_scale = Roughness(), 1.0
        self.start_loss = self.start_gradient = self.start_size = 0.0
        self.lowest_loss = self.lowest_gradient = self.last_move = self.travelled = 0.0
        self.iterations = self.stall_count = 0

    def use_limits(self, limits: torch.finfo) -> None:
        self.limits = limits

    def begin(self, point: Point) -> None:
        self.start_gradient = 0.0
        self.roughness.begin(point)
        self.go_on(point)

    def go_on(self, point: Point) -> None:
        """On another estimate of the same loss, whose first scales still hold."""
        self.start_loss = self.lowest_loss = point.loss
        self.start_gradient = max(self.start_gradient, point.grad_norm)
        self.lowest_gradient = point.grad_norm
        self.start_size = point.size
        self.iterations, self.stall_count, self.last_move, self.travelled = 0, 0, math.inf, 0.0
        self.smallest_scale = smallest_scale(point, self._ranks)
        self.roughness.forget_noise()

    def record(self, point: Point, move: float, drop: float) -> None:
        self.iterations += 1
        self.last_move, self.travelled = move, self.travelled + move
        loss_error = self.roughness.allowance(point)
        self.stall_count += abs(drop) <= loss_error
        if point.loss < self.lowest_loss - loss_error:
            self.lowest_loss, self.stall_count = point.loss, 0
        if point.grad_norm < (0.5 if self._is_noisy(point) else 0.9) * self.lowest_gradient:
            self.lowest_gradient, self.stall_count = point.grad_norm, 0

    def _is_noisy(self, point: Point) -> bool:
        """Whether noise is much of the loss, so that new lows can come by luck for ever."""
        return self.roughness.allowance(point) > max(0.01 * abs(point.loss), point.loss_error)

    def has_settled(self, point: Point) -> bool:
        return point.grad_norm <= 100 * self.limits.eps * self.start_gradient

    @property
    def divergence_bound(self) -> float:
        """No parameter is taken beyond this."""
        return min(criteria.DIVERGENCE_FACTOR * max(1.0, self.start_size), self.limits.max / 2)

    def verdict(self, point: Point, options: Options) -> Stop | None:
        """Whether there is any use in another iteration."""
        tolerance, eps = options.tolerance_grad, torch.finfo(point.g.dtype).eps
        if point.size >= self.divergence_bound / 2 and point.size > self.start_size:
            return self._unbounded(point)
        if point.grad_norm <= (tolerance or 0.0):
            reason = f"is within tolerance_grad={tolerance:g}" if tolerance else "is zero"
            return Stop(Cause.CONVERGED, f"The gradient {reason}.")
        extent, fall = max(point.size, self.travelled), point.grad_norm / self.start_gradient
        settled = tolerance is None and criteria.has_settled(self.last_move, extent, fall, eps)
        if settled and self.stationary(point):
            reason = f"The gradient has fallen to {fall:.1e} of the first."
            return self.rough_end(point) or Stop(Cause.CONVERGED, reason)
        return None

    def stalled(self, point: Point, options: Options) -> bool:
        patience = criteria.patience(self.iterations - self.stall_count)
        if self._is_noisy(point):
            patience += 10
        elif options.tolerance_grad is not None or options.tolerance_change is not None:
            patience *= 3
        # At a kink at 0, steps could shrink for ever without reaching rounding level.
        limits = torch.finfo(point.g.dtype)
        cornered = self.last_move <= limits.eps**2 * self.travelled and self._is_steep(point)
        # Steps of a unit in the last place of the smallest variable only go to and fro.
        frozen = self.stall_count > 2 and self.last_move <= limits.eps * min(
            self.smallest_scale, point.size
        )
        stuck = frozen or cornered or point.grad_norm < limits.tiny
        return self.stall_count >= patience or stuck or self.has_no_digits(point)

    def has_no_digits(self, point: Point) -> bool:
        """As a cross-entropy near 0, whose slopes then only wander.

        Its gradient has fallen along with it. That of a sum of squares falls as the root, and can
        still lead through the noise.
        """
        eps = self.limits.eps
        drowned = self._is_noisy(point) and self.roughness.cancels(eps)
        in_step = math.sqrt(eps) * point.size * point.grad_norm <= self.roughness.measured * 10
        return drowned and in_step and self.has_settled(point)

    def gradient_end(self, search: WolfeSearch, point: Point) -> Stop | None:
        """For a search that gave up: whether the gradient has run out of digits before the loss.

        A binary cross-entropy's, σ(z) − y, loses one class as the parameters grow.
        """
        vanished = criteria.has_vanished(point.loss, self.start_loss, self.limits.eps)
        grown = point.size > self.start_size
        if not (vanished and grown and self.has_settled(point) and mismatch(search)):
            return None
        return Stop(
            Cause.PRECISION,
            "The gradient no longer matches the loss, but both are down to the rounding errors of "
            f"their first values in {self.limits.dtype}.",
        )

    def lose_patience(self) -> None:
        """A failed search and a fallback in vain have cost as much as several iterations."""
        self.stall_count += 3

    def extend_patience(self) -> None:
        self.stall_count = max(1, self.stall_count - 10)

    def small_change(self, drop: float, options: Options) -> Stop | None:
        tolerance = options.tolerance_change
        if not tolerance or (self.last_move > tolerance and abs(drop) >= tolerance):
            return None
        return Stop(
            Cause.CONVERGED,
            f"The last step changed the loss by {abs(drop):.1e} and the parameters by "
            f"{self.last_move:.1e}, one of which is within tolerance_change={tolerance:g}.",
        )

    def _is_steep(self, point: Point) -> bool:
        mean_slope = (self.start_loss - point.loss) / self.travelled if self.travelled else 0.0
        return criteria.is_steep(point.grad_norm, self.start_gradient, mean_slope, self.limits)

    def runaway(self, point: Point) -> Stop | None:
        """For a search that could go no further: whether the loss was in free fall."""
        expected = max(abs(self.start_loss), self.start_gradient * max(1.0, self.start_size))
        if point.loss < self.start_loss - 1e4 * expected and self._is_steep(point):
            return self._unbounded(point)
        return None

    def stationary(self, point: Point) -> bool:
        if abs(point.loss) < torch.finfo(point.g.dtype).tiny:  # it has underflowed
            return True
        return looks_stationary(point, self.smallest_scale, self.limits.eps, self._ranks)

    def noise_in(self, search: WolfeSearch, point: Point) -> float:
        return self.roughness.estimate(search, point, self.start_loss - point.loss)

    def allow_for(self, noise: float, search: WolfeSearch, point: Point) -> None:
        self.roughness.adopt(noise, search, point, self.limits.eps)

    def rough_end(self, point: Point) -> Stop | None:
        eps, noise = self.limits.eps, self.roughness.measured
        if not self.roughness.beyond_rounding(point, eps, self.has_settled(point)):
            return None
        return Stop(
            Cause.ROUGH,
            f"The loss is rough: it jumps by about {noise:.1e} between nearby points, far more "
            f"than rounding in {self.limits.dtype} explains, and its slopes lead no further. "
            "Tighten the tolerances of any solver in the closure, and turn off autocast.",
        )

    def dead_end(self, point: Point) -> Stop:
        """Name a lack of progress that the trials do not explain."""
        if stop := self.runaway(point) or self.rough_end(point):
            return stop
        far = self.travelled > 10 * math.sqrt(self.limits.eps) * point.size
        if (
            far
            and self._is_steep(point)
            and not is_all_rounding(point, self.limits.eps, self._ranks)
        ):
            return Stop(Cause.KINK)
        return self.at_precision()

    def at_precision(self) -> Stop:
        advice = " For more digits, use float64 without autocast." if self.limits.bits < 64 else ""
        return Stop(
            Cause.PRECISION,
            f"Neither loss nor gradient can be lowered further in {self.limits.dtype}.{advice}",
        )

    def _unbounded(self, point: Point) -> Stop:
        if point.loss > self.start_loss:
            return Stop(Cause.DIVERGED)
        return Stop(
            Cause.UNBOUNDED,
            f"The loss seems unbounded below: it fell from {self.start_loss:.3g} and was still "
            f"falling with parameters as large as {point.size:.1e}. Check its sign, or add a "
            "penalty or bounds.",
        )
