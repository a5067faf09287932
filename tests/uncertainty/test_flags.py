"""Where there can be no error bar, and what asking for them leaves alone."""

import math
import pickle

import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import SampleMean, SubspaceBFGS, minimize_batch, uncertainty_batch

from ..problems import F64, Run, both_dtypes, closure_for, random_vector, rosenbrock
from ..releases import since

COUNT = 50


def fitted(curve, start, dtype, bounds=None):
    """Fifty fits to 2 exp(−t) + 0.3 with noise."""
    t = torch.linspace(0, 4, 30, dtype=dtype)
    y = 2 * (-t).exp() + 0.3 + 0.02 * random_vector(COUNT * 30, dtype=dtype).view(COUNT, 30)

    def fun(x, y):
        assert bounds is None or (x >= torch.tensor(bounds[0], dtype=dtype)).all()
        return (curve(t, *x.T[..., None]) - y).square().sum(1)

    x = minimize_batch(fun, torch.tensor(start, dtype=dtype).repeat(COUNT, 1), (y,), bounds).x
    return uncertainty_batch(fun, x, (y,), bounds, residuals=30)


def plain(t, height, rate, level, *_):
    return height * (-rate * t).exp() + level


@both_dtypes
def test_padding_changes_no_other_error(dtype):
    padded, alone = fitted(plain, [1, 1, 1, 0, 1e9], dtype), fitted(plain, [1, 1, 1], dtype)
    assert_close(padded.standard_errors[:, :3], alone.standard_errors, rtol=1e-3, atol=0)
    assert (padded.standard_errors[:, 3:].isinf().all(), padded.valid[:, 3:].any()) == (True, False)
    assert padded.correlation[:, 3].isnan().all()


@both_dtypes
def test_a_variable_at_its_bound_is_held_there(dtype):
    bounded = fitted(plain, [1, 1, 1], dtype, ([0, 0, 0.4], None))
    held = fitted(lambda t, a, b: plain(t, a, b, 0.4), [1, 1], dtype)
    expected = held.standard_errors * math.sqrt(28 / 27)
    assert_close(bounded.standard_errors[:, :2], expected, rtol=1e-3, atol=0)
    assert bounded.standard_errors[:, 2].isnan().all()
    assert f"at a bound in {COUNT}" in str(bounded)


@both_dtypes
def test_one_near_its_bound_keeps_its_error(dtype):
    near, free = (fitted(plain, [1, 1, 1], dtype, b) for b in (([0, 0, 0.3], None), None))
    inside = free.values[:, 2] > 0.3002
    assert 10 < inside.sum() < 40
    assert_close(near.standard_errors[inside], free.standard_errors[inside], rtol=0.01, atol=0)


@both_dtypes
@pytest.mark.parametrize(
    "height",
    [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: a * b.exp(), lambda a, b: a / b],
    ids=["sum", "product", "exponential", "ratio"],
)
def test_a_combination_is_not_determined_and_the_others_keep_their_errors(height, dtype):
    found = fitted(lambda t, a, b, c, d: plain(t, height(a, b), c, d), [1.5, 0.7, 1, 1], dtype)
    expected = fitted(plain, [1, 1, 1], dtype).standard_errors[:, 1:]
    assert found.standard_errors[:, :2].isinf().all()
    assert_close(found.standard_errors[:, 2:], expected, rtol=0.01, atol=0)


@both_dtypes
@pytest.mark.parametrize(
    ("function", "point", "bounds"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, [0, 0], None),
        (lambda x: x.square().sum() + 3 * x.prod(), [0, 0], None),
        (rosenbrock, [-1.2, 1], None),
        (lambda x: x[0] ** 2 + x[1], [0, 3], None),
        (lambda x: (x - 5).square().sum(), [5, 1], (1, None)),
    ],
    ids=["saddle", "oblique saddle", "start", "slope", "should leave its bound"],
)
def test_a_point_that_is_no_minimum_gets_no_number(function, point, bounds, dtype):
    run = Run(function, torch.tensor(point, dtype=dtype), bounds=bounds)
    found = run.optimizer.uncertainty(run.closure)
    assert not (found.valid.any() or found.standard_errors.isfinite().any())
    assert "no minimum" in str(found)


@pytest.mark.parametrize("power", [1, 4])
def test_nor_does_a_kink_or_a_minimum_without_curvature(power):
    run = Run(
        lambda x: 5 + x[0] ** 2 / 2 + (x[1] - 1).abs() ** power, torch.tensor([0, 1.0]).double()
    )
    assert run.optimizer.uncertainty(run.closure).standard_errors.tolist() == pytest.approx(
        [1, math.inf]
    )


