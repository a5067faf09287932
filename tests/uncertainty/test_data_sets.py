"""Error bars of fits to several data sets, with masks, known noise, or very many variables."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from torch.testing import assert_close

from torch_subspace_qn import MeanSquare, SubspaceBFGS

from ..problems import F32, F64, closure_for


def leaf(*values, dtype=F64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def decay(t, height, rate):
    return height * math.e ** (-rate * t)


def readings(count, height, noise):
    t = torch.linspace(0, 4, count, dtype=F64)
    return t, decay(t, height, 0.8) + noise * torch.randn_like(t)


def fitted(parameters, loss, **options):
    optimizer = SubspaceBFGS(parameters)
    optimizer.minimize(loss)
    return optimizer.uncertainty(loss, **options)


def by_scipy(t, y, **options):
    covariance = curve_fit(decay, t.numpy(), y.numpy(), [1, 1], xtol=1e-14, ftol=1e-14, **options)[
        1
    ]
    return torch.tensor(covariance).diagonal().sqrt()


def global_fit(short, long, p):
    first = MeanSquare(lambda t, y: decay(t, p[0], p[2]) - y, short)
    return first + MeanSquare(lambda t, y: decay(t, p[1], p[2]) - y, long)


def test_errors_of_unequal_data_sets_cover_the_truth_as_often_as_they_should():
    misses = []
    for _ in range(60):
        p = leaf(1, 2, 0.8)
        loss = global_fit(readings(12, 1, 0.05), readings(300, 2, 0.03), p)
        found = fitted([p], loss)
        misses.append((found.values - p.new_tensor([1, 2, 0.8])) / found.standard_errors)
    covered = (torch.stack(misses).abs() < 1).double().mean(0)
    assert ((covered - 0.68).abs() < 0.18).all()


@pytest.mark.parametrize("is_one_term", [False, True])
def test_data_sets_that_share_nothing_get_the_errors_of_their_own_fits(is_one_term):
    small = readings(30, 1e-3, 1e-5)
    large = readings(30 if is_one_term else 200, 50, 2)
    p = leaf(1e-3, 1, 40, 1)
    loss = MeanSquare(lambda t, y: decay(t, *p[:2]) - y, small)
    loss = 1e6 * loss + MeanSquare(lambda t, y: decay(t, *p[2:]) - y, large)
    if is_one_term:
        loss = MeanSquare(
            lambda t, a, b: [1e3 * (decay(t, *p[:2]) - a), decay(t, *p[2:]) - b], (*small, large[1])
        )
    expected = torch.cat([by_scipy(*small), by_scipy(*large)])
    assert_close(fitted([p], loss).standard_errors, expected, rtol=1e-4, atol=0)


def test_a_data_set_that_is_fitted_exactly_gives_its_variable_no_error():
    p = leaf(1, 1, 0)
    data = readings(40, 2, 0.05)
    loss = MeanSquare(lambda t, y: decay(t, *p[:2]) - y, data) + MeanSquare(
        lambda y: p[2] - y, [3.0]
    )
    found = fitted([p], loss)
    assert found.reasons.tolist() == ["", "", "the noise of its data set cannot be estimated"]
    assert_close(found.standard_errors[:2], by_scipy(*data), rtol=1e-4, atol=0)


def test_a_model_with_no_second_backward_pass_gets_the_same_errors():
    class Once(torch.autograd.Function):
        @staticmethod
        def forward(ctx, p):
            return p.clone()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, g):
            return g

    class Opaque:
        def __getitem__(self, index):
            return Once.apply(p)[index]

    p = leaf(1, 1, 1)
    data = readings(8, 1, 0.05), readings(60, 2, 0.05)
    expected = fitted([p], global_fit(*data, p)).standard_errors
    assert_close(
        fitted([p], global_fit(*data, Opaque())).standard_errors, expected, rtol=1e-4, atol=0
    )


def test_masked_readings_do_not_count():
    t, y = readings(60, 2, 0.03)
    is_seen = torch.rand(60) < 0.4
    p = leaf(1, 1)
    loss = MeanSquare(lambda t, y, w: w * (decay(t, *p) - y), (t, y * is_seen, is_seen))
    expected = by_scipy(t[is_seen], y[is_seen])
    assert_close(fitted([p], loss).standard_errors, expected, rtol=1e-4, atol=0)


def test_residuals_that_are_zero_by_an_exact_fit_do_count():
    p = leaf(0)
    found = fitted([p], MeanSquare(lambda y: p - y, [1.0, 2.0, 2.0, 2.0, 3.0]))
    assert found.standard_errors.item() == pytest.approx(math.sqrt(2 / 4 / 5))


@pytest.mark.parametrize("split", [None, 5])
def test_absolute_sigma_is_curve_fits(split):
    t, y = readings(40, 2, 0.03)
    sigma = torch.linspace(0.1, 0.3, 40, dtype=F64)
    p = leaf(1, 1)
    rows = [slice(None)] if split is None else [slice(split), slice(split, None)]
    loss = sum(
        len(t[own])
        * MeanSquare(lambda t, y, s: (decay(t, *p) - y) / s, (t[own], y[own], sigma[own]))
        for own in rows
    )
    expected = by_scipy(t, y, sigma=sigma.numpy(), absolute_sigma=True)
    assert_close(
        fitted([p], loss, absolute_sigma=True).standard_errors, expected, rtol=1e-4, atol=0
    )


def test_known_noise_under_other_weights_gives_the_sandwich():
    p = leaf(0)
    loss = MeanSquare(lambda y: p - y, [1.0]) + MeanSquare(lambda y: p - y, [2.0, 3.0, 4.0, 5.0])
    error = fitted([p], loss, absolute_sigma=True).standard_errors.item()
    assert error == pytest.approx(math.sqrt(1 + 1 / 4) / 2)


class Groups:
    """Two slopes that all groups share, beside an offset for each group of three readings."""

    def __init__(self, count, dtype=F64, unit=1.0):
        self.groups = torch.arange(3 * count) // 3
        self.x = torch.randn(3 * count, 2, dtype=F64) + 2 * torch.randn(count, 1)[self.groups]
        self.y = self.x.sum(1) + torch.randn(count)[self.groups] + torch.randn(3 * count) / 10
        self.slopes = leaf(0, 0, dtype=dtype)
        self.offsets = torch.zeros(count, dtype=dtype, requires_grad=True)
        self.unit = unit
        self.data = self.x.to(dtype), self.groups, self.y.to(dtype)
        self.optimizer = SubspaceBFGS([self.offsets, self.slopes])
        self.loss = MeanSquare(self.residuals, self.data)
        slopes = torch.tensor(self.within_groups().params)
        self.slopes.data.copy_(slopes / unit)
        self.offsets.data.copy_((self.y - self.x @ slopes).view(-1, 3).mean(1))

    def residuals(self, x, group, y):
        return x @ self.slopes * self.unit + self.offsets[group] - y

    def within_groups(self):
        from statsmodels.regression.linear_model import OLS

        x, y = (v.unflatten(0, (-1, 3)) for v in (self.x, self.y))
        model = OLS(*((v - v.mean(1, keepdim=True)).flatten(0, 1).numpy() for v in (y, x)))
        model.df_resid = 2 * len(y) - 2
        return model.fit()


@pytest.mark.parametrize("is_closure", [False, True])
@pytest.mark.parametrize(
    ("count", "dtype", "unit"), [(30, F64, 1), (5000, F64, 1e8), (1500, F32, 1)]
)
def test_some_parameters_get_statsmodels_errors_with_all_others_free(
    count, dtype, unit, is_closure
):
    fit = Groups(count, dtype, unit)
    loss = closure_for(lambda: fit.residuals(*fit.data).square().sum()) if is_closure else fit.loss
    found = fit.optimizer.uncertainty(
        loss, 3 * count if is_closure else None, parameters=fit.slopes
    )
    assert found.names == ["parameter 1[0]", "parameter 1[1]"]
    assert torch.equal(found.values, fit.slopes)
    expected = fit.within_groups().cov_params()
    assert np.allclose(found.covariance * unit**2, expected, rtol=0, atol=0.01 * expected.max())


def test_many_variables_in_several_data_sets_with_a_prior_get_the_errors_of_few(monkeypatch):
    fit = Groups(40)
    other = readings(25, 2, 0.3)
    loss = fit.loss + MeanSquare(lambda t, y: decay(t, 2 * fit.slopes[0], 0.8) - y, other)
    loss += lambda: 1e-4 * fit.offsets.square().sum()
    fit.optimizer.minimize(loss)
    expected = fit.optimizer.uncertainty(loss).standard_errors[-2:]
    monkeypatch.setattr("torch_subspace_qn.adapter.error_bars.MOST_VARIABLES", 10)
    found = fit.optimizer.uncertainty(loss, parameters=[fit.slopes])
    assert_close(found.standard_errors, expected, rtol=0.03, atol=0)


def test_among_many_variables_each_missing_error_has_its_reason():
    fit = Groups(1100)
    extras = leaf(0, 5, 0)
    bounds = ([None, None, extras.new_tensor([-9, -9, 0])], None)
    optimizer = SubspaceBFGS([fit.offsets, fit.slopes, extras], bounds=bounds)
    loss = MeanSquare(
        lambda x, *rest: fit.residuals(x, *rest) + extras[0] + extras[2] * x[:, 0] ** 2, fit.data
    )
    reasons = optimizer.uncertainty(loss, parameters=[extras, fit.slopes]).reasons.tolist()
    assert reasons == ["not determined", "does not affect the loss", "at a bound", "", ""]
    fit.slopes.data += 0.1
    assert set(optimizer.uncertainty(loss, parameters=fit.slopes).reasons) == {
        "the point is no minimum"
    }


def test_requests_that_cannot_be_met_are_refused_with_a_cure():
    fit = Groups(1100)
    with pytest.raises(ValueError, match="parameters=") as refusal:
        fit.optimizer.uncertainty(fit.loss)
    assert "freeze" not in str(refusal.value)
    with pytest.raises(ValueError, match="not slices"):
        fit.optimizer.uncertainty(fit.loss, parameters=[fit.offsets[:3]])
    with pytest.raises(ValueError, match="needs a MeanSquare"):
        fit.optimizer.uncertainty(lambda: 0, parameters=fit.slopes, absolute_sigma=True)
