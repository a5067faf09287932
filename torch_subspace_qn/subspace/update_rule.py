"""The default method's choices at each update, made on the host from a few inner products.

Evidence for the constants is from the workloads of docs/benchmarks.md: "evaluations" are relative
to SciPy's on the 40 CUTEst problems, and "loss" is on physics-informed networks after 2,000.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .broyden import self_scaling
from .stateful import Stateful

Array = NDArray[np.float64]

# The rows of the vectors whose inner products `UpdateRule.update` gets. The last pair is the
# one before, after conjugation, and L_Y is the product Ly.
GRADIENT = 0
Y = 1
LAST_Y = 2
S = 3
LAST_S = 4
L_Y = 5
L_LAST_Y = 6
K_Y = 7
K_LAST_Y = 8
# Every term of an update is an outer product of two of these rows.
SPAN = slice(S, K_LAST_Y + 1)
# The rows of the identity that pick s, Ly and Ky out of `SPAN`.
_NEWEST = np.eye(6)[::2].copy()
# The rows of the identity that pick the same of the last pair.
_LAST = np.eye(6)[1::2].copy()

# The weight of the newest sᵀy/yᵀy in log τ. It saves 2% of evaluations over 0.3; 1 is alike.
SCALE_WEIGHT = 0.6
# Running means span about ten iterations. No other value has been tried.
_MEAN_WEIGHT = 0.1
# Pairs are made conjugate while their skew is below this. It saves 6% of evaluations; 0.01 and 0.3
# do about as well, and no limit loses half the gain.
_CONJUGATE_SKEW = 0.1
# Conjugation must leave this share of sᵀy, so that at most one digit cancels.
_CONJUGATE_REMAINDER = 0.1
# The exponent on the self-scaling divisor. The loss is alike from 0.3 to 0.6, and higher at 0.15.
_STRENGTH = 0.5
# Self-scaling is fully on from this mean skew, which is 0 on a quadratic, about 0.002 on
# classifiers and 0.03 to 0.07 on physics-informed networks.
_FULL_DRIFT = 0.03
# Self-scaling is fully on while the mean share of a gradient outside the subspace is below this. It
# is 0.01 to 0.05 on the networks that gain, and 0.15 to 0.4 on classifiers and autoencoders, which
# lose.
_FULL_OUTSIDE_SHARE = 0.06
# Self-scaling is fully on from this subspace size. Without that, small CUTEst problems take 4% more
# evaluations.
_FULL_SIZE = 200


class UpdateRule(Stateful):
    """Keeps the running means that decide how each pair updates Ĥ."""

    state_fields = ("drift", "outside_share", "log_step", "end_curvature", "carry")

    def __init__(self) -> None:
        self.drift = 0.0
        """The mean skew |sᵀy₋ − s₋ᵀy| / √(sᵀy s₋ᵀy₋): how fast the Hessian changes."""
        self.outside_share = 1.0
        """The mean share of a gradient that lies outside the subspace."""
        self.log_step = 0.0
        """The mean log of b = sᵀBs/sᵀy, the step that would have been exact on a quadratic."""
        self.end_curvature = 1.0
        """The curvature at the end of the last step, over its mean along it."""
        self.carry = 0.0
        """(sᵀg)²/sᵀy at the end of the last step: the part of gᵀHg that lies along it."""

    def break_chain(self) -> None:
        self.carry = 0.0

    def first_trial(self, gHg: float) -> float:
        """The step to try first.

        Self-scaling only ever enlarges H, so unit steps come to overshoot. Allowing for that saves
        a fifth of the evaluations per iteration on networks; lengthening steps in the same way
        costs 5% more on CUTEst. The second factor anticipates the correction in `update`.
        """
        along = self.carry / gHg if self.carry < gHg else 1.0
        return math.exp(min(self.log_step, 0.0)) / (1 + (self.end_curvature - 1) * along)

    def update(
        self,
        gram: Array,
        change: "PartsUpdate",
        step: float | None,
        end_curvature: float,
        size: int,
        n: int,
    ) -> float:
        """Build the change of L and K for a pair with sᵀy > 0. Returns θ of s − θs₋, y − θy₋."""
        (sy, s_last_y), (last_s_y, last_sy) = gram[S : LAST_S + 1, Y : LAST_Y + 1].tolist()
        sBs = -step * float(gram[S, GRADIENT]) if step else 0.0
        theta = 0.0
        gate = 0.0
        if last_sy > 0:
            # H has kept the secant equation so far. Now move to the curvature at that step's end,
            # which the losses reveal. With `first_trial` this saves 7% of evaluations.
            change.add_learned(LAST_S, (1 / self.end_curvature - 1) / last_sy)
            skew = abs(s_last_y - last_s_y) / (math.sqrt(sy) * math.sqrt(last_sy))
            self.drift += _MEAN_WEIGHT * (min(skew, 1e3) - self.drift)
            gate = (
                min(1.0, self.drift / _FULL_DRIFT)
                * (_FULL_OUTSIDE_SHARE / max(self.outside_share, _FULL_OUTSIDE_SHARE)) ** 2
                * min(1.0, size / _FULL_SIZE) ** 2
            )
            if sBs > 0:
                self.log_step += _MEAN_WEIGHT * (
                    min(max(math.log(sBs) - math.log(sy), -2), 2) - self.log_step
                )
            if skew < _CONJUGATE_SKEW:
                theta = s_last_y / last_sy
                theta *= sy - theta * last_s_y > _CONJUGATE_REMAINDER * sy
        # Without the part along the last step, the pair is what an exact search would have given,
        # and does not undo what that step taught.
        change.update(theta, sBs - theta * s_last_y, gate, n)
        if theta:
            change.update(0.0)  # nothing on a quadratic; elsewhere it restores Hy = s
        self.end_curvature = end_curvature
        self.carry = (float(gram[S, GRADIENT]) + sy) * (float(gram[S, GRADIENT]) / sy + 1)
        return theta

    def note_gradient(self, new_share: float) -> None:
        self.outside_share += _MEAN_WEIGHT * (new_share - self.outside_share)


def next_scale(scale: float, gram: Array, first: bool) -> float:
    latest = float(gram[S, Y] / gram[Y, Y])
    return latest if first else scale * math.pow(latest / scale, SCALE_WEIGHT)


class PartsUpdate:
    """Several updates in one pass: M ← `factor` · M + Bᵀ `weights`[M] B, for M = L and K.

    The rows of B are the vectors of `SPAN`.
    """

    def __init__(self, gram: Array, scale: float) -> None:
        self.factor = 1.0
        self.weights = np.zeros((2, 6, 6))
        self._products = gram[SPAN, Y : LAST_Y + 1]
        self._scale = scale

    def add_learned(self, vector: int, weight: float) -> None:
        self.weights[0, vector - S, vector - S] += weight

    def update(self, theta: float, sBs: float = 0.0, gate: float = 0.0, n: int = 1) -> None:
        """A Broyden update with the pair (s − θs₋, y − θy₋), self-scaled as far as `gate` says.

        With u = √φ s/sᵀy + (1 − √φ) Ĥy/yᵀĤy and V = I − yuᵀ, L ← VᵀLV/ρ + ssᵀ/sᵀy and K ← VᵀKV/ρ.
        """
        # The coefficients in B of s, and of Ly and Ky before any change.
        pairs = _NEWEST - theta * _LAST if theta else _NEWEST
        s = pairs[0]
        By = self._products @ pairs[0, :2]
        My = self.weights @ By
        My += self.factor * pairs[1:]
        yMy = My @ By
        yLy, yKy = yMy.tolist()
        sy = float(s @ By)
        yHy = yLy + self._scale * yKy
        if not (sy > 0 and yHy > 0):
            return
        rho = 1.0
        u = s / sy
        secant = s[:, None] * u
        if gate and sBs > 0:
            rho, phi = self_scaling(sBs / sy, yHy / sy, n)
            rho = rho ** (_STRENGTH * gate)
            root = math.sqrt(1 + gate * (phi - 1))
            u = root * u + np.array([1.0, self._scale]) @ My * ((1 - root) / yHy)
        half = (yMy[:, None] * (u / 2) - My)[:, :, None] * u
        self.weights += half + half.transpose(0, 2, 1)
        if rho != 1:
            self.factor /= rho
            self.weights /= rho
        self.weights[0] += secant
