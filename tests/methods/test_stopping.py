"""No false convergence, and budgets that do not change the path."""

import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import Status

from ..problems import (
    F32,
    F64,
    Run,
    both_dtypes,
    convex,
    every_algorithm,
    random_vector,
    rosenbrock,
    rosenbrock_start,
)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(F32, 1e-12), (F32, 1e12), (F32, 1e-25), (F32, 1e30), (F64, 1e-200), (F64, 1e200)],
)
@every_algorithm
def test_the_scale_of_the_loss_does_not_matter(algorithm, dtype, scale):
    run = Run(lambda x: scale * rosenbrock(x), rosenbrock_start(3, dtype), algorithm=algorithm)
    result = run.minimize()
    assert result.converged
    assert result.n_evals < 700
    assert (run.point - 1).abs().max() < (1e-3 if dtype == F32 else 1e-8)


@both_dtypes
@pytest.mark.parametrize("scale", [2.0**-70, 2.0**70])
def test_a_power_of_two_changes_no_iterate(scale, dtype):
    plain = Run(rosenbrock, rosenbrock_start(dtype=dtype))
    scaled = Run(lambda x: scale * rosenbrock(x), rosenbrock_start(dtype=dtype))
    plain.step()
    scaled.step()
    assert_close(scaled.iterates, plain.iterates)


@both_dtypes
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_nor_does_the_scale_of_the_variables(scale, dtype):
    run = Run(lambda x: rosenbrock(x / scale), scale * rosenbrock_start(2, dtype))
    assert run.minimize().converged
    assert (run.point / scale - 1).abs().max() < 1e-3


@both_dtypes
def test_a_steep_start_does_not_pass_for_convergence(dtype):
    run = Run(lambda x: (x.exp() - x).sum(), torch.tensor([70.0, 1.0], dtype=dtype))
    assert run.minimize().converged
    assert run.point.abs().max() < 1e-3


@both_dtypes
def test_a_start_next_to_a_saddle_does_not_pass_for_unbounded(dtype):
    result = Run(lambda x: (x**4 - x**2).sum(), torch.full((2,), 1e-20, dtype=dtype)).minimize()
    assert (result.converged, result.loss) == (True, pytest.approx(-0.5))


def test_a_kink_at_zero_is_not_chased_into_underflow():
    result = Run(lambda x: x.abs().sum(), random_vector(5)).minimize()
    assert result.loss < 1e-20
    assert result.n_evals < 1000


def test_a_large_constant_in_the_loss_does_not_stop_the_run():
    run = Run(lambda x: 1e9 + convex(10)(x), random_vector(10))
    assert run.minimize().grad_norm < 1e-8


@both_dtypes
@every_algorithm
def test_thirty_calls_of_one_iteration_are_one_call_of_thirty(algorithm, dtype):
    for function, n in ((rosenbrock, 10), (convex(2), 2)):  # the second converges on the way
        many, one = (
            Run(
                function,
                rosenbrock_start(n, dtype),
                algorithm=algorithm,
                max_iter=k,
                history_size=6,
            )
            for k in (1, 30)
        )
        many.step(30)
        one.step()
        assert torch.equal(many.point, one.point)


@pytest.mark.parametrize("max_eval", [1, 2, 3, 7])
@every_algorithm
def test_max_eval_is_exact_and_small_budgets_get_on(algorithm, max_eval):
    run = Run(rosenbrock, rosenbrock_start(2), algorithm=algorithm, max_eval=max_eval, lr=1)
    for _ in range(300 // max_eval):
        before = rosenbrock(run.point)
        run.calls.clear()
        assert run.step().n_evals == len(run.calls) <= max_eval
        assert rosenbrock(run.point) <= before
    assert rosenbrock(run.point) < 1e-6 if max_eval > 1 else len(run.iterates) == 1


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_a_budget_of_two_recovers_from_a_first_step_of_the_wrong_size(scale):
    run = Run(lambda x: (x / scale - 1).square().sum(), torch.zeros(3, dtype=F64), max_eval=2)
    assert run.step(25).loss < 1e-12


@both_dtypes
@pytest.mark.parametrize("n", [1, 2, 5])
@every_algorithm
def test_tiny_problems_end_quickly_and_stay_ended(algorithm, n, dtype):
    run = Run(convex(n), random_vector(n, dtype=dtype), algorithm=algorithm)
    result = run.minimize()
    assert result.converged
    assert result.n_evals < 150
    assert result.grad_norm < (1e-3 if dtype == F32 else 1e-8)
    solution, iterations = run.point, run.optimizer.state[run.x]["n_iter"]
    again = run.step()
    assert (again.status, again.n_evals) == (result.status, 1)
    assert torch.equal(run.point, solution)
    assert run.optimizer.state[run.x]["n_iter"] == iterations + 1  # what DeepXDE waits for


@both_dtypes
def test_a_fresh_start_at_the_solution_is_converged(dtype):
    first = Run(convex(10), random_vector(10, dtype=dtype))
    first.minimize()
    result = Run(convex(10), first.point).minimize()
    assert result.converged
    assert result.n_evals < 100


@every_algorithm
def test_a_zero_gradient_at_the_start(algorithm):
    result = Run(rosenbrock, torch.ones(4), algorithm=algorithm, tolerance_grad=0).step()
    assert (result.status, result.n_iter, result.n_evals) == (Status.CONVERGED, 0, 1)


@both_dtypes
@pytest.mark.parametrize("algorithm", ["auto", 3, 8, 9])
@pytest.mark.parametrize("kind", ["abs", "lasso", "hinge"])
def test_kinks_end_quickly_and_truthfully(kind, algorithm, dtype):
    target = torch.tensor([0.3, -2.0, 0.05, 1.4], dtype=dtype)
    function, lowest = {
        "abs": (lambda x: (x - target).abs().sum(), 0.0),
        "lasso": (lambda x: 0.5 * (x - target).square().sum() + 0.5 * x.abs().sum(), 1.49625),
        "hinge": (lambda x: (x - target).relu().sum(), 0.0),
    }[kind]
    for seed in (6, 9, 10):
        result = Run(
            function, 1 + random_vector(4, seed, dtype) / 10, algorithm=algorithm
        ).minimize()
        assert result.n_evals < 1500
        assert result.converged or "kink" in result.message
        assert result.loss - lowest < (1e-5 if result.converged else 0.1)
