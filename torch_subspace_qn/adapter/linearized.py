"""A MeanSquare on all its data, as the closure that its error bars are taken from."""

from functools import partial

import torch
from torch import Tensor

from ..jacobian.differentiator import NoJacobian
from ..jacobian.gram import normal_matrix
from ..jacobian.matrix import Jacobian
from ..jacobian.sketch import Sketch
from ..methods.gauss_newton.setup import obstacle_in
from ..methods.gauss_newton.terms import SquaredTerm
from ..problem.evaluator import Evaluator
from ..run.log import logger
from ..sampling.closure import SampledClosure
from ..sampling.estimator import Estimator
from ..sampling.gradients import Accumulator
from ..subspace.space import decompose, widest_dtype

# The rows of the Jacobian that are held at once have at most so many entries.
_ENTRIES = 1 << 24


def take_all_data(closure: SampledClosure, evaluator: Evaluator) -> None:
    """Have the closure evaluate all the data of every term."""
    closure.prepare(evaluator.ranks, evaluator.weight_decay, afresh=True)
    for sampler in closure.estimator.samplers:
        if not sampler.finite:
            raise ValueError(
                f"uncertainty needs finite data, but {sampler.name} draws its samples. Give it the "
                "measured rows as tensors."
            )
    closure.take_all_data()


def linearize(closure: SampledClosure, evaluator: Evaluator, names: list[str]) -> int:
    """Make the residuals linear about the parameters as they are, and return their number.

    The Hessian of the squares is then 2JᵀJ, as in curve_fit. Without a Jacobian, it stays the true.
    """
    estimator, parameters = closure.estimator, evaluator.parameters
    terms = [SquaredTerm(s, parameters, (), names) for s in estimator.samplers if s.term.squared]
    obstacle, quadratic = obstacle_in(evaluator), None
    for term in terms:
        estimator.as_user(partial(term.measure, with_jacobian=False))
    try:
        if not obstacle:
            quadratic = estimator.as_user(lambda: _Quadratic(terms, evaluator))
    except NoJacobian as error:
        obstacle = str(error)
    if evaluator.ranks.anyone(quadratic is None):
        logger.info("Fallback: error bars come from the true Hessian, since %s.", obstacle)
    elif quadratic:
        closure.evaluation = partial(quadratic.backward, estimator, closure)
    return sum(t.sampler.most * int(t.cost.width) for t in terms if t.sampler.weight)


class _Quadratic:
    """‖r + J(x − x₀)‖², for this rank's rows."""

    def __init__(self, terms: list[SquaredTerm], evaluator: Evaluator) -> None:
        self._parameters = parameters = evaluator.parameters
        self._wide, n = widest_dtype(parameters.device), parameters.length
        self._origin = self._point().detach()
        self._loss, self._slope, self._normal = map(self._origin.new_zeros, ((), (n,), (n, n)))
        for term in terms:
            sampler, width = term.sampler, int(term.cost.width)
            longest = min(term.longest_chunk, max(4, _ENTRIES // (n * width)))
            for batch, weights in sampler.uniform(sampler.most, longest).chunks():
                residuals = sampler.residuals(batch, weights)
                term.require_visible_uses(residuals)
                with torch.no_grad():
                    roots = (abs(sampler.weight) * weights).sqrt()[:, None].expand_as(residuals)
                    self._add(term, residuals, Sketch(roots, width, 1))
        self._root, self._offset = _square_root(self._normal, self._slope, parameters.limits.eps)
        self._sign = evaluator.calls.sign

    def _add(self, term: SquaredTerm, residuals: Tensor, sketch: Sketch) -> None:
        jacobian = Jacobian([term.strip(residuals, sketch)], self._parameters.shapes, self._origin)
        r = sketch.of(residuals).to(self._wide)
        self._loss += r.dot(r)
        self._slope += jacobian.transposed_times(r)
        normal_matrix(jacobian.columns, jacobian.sizes, jacobian.m, self._normal)

    def _point(self) -> Tensor:
        return torch.cat([p.flatten().to(self._wide) for p in self._parameters.tensors])

    def backward(self, estimator: Estimator, closure: SampledClosure) -> Tensor:
        """Do what a closure does, with the terms that are no squares as they are."""
        change = self._root @ (self._point() - self._origin)
        total = self._sign * (self._loss + change.dot(2 * self._offset + change))
        Accumulator(self._parameters.tensors).add(total)
        total = total.detach()
        for part, accumulator in estimator.parts(closure.samples, with_squares=False):
            accumulator.add(part)
            total = total + part.detach()
        return total


def _square_root(normal: Tensor, slope: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return R and q with RᵀR = JᵀJ and Rᵀq = Jᵀr, less the directions that only rounding gives."""
    lengths = normal.diagonal().sqrt()
    scales = torch.where(lengths > 0, 1 / lengths, 0)
    values, vectors = decompose(torch.linalg.eigh, scales * normal * scales[:, None])
    kept = values > 100 * max(eps**2, torch.finfo(values.dtype).eps) * values[-1]
    roots, rows = values[kept].sqrt(), vectors.T[kept]
    return roots[:, None] * rows * lengths, rows @ (scales * slope) / roots
