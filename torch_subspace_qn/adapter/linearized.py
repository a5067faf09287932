"""A MeanSquare on all its data, as the sample that its error bars are taken from."""

from functools import partial

import torch
from torch import Tensor

from ..device.capacity import SHORTEST_CHUNK, Capacity
from ..device.linalg import as_real, on_host, widest_dtype
from ..jacobian.differentiator import NoJacobian
from ..jacobian.gram import normal_matrix
from ..jacobian.matrix import Jacobian, JacobianChunk
from ..jacobian.sketch import Sketch
from ..methods.gauss_newton.terms import ITEMSIZE, SquaredTerm, why_no_jacobian
from ..problem.evaluator import Evaluator
from ..problem.sample import Need, Reply, Sample
from ..run.log import logger
from ..sampling.estimator import JointSample
from ..sampling.gradients import Accumulator
from ..sampling.loss import SampledLoss

# A Jacobian of more backward passes than this costs more than the true Hessian of any fit.
_MOST_PASSES = 5000


def whole_sample(loss: SampledLoss, evaluator: Evaluator) -> JointSample:
    """Return all the data of every term."""
    ranks = evaluator.ranks
    capacity = Capacity.of(ranks.device, evaluator.parameters.dtype, ranks.slowest)
    estimator = loss.open(evaluator, [], capacity)
    for sampler in estimator.samplers:
        if not sampler.finite:
            raise ValueError(
                f"uncertainty needs finite data, but {sampler.name} draws its samples. Give it the "
                "measured rows as tensors."
            )
    return estimator.uniform([sampler.most for sampler in estimator.samplers])


def linearized(all_data: JointSample, evaluator: Evaluator, names: list[str | None]) -> Sample:
    """Return the same with residuals that are linear about the parameters.

    The Hessian of the squares is then 2JᵀJ, as in curve_fit. Without a Jacobian, it stays the true.
    """
    estimator = all_data.estimator
    samplers = estimator.samplers
    terms = [SquaredTerm(s, evaluator.parameters, (), names) for s in samplers if s.term.squared]
    reason = why_no_jacobian(evaluator)
    for term in terms:
        estimator.as_user(partial(term.evaluate, Need.LOSS if reason else Need.JACOBIAN))
        reason = reason or term.failure
        layout = term.whole_layout
        if term.cost.passes(layout.groups, layout.rows) > _MOST_PASSES:
            reason = reason or "the Jacobian would take too many backward passes"
    quadratic = None
    try:
        if not evaluator.ranks.anyone(reason is not None):
            with estimator.differencing(estimator.lacks_gradient_on(all_data)):
                quadratic = estimator.as_user(lambda: _Quadratic(terms, all_data, evaluator))
    except NoJacobian as error:
        reason = str(error)
    if evaluator.ranks.anyone(quadratic is None):
        reason = reason or "another rank has found no Jacobian"
        logger.info("Fallback: error bars come from the true Hessian, since %s.", reason)
        quadratic = None
    return quadratic or all_data


class _Quadratic:
    """‖r + J(x − x₀)‖², for this rank's rows."""

    def __init__(
        self, terms: list[SquaredTerm], all_data: JointSample, evaluator: Evaluator
    ) -> None:
        self._all_data = all_data
        self._parameters = parameters = evaluator.parameters
        self._wide = widest_dtype(parameters.device)
        n = parameters.length
        self._origin = self._point().detach()
        self._loss, self._slope, self._normal = map(self._origin.new_zeros, ((), (n,), (n, n)))
        for term in terms:
            sampler = term.sampler
            width = int(term.cost.width)
            held = term.capacity.step_room // term.capacity.room_for_step(0, ITEMSIZE * n * width)
            longest = min(term.longest_chunk, max(SHORTEST_CHUNK, int(held)))
            for batch, weights in sampler.uniform(sampler.most, longest).chunks():
                residuals = sampler.residuals(batch, weights)
                with torch.no_grad():
                    roots = (abs(sampler.weight) * weights).sqrt()[:, None].expand_as(residuals)
                    sketch = Sketch(roots, width, 1)
                    self._add(term.jacobian_chunk(batch, residuals, sketch), sketch.of(residuals))
        self._root, self._offset = _square_root(self._normal, self._slope, parameters.limits.eps)
        self._sign = evaluator.calls.sign

    def _add(self, jacobian_chunk: JacobianChunk, r: Tensor) -> None:
        jacobian = Jacobian([jacobian_chunk], self._parameters.shapes, self._origin)
        r = r.to(self._wide)
        self._loss += r.dot(r)
        self._slope += jacobian.transposed_times(r)
        capacity = self._all_data.estimator.capacity
        normal_matrix(jacobian.whole_columns(), jacobian.sizes, jacobian.m, self._normal, capacity)

    def _point(self) -> Tensor:
        return torch.cat([as_real(p).flatten().to(self._wide) for p in self._parameters.tensors])

    def evaluate(self, need: Need) -> Reply:
        """Do what a closure does, with the terms that are no squares as they are."""
        change = self._root @ (self._point() - self._origin)
        total = self._sign * (self._loss + change.dot(2 * self._offset + change))
        Accumulator(self._parameters.tensors).add(total)
        return Reply(total.detach() + self._all_data.estimator.backward_remainder(self._all_data))


def _square_root(normal: Tensor, slope: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return R and q with RᵀR = JᵀJ and Rᵀq = Jᵀr, less the directions that only rounding gives."""
    lengths = normal.diagonal().sqrt()
    scales = torch.where(lengths > 0, 1 / lengths, 0)
    values, vectors = on_host(torch.linalg.eigh, scales * normal * scales[:, None])
    kept = values > 100 * max(eps**2, torch.finfo(values.dtype).eps) * values[-1]
    roots = values[kept].sqrt()
    rows = vectors.T[kept]
    return roots[:, None] * rows * lengths, rows @ (scales * slope) / roots
