"""The interface that torch.optim.LBFGS users know, and our additions to it."""

import inspect

import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import Status, SubspaceBFGS
from torch_subspace_qn.subspace import space

from ..problems import (
    F64,
    Run,
    closure_for,
    convex,
    every_algorithm,
    gradient_of,
    random_vector,
    rosenbrock,
    rosenbrock_start,
)


def test_the_first_eight_arguments_are_torchs():
    ours, theirs = (
        list(inspect.signature(c).parameters) for c in (SubspaceBFGS, torch.optim.LBFGS)
    )
    assert ours[:8] == theirs[:8]
    assert set(theirs) <= set(ours)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("lr", -1),
        ("lr", float("nan")),
        ("lr", "1"),
        ("max_iter", -1),
        ("max_iter", "5"),
        ("max_eval", -1),
        ("tolerance_grad", "small"),
        ("repeat_draws", "yes"),
        ("tolerance_change", float("nan")),
        ("history_size", 0),
        ("line_search_fn", "armijo"),
        ("algorithm", 1),
        ("algorithm", "8"),
        ("preconditioner", "shampoo"),
        ("maximize", "yes"),
        ("max_step", 0),
        ("psi", 0.5),
        ("span_threshold", 1),
        ("c1", 0.95),
        ("c2", 1),
        ("initial_hessian", 0.0),
        ("initial_hessian", torch.ones(4)),
        ("recover_from", ["RuntimeError"]),
        ("callback", 3),
        ("process_group", "world"),
    ],
)
def test_a_bad_option_is_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        SubspaceBFGS([torch.zeros(3, requires_grad=True)], **{name: value})


def test_a_bad_edit_is_refused_at_the_next_step():
    run = Run(rosenbrock, rosenbrock_start())
    run.optimizer.param_groups[0]["max_iter"] = -3
    with pytest.raises(ValueError, match="max_iter"):
        run.step()
    assert not run.calls


def test_a_missing_closure_is_named_with_its_usual_cause():
    with pytest.raises(TypeError, match=r"needs a closure.*Call step\(closure\).*GradScaler"):
        Run(rosenbrock, rosenbrock_start()).optimizer.step()


def test_step_returns_the_first_loss_and_result_has_the_last():
    run = Run(rosenbrock, rosenbrock_start())
    assert run.optimizer.result is None
    assert run.optimizer.step(run.closure) == rosenbrock(rosenbrock_start())
    result = run.optimizer.result
    assert (result.status, result.converged) == (Status.MAX_ITER, False)
    assert (result.n_iter, result.n_evals) == (20, len(run.calls))
    assert result.loss == rosenbrock(run.point)
    assert result.grad_norm == gradient_of(rosenbrock, run.point).abs().max()
    assert result.step_length == pytest.approx((run.iterates[-1] - run.iterates[-2]).norm())
    assert "max_iter=20" in result.message


def test_minimize_has_its_own_budgets_and_a_bar_on_request(capsys):
    run = Run(rosenbrock, rosenbrock_start(), max_iter=3, max_eval=4)
    assert run.minimize(max_eval=9).status is Status.MAX_EVAL
    assert len(run.calls) == 9
    assert capsys.readouterr().err == ""
    result = run.minimize(progress=True)
    assert result is run.optimizer.result
    assert result.converged
    assert "loss=" in capsys.readouterr().err
    assert_close(run.iterates[-1], torch.ones(10, dtype=F64))
    assert run.optimizer.param_groups[0]["max_iter"] == 3


def test_the_callback_sees_each_accepted_point_and_can_stop():
    seen = []

    def callback(progress):
        assert progress.loss == rosenbrock(run.point)
        assert torch.equal(run.x.grad, gradient_of(rosenbrock, run.point))
        seen.append(progress.n_iter)
        return progress.n_iter == 5

    run = Run(rosenbrock, rosenbrock_start(), callback=callback)
    result = run.minimize()
    assert (result.status, result.converged, seen) == (Status.CALLBACK, False, [1, 2, 3, 4, 5])


def test_given_tolerances_are_absolute_and_zero_turns_them_off():
    loose = Run(convex(10), random_vector(10), tolerance_grad=1e-2)
    assert loose.minimize().status is Status.CONVERGED
    norms = [gradient_of(loose.function, x).abs().max() for x in loose.iterates]
    assert norms[-1] <= 1e-2 < min(norms[:-1])
    tiny = Run(lambda x: 1e-9 * rosenbrock(x), rosenbrock_start(), tolerance_grad=1e-2)
    assert tiny.minimize().n_iter == 0
    change = Run(convex(10), random_vector(10), tolerance_change=1e-3).minimize()
    assert "tolerance_change" in change.message
    off = Run(convex(10), random_vector(10), tolerance_grad=0, tolerance_change=0).minimize()
    assert off.status is Status.PRECISION
    assert off.grad_norm < 1e-12 < change.grad_norm


