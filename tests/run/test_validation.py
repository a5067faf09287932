"""`validate` and `max_time`. The clock is the tests' own."""

import copy
import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.unseen import small
from torch_subspace_qn import SampleMean, Status, SubspaceBFGS
from torch_subspace_qn.run import budget, validation
from torch_subspace_qn.run.patience import Patience

from ..problems import Run, closure_for, gradient_of, rosenbrock, rosenbrock_start


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    for module in (budget, validation):
        monkeypatch.setattr(module, "time", clock)
    return clock


def long_run(**options):
    """It takes about a thousand iterations."""
    return Run(rosenbrock, rosenbrock_start(300), **options)


def by_iteration(run, curve):
    """A validation loss that is a function of the iteration which the parameters are at."""
    seen = {}

    def validate():
        iteration = len(run.iterates) - 1 + (not torch.equal(run.point, run.iterates[-1]))
        seen[iteration] = curve(iteration)
        return seen[iteration]

    return validate, seen


def test_it_cures_overfitting():
    errors = [
        method(small.regression(0))["error"]
        for method in (small.with_validation, small.without_validation)
    ]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("end", ["patience", "max_iter", "max_eval", "callback", "interrupt"])
def test_however_it_ends_the_parameters_are_where_the_validation_loss_was_lowest(end):
    run, shown = long_run(), []
    validate, seen = by_iteration(run, lambda k: 1 + abs(k - 30) / 30)

    def callback(now):
        run.iterates.append(run.point)
        shown.append(now.validation_loss)
        if now.n_iter == 60 and end == "interrupt":
            raise KeyboardInterrupt
        return now.n_iter == 60 and end == "callback"

    run.optimizer.callback = callback
    if end == "interrupt":
        with pytest.raises(KeyboardInterrupt):
            run.minimize(validate=validate)
    else:
        result = run.minimize(validate=validate, **{end: 70} if end.startswith("max") else {})
        assert result.status.value == end.replace("patience", "validation")
        assert (result.validation_loss, result.converged) == (min(seen.values()), False)
        assert (result.loss, result.n_iter < 200) == (rosenbrock(run.point).item(), True)
    best = min(seen, key=seen.get)
    assert abs(best - 30) <= 2
    assert set(shown) <= set(seen.values())
    assert torch.equal(run.point, run.iterates[best])
    assert_close(run.x.grad, gradient_of(rosenbrock, run.point))
    run.optimizer.callback = None
    assert run.minimize(max_iter=10).loss < rosenbrock(run.iterates[best])


def test_it_outlasts_a_plateau_but_not_for_ever():
    run = long_run()
    validate, _ = by_iteration(run, lambda k: 1 + math.sin(k) / 100 if k < 300 else 300 / k)
    assert run.minimize(max_iter=450, validate=validate).validation_loss == 300 / 450
    assert long_run().minimize(validate=lambda: 1).status is Status.VALIDATION


@pytest.mark.parametrize(
    "curve",
    [
        lambda k: 1 + min(k, 200) if k < 600 else 1 / k,  # it rises at once
        lambda k: abs(k - 5) / 10 + 0.5 if k < 500 else 1 / k,  # far above the start, after a gain
        lambda k: 1 - k / 20 if k < 15 else 5 * 0.99**k,  # it is on its way down
    ],
)
def test_it_outlasts_a_hump(curve):
    run = long_run()
    validate, seen = by_iteration(run, curve)
    result = run.minimize(max_iter=650, validate=validate)
    assert (result.status, result.validation_loss < 0.01) == (Status.MAX_ITER, True)


@pytest.mark.parametrize(("held", "lags"), [(lambda k: k**-3, False), (lambda k: 1 + 1 / k, True)])
def test_a_validation_loss_that_still_falls_briskly_does_not_lag(held, lags):
    patience = Patience()
    for k in range(1, 101):
        patience.record(k, held(k), math.exp(-k / 50))
    assert patience.is_lagging() == lags


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
def test_buffers_go_back_with_the_parameters(sampled, compiled):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8, affine=False), nn.Linear(8, 1))
    states, model = [], torch.compile(net, backend="eager") if compiled else net
    x, y = torch.randn(50, 3), torch.randn(50, 1)

    def validate():
        net.eval()
        model(x)
        net.train()
        states.append(copy.deepcopy(net.state_dict()))
        return abs(len(states) - 3)

    loss = closure_for(lambda: (net(x) - y).square().mean())
    if sampled:
        loss = SampleMean(lambda x: (net(x) - x[:, :1].sin()).square(), lambda n: torch.randn(n, 3))
    SubspaceBFGS(net.parameters()).minimize(loss, 8, validate=validate)
    assert not torch.equal(states[2]["1.running_var"], states[-1]["1.running_var"])
    assert_close(net.state_dict(), states[2], rtol=0, atol=0)


