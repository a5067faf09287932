"""One table of hard and failing fits, which both solvers must end alike, with their error bars."""

import logging
import math
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.testing import assert_close

from benchmarks import rough_starts
from torch_subspace_qn import Status, minimize_batch, uncertainty_batch
from torch_subspace_qn.numerics import scales

from .problems import F32, F64, Run, both_dtypes, random_vector

INF = math.inf


class Fit(NamedTuple):
    x: torch.Tensor
    status: Status
    converged: bool
    n_evals: int
    message: str
    errors: object
    """Takes the number of residuals, and returns the standard errors and the reasons."""


def single(loss, start, bounds, **options):
    run = Run(loss, start, bounds=bounds, **options)
    result = run.minimize()

    def errors(residuals=None):
        found = run.optimizer.uncertainty(run.closure, residuals)
        return found.standard_errors, list(found.reasons)

    return Fit(run.point, result.status, result.converged, result.n_evals, result.message, errors)


def batch(loss, start, bounds, **options):
    def fun(x):
        return torch.stack([loss(row) for row in x])

    result = minimize_batch(fun, start[None], bounds=bounds, **options)

    def errors(residuals=None):
        found = uncertainty_batch(fun, result.x, bounds=bounds, residuals=residuals)
        return found.standard_errors[0], list(found.reasons[0])

    fields = result.x, result.status, result.converged, result.n_evals, result.message
    return Fit(*(field[0] for field in fields), errors)


@pytest.fixture(params=[single, batch])
def solve(request):
    def solve(loss, start, bounds=None, dtype=F64, **options):
        sides = bounds and tuple(torch.tensor(side, dtype=dtype) for side in bounds)
        return request.param(loss, torch.as_tensor(start, dtype=dtype), sides, **options)

    return solve


def squares_of(family, y, dtype=F64):
    t, y = (torch.tensor(v, dtype=dtype) for v in (family.grid, y))
    return lambda x: (family.model(torch, t, *x) - y).square().sum()


def regression(n, decades, dtype):
    """Correlated columns about a common offset, and the excess over the least squares."""
    mixing = torch.linalg.qr(random_vector(n * n, 1).view(n, n)).Q * torch.logspace(0, -decades, n)
    design = random_vector(3 * n * n, 2).view(-1, n) @ mixing.T + 1
    y = design @ random_vector(n, 3) + random_vector(3 * n, 4) / 30
    least = (design @ torch.linalg.lstsq(design, y, driver="gelsd").solution - y).square().sum()
    rounded = design.to(dtype), y.to(dtype)
    return (
        lambda x: (rounded[0] @ x - rounded[1]).square().sum(),
        lambda x: (design @ x.double() - y).square().sum() / least - 1,
    )


@both_dtypes
@pytest.mark.parametrize("name", ["peak", "decay", "two peaks", "dose response"])
def test_a_rough_start_does_not_collapse_onto_a_bound(solve, name, dtype):
    family = rough_starts.FAMILIES[name]
    truth, data = family.curves(3, seed=3)
    for y, best in zip(data, rough_starts.with_scipy(family, data, truth)[0], strict=True):
        fit = solve(squares_of(family, y, dtype), family.start, family.bounds, dtype)
        assert fit.converged
        assert family.squares(fit.x.double().numpy(), y) < 1.001 * family.squares(best, y)


@both_dtypes
@pytest.mark.parametrize("loss", [lambda x: x.sum(), lambda x: (x + 1).square().sum(), torch.norm])
def test_an_active_bound_is_met_exactly(solve, loss, dtype):
    fit = solve(loss, [3, 0.7], ([0.1, 0.1], [INF, INF]), dtype)
    assert (fit.converged, fit.n_evals < 30) == (True, True)
    assert torch.equal(fit.x, torch.full((2,), 0.1, dtype=dtype))


@pytest.mark.parametrize("n", [30, 36, 70])
def test_an_ill_conditioned_regression_is_solved_in_float32_at_any_size(solve, n):
    loss, excess = regression(n, 3, F32)
    fit = solve(loss, torch.zeros(n), dtype=F32)
    assert (fit.converged, excess(fit.x) < 1e-3, fit.n_evals < 30 * n) == (True, True, True)


def test_newtons_step_on_a_measured_hessian_moves_no_variable_beyond_its_size(caplog):
    """Where the loss is flat that Hessian is noise, and a sparse GP raises if a trial goes far."""
    loss, _ = regression(30, 5, F32)
    moves = []

    def watched(x):
        if caplog.messages and "probes measure" in caplog.messages[-1]:
            accepted = run.iterates[-1]
            moves.append(((x - accepted).abs() / accepted.abs().clamp(min=1)).max().item())
        return loss(x)

    run = Run(watched, torch.zeros(30))
    with caplog.at_level(logging.INFO, "torch_subspace_qn"):
        run.minimize()
    assert 0.1 < max(moves) <= 1.001


