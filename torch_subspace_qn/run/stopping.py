"""The stopping tests, which hold for every method, and what a run says when one is met."""

import math

import torch
from torch import Tensor

from ..numerics import criteria
from ..numerics.single import has_mixed_scales, sensitivities, smallest_scale
from ..problem.points import Point
from ..ranks.interface import Ranks
from ..subspace.stateful import Stateful
from .noise import NoiseModel
from .options import Options
from .termination import Cause, Stop, stall_causes

# A step of up to this many rounding units of each variable changes only its last digits.
_LAST_DIGITS = 16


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
    )

    def __init__(self, limits: torch.finfo, ranks: Ranks, noise: NoiseModel) -> None:
        self.limits = limits
        self._ranks = ranks
        self._noise = noise
        self.start_loss = 0.0
        self.start_gradient = 0.0
        self.start_size = 0.0
        self.lowest_loss = 0.0
        self.lowest_gradient = 0.0
        self.last_move = 0.0
        self.travelled = 0.0
        self.iterations = 0
        self.stall_count = 0
        self.smallest_scale = 1.0

    def begin(self, point: Point, is_new: bool) -> None:
        """Start on a new objective, or on another estimate of the same, whose scale still holds."""
        self.start_loss = self.lowest_loss = point.loss
        self.start_gradient = max(0.0 if is_new else self.start_gradient, point.grad_norm)
        self.lowest_gradient = point.grad_norm
        self.start_size = point.size
        self.iterations = 0
        self.stall_count = 0
        self.last_move = math.inf
        self.travelled = 0.0
        self.smallest_scale = smallest_scale(point, self._ranks)

    def record(self, point: Point, move: float, drop: float) -> None:
        """Take in a step whose largest entry is `move`, and which lowered the loss by `drop`."""
        self.iterations += 1
        self.last_move = move
        self.travelled = self.travelled + move
        tolerance = self._noise.tolerance(point)
        if abs(drop) <= tolerance:
            self.stall_count += 1
        if point.loss < self.lowest_loss - tolerance:
            self.lowest_loss = point.loss
            self.stall_count = 0
        if point.grad_norm < (0.5 if self._noise.dominates(point) else 0.9) * self.lowest_gradient:
            self.lowest_gradient = point.grad_norm
            self.stall_count = 0

    @property
    def divergence_bound(self) -> float:
        """No parameter is taken beyond this."""
        return min(criteria.DIVERGENCE_FACTOR * max(1.0, self.start_size), self.limits.max / 2)

    def convergence(self, point: Point, options: Options) -> Stop | None:
        """Apply the user's tolerance for the gradient, or else the relative test."""
        tolerance = options.tolerance_grad
        if point.grad_norm <= (tolerance or 0.0):
            reason = f"is within tolerance_grad={tolerance:g}" if tolerance else "is zero"
            return Stop(Cause.CONVERGED, f"The gradient {reason}.")
        if tolerance is None and self._has_converged(point, self.last_move):
            reason = f"The gradient has fallen to {self._fall(point):.1e} of the first."
            return self.roughness(point) or Stop(Cause.CONVERGED, reason)
        return None

    def _fall(self, point: Point) -> float:
        return point.grad_norm / self.start_gradient if self.start_gradient else 1.0

    def _has_converged(self, point: Point, move: float) -> bool:
        extent = max(point.size, self.travelled)
        eps = torch.finfo(point.g.dtype).eps
        is_settled = criteria.has_converged(move, extent, self._fall(point), eps)
        return is_settled and self.is_stationary(point)

    def skips(self, point: Point, step: Tensor, move: float, options: Options) -> bool:
        """Count a step as taken if the gradient has converged, and it changes only last digits.

        A search along it could only fail, at the cost of several evaluations. `move` is ‖step‖∞.
        """
        if options.tolerance_grad is not None or not self._has_converged(point, move):
            return False
        if criteria.has_vanished(point.loss, self.start_loss, self.limits.eps):
            return False  # such a loss still tells last digits apart
        if self._ranks.anywhere(step.abs() > _LAST_DIGITS * self.limits.eps * point.x.abs()):
            return False
        self.last_move = move
        return True

    def small_change(self, drop: float, options: Options) -> Stop | None:
        """Apply the user's tolerance for one step."""
        tolerance = options.tolerance_change
        if not tolerance or (self.last_move > tolerance and abs(drop) >= tolerance):
            return None
        return Stop(
            Cause.CONVERGED,
            f"The last step changed the loss by {abs(drop):.1e} and the parameters by "
            f"{self.last_move:.1e}, one of which is within tolerance_change={tolerance:g}.",
        )

    def has_run_away(self, point: Point) -> bool:
        """Return whether the parameters have grown to the `divergence_bound`."""
        return point.size >= self.divergence_bound / 2 and point.size > self.start_size

    def has_stalled(self, point: Point) -> bool:
        """Return whether new lows have stopped coming, or the steps have run out of digits.

        Without the first, the benchmark's float32 fits in any units take 3% more evaluations.
        """
        patience = criteria.patience(self.iterations - self.stall_count)
        size = point.size
        if self.stall_count and not self.is_stationary(point):  # a small variable may need them
            size = min(size, self.smallest_scale) / 4
        return (
            self.stall_count >= patience
            or criteria.is_step_negligible(self, size, torch.finfo(point.g.dtype))
            or (self._noise.dominates(point) and self.is_at_rounding_floor(point))
        )

    def is_at_rounding_floor(self, point: Point, mismatches: bool = False) -> bool:
        """Return whether loss and gradient are down to the rounding errors of their first values.

        A cross-entropy on separable data gets there as its parameters grow, and then one of the
        two has no digits left. Its gradient has fallen along with it, where that of a sum of
        squares falls as the root, and can still lead through the noise
        (test_separable_rows_end_the_run_soon). Or else the gradient `mismatches` the loss.
        """
        vanished = criteria.has_vanished(point.loss, self.start_loss, self.limits.eps)
        level = max(abs(point.loss), self._noise.measured)
        in_step = mismatches or point.size * point.grad_norm <= 1e3 * level
        return (
            vanished and in_step and self.gradient_is_small(point) and point.size > self.start_size
        )

    def gradient_is_small(self, point: Point) -> bool:
        """Return whether the gradient is within a hundred rounding errors of the first."""
        return point.grad_norm <= criteria.SIGNIFICANT * self.limits.eps * self.start_gradient

    def is_stationary(self, point: Point) -> bool:
        """Return whether the gradient is small at the scale of each variable."""
        sums = sensitivities(point, self.smallest_scale, self.limits.eps, self._ranks)
        return criteria.is_stationary(*sums, point.loss, self.limits.eps)

    def is_unconfirmed(self, point: Point) -> bool:
        """Return whether only the whole Hessian could show that a stall is at the minimum."""
        sums = sensitivities(point, 0.0, self.limits.eps, self._ranks)
        return bool(criteria.is_unconfirmed(*sums, point.loss, self.start_loss, self.limits.eps))

    def looks_badly_scaled(self, point: Point) -> bool:
        """Return whether scales are mixed, or slopes promise a tenth of a loss that has digits.

        It stands in for probes of the Hessian, which the paper's algorithms do not make.
        """
        by_size, by_rounding = sensitivities(point, 0.0, self.limits.eps, self._ranks)
        promising = criteria.SIGNIFICANT**2 * by_rounding < abs(point.loss) < 10 * by_size
        return promising or has_mixed_scales(point, self._ranks)

    def is_rounding(self, jump: float, point: Point) -> bool:
        """Return whether rounding x, or rounding in the closure, explains a jump of the loss."""
        eps = self.limits.eps
        gradient_is_small = self.gradient_is_small(point)
        if self._noise.is_rounding(jump, point, eps, gradient_is_small):
            return True
        return jump <= 2 * sensitivities(point, 0.0, eps, self._ranks)[1]

    def roughness(self, point: Point) -> Stop | None:
        """Return the end of a run whose noise is more than rounding explains."""
        if self.is_rounding(self._noise.measured, point):
            return None
        return Stop(
            Cause.ROUGH,
            f"The loss is rough: it jumps by about {self._noise.measured:.1e} between nearby "
            f"points, far more than rounding in {self.limits.dtype} explains, and its slopes lead "
            "no further. If a part of it is detached, such as weights from the residuals, compute "
            "that between steps. Tighten any solver's tolerances.",
        )

    def explain_stall(self, point: Point, at_edge: bool = False) -> Stop:
        """Name a lack of progress for which the closure's gradient is not to blame."""
        _, by_rounding = sensitivities(point, 0.0, self.limits.eps, self._ranks)
        descent = self.start_loss - point.loss
        mean_slope = descent / self.travelled if self.travelled else 0.0
        start_size = max(1.0, self.start_size)
        causes = stall_causes(
            self, point, start_size, mean_slope, by_rounding, at_edge, self.limits
        )
        cause = next((cause for cause, holds in causes if holds), Cause.PRECISION)
        if cause is Cause.UNBOUNDED:
            return self.explain_runaway(point)
        usual = self.at_precision() if cause is Cause.PRECISION else Stop(cause)
        return self.roughness(point) or usual

    def at_precision(self) -> Stop:
        """Return the end of a run that rounding has stopped."""
        advice = " For more digits, use float64." if self.limits.bits < 64 else ""
        return Stop(
            Cause.PRECISION,
            f"Neither loss nor gradient can be lowered further in {self.limits.dtype}.{advice}",
        )

    def explain_runaway(self, point: Point) -> Stop:
        """Return the end of a run whose loss seems unbounded."""
        return Stop(
            Cause.UNBOUNDED,
            f"The loss seems unbounded below: it fell from {self.start_loss:.3g} and was still "
            f"falling with parameters as large as {point.size:.1e}. Check its sign, or add a "
            "penalty or bounds.",
        )
