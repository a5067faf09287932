"""The real noise of a repeatable loss, as behind an adaptive solver or in low precision."""

import math
from itertools import pairwise

from ...problem.points import Point
from ...subspace.stateful import Stateful
from .line_search import Trial, WolfeSearch, unexplained

# Noise within this many rounding units of the residuals is the dtype's own.
_ROUNDING_UNITS = 100


class Roughness(Stateful):
    """Line searches compare losses only up to `allowance`. Within it, the slopes lead."""

    state_fields = ("measured", "_level", "_loss_scale", "_from_x")

    def __init__(self) -> None:
        self.measured = 0.0
        """The size of the jumps at the latest search that gave up."""
        self._level = 0.0
        """The same, but following the noise down as the loss falls."""
        self._from_x = False
        """Whether rounding x was enough to make them, as at a kink."""
        self._loss_scale = 0.0
        """The loss that this objective started from, or the largest seen near a warm start."""

    def begin(self, point: Point) -> None:
        self.forget_noise()
        self._loss_scale = abs(point.loss)

    def forget_noise(self) -> None:
        self.measured = self._level = 0.0

    def allowance(self, point: Point) -> float:
        return max(point.loss_error, 2 * self._level)

    def estimate(self, search: WolfeSearch, current: Point, descent: float) -> float:
        """The noise that a search's trials show, or 0 if it is no more than is known."""
        trials = sorted(trial for trial in (search.origin, *search.trials) if trial.finite)
        gaps = sorted(pairwise(trials), key=lambda ends: ends[1].step - ends[0].step)
        # Noise, unlike curvature or a wrong gradient, does not shrink with the gap.
        jumps = [unexplained(*ends) for ends in gaps[: max(2, len(gaps) // 2)]]
        largest = max(descent, abs(current.loss), 10 * self._level)  # more is a wall, not noise
        noise = max((jump for jump in jumps if jump <= largest), default=0.0)
        return noise if noise > 2 * max(current.loss_error, self._level) else 0.0

    def adopt(self, noise: float, search: WolfeSearch, current: Point, eps: float) -> None:
        self.measured = self._level = noise
        self._from_x = noise <= 4 * eps * current.size * current.grad_norm
        if self._loss_scale < 10 * abs(current.loss):  # a warm start tells nothing of the scale
            rises = (abs(trial.loss) for trial in search.trials if trial.finite)
            self._loss_scale = max(self._loss_scale, max(rises))

    def follow(self, origin: Trial, last: Trial) -> None:
        """Take in how well the slopes have predicted an accepted step."""
        if self._level:
            error = abs(last.loss - origin.loss - last.step * (origin.slope + last.slope) / 2)
            self._level += 0.1 * (min(3 * error, self.measured) - self._level)

    def rounding(self, point: Point, eps: float) -> float:
        """A generous bound. Residuals r with errors εr₀ give Σr² an error of ε√(ff₀)."""
        size, scale = abs(point.loss), self._loss_scale
        return _ROUNDING_UNITS * eps * (size + math.sqrt(size) * math.sqrt(scale) + eps * scale)

    def cancels(self, eps: float) -> bool:
        """Whether the noise is within the rounding error of the first loss."""
        return self.measured <= 4 * eps * self._loss_scale

    def beyond_rounding(self, point: Point, eps: float, gradient_settled: bool) -> bool:
        """Whether rounding in the parameters' dtype cannot explain the noise.

        A loss that cancels has an error of εf₀, but then the gradient is sound and can settle. A
        factorisation may cost any loss half its digits, and a negative one is a difference of
        terms that may be some times larger.
        """
        size, scale, rounding = abs(point.loss), self._loss_scale, self.rounding(point, eps)
        half_digits = 3 * math.sqrt(eps) * (size + min(scale, 10 * size) * (point.loss < 0))
        explained = self._from_x or self.measured <= max(rounding, half_digits)
        return not explained and not (gradient_settled and self.cancels(eps))
