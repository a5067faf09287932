"""Every way of taking the Jacobian gives what one backward pass per residual gives."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_subspace_qn.device.capacity import Capacity
from torch_subspace_qn.jacobian import gram
from torch_subspace_qn.jacobian.differentiator import Differentiator, Needs, NoJacobian, Technique
from torch_subspace_qn.jacobian.lifting import Lifting
from torch_subspace_qn.jacobian.matrix import Jacobian, JacobianChunk, Outer
from torch_subspace_qn.jacobian.scaling import Scaling
from torch_subspace_qn.jacobian.sketch import Sketch
from torch_subspace_qn.methods.gauss_newton.model import LinearModel
from torch_subspace_qn.ranks.interface import Ranks
from torch_subspace_qn.ranks.partition import Partition

from ..problems import F64

WIDTH, COUNT = 24, 7
CPU = Capacity.of(torch.device("cpu"), F64)
MASK = torch.arange(WIDTH * WIDTH, device="cpu").view(WIDTH, WIDTH) % 3 > 0


class InNumPy(torch.autograd.Function):
    """h times the sum of v, with a backward pass that has no graph."""

    @staticmethod
    def forward(ctx, h, v):
        ctx.save_for_backward(h, v)
        return h * v.sum()

    @staticmethod
    def backward(ctx, g):
        h, v = (t.detach() for t in ctx.saved_tensors)
        return g.detach() * v.sum(), (g.detach() * h).sum().expand_as(v)


# Each takes hidden values, a square weight and a vector.
FAST = {
    "linear": functional.linear,
    "on the right": lambda h, w, v: h @ w + v,
    "on the left": lambda h, w, v: (w @ h.T + v[:, None]).T,
    "einsum": lambda h, w, v: torch.einsum("oi,ni->no", w, h) * v,
    "a vector": lambda h, w, v: (h @ w.T) * (h @ v)[:, None],
    "three axes": lambda h, w, v: functional.linear(torch.stack([h, h * h], 1), w, v).prod(1),
    "stacked batches": lambda h, w, v: (
        functional.linear(torch.cat([h, -h]), w, v).view(2, *h.shape).prod(0)
    ),
    "columns": lambda h, w, v: (w @ h[..., None])[..., 0] + v.expand_as(h),
    "scaled": lambda h, w, v: torch.addmm(v, h, w.T / 3, beta=2, alpha=0.5),
    "used twice": lambda h, w, v: functional.linear(functional.linear(h, w, v).tanh(), w.T),
    "masked": lambda h, w, v: functional.linear(h, w * MASK.to(w.device), v),
    "factorised": lambda h, w, v: h @ (v.exp()[:, None] * w).T,
    "weight norm": lambda h, w, v: functional.linear(h, torch._weight_norm(w, v[:, None])),
    "low rank": lambda h, w, v: h @ (w[:, :2] @ w[2:4]) + v,
    "flat": lambda h, w, v: functional.linear(h, w.flatten().roll(5).view_as(w), v.flip(0)),
    "scalars": lambda h, w, v: (h @ w + 3).abs() ** v[0] * v[1].exp() / (2 + v[2] ** 2),
    "layer norm": lambda h, w, v: functional.layer_norm(h @ w, (WIDTH,), v, 2 * v),
    "checkpointed": lambda h, w, v: checkpoint(functional.linear, h, w, v, use_reentrant=False),
}
SLOW = {
    "coupled": lambda h, w, v: (z := functional.linear(h, w, v).tanh()) - z.mean(0),
    "convolution": lambda h, w, v: functional.conv1d(h[..., None], w[..., None], v)[..., 0],
    "no graph": lambda h, w, v: InNumPy.apply(h @ w, v),
}


def problem(layer, order=2, count=COUNT):
    torch.manual_seed(0)
    first, last = nn.Linear(2, WIDTH, dtype=F64), nn.Linear(WIDTH, 1, dtype=F64)
    w, v = (nn.Parameter(torch.randn(shape, dtype=F64) / 5) for shape in ((WIDTH, WIDTH), WIDTH))
    x = torch.rand(count, 2, dtype=F64, requires_grad=True)
    columns = [last(layer(first(x).tanh(), w, v).tanh())[:, 0]]
    for axis in range(order):
        columns.append(torch.autograd.grad(columns[-1].sum(), x, create_graph=True)[0][:, axis % 2])
    return torch.stack(columns, 1), [*first.parameters(), w, v, *last.parameters()]


def plain_jacobian(residuals, parameters, sketch):
    rows = [
        torch.autograd.grad(entry, parameters, retain_graph=True, materialize_grads=True)
        for entry in sketch.of(residuals)
    ]
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


def taken(residuals, parameters, groups, fold, most_passes=1e9):
    sketch = Sketch(torch.randn_like(residuals), groups, fold)
    differentiator = Differentiator(parameters, Needs(), 2e-16, CPU)
    with torch.no_grad():
        jacobian_chunk = differentiator.jacobian_chunk(residuals, sketch, most_passes)
    jacobian = Jacobian([jacobian_chunk], [p.shape for p in parameters], residuals.detach())
    return jacobian, plain_jacobian(residuals, parameters, sketch), differentiator


def dense(jacobian):
    return torch.stack([jacobian.transposed_times(e) for e in torch.eye(jacobian.m, dtype=F64)])


@pytest.mark.parametrize(("groups", "fold"), [(3, 1), (1, 2), (2, 1)])
@pytest.mark.parametrize("name", FAST)
def test_a_usual_layer_takes_one_backward_pass_for_all_samples(name, groups, fold):
    jacobian, expected, differentiator = taken(*problem(FAST[name]), groups, fold)
    assert_close(dense(jacobian), expected)
    assert differentiator.passes == groups
    v = torch.randn(jacobian.n, dtype=F64)
    assert_close(jacobian.times(v), expected @ v)


def test_derivatives_may_have_any_order():
    jacobian, expected, differentiator = taken(*problem(functional.linear, order=4), 1, 1)
    assert_close(dense(jacobian), expected)
    assert differentiator.passes == 1


@pytest.mark.parametrize("count", [1, 2, 12, WIDTH, 2 * WIDTH])
@pytest.mark.parametrize("name", ["linear", "on the left", "low rank", "scalars"])
def test_a_batch_may_be_as_long_as_a_layer_is_wide(name, count):
    jacobian, expected, _ = taken(*problem(FAST[name], 1, count), 2, 1)
    assert_close(dense(jacobian), expected)


@pytest.mark.parametrize("name", SLOW)
def test_any_other_layer_is_exact_or_refused(name):
    residuals, parameters = problem(SLOW[name], order=0, count=31)
    jacobian, expected, differentiator = taken(residuals, parameters, 1, 2)
    assert_close(dense(jacobian), expected)
    assert differentiator.methods[4] is Technique.READ  # the last layer is still fast
    with pytest.raises(NoJacobian, match="backward passes"):
        taken(residuals, parameters, 1, 2, most_passes=8)


def test_a_few_parameters_of_an_unknown_operation_are_taken_by_columns():
    table, x = torch.randn(3, dtype=F64, requires_grad=True), torch.arange(31) % 3
    jacobian, expected, differentiator = taken(table[x].exp()[:, None], [table], 1, 1)
    assert_close(dense(jacobian), expected)
    assert (differentiator.methods, differentiator.passes) == ({0: Technique.COLUMNS}, 3)


@pytest.mark.parametrize("elementwise_cost", [-2, 10**6])
@pytest.mark.parametrize("name", ["linear", "masked"])
def test_both_gram_matrices_are_those_of_the_scaled_jacobian(name, elementwise_cost, monkeypatch):
    monkeypatch.setattr(gram, "_ENTRIES_PER_PRODUCT", elementwise_cost)
    monkeypatch.setattr(Capacity, "panel_rows", 4)
    monkeypatch.setattr(Capacity, "tile_entries", 999)
    jacobian_chunks = []
    for order in (2, 0):  # terms that use the weights unequally often
        residuals, parameters = problem(FAST[name], order)
        sketch = Sketch(torch.randn_like(residuals), 1, 1)
        with torch.no_grad():
            jacobian_chunks.append(
                Differentiator(parameters, Needs(), 2e-16, CPU).jacobian_chunk(residuals, sketch, 9)
            )
    assert isinstance(jacobian_chunks[0].blocks[2], Outer) == (name == "linear")
    jacobian = Jacobian(jacobian_chunks, [p.shape for p in parameters], residuals.detach())
    scaling, (m, n) = Scaling(jacobian, (), None, None), (jacobian.m, jacobian.n)
    scaled = torch.stack([scaling.times(row) for row in dense(jacobian)])
    alone = Ranks(Partition(()), residuals.device)
    dual = gram.gram_matrix(scaling.columns(F64), jacobian.zeros(m, m), alone, CPU)
    primal = gram.normal_matrix(
        list(scaling.columns(F64)), jacobian.sizes, m, jacobian.zeros(n, n), CPU
    )
    assert_close(dual.tril(), (scaled @ scaled.T).tril())
    assert_close(primal.tril(), (scaled.T @ scaled).tril())


def test_a_sketch_keeps_the_mean_square():
    residuals = torch.randn(9, 3, dtype=F64) + 1
    signs = 2.0 * torch.randint(2, (4000, 9, 3)) - 1
    squares = torch.stack([Sketch(s, 2, 2).of(residuals).square().sum() for s in signs])
    assert squares.mean().item() == pytest.approx(residuals.square().sum().item(), rel=0.05)


def test_a_damping_below_the_gram_matrixs_rounding_errors_is_resolved():
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(side, 250, dtype=F64)).Q for side in (250, 400))
    values = torch.logspace(0, -11, 250, dtype=F64)
    jacobian = Jacobian(
        [JacobianChunk(250, {0: left * values @ right.T})], [torch.Size([400])], values
    )
    unit = Scaling(jacobian, (), None, torch.ones(400, dtype=F64), is_network=False)
    model = LinearModel(
        Lifting(jacobian, False, 0), unit, 1e-19, Ranks(Partition(()), values.device), CPU
    )
    b, damping = torch.randn(250, dtype=F64), 1e-19 * values.square().sum()
    expected = left @ (values.square() / (values.square() + damping) * (left.T @ b))
    assert_close(jacobian.times(model.solver(1e-19).fit(b)), expected, rtol=0, atol=1e-2)
