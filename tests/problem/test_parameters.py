"""Any parameters, in any groups."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS

from ..problems import F32, F64, Run, closure_for, flat, regression, rosenbrock, rosenbrock_start
from ..releases import since


def fit(net, inputs, targets):
    return closure_for(lambda: (net(inputs) - targets).square().mean())


def distance(parameters, target=1.0):
    return closure_for(lambda: sum((p - target).abs().square().sum() for p in parameters))


@pytest.mark.parametrize(
    "arrange",
    [
        pytest.param(lambda net: net.named_parameters(), marks=since("2.6", "no named parameters")),
        lambda net: [{"params": []}, *({"params": layer.parameters()} for layer in net)],
    ],
    ids=["named", "groups"],
)
def test_groups_and_names_do_not_change_the_problem(arrange):
    plain, arranged = regression(), regression()
    SubspaceBFGS(plain[0].parameters()).step(fit(*plain))
    optimizer = SubspaceBFGS(arrange(arranged[0]))
    optimizer.step(fit(*arranged))
    assert torch.equal(flat(plain[0].parameters()), flat(arranged[0].parameters()))
    assert optimizer.state_dict()["state"][0]["n_iter"] == 20


def test_conflicting_groups_are_refused_by_name():
    a, b = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))
    with pytest.raises(ValueError, match="agree on history_size"):
        SubspaceBFGS([{"params": [a], "history_size": 5}, {"params": [b]}])
    optimizer = SubspaceBFGS([a])
    with pytest.raises(ValueError, match="agree on lr"):
        optimizer.add_param_group({"params": [b], "lr": 0.1})
    assert len(optimizer.param_groups) == 1


def test_parameters_can_be_added_frozen_and_thawed():
    a, b, unused = (nn.Parameter(torch.zeros(3)) for _ in range(3))
    optimizer = SubspaceBFGS([unused, a])
    optimizer.step(distance([a, b]))
    optimizer.param_groups[0]["lr"] = 0.9
    optimizer.add_param_group({"params": [b]})
    a.requires_grad_(False)
    optimizer.step(distance([a, b], 2))
    assert_close(flat([a, b]), torch.tensor([1.0, 1, 1, 2, 2, 2]))
    a.requires_grad_(True)
    optimizer.step(distance([a, b], 3))
    assert_close(flat([a, b]), torch.full((6,), 3.0))
    assert unused.grad is None
    assert not unused.any()


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
@pytest.mark.parametrize(
    "twin", [lambda p: p, lambda p: nn.Parameter(p.data)], ids=["same", "data"]
)
def test_tied_parameters_count_once(twin):
    a = nn.Parameter(torch.zeros(3, dtype=F64))
    b = twin(a)
    loss = closure_for(lambda: (a - 1).square().sum() + (b - 2).pow(2).sum())
    assert SubspaceBFGS([a, b]).minimize(loss).converged
    assert_close(a.data, torch.full_like(a, 1.5))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_complex_least_squares(dtype):
    matrix, solution = torch.randn(12, 4, dtype=dtype), torch.randn(4, dtype=dtype)
    z = nn.Parameter(torch.zeros(4, dtype=dtype))
    optimizer = SubspaceBFGS([z])
    optimizer.minimize(closure_for(lambda: (matrix @ (z.conj() - solution)).abs().square().sum()))
    assert_close(z.data, solution.conj())
    assert optimizer.inverse_hessian_product([solution])[0].dtype == dtype


def test_strides_are_kept():
    image = torch.zeros(2, 3, 4, 5).to(memory_format=torch.channels_last)
    ground = torch.zeros(6, 4)
    parameters = [
        nn.Parameter(t) for t in (image, torch.zeros(3, 5).T, ground[::2], torch.zeros(()))
    ]
    targets, strides = [torch.randn(p.shape) for p in parameters], [p.stride() for p in parameters]
    pairs = list(zip(parameters, targets, strict=True))
    SubspaceBFGS(parameters).minimize(
        closure_for(lambda: sum((p - t).square().sum() for p, t in pairs))
    )
    assert_close([p.data for p in parameters], targets)
    assert [p.stride() for p in parameters] == strides
    assert not ground[1::2].any()


def test_sparse_gradients():
    table = nn.Embedding(6, 2, sparse=True)
    before, rows = table.weight.detach().clone(), torch.tensor([1, 4, 4])
    SubspaceBFGS(table.parameters()).minimize(closure_for(lambda: (table(rows) - 1).square().sum()))
    before[rows] = 1
    assert_close(table.weight.data, before)


@pytest.mark.parametrize(
    "dtypes", [(F32, F64), (torch.bfloat16,), (torch.float16,), (torch.bfloat16, F32)], ids=str
)
def test_mixed_and_half_precision(dtypes):
    parameters = [nn.Parameter(torch.zeros(20, dtype=dtype)) for dtype in dtypes]
    weights, target = torch.linspace(1, 30, 20), torch.linspace(-2, 2, 20)
    optimizer = SubspaceBFGS(parameters)
    result = optimizer.minimize(
        closure_for(lambda: sum((weights * (p - target).square()).sum() for p in parameters))
    )
    assert result.n_evals < 400
    for p, dtype in zip(parameters, dtypes, strict=True):
        assert p.dtype == p.grad.dtype == dtype
        assert (p - target).abs().max() < max(4 * max(torch.finfo(d).eps for d in dtypes), 1e-5)
    rows = optimizer._session.state.run.quasi_newton.hessian.model.basis.store.rows
    assert rows.dtype == (F64 if F64 in dtypes else F32)


def test_maximize_mirrors_minimize():
    down = Run(rosenbrock, rosenbrock_start(), max_eval=9)
    up = Run(lambda x: -rosenbrock(x), rosenbrock_start(), max_eval=9, maximize=True)
    assert up.step(5).loss == -down.step(5).loss
    assert torch.equal(up.point, down.point)
    assert torch.equal(up.x.grad, -down.x.grad)


def test_autocast_around_the_step_reaches_only_the_closure():
    around, inside = regression(F32), regression(F32)
    autocast = torch.autocast("cpu", torch.bfloat16)
    with autocast:
        first = SubspaceBFGS(around[0].parameters()).step(fit(*around))
    SubspaceBFGS(inside[0].parameters()).step(autocast(fit(*inside)))
    assert torch.equal(flat(around[0].parameters()), flat(inside[0].parameters()))
    assert fit(*around)() < 0.3 * first


def test_a_compiled_model():
    eager, (net, inputs, targets) = regression(), regression()
    compiled = torch.compile(net, backend="aot_eager")
    SubspaceBFGS(eager[0].parameters()).step(fit(*eager))
    SubspaceBFGS(compiled.parameters()).step(fit(compiled, inputs, targets))
    assert_close(flat(net.parameters()), flat(eager[0].parameters()))


def test_a_model_that_is_converted_after_the_optimizer_was_made():
    net, inputs, targets = regression(F32)
    optimizer = SubspaceBFGS(net.parameters())
    losses = []
    for dtype in (F64, F32, F64):
        net.to(dtype)
        optimizer.step(fit(net, inputs.to(dtype), targets.to(dtype)))
        losses.append(optimizer.result.loss)
    assert losses[2] < losses[1] < losses[0]
    assert losses[2] == fit(net, inputs.double(), targets.double())()


def test_what_cannot_work_is_refused_clearly():
    dense, elsewhere = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2, device="meta"))
    with pytest.raises(ValueError, match="sparse"):
        SubspaceBFGS([nn.Parameter(torch.eye(2).to_sparse())])
    with pytest.raises(ValueError, match="several devices"):
        SubspaceBFGS([dense, elsewhere]).step(distance([dense]))
    with pytest.raises(ValueError, match="requires_grad"):
        SubspaceBFGS([torch.zeros(2)]).step(distance([dense]))
    with pytest.raises(ValueError, match="empty"):
        SubspaceBFGS([{"params": []}])


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_parameter_that_is_listed_twice_may_have_an_old_gradient():
    a = nn.Parameter(torch.zeros(3))
    a.grad, optimizer = torch.ones(3), SubspaceBFGS([a, a])
    optimizer.step(lambda: optimizer.zero_grad() or distance([a])())
    assert_close(a.data, torch.ones(3))