def test_a_stall_that_cannot_be_checked_is_no_success(solve, monkeypatch):
    monkeypatch.setattr(scales, "MOST_PROBED", 32)
    loss, excess = regression(70, 4, F32)
    fit = solve(loss, torch.zeros(70), dtype=F32, history_size=40)
    assert excess(fit.x) < 1e-3 or (not fit.converged and "may not have been" in fit.message)


@both_dtypes
@pytest.mark.parametrize("bounds", [None, ([0, 0], [INF, INF])])
def test_a_curve_of_zeros_is_not_chased_into_underflow(solve, bounds, dtype):
    t = torch.linspace(5, 90, 10, dtype=dtype)
    fit = solve(lambda x: (x[0] * (-t / x[1]).exp()).square().sum(), [800, 40], bounds, dtype)
    assert (fit.converged, fit.n_evals < 150) == (True, True)


def test_the_foot_of_an_exponential_wall_is_not_taken_for_its_end(solve):
    fit = solve(lambda x: x[0].exp() + (x[0] - 1).square() + x[1].square(), [300, 1])
    assert (fit.converged, fit.n_evals < 200) == (True, True)
    assert fit.x[0].item() == pytest.approx(0.314923, abs=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("loss", "status", "words"),
    [
        (lambda x: -x.sum(), Status.UNBOUNDED, "unbounded"),
        (lambda x: 2 * x.square().sum().detach() - x.square().sum(), Status.SEARCH_FAILED, "match"),
        (lambda x: x[0] + 0 * (x[0] + 1).log() + x[1] ** 2, Status.SEARCH_FAILED, "not finite"),
    ],
)
def test_a_failure_is_named(solve, loss, status, words):
    fit = solve(loss, [1.5, 2])
    assert (fit.status, bool(fit.converged), words in fit.message) == (status, False, True)


@both_dtypes
def test_a_breakpoint_on_a_datum_has_the_error_that_curve_fit_gives(solve, dtype):
    family, on_a_datum = rough_starts.FAMILIES["breakpoint"], 0
    for y in family.curves(14, seed=1)[1]:
        fit = solve(squares_of(family, y, dtype), family.start, dtype=dtype)
        on_a_datum += np.abs(family.grid - fit.x[3].item()).min() < 1e-3
        peer = least_squares(lambda x, y=y: family.values(x) - y, fit.x.double().numpy())
        variances = np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (len(y) - 4)
        assert_close(fit.errors(len(y))[0].double().numpy(), variances**0.5, rtol=0.25, atol=0)
    assert on_a_datum


@pytest.mark.parametrize("hair", [1e-14, 1e-9, 1e-5])
def test_a_hair_inside_a_bound_changes_no_error(solve, hair):
    hessian = torch.tensor([[2.0, 1.2], [1.2, 1.0]], dtype=F64)
    centre = torch.tensor([1 + hair, 0], dtype=F64)
    fit = solve(lambda x: 9 + (x - centre) @ hessian @ (x - centre) / 2, centre, ([1, -9], [9, 9]))
    assert_close(fit.errors()[0], hessian.inverse().diagonal().sqrt(), rtol=1e-3, atol=0)


@both_dtypes
def test_a_separated_class_is_not_called_unused(solve, dtype):
    z, treated = random_vector(80, 0, dtype), torch.arange(80) < 15
    y = ((z + 2 * random_vector(80, 1, dtype) > 0) | treated).to(dtype)

    def loss(x):
        return binary_cross_entropy_with_logits(x[0] * z + x[1] * treated, y, reduction="sum")

    errors, reasons = solve(loss, [0, 200, 3], dtype=dtype).errors()
    assert ("infinite" in reasons[1], reasons[2]) == (True, "does not affect the loss")
    assert (errors[0] < 1, errors[1]) == (True, INF)


@pytest.mark.parametrize("spare", ["redundant", "pinned", "unused"])
def test_only_the_rank_takes_degrees_of_freedom(solve, spare):
    t, y = torch.linspace(0, 1, 5, dtype=F64), random_vector(5)
    extra = {"redundant": t**0, "pinned": t**2, "unused": 0 * t}[spare]
    bounds = ([-9, -9, 0, 0, 0], [9, 9, 0, 0, 0]) if spare == "pinned" else None
    fit = solve(
        lambda x: (x[0] * t + x[1] + x[2:].sum() * extra - y).square().sum(), [0] * 5, bounds
    )
    _, covariance = np.polyfit(t, y, 1, cov=True)
    assert fit.errors(5)[0][0].item() == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    with pytest.raises(ValueError, match="no degree of freedom beside 2 variables"):
        fit.errors(2)
