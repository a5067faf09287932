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
    gradient_of,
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


@pytest.mark.parametrize("source", ["dropout", "own generator"])
def test_noise_that_is_not_repeated_is_named_once(source):
    net, inputs, targets = regression()
    net.insert(2, torch.nn.Dropout(0.3 * (source == "dropout")))
    optimizer = SubspaceBFGS(net.parameters(), repeat_draws=source != "dropout")
    generator, size = torch.Generator().manual_seed(0), 0.3 * (source != "dropout")

    def loss():
        noise = size * torch.randn(targets.shape, generator=generator)
        return (net(inputs) + noise - targets).square().mean()

    closure = closure_for(loss)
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


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
@pytest.mark.parametrize("zeroed", [False, True])
def test_a_constant_without_backward_marks_the_outside_of_the_domain(zeroed, line_search_fn):
    x, outside = torch.tensor([32, 2.02], dtype=F64, requires_grad=True), []
    x.grad = torch.zeros_like(x) if zeroed else None
    optimizer = SubspaceBFGS([x], line_search_fn=line_search_fn)

    def closure():
        optimizer.zero_grad(set_to_none=not zeroed)
        if (x <= 2).any():
            return outside.append(x) or torch.tensor(1e10)
        return closure_for(lambda: (x - (x - 2).log()).sum())()

    assert optimizer.minimize(closure).converged
    assert outside
    assert_close(x.data, torch.full_like(x, 3))


@pytest.mark.parametrize("bounds", [None, (-1.0, 0.7)])
@pytest.mark.parametrize("company", [False, True])
def test_gradients_by_hand_need_no_requires_grad(company, bounds):
    x, frozen, other = rosenbrock_start(), torch.ones(2), torch.zeros(1, requires_grad=company)
    frozen.grad = torch.ones(2)  # left over from before it was frozen
    groups = [{"params": [frozen, other]}, {"params": [x], "bounds": bounds}]
    optimizer, plain = SubspaceBFGS(groups), Run(rosenbrock, x, bounds=bounds)

    def closure():
        assert bounds is None or company or x.min() >= -1
        x.grad, other.grad = gradient_of(rosenbrock, x), torch.zeros(1) if company else None
        return rosenbrock(x)

    optimizer.step(closure)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.minimize(closure).loss == pytest.approx(plain.minimize().loss)
    assert_close(x, plain.point)
    assert frozen.tolist() == [1, 1]


@pytest.mark.parametrize(
    "write",
    [
        lambda x, array, g: x.grad.copy_(g),
        lambda x, array, g: x.grad.data.add_(g),
        lambda x, array, g: array.__setitem__(slice(None), g.numpy()),
    ],
    ids=["copy", "add", "numpy"],
)
def test_a_closure_may_write_into_the_grad_that_is_there(write):
    plain, run = (Run(rosenbrock, rosenbrock_start(), max_eval=9) for _ in range(2))
    buffer = run.x.grad = torch.ones_like(run.x)

    def closure():
        write(run.x, buffer.numpy(), gradient_of(rosenbrock, run.x))
        return rosenbrock(run.point)

    for _ in range(5):
        run.optimizer.step(closure)
    plain.step(5)
    assert torch.equal(run.point, plain.point)
    assert run.x.grad is buffer
    assert torch.equal(buffer, plain.x.grad)


def test_an_old_gradient_that_the_closure_replaces_is_left_intact():
    run = Run(rosenbrock, rosenbrock_start())
    held = run.x.grad = torch.ones_like(run.x)
    run.optimizer.step(lambda: run.optimizer.zero_grad() or run.closure())
    assert held.tolist() == [1] * 10


def test_the_closure_may_be_first_to_run_a_lazy_module():
    net, inputs = torch.nn.LazyLinear(1), torch.randn(20, 3)
    optimizer, calls = SubspaceBFGS(net.parameters()), []
    loss = closure_for(lambda: calls.append(1) or (net(inputs) - inputs[:, :1]).square().mean())
    result = optimizer.minimize(loss)
    assert (result.loss < 1e-10, result.n_evals) == (True, len(calls))