def test_convergence_is_claimed_only_for_the_point_that_is_returned():
    run = Run(rosenbrock, rosenbrock_start(2))
    assert run.minimize(validate=lambda: rosenbrock(run.x)).converged
    run = Run(rosenbrock, rosenbrock_start(2))
    result = run.minimize(validate=lambda: run.x.square().sum())
    assert (result.status, result.converged) == (Status.VALIDATION, False)


def test_it_may_use_autograd_and_nan_is_never_lowest():
    run, plain = long_run(), long_run()

    def validate():
        (loss := rosenbrock(run.x)).backward()
        return loss if len(run.iterates) < 6 else math.nan

    run.minimize(max_iter=20, validate=validate)
    plain.minimize(max_iter=20)
    assert_close(run.iterates, plain.iterates)
    assert torch.equal(run.point, run.iterates[5])


@pytest.mark.parametrize("cost", [0.3, 3, 30])
def test_checks_add_at_most_fifteen_percent(cost, clock):
    run, spent = long_run(), []

    def loss(x):
        clock.now += 1
        return rosenbrock(x)

    def validate():
        spent.append(cost)
        clock.now += cost
        return -len(spent)

    run.function = loss
    result = run.minimize(max_iter=500, validate=validate)
    assert len(spent) > 2
    assert sum(spent[:-1]) <= 0.15 * result.n_evals + 0.1  # the last point is always checked


@pytest.mark.parametrize("slow_call", [0, 1, 7])
def test_one_slow_check_does_not_turn_the_others_off(slow_call, clock):
    checked = []
    for delay in (0, 1000):
        run = long_run()
        validate, seen = by_iteration(run, lambda k: 1 / (1 + k))

        def slow_once(validate=validate, seen=seen, delay=delay):
            clock.now += delay * (len(seen) == slow_call)
            return validate()

        run.minimize(max_iter=60, validate=slow_once)
        checked.append(list(seen))
    assert checked[0] == checked[1]


def test_max_time_has_its_own_status_and_lifts_the_default_cap(clock, monkeypatch):
    monkeypatch.setattr("torch_subspace_qn.optimizer._DEFAULT_ITERATIONS", 5)
    run = long_run(callback=lambda _: setattr(clock, "now", clock.now + 1))
    assert run.minimize().n_iter == 5
    result = run.minimize(max_time=11.5)
    assert (result.status, result.n_iter, result.converged) == (Status.MAX_TIME, 12, False)
    assert run.minimize(max_time=11.5, max_iter=3).status is Status.MAX_ITER


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"validate": 0.5}, "validate must be a function"),
        ({"validate": lambda: None}, "one number, got None"),
        ({"validate": lambda: torch.ones(2)}, r"one number, got shape \(2,\)"),
        ({"validate": lambda: math.nan}, "returned nan at the starting point"),
        ({"max_time": -1}, "max_time"),
        ({"max_time": math.nan}, "max_time"),
    ],
)
def test_bad_input_is_named_and_nothing_moves(arguments, message):
    run = long_run()
    with pytest.raises((TypeError, ValueError), match=message):
        run.minimize(**arguments)
    assert torch.equal(run.point, run.iterates[0])


def test_a_progress_bar_writes_little_to_a_log(capsys):
    x = rosenbrock_start(300).requires_grad_()
    closure = closure_for(lambda: rosenbrock(x))
    SubspaceBFGS([x]).minimize(closure, 400, progress=True, validate=lambda: rosenbrock(x))
    log = capsys.readouterr().err
    assert ("validation=" in log, log.count("\r") <= 3) == (True, True)
