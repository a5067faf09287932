"""Error bars beside autograd, SciPy, statsmodels and simulation."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from benchmarks import units
from benchmarks.batch_problems import TIMES
from benchmarks.classics import CURVES
from torch_subspace_qn import minimize_batch, uncertainty_batch

from ..problems import F32, F64, Run, both_dtypes


def decay(height, rate, level, times=TIMES):
    return height * (-rate * times).exp() + level


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, dtype) for name in (*CURVES, "watson") for dtype in (F32, F64)]
    + [("meyer", F64), ("osborne", F64)],
    ids=str,
)
def test_they_match_autograds_hessian_in_any_units(name, dtype):
    fits = units.draw(name, 3, 9, dtype)
    args = fits.units, fits.data
    x = minimize_batch(fits.loss, fits.x0, args, fits.bounds).x
    m, n = fits.residuals(x, *args).shape[1], x.shape[1]
    found = uncertainty_batch(fits.loss, x, args, fits.bounds, residuals=m)
    for i, (unit, data) in enumerate(zip(fits.units.double(), fits.data.double(), strict=True)):

        def loss(z, data=data):
            return fits.loss(z[None], 1.0, data)[0]

        z = x[i] / unit
        covariance = 2 * loss(z) / (m - n) * torch.autograd.functional.hessian(loss, z).inverse()
        errors = covariance.diagonal().sqrt()
        assert_close(found.standard_errors[i] / unit, errors, rtol=0.01, atol=0)
        assert_close(
            found.correlation[i].double(), covariance / errors.outer(errors), rtol=0, atol=0.01
        )


@both_dtypes
@pytest.mark.parametrize("reduce", [torch.sum, torch.mean])
def test_they_match_curve_fit(reduce, dtype):
    times = TIMES.to(dtype)
    y = decay(2, 1.3, 0.1, times) + 0.003 * torch.randn(32, dtype=dtype)
    run = Run(lambda p: reduce((decay(*p, times) - y).square()), torch.ones(3, dtype=dtype))
    run.minimize()
    found = run.optimizer.uncertainty(run.closure, residuals=32)
    _, covariance = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, TIMES.numpy(), y.double().numpy()
    )
    assert_close(found.covariance.double(), torch.tensor(covariance), rtol=0.02, atol=0)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("n", [4, 40])
def test_they_match_statsmodels(n, maximize):
    from statsmodels.discrete.discrete_model import Logit

    features = torch.randn(600, n, dtype=F64)
    labels = torch.bernoulli((features[:, 0] - features[:, 1]).sigmoid())
    features *= torch.logspace(-2, 3, n)

    def loss(w):
        scores = features @ w
        return (-1) ** maximize * (torch.nn.functional.softplus(scores) - labels * scores).sum()

    theirs = Logit(labels.numpy(), features.numpy()).fit(disp=False)
    run = Run(loss, torch.tensor(theirs.params), maximize=maximize)
    found = run.optimizer.uncertainty(run.closure)
    assert_close(found.standard_errors, torch.tensor(theirs.bse), rtol=1e-4, atol=0)


def test_one_standard_error_covers_the_truth_in_68_percent_of_fits():
    truth, times = torch.tensor([2e3, 1.3, 50]), TIMES.float()
    y = decay(*truth, times) + 20 * torch.randn(10_000, 32)

    def fun(x, y):
        return (decay(*x.T[..., None], times) - y).square().sum(1)

    x = minimize_batch(fun, torch.tensor([1e3, 1, 0]).repeat(10_000, 1), (y,)).x
    found = uncertainty_batch(fun, x, (y,), residuals=32)
    assert found.valid.all()
    coverage = ((x - truth).abs() <= found.standard_errors).float().mean(0)
    assert_close(coverage, torch.full((3,), 0.68), rtol=0, atol=0.02)


@both_dtypes
@pytest.mark.parametrize("centre", [0.0, 1e-20, 3e3])
@pytest.mark.parametrize("offset", [0.0, -1e4])
def test_neither_a_variables_origin_nor_the_losss_matters(offset, centre, dtype):
    widths = torch.tensor([1e-3 if centre < 1 else 0.5, 40], dtype=dtype)
    start = torch.tensor([centre, 7], dtype=dtype)
    run = Run(lambda x: offset + (((x - start) / widths).cosh() - 1).sum(), start)
    assert_close(run.optimizer.uncertainty(run.closure).standard_errors, widths, rtol=0.01, atol=0)
