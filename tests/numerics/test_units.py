"""Both solvers, with the variables in any units."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks import units
from benchmarks.classics import CLASSICS, CURVES
from torch_subspace_qn import Status, minimize_batch

from ..problems import F32, F64, Run, both_dtypes

# These have no other minimum or plateau near the path, so every copy must be solved.
PLAIN = ["rosenbrock", "helical valley", "bard", "gaussian", "watson", "kowalik", *CURVES]


def test_meyers_problem_from_far_off_does_not_converge_in_its_valley():
    residuals = CLASSICS["meyer"].residuals
    start = torch.tensor([2, 4e5, 2.5e4], dtype=F64)
    result = Run(lambda x: residuals(*x[:, None, None]).square().sum(), start).minimize(
        max_eval=900
    )
    assert result.loss < 88 or not result.converged


def outcomes(solver, names, count, digits, dtype):
    judged = [units.judge(units.draw(name, count, digits, dtype), solver) for name in names]
    return {key: torch.cat([one[key] for one in judged]) for key in judged[0]}


@both_dtypes
@pytest.mark.parametrize(("solver", "count"), [(units.batch, 4), (units.single, 1)])
def test_what_is_solved_in_its_own_units_is_solved_in_any(solver, count, dtype):
    judged = outcomes(solver, PLAIN, count, 9, dtype)
    assert judged["solved"].all()
    assert judged["converged"].all()


@pytest.mark.parametrize(("solver", "count"), [(units.batch, 3), (units.single, 1)])
def test_the_hard_classics_do_not_pass_for_converged_in_float32(solver, count):
    # Wood's function has a saddle on the way, to which a run may truly converge.
    hard = [name for name in CLASSICS if name not in (*PLAIN, "wood")]
    judged = outcomes(solver, hard, count, 9, F32)
    assert not judged["false"].any()
    assert judged["solved"].float().mean() >= 0.8


@pytest.mark.parametrize("name", ["impedance", "perfusion"])
def test_no_fit_in_physical_units_ends_above_its_minimum(name):
    fits = units.draw(name, 200, 0, F32)
    x0 = torch.tensor(fits.problem.start).repeat(200, 1)
    result = minimize_batch(fits.loss, x0, (fits.units, fits.data), fits.bounds)
    data = fits.units.double(), fits.data.double()
    further = minimize_batch(fits.loss, result.x.double(), data, fits.bounds)
    assert (result.converged.all(), result.n_evals.max() < 300) == (True, True)
    assert_close(result.loss.double(), further.loss, rtol=1e-3, atol=0)


def both_solvers(loss, start):
    run = Run(loss, start)
    batch = minimize_batch(torch.vmap(loss), start[None])
    assert run.minimize().converged and batch.converged
    return run.point, batch.x[0]


@both_dtypes
def test_a_narrow_line_far_from_0_and_a_start_without_amplitude(dtype):
    metres = torch.linspace(654e-9, 658e-9, 60, dtype=dtype)

    def line(p):
        return p[0] * (-(((metres - p[1]) / p[2]) ** 2)).exp()

    truth = torch.tensor([4e4, 656.28e-9, 0.5e-9], dtype=dtype)
    for height in (3e4, 0):
        start = torch.tensor([height, 656.1e-9, 0.6e-9], dtype=dtype)
        for x in both_solvers(lambda p: (line(p) - line(truth)).square().sum(), start):
            assert_close(x, truth, rtol=1e-3, atol=0)


def test_a_slope_that_is_0_by_symmetry_sends_no_probe_far():
    data = torch.randn(50)
    data -= data.mean()
    run = Run(lambda p: ((data - p[0]) / p[1].exp()).square().mean() / 2 + p[1], torch.zeros(2))
    assert run.minimize().converged
    assert torch.stack(run.calls).abs().max() < 3


def test_probes_can_be_split_and_resumed_anywhere():
    fits = units.draw("meyer", 1, 9, F32)

    def loss(x):
        return fits.loss(x[None], fits.units, 0)[0]

    straight, split = Run(loss, fits.x0[0]), Run(loss, fits.x0[0], max_iter=1)
    straight.minimize(max_iter=60)
    while len(split.iterates) < len(straight.iterates):
        split.step()
        split.optimizer.load_state_dict(split.optimizer.state_dict())
    assert torch.equal(split.point, straight.point)


@pytest.mark.parametrize("max_eval", [1, 3, 9, 12, 40])
def test_the_batchs_probes_keep_to_max_eval(max_eval):
    fits, seen = units.draw("meyer", 4, 9, F64), []

    def fun(x, rows):
        return seen.append(rows) or fits.loss(x, fits.units[rows], 0)

    result = minimize_batch(fun, fits.x0, (torch.arange(4),), max_eval=max_eval)
    assert torch.equal(torch.cat(seen).bincount(), result.n_evals)
    assert (result.n_evals.max() <= max_eval, Status.CALLBACK in result.status) == (True, False)
