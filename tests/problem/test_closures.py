"""Closures as people write them, and objectives that change between steps."""

import warnings

import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import Status, SubspaceBFGS

from ..problems import (
    F64,
    Run,
    closure_for,
    convex,
    every_algorithm,
    quadratic,
    random_vector,
    regression,
    rosenbrock,
    rosenbrock_start,
)


@pytest.mark.parametrize(
    "form",
    [torch.Tensor.item, lambda t: t.reshape(1, 1), lambda t: t.detach().numpy()],
    ids=["number", "one-element", "numpy"],
)
def test_any_single_number_will_do_and_zero_grad_is_optional(form):
    plain, other = (Run(rosenbrock, rosenbrock_start()) for _ in range(2))
    other.x.grad = torch.ones_like(other.x)
    plain.optimizer.step(lambda: plain.optimizer.zero_grad() or plain.closure())
    other.optimizer.step(lambda: form(other.closure()))
    assert torch.equal(plain.point, other.point)


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda x: rosenbrock(x).backward(), "returned None"),
        (rosenbrock, r"must call loss\.backward"),
        (lambda x: x * 2, "one real number"),
        (lambda x: (rosenbrock(x), 1), "one number"),
    ],
)
def test_a_broken_closure_is_told_what_it_lacks(closure, message):
    run = Run(rosenbrock, rosenbrock_start())
    with pytest.raises((TypeError, RuntimeError), match=message):
        run.optimizer.step(lambda: closure(run.x))
    assert torch.equal(run.point, rosenbrock_start())


@every_algorithm
def test_a_closure_that_clamps_finds_the_constrained_minimum(algorithm):
    function, start = convex(30), torch.full((30,), 0.5, dtype=F64)

    def clamping(x):
        x.data.clamp_(0.3, 0.9)
        return function(x)

    run, bounded = (
        Run(clamping, start, algorithm=algorithm),
        Run(function, start, bounds=(0.3, 0.9)),
    )
    result = run.minimize()
    bounded.minimize()
    assert result.converged
    assert result.loss == function(run.point)
    assert 0 < (run.point == 0.9).sum() < 30
    assert_close(run.point, bounded.point, rtol=0, atol=1e-6)


def test_a_closure_that_clamps_after_backward_is_evaluated_again():
    run = Run(lambda x: (x - 2).square().sum() + x.prod(), torch.full((3,), -1.0, dtype=F64))

    def closure():
        loss = run.closure()
        run.x.data.clamp_(0, 1)
        return loss

    result = run.optimizer.minimize(closure)
    assert (result.converged, result.loss, run.point.tolist()) == (True, 4, [1, 1, 1])


def test_a_clamp_that_is_lifted_does_not_linger():
    run = Run(lambda x: (x.data.clamp_(max=ceiling), (x - 2).square().sum())[1], torch.zeros(3))
    for ceiling in (1.0, 1.5):
        assert run.minimize().converged
        assert run.point.tolist() == [ceiling] * 3


def test_a_closure_that_normalises_finds_the_lowest_eigenvalue():
    function = quadratic(torch.linspace(1, 9, 8))[0]

    def rayleigh(x):
        x.data /= x.data.norm()
        return 2 * function(x) / (x @ x)

    assert Run(rayleigh, random_vector(8)).minimize(max_iter=300).loss == pytest.approx(1)


@pytest.mark.parametrize("change", ["objective", "parameters"])
@every_algorithm
def test_a_change_between_steps_keeps_the_curvature_and_forms_no_pair(algorithm, change):
    run = Run(convex(30), random_vector(30), algorithm=algorithm, max_iter=6, span_threshold=0)
    run.step()
    before = run.inverse_hessian()
    if change == "objective":
        run.function = convex(30, seed=1)
    else:
        run.x.data.mul_(-1)
    run.optimizer.param_groups[0]["max_eval"] = 1
    assert run.step().loss == run.function(run.point)
    assert_close(run.inverse_hessian(), before)
    expected = run.point - before @ run.x.grad
    run.optimizer.param_groups[0].update(max_eval=2, line_search_fn=None)
    run.step()
    assert_close(run.calls[-1], expected)


@pytest.mark.filterwarnings("error")
@every_algorithm
def test_a_run_that_has_converged_follows_a_moving_target(algorithm):
    bowl = quadratic(torch.logspace(0, 2, 12))[0]
    run = Run(None, torch.zeros(12, dtype=F64), algorithm=algorithm, history_size=8)
    for seed, weight in enumerate([1, 1, 1e6, 1e-6]):
        target = random_vector(12, seed)
        run.function = lambda x, target=target, weight=weight: weight * bowl(x - target)
        assert run.minimize().converged
        assert_close(run.point, target, rtol=0, atol=1e-6)


def warnings_from(optimizer, closure, steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            optimizer.step(closure)
    return [str(warning.message) for warning in caught]


def test_dropout_is_named_once():
    net, inputs, targets = regression()
    net.insert(2, torch.nn.Dropout(0.3))
    optimizer = SubspaceBFGS(net.parameters())
    closure = closure_for(lambda: (net(inputs) - targets).square().mean())
    (message,) = warnings_from(optimizer, closure, 10)
    assert "noisy" in message
    assert not optimizer.result.converged


@pytest.mark.parametrize(
    "tamper", [lambda g: g.neg_(), lambda g: g.add_(3), lambda g: g.clamp_(-1e-2, 1e-2)]
)
def test_a_gradient_that_does_not_match_is_named_once(tamper):
    run = Run(rosenbrock, rosenbrock_start())

    def closure():
        loss = run.closure()
        tamper(run.x.grad)
        return loss

    (message,) = warnings_from(run.optimizer, closure, 30)
    assert "does not match" in message
    assert not run.optimizer.result.converged


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_is_not_mistaken_for_either(seed, dtype):
    run = Run(convex(30, seed, 1e4), random_vector(30, seed, dtype), tolerance_grad=0, max_iter=100)
    assert warnings_from(run.optimizer, run.closure, 30) == []
    assert run.optimizer.result.status is Status.PRECISION
