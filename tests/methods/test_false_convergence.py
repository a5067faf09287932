"""Mixed scales and rough losses: reach the minimum, or say why not."""

import pytest
import torch
from torch.testing import assert_close
from torchdiffeq import odeint

from torch_subspace_qn import Status

from ..problems import F32, F64, Fit, Run, both_dtypes, convex, random_vector, rosenbrock

# A term in one more variable, with its minimum of 0, and that variable's start.
EXTRA_TERMS = {
    "large start": (lambda a: 3 * a**2, 1e7),
    "huge start": (lambda a: 3 * a**2, 1e12),
    "large throughout": (lambda a: 3 * (a - 1e7) ** 2, 2e7),
    "large at the end": (lambda a: 3 * (a - 1e7) ** 2, 0.0),
    "large and flat": (lambda a: (a / 1e7 - 2) ** 2, 1e7),
    "tiny": (lambda a: (1e9 * a - 2) ** 2, 1e-9),
    "stiff": (lambda a: 1e14 * a**2, 3.0),
    "stiff and large": (lambda a: 4e11 * a**2, 1e9),
    "stiff and far": (lambda a: 9e10 * (a - 7e-5) ** 2, 2e5),
    "steep start": (lambda a: a.expm1() - a, 40.0),
}


@both_dtypes
@pytest.mark.parametrize("name", EXTRA_TERMS)
def test_one_variable_does_not_set_the_test_for_the_others(name, dtype):
    term, start = EXTRA_TERMS[name]
    run = Run(lambda x: term(x[0]) + rosenbrock(x[1:]), torch.tensor([start, -1.2, 1], dtype=dtype))
    result = run.minimize(max_eval=1500)
    assert (result.converged, result.loss < (1e-6 if dtype == F32 else 1e-14)) == (True, True)


@pytest.mark.parametrize("algorithm", [3, 5, 8, 9])
def test_nor_does_it_for_the_numbered_algorithms(algorithm):
    start = torch.tensor([1e7, -1.2, 1])
    result = Run(lambda x: 3 * x[0] ** 2 + rosenbrock(x[1:]), start, algorithm=algorithm).minimize()
    assert result.loss < 1e-6 or not result.converged


@pytest.mark.parametrize("max_eval", [None, 2])
@pytest.mark.parametrize("size", [1e6, 1e10, 1e14])
def test_large_variables_do_not_scatter_the_small_ones(size, max_eval):
    start = torch.tensor([-1.2, 1, size, size], dtype=F64)
    run = Run(lambda x: rosenbrock(x[:2]) + x[2:].square().sum() / 2, start, max_eval=max_eval)
    while len(run.calls) < 280:
        run.step()
        run.optimizer.load_state_dict(run.optimizer.state_dict())
    assert run.function(run.point) < 1e-10


def test_measuring_the_scales_outlasts_a_loss_that_changes_at_each_step():
    run = Run(None, torch.tensor([1e7, -1.2, 1], dtype=F64), max_eval=2)
    for step in range(60):
        run.function = lambda x, k=1 + step / 1e3: k * (3 * x[0] ** 2 + rosenbrock(x[1:]))
        run.step()
    assert run.optimizer.result.loss < 100


def test_measuring_the_scales_keeps_to_max_step():
    def function(x):
        assert (x - run.iterates[-1]).norm() <= 1.001e-3
        return (1e9 * x[0] - 2) ** 2 + (x[1] - 10.05) ** 2

    run = Run(function, torch.tensor([1e-9, 10]), max_step=1e-3)
    assert run.minimize().loss < 1e-6


def test_a_fit_in_physical_units():
    t, truth = torch.linspace(0, 3e5, 50), torch.tensor([3e6, 2e-5, 40])

    def curve(p):
        return p[0] * (-p[1] * t).exp() + p[2]

    run = Run(lambda p: (curve(p) - curve(truth)).square().mean(), torch.tensor([1e6, 1e-5, 0]))
    assert run.minimize().converged
    assert_close(run.point, truth, rtol=1e-2, atol=0)


def test_no_direction_stays_locked_out():
    curvatures = torch.tensor([1.0, 2.0, 3.0, 1e-7], dtype=F64)
    run = Run(lambda x: (curvatures * x.cosh()).sum(), torch.full((4,), 2.0, dtype=F64))
    assert run.minimize(max_eval=100).subspace_size == 4
    assert run.point.abs().max() < 1e-6


@pytest.mark.parametrize("seed", [0])
def test_slopes_lead_through_an_adaptive_solvers_noise(seed):
    def populations(p, rtol):
        def rate(_, u):
            return torch.stack([p[0] - p[1] * u[1], p[3] * u[0] - p[2]]) * u

        # A far trial can make the system stiff, and the solver then asserts on its step count.
        times, limit = torch.linspace(0, 10, 30, dtype=p.dtype), {"max_num_steps": 30}
        return odeint(rate, p.new_ones(2), times, rtol=rtol, atol=rtol / 100, options=limit)

    truth = torch.tensor([1.5, 1, 3, 1])
    data = populations(truth.double(), 1e-6).float()
    run = Run(
        lambda p: (populations(p, 1e-3) - data).square().mean(),
        torch.tensor([1.4, 0.9, 3.1, 1.1]) + random_vector(4, seed, F32) / 100,
        recover_from=AssertionError,
    )
    result = run.minimize(max_eval=600)
    assert (result.converged, "rough: it jumps by about" in result.message) == (False, True)
    assert result.loss == run.function(run.point) == min(map(run.function, run.iterates[-20:]))
    # The solver's error moves the minimum, so the run can only get as near as that error allows.
    solver_error = (populations(truth, 1e-3) - data).abs().max()
    assert result.loss**0.5 < 3 * solver_error


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_exact_slopes_find_the_minimum_under_a_rough_loss(noise):
    bowl = convex(20)
    best = Run(bowl, random_vector(20))
    run = Run(lambda x: bowl(x) + noise * (1e9 * x.detach().sum()).sin(), random_vector(20))
    best.minimize()
    assert run.minimize().loss < best.optimizer.result.loss + 2 * noise
    assert min((x - best.point).abs().max() for x in run.iterates) < 1e-8


def test_autocast_is_called_rough():
    fit = Fit(F32)
    with torch.autocast("cpu", torch.bfloat16):
        result = fit.minimize(2000)
    assert (result.status, "rough" in result.message) == (Status.SEARCH_FAILED, True)
    assert result.loss < 3e-4


def test_the_curvature_outlasts_the_noise_floor():
    """Steepest descent may gain by luck there, and restart H, but that must be rare."""
    kept = 0
    for seed in range(16):
        matrix = random_vector(1200, seed, F32).view(60, 20) * torch.logspace(0, 2, 20)
        data = matrix @ random_vector(20, seed + 1, F32) + 1e-3 * random_vector(60, seed + 2, F32)
        run = Run(
            lambda x, a=matrix, b=data: (a @ x - b).square().sum(),
            torch.zeros(20),
            tolerance_grad=0,
        )
        result = run.minimize()
        assert result.converged
        exact = torch.linalg.lstsq(matrix.double(), data.double()[:, None]).solution[:, 0]
        assert_close(run.point.double(), exact, rtol=0, atol=1e-4)
        kept += (result.n_restarts, result.subspace_size) == (0, 20)
    assert kept >= 14