def test_one_bad_problem_spoils_no_other():
    def fun(x, weight):
        if (weight < 0).any():
            raise ArithmeticError
        return weight * x.square().sum(1) / 2 + 1

    x, weights = torch.zeros(5, 2), torch.tensor([4, math.nan, -1, 4, 4])
    x[3, 0], m = math.nan, torch.tensor([4, 4, 4, 4, 2])
    found = uncertainty_batch(fun, x, (weights,), residuals=m, recover_from=ArithmeticError)
    assert found.valid.all(1).tolist() == [True] + [False] * 4
    assert_close(found.covariance[0], torch.eye(2) / 4)
    assert uncertainty_batch(fun, x[:0], (weights[:0],)).covariance.shape == (0, 2, 2)


@pytest.mark.parametrize("failing_call", [None, 9])
def test_the_parameters_and_the_optimizer_stay_as_they_were(failing_call):
    asked, calm = (Run(rosenbrock, torch.zeros(4, dtype=F64), max_iter=6) for _ in range(2))
    for run in (asked, calm):
        run.step()
    gradient, asked.calls = asked.x.grad, []

    def closure():
        if len(asked.calls) == failing_call:
            raise KeyboardInterrupt
        return asked.closure()

    with pytest.raises(KeyboardInterrupt) if failing_call else torch.no_grad():
        asked.optimizer.uncertainty(closure)
    assert asked.x.grad is gradient
    assert torch.equal(gradient, calm.x.grad)
    assert asked.optimizer.state[asked.x] == calm.optimizer.state[calm.x]
    assert asked.step() == calm.step()
    assert torch.equal(asked.point, calm.point)


@since("2.6", "no named parameters")
def test_the_table_has_the_names_of_the_trainable_parameters():
    model, inputs = torch.nn.Sequential(torch.nn.Linear(2, 1)), torch.eye(2).repeat(50, 1)
    model.frozen = torch.nn.Parameter(torch.ones(3), requires_grad=False)
    targets = inputs @ torch.tensor([[1234.5678], [-0.25]])
    optimizer = SubspaceBFGS(model.named_parameters(), bounds=([None, None, 0], [None, None, 0]))
    closure = closure_for(lambda: (model(inputs) - targets).square().sum())
    optimizer.minimize(closure)
    found = pickle.loads(pickle.dumps(optimizer.uncertainty(closure)))
    assert [line.split() for line in str(found).splitlines()[1:]] == [
        ["0.weight[0,", "0]", "1234.57", "±", "0.10"],
        ["0.weight[0,", "1]", "-0.25", "±", "0.10"],
        ["0.bias", "0", "±", "nan", "at", "a", "bound"],
    ]


def test_bad_requests_are_refused_before_any_work():
    large, small = Run(rosenbrock, torch.zeros(1001)), Run(rosenbrock, torch.ones(3))
    with pytest.raises(ValueError, match=r"5005 evaluations.*MiB.*limit is 1000"):
        large.optimizer.uncertainty(large.closure)
    with pytest.raises(ValueError, match="limit is 1000"):
        uncertainty_batch(lambda x: 1 / 0, torch.zeros(2, 1001))
    assert not large.calls
    for residuals, message in ((3, "no degree of freedom"), (7.5, "number of"), ("y", "number of")):
        with pytest.raises(ValueError, match=message):
            small.optimizer.uncertainty(small.closure, residuals=residuals)
    with pytest.raises(TypeError, match="all the data"):
        small.optimizer.uncertainty(SampleMean(torch.square, torch.ones(5)))
    with pytest.raises(ValueError, match="outside the bounds"):
        uncertainty_batch(lambda x: 1 / 0, torch.zeros(2, 2), bounds=(1, None))


def test_a_well_posed_fit_takes_five_evaluations_for_each_variable():
    calls = []
    uncertainty_batch(lambda x: calls.append(x) or (x - 1).cosh().sum(1), torch.ones(4, 3))
    assert len(calls) == 5 * 3 + 1


def test_a_closure_that_clamps_is_at_the_edge_of_its_domain():
    def loss(x):
        x.data[1].clamp_(min=0.5)
        return x.square().sum() / 2

    run = Run(loss, torch.tensor([0, 0.5]))
    found = run.optimizer.uncertainty(run.closure)
    assert (found.standard_errors[0], "edge" in found.reasons[1]) == (pytest.approx(1), True)
