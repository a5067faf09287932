import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from torch_subspace_qn import Status, SubspaceBFGS
from torch_subspace_qn.problem.box import Box

from ..problems import (
    F32,
    F64,
    Run,
    both_dtypes,
    closure_for,
    convex,
    gradient_of,
    random_vector,
    rosenbrock,
    rosenbrock_start,
)


@given(st.integers(0, 1000), st.sampled_from([F32, F64]), st.sampled_from([4, 12, None]))
def test_least_squares_in_a_box_matches_an_exact_solver(seed, dtype, history_size):
    matrix, data = random_vector(1500, seed).view(50, 30), 3 * random_vector(50, seed + 1)
    lower, upper = -random_vector(30, seed + 2).abs() / 2, random_vector(30, seed + 3).abs() / 2
    lower[::5], upper[::7] = -math.inf, math.inf
    exact = scipy.optimize.lsq_linear(matrix.numpy(), data.numpy(), (lower, upper), method="bvls")
    matrix, data, lower, upper = (t.to(dtype) for t in (matrix, data, lower, upper))
    run = Run(
        lambda x: (matrix @ x - data).square().sum(),
        random_vector(30, seed + 4, dtype),
        bounds=(lower, upper),
        history_size=history_size,
    )
    assert run.minimize().converged
    assert all(((lower <= x) & (x <= upper)).all() for x in run.calls)
    assert_close(run.point.double(), torch.tensor(exact.x), rtol=0, atol=1e-4)
    assert np.array_equal(
        (run.point == upper).int() - (run.point == lower).int(), exact.active_mask
    )


def test_the_direction_minimises_the_model_over_the_free_variables():
    run = Run(convex(40), random_vector(40), bounds=(0.0, 0.9), history_size=12, max_iter=1)
    for _ in range(15):
        run.step()
        x, gradient, hessian = run.point, run.x.grad, run.inverse_hessian().inverse()
        free = ~(((x == 0) & (gradient > 0)) | ((x == 0.9) & (gradient < 0)))
        expected = torch.zeros_like(x)
        expected[free] = -torch.linalg.solve(hessian[free][:, free], gradient[free])
        expected[((x == 0) & (expected < 0)) | ((x == 0.9) & (expected > 0))] = 0
        state, box = run.optimizer._session.state.run, Box(*torch.tensor([0, 0.9], dtype=F64))
        assert_close(
            state.quasi_newton.hessian.direction(state.iterate.points.current, box), expected
        )
        assert run.optimizer.result.grad_norm == gradient[free].abs().max()
        assert run.optimizer.result.n_restarts == 0


def test_many_variables_are_fixed_and_freed_at_once():
    target = random_vector(10_000)
    run = Run(lambda x: (x - target).square().sum(), (target < 0).double(), bounds=(0, None))
    assert run.minimize().n_iter < 10
    assert_close(run.point, target.clamp(min=0))


def test_bounds_that_never_bind_change_nothing():
    free, bounded = (Run(rosenbrock, rosenbrock_start(), bounds=b) for b in (None, (-50, math.inf)))
    assert free.minimize().n_evals == bounded.minimize().n_evals
    assert torch.equal(free.point, bounded.point)


@both_dtypes
def test_pinned_variables_and_corners(dtype):
    lower, upper = torch.tensor([[0.1, -1, 2], [0.1, 1, 3]], dtype=dtype)
    run = Run(torch.sum, torch.zeros(3, dtype=dtype), bounds=(lower, upper))
    result = run.minimize()
    assert (result.status, result.grad_norm) == (Status.CONVERGED, 0)
    assert torch.equal(run.point, lower)
    assert run.x.grad.tolist() == [1, 1, 1]


@pytest.mark.parametrize("dtype", [torch.bfloat16, F32])
def test_every_form_of_bound(dtype):
    a, b, c, frozen = (nn.Parameter(torch.zeros(2, 2, dtype=dtype)) for _ in range(4))
    frozen.requires_grad_(False)
    groups = [{"params": [frozen, a]}, {"params": [b]}, {"params": [c], "bounds": (None, 0.3)}]
    optimizer = SubspaceBFGS(groups, bounds=(-1, [9, torch.tensor([0.1, 0.7]), None, 9]))
    optimizer.minimize(closure_for(lambda: sum((p - 2).float().square().sum() for p in (a, b, c))))
    assert torch.equal(a, torch.tensor([[0.1, 0.7]] * 2, dtype=dtype))
    assert_close(b.data, torch.full_like(b, 2))
    assert (c == 0.3).all()


def test_bounds_can_move_between_steps():
    run = Run(convex(10), random_vector(10), bounds=(None, 0.2))
    for upper in (0.5, -0.1, None):
        run.minimize()
        run.optimizer.param_groups[0]["bounds"] = upper and (None, upper)
        fresh = Run(convex(10), random_vector(10), bounds=upper and (None, upper))
        assert run.minimize().converged
        fresh.minimize()
        assert_close(run.point, fresh.point)


def test_bounds_with_maximize_and_a_starting_hessian():
    options = {"bounds": (0.0, 0.8), "history_size": 8}
    plain = Run(convex(20), random_vector(20), **options)
    diagonal = random_vector(20, 1).exp()
    other = Run(
        lambda x: -plain.function(x),
        plain.point,
        maximize=True,
        initial_hessian=diagonal,
        **options,
    )
    assert plain.minimize().converged
    assert other.minimize().converged
    assert_close(other.point, plain.point)


def test_small_budgets_take_the_same_path():
    many, one = (Run(rosenbrock, rosenbrock_start(), bounds=(-1, 0.6), max_iter=k) for k in (1, 30))
    many.step(30)
    one.step()
    assert torch.equal(many.point, one.point)
    assert torch.equal(one.x.grad, gradient_of(rosenbrock, one.point))


def test_a_bad_start_is_left_as_it_was_given():
    run = Run(lambda x: x.log().sum(), -torch.ones(2), bounds=(0, 1))
    with pytest.raises(ValueError, match="starting point"):
        run.step()
    assert run.point.tolist() == [-1, -1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": (math.inf, None)}, "crossed"),
        ({"bounds": (torch.tensor([0, math.nan, 0]), None)}, "NaN"),
        ({"bounds": (torch.zeros(2), None)}, r"broadcasts to parameter 0, of shape \(3,\)"),
        ({"bounds": ([0, 0], None)}, "one entry per parameter"),
        ({"bounds": ("low", None)}, "number or a tensor"),
        ({"bounds": 0}, "pair"),
        ({"bounds": (0, 1), "algorithm": 8}, "algorithm='auto'"),
        ({"bounds": (0, 1), "dtype": torch.complex64}, "complex"),
    ],
)
def test_bad_bounds_are_refused(options, message):
    options = dict(options)
    with pytest.raises(ValueError, match=message):
        Run(rosenbrock, torch.zeros(3, dtype=options.pop("dtype", F64)), **options)


@pytest.mark.parametrize("n", [3, 100])
def test_a_quadratic_near_its_bounds_takes_no_probes_and_no_halved_steps(n):
    target = torch.linspace(-1, 0.2, n, dtype=F64)
    run = Run(lambda x: (x - target).square().sum(), torch.ones(n, dtype=F64), bounds=(0, None))
    assert run.minimize().n_evals < 10
    assert_close(run.point, target.clamp(min=0))
