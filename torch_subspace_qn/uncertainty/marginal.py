"""Error bars for a few of very many variables, by conjugate gradients on products with H.

All the others stay free, and no matrix of their size is formed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.scales import BasePoint, Probe
from .estimate import NEAR, flags_from, noise_variance
from .hessian import Answer
from .noise import DataSets, sandwich
from .report import Flag

# The variables' scales are refined this often, which covers units of 1e±9.
_PASSES = 8
# Each pass takes this many products.
_PROBES = 4
# A solve has at most this many iterations.
_MOST_ITERATIONS = 3000
# A solution's curvature must be what the solve has predicted, to within this share.
_USABLE_ERROR = 0.03
# A curvature is resolved from this many times the error of a product.
_RESOLVED = 10
# This many solves estimate how the data sets share the fitted variables.
_TRACE_PROBES = 16
# That estimate is trusted to within this many of its standard deviations.
_TRACE_DEVIATIONS = 3


class _Solution(NamedTuple):
    vector: Tensor
    flag: Flag


class _Hessian:
    """Products with H on the free variables, which are scaled so that its rows have length 1."""

    def __init__(
        self, base: BasePoint, exact: Callable[[Tensor], Tensor] | None, answer: Answer | None
    ) -> None:
        """H is the sum of `exact` and of what differences of `answer` show."""
        self._base = base
        self._exact = exact
        self._answer = answer
        self._error = base.eps ** (2 / 3) if answer else _RESOLVED * base.eps
        x = base.x[0]
        self.generator = torch.Generator(x.device).manual_seed(0)
        self.on_bound = (
            base.box.touching(base.x)[0] if base.box else torch.zeros_like(x, dtype=torch.bool)
        )
        self._sizes = x.abs().where(x != 0, 1)
        self._scales = self._sizes * ~self.on_bound
        for _ in range(_PASSES):
            lengths = torch.stack([self._times(self._random()) for _ in range(_PROBES)]).norm(dim=0)
            lengths /= math.sqrt(_PROBES)
            self._scales = (self._scales * lengths.rsqrt()).where(lengths > 0, 0)
            # A variable that is near 0 by chance still needs a step that the loss can feel.
            self._sizes = x.abs().maximum(self._scales * base.loss.abs().sqrt())
        self.is_free = self._scales > 0

    def _random(self) -> Tensor:
        """Entries near ±1 estimate a row's length well, and unequal ones never cancel."""
        draws = torch.empty_like(self._scales).uniform_(-0.5, 0.5, generator=self.generator)
        return draws + 0.75 * draws.sign()

    def _times(self, z: Tensor) -> Tensor:
        v = self._scales * z
        product = self._exact(v) if self._exact else torch.zeros_like(v)
        if self._answer and v.any():
            length = self._base.eps ** (1 / 3) / (v / self._sizes).nan_to_num(0).abs().max()
            row = v.new_zeros(1, dtype=torch.long)
            forth, back = (self._answer(Probe(row, s * v[None])).changes for s in (length, -length))
            product += (forth - back)[0] / (2 * length)
        return self._scales * product

    def solve(self, b: Tensor) -> _Solution:
        """Return H⁻¹b, with a flag if that cannot be had."""
        target = self._scales * b
        z = torch.zeros_like(target)
        residual = target
        direction = target
        size = target.dot(target)
        enough = self._base.eps * size
        for _ in range(_MOST_ITERATIONS):
            if size <= enough:
                miss = (z.dot(self._times(z)) - z.dot(target)).abs()
                flag = Flag.VALID if miss <= _USABLE_ERROR * z.dot(target) else Flag.UNDETERMINED
                return _Solution(self._scales * z, flag)
            image = self._times(direction)
            curvature = direction.dot(image)
            least = _RESOLVED * self._error * direction.dot(direction)
            if not curvature > least:
                flag = Flag.NO_MINIMUM if curvature < -least else Flag.UNDETERMINED
                return _Solution(torch.zeros_like(z), flag)
            z = z + size / curvature * direction
            residual = residual - size / curvature * image
            before = size
            size = residual.dot(residual)
            direction = residual + size / before * direction
        return _Solution(torch.zeros_like(z), Flag.UNDETERMINED)


def estimate_some(
    base: BasePoint, wanted: Tensor, residuals: Tensor | None, sets: DataSets | None, answer: Answer
) -> tuple[Tensor, Tensor]:
    """Return the covariance and the flags of the `wanted` variables of one problem.

    If the `sets` have a Jacobian, `answer` is for the remainder alone.
    """
    exact = sets if sets and sets.has_jacobian else None
    hessian = _Hessian(
        base, exact.times if exact else None, None if exact and not exact.has_remainder else answer
    )
    g = base.g[0]
    found = [hessian.solve(torch.zeros_like(g).index_fill_(0, index, 1)) for index in wanted]
    solutions = torch.stack([own.vector for own in found])
    inverse = (solutions[:, wanted] + solutions[:, wanted].T) / 2
    # Redundant variables count too, which can only make the errors larger.
    variance = noise_variance(base.loss, residuals, hessian.is_free.sum()[None], sets)[0]
    covariance = variance * inverse
    is_unknown = torch.zeros_like(wanted, dtype=torch.bool)
    if sets and not sets.is_pooled:
        is_unknown = ~is_unknown
        if sets.has_jacobian:
            freedom = sets.counts if sets.is_absolute else _freedom(sets, hessian)
            covariance, is_unknown = sandwich(sets, solutions, inverse, freedom, variance)
    rounding = _RESOLVED * max(base.eps, 1e-12) * base.x[0, wanted].abs()
    is_far = (solutions @ g).abs() > (NEAR * covariance.diagonal().sqrt()).maximum(rounding)

    def has(flag: Flag) -> Tensor:
        return torch.tensor([own.flag is flag for own in found], device=wanted.device)

    flags = flags_from(
        (Flag.UNDETERMINED, has(Flag.UNDETERMINED)),
        (Flag.NO_MINIMUM, is_far | has(Flag.NO_MINIMUM)),
        (Flag.UNKNOWN_NOISE, is_unknown),
        (Flag.NO_VARIANCE, ~((variance >= 0) & variance.isfinite())),
        (Flag.UNUSED, ~hessian.is_free[wanted]),
        (Flag.AT_BOUND, hessian.on_bound[wanted]),
    )
    return covariance, flags


def _freedom(sets: DataSets, hessian: _Hessian) -> Tensor:
    """Estimate each set's count less tr(H⁻¹Hₖ). It is NaN where that is not clearly above 0."""
    found = [hessian.solve(sets.random_gradient(hessian.generator)) for _ in range(_TRACE_PROBES)]
    fitted = sets.curvatures(torch.stack([own.vector for own in found])) / _TRACE_PROBES
    freedom = sets.counts - fitted
    is_clear = freedom > _TRACE_DEVIATIONS * (2 * fitted / _TRACE_PROBES).sqrt()
    return freedom.where(is_clear & all(own.flag is Flag.VALID for own in found), math.nan)