def test_a_tolerance_out_of_reach_is_not_reported_as_met():
    result = Run(convex(10), random_vector(10), tolerance_grad=1e-30).minimize()
    assert (result.status, result.converged) == (Status.PRECISION, False)


@every_algorithm
def test_fixed_steps_start_as_torchs_do_and_follow_a_scheduler(algorithm):
    options = {"lr": 0.5, "max_iter": 1, "line_search_fn": None}
    ours = Run(convex(10), random_vector(10), algorithm=algorithm, span_threshold=0, **options)
    theirs = Run(convex(10), random_vector(10), lambda p, callback: torch.optim.LBFGS(p, **options))
    scheduler = torch.optim.lr_scheduler.StepLR(ours.optimizer, 1, gamma=0.2)
    assert ours.step().n_evals == 2
    theirs.optimizer.step(theirs.closure)
    assert_close(ours.point, theirs.point)
    scheduler.step()
    expected = ours.point - 0.1 * ours.optimizer.inverse_hessian_product(ours.x.grad)
    ours.step()
    assert_close(ours.point, expected)


def test_nothing_moves_while_lr_is_zero():
    run = Run(rosenbrock, rosenbrock_start(), lr=torch.tensor(0.0))
    assert not run.step().converged
    assert torch.equal(run.point, rosenbrock_start())


@every_algorithm
def test_max_step_caps_every_trial(algorithm):
    run = Run(convex(5), 3 * random_vector(5), algorithm=algorithm, max_step=0.2, max_iter=1)
    for _ in range(10):
        before = run.point
        run.calls.clear()
        run.step()
        assert max((x - before).norm() for x in run.calls) <= 0.2 + 1e-12
    assert run.minimize().grad_norm < 1e-6


def test_the_algorithm_can_change_between_steps():
    run = Run(rosenbrock, rosenbrock_start(30))
    assert run.step().subspace_size > 10
    run.optimizer.param_groups[0]["algorithm"] = 9
    assert run.step().subspace_size == 10


@pytest.mark.parametrize("algorithm", ["auto", 9])
def test_a_long_history_takes_memory_as_it_is_needed(algorithm):
    curvatures = torch.logspace(0, 4, 200_000)
    options = {"algorithm": algorithm, "history_size": 50_000, "max_iter": 40}
    run = Run(lambda x: (curvatures * x * x).sum(), torch.ones(200_000), **options)
    assert run.step().subspace_size == 41
    assert len(run.model.basis.store.rows) == 64


@every_algorithm
def test_a_history_above_n_costs_no_more_than_n(algorithm):
    run = Run(convex(5), random_vector(5), algorithm=algorithm, history_size=10**9)
    assert run.minimize().converged
    assert run.model.basis.store.rows.shape == (5, 5)


def test_a_growing_basis_that_runs_out_of_memory_loses_nothing(monkeypatch):
    monkeypatch.setattr(space, "free_bytes", lambda device: 60_000)
    run = Run(convex(60), random_vector(60), algorithm=3, span_threshold=0)
    with pytest.raises(MemoryError, match=r"needs \d+ bytes.*limited-memory"):
        run.minimize()
    assert run.function(run.point) < run.function(run.iterates[-1])
    assert torch.equal(run.x.grad, gradient_of(run.function, run.point))
    run.optimizer.param_groups[0]["algorithm"] = 9
    assert run.minimize().converged


def test_counters_are_torchs():
    counts = []
    for kind in (SubspaceBFGS, torch.optim.LBFGS):
        x, calls = rosenbrock_start().requires_grad_(), []
        optimizer = kind([x], max_iter=7, max_eval=99, line_search_fn="strong_wolfe")

        def loss(x=x, calls=calls):
            x.grad = calls.append(None)
            return rosenbrock(x)

        for _ in range(3):
            optimizer.step(closure_for(loss))
        state = optimizer.state_dict()["state"][0]
        counts.append((state["n_iter"], state["func_evals"] - len(calls)))
    assert counts == [(21, 0), (21, 0)]


def test_inverse_hessian_product_checks_shapes():
    optimizer = Run(rosenbrock, rosenbrock_start()).optimizer
    assert torch.equal(optimizer.inverse_hessian_product(rosenbrock_start()), rosenbrock_start())
    for wrong in (torch.zeros(3), [torch.zeros(3)]):
        with pytest.raises(ValueError, match="v must"):
            optimizer.inverse_hessian_product(wrong)


def test_pykans_arguments_are_accepted():
    tolerances = dict.fromkeys(("tolerance_grad", "tolerance_change", "tolerance_ys"), 1e-32)
    run = Run(rosenbrock, rosenbrock_start(2), history_size=10, **tolerances)
    assert run.step(3).loss < 1e-12
    with pytest.raises(TypeError, match="tolerance_sy"):
        Run(rosenbrock, rosenbrock_start(2), tolerance_sy=0)
