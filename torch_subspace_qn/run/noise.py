"""How far the closure's values can be trusted.

Rounding alone gives each loss an error of `Point.loss_error`. Any further error is measured: by
the trials of a search where the loss is repeatable but rough, as behind an adaptive solver, and by
a second evaluation where it is not repeatable, as in a sum on a GPU or with a changing buffer.
"""

import math

from ..numerics.criteria import MIN_GAIN_OVER_NOISE, SIGNIFICANT
from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..problem.sample import Need, Sample
from ..subspace.stateful import Stateful


class NoiseModel(Stateful):
    """Line searches compare losses only up to `tolerance`. Within it, the slopes lead."""

    state_fields = ("measured", "_loss_scale", "_drift")

    def __init__(self) -> None:
        self.measured = 0.0
        """The size of the loss's jumps at the latest search that gave up."""
        self._loss_scale = 0.0
        """The loss that this objective started from."""
        self._drift = math.inf
        """How much the loss at the current point has last changed by itself."""
        self._gradient_noise = 0.0
        """How far two gradients at one point differ. It is the hardware's, so it is not saved."""
        self._changes = 0
        """How many runs in a row began with the same loss, but with another gradient."""

    def begin(self, point: Point, is_new: bool) -> None:
        """Start on a new objective, or on another estimate of the same one."""
        self.forget()
        self._drift = math.inf
        self._gradient_noise = 0.0
        if is_new:
            self._loss_scale = abs(point.loss)

    def forget(self) -> None:
        """Trust the loss to its rounding error again."""
        self.measured = 0.0

    def tolerance(self, point: Point) -> float:
        """Return the change of the loss that says nothing."""
        return max(point.loss_error, 2 * self.measured)

    def dominates(self, point: Point) -> bool:
        """Return whether noise is much of the loss, so that new lows can come by luck for ever."""
        return self.tolerance(point) > max(0.01 * abs(point.loss), point.loss_error)

    def after_move(self) -> None:
        """Forget how the loss has drifted at the point that was left."""
        self._drift = math.inf

    def is_settling(self, old: Point, again: Point) -> bool:
        """Take in a change of the loss at one point, and return whether it is less than the last.

        A forward pass may update a buffer, which counts as noise only if the loss does not settle.
        """
        before = self._drift
        self._drift = abs(again.loss - old.loss)
        return self._drift < before

    def rounding(self, point: Point, eps: float) -> float:
        """Return a generous bound. Residuals r with errors εr₀ give Σr² an error of ε√(ff₀)."""
        size = abs(point.loss)
        scale = self._loss_scale
        return SIGNIFICANT * eps * (size + math.sqrt(size) * math.sqrt(scale) + eps * scale)

    def is_rounding(self, jump: float, point: Point, eps: float, gradient_is_small: bool) -> bool:
        """Return whether rounding in the parameters' dtype explains a jump of the loss.

        A loss that cancels has an error of εf₀, but then the gradient is sound and can fall. A
        factorisation may cost any loss half its digits, and a negative one is a difference of
        terms that may be some times larger.
        See test_a_gaussian_process_in_float32_is_not_called_rough.
        """
        size = abs(point.loss)
        scale = self._loss_scale
        from_cancellation = 4 * eps * scale if gradient_is_small else 0.0
        terms = size + min(scale, 10 * size) if point.loss < 0 else size
        half_digits = 3 * math.sqrt(eps) * terms
        return jump <= max(self.rounding(point, eps), from_cancellation, half_digits)

    def explains(
        self, new: Point, old: Point, evaluator: Evaluator, sample: Sample, need: Need
    ) -> bool:
        """Return whether `new` is the evaluation `old` over again. It may take one more."""
        eps = evaluator.limits.eps
        if abs(new.loss - old.loss) > self.rounding(new, eps):
            return False
        # Half the digits cover another processor, or other ranks. Near a minimum the gradient's
        # terms cancel, and only a second evaluation can tell how many digits are left.
        gap = evaluator.gradient_gap(new, old)
        same = gap <= max(
            math.sqrt(eps) * old.grad_norm, MIN_GAIN_OVER_NOISE * self._gradient_noise
        )
        if not same:
            self._changes += 1
            # Ever more rarely, so that an objective which keeps changing does not keep paying.
            if self._changes.bit_count() == 1 and not evaluator.calls.exhausted:
                again = evaluator.gradient_gap(evaluator.evaluate_again(new, sample, need), new)
                self._gradient_noise = again if math.isfinite(again) else 0.0
                same = gap <= MIN_GAIN_OVER_NOISE * self._gradient_noise
        if same:
            self._changes = 0
        return same
