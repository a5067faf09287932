"""Updates of a small dense inverse Hessian: the Broyden class, and its self-scaled member."""

import math

import torch
from torch import Tensor

# An update that keeps less of the BFGS determinant than this is singular to within rounding.
_LEAST_DETERMINANT = 1e-6


def broyden_update(
    inverse: Tensor, s: Tensor, y: Tensor, sy: float, sBs: float, psi: float
) -> None:
    """(1.3) in place, for sᵀy > 0. A ψ that would lose positive definiteness gives way to BFGS."""
    Hy = inverse @ y
    yHy = Hy @ y
    if psi > 1 and 1 - psi * (1 - (sy / sBs) * (sy / float(yHy))) < _LEAST_DETERMINANT:
        psi = 0.0
    half = torch.addcmul(s, s, yHy / sy).sub_(Hy, alpha=2).div_(2 * sy)
    vectors = torch.stack([half, s, half])
    inverse.addmm_(vectors[:2].T, vectors[1:])
    if psi:
        v = Hy / yHy - s / sy
        inverse.addr_(v, v * yHy, alpha=-psi)


def self_scaling(b: float, h: float, n: int) -> tuple[float, float]:
    """The divisor ρ of H and the Broyden parameter φ, for b = sᵀBs/sᵀy and h = yᵀHy/sᵀy.

    This is Al-Baali's rule in the form that Urbán, Stefanou and Pons use for physics-informed
    networks. BFGS is ρ = φ = 1.
    """
    a = b * h - 1
    if not 1e-10 < a < math.inf or n == 1:
        return min(1.0, 1 / b), 1.0
    # h(1 − √(a/(1 + a))), without the cancellation.
    rho_minus = min(1.0, 1 / (b + b * math.sqrt(a / (1 + a))))
    theta = min(max(1 / b - 1, (rho_minus - 1) / a), 1 / rho_minus)
    sigma = max(1 + a * theta, rho_minus)
    rho = min(1.0, 1 / b)
    per_dimension = sigma ** (-1 / (n - 1))
    if theta > 0:
        rho *= min(per_dimension, 1 / theta)
    else:
        rho = min(rho * per_dimension, sigma)
    return rho, max(0.0, (1 - theta) / sigma)
