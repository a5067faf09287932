"""A MeanSquare on data that is taken whole."""

import logging
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.classics import CLASSICS
from torch_subspace_qn import MeanSquare, SampleMean, Status, SubspaceBFGS

from ..problems import F32, F64, Fit, both_dtypes, closure_for
from .squares import Decay


@both_dtypes
@pytest.mark.parametrize("units", [(1, 1, 1), (1e9, 1e-9, 1e4)])
@pytest.mark.parametrize("rows", [50, 30_000])
def test_a_curve_fit_converges_in_few_calls_with_curve_fits_errors(rows, units, dtype):
    fit = Decay(rows, dtype, units)
    result, (values, covariance) = fit.optimizer.minimize(fit.loss), fit.by_scipy()
    assert (result.status, result.n_evals <= 12) == (Status.CONVERGED, True)
    assert (result.sample_sizes, result.weights) == ((rows,), (1.0,))
    assert result.loss == pytest.approx(fit.residuals(fit.t, fit.y).square().mean().item(), 1e-5)
    errors = covariance.diagonal().sqrt()
    assert ((fit.p / fit.units - values).abs() < errors * (1e-4 if dtype == F64 else 0.05)).all()
    found = fit.optimizer.uncertainty(fit.loss).standard_errors / fit.units
    assert_close(found.double(), errors, rtol=1e-5 if dtype == F64 else 2e-3, atol=0)


@pytest.mark.parametrize("upper", [[9, 0.5, 9], [2, 0.4, 0.1]])
def test_bounds_hold_at_every_call_and_give_the_constrained_minimum(upper):
    limit = torch.tensor(upper, dtype=F64)
    fit = Decay(bounds=(0, limit))
    fit.p.data[2] = -1

    def residuals(t, y):
        assert ((fit.p >= 0) & (fit.p <= limit)).all()
        return fit.residuals(t, y)

    result = fit.optimizer.minimize(loss := MeanSquare(residuals, (fit.t, fit.y)))
    assert (result.converged, result.n_evals < 15, fit.p[1].item()) == (True, True, upper[1])
    assert_close(fit.p.detach(), next(fit.by_scipy((0, upper))), rtol=1e-5, atol=1e-7)
    assert fit.optimizer.uncertainty(loss).reasons[1] == "at a bound"


@pytest.mark.parametrize("kind", ["function", "samples", "decay", "kink", "unfelt"])
def test_terms_that_are_no_squares_count_in_full(kind):
    fits = [Decay(weight_decay=0.01 * (kind == "decay")) for _ in range(2)]
    extras = [torch.ones(1, dtype=F64, requires_grad=True) for _ in fits]

    def penalty(fit, extra):
        return {
            "decay": lambda: 0 * fit.p.sum(),
            "kink": lambda: 1e-3 * fit.p.abs().sum(),
            "unfelt": lambda: (extra - fit.p[0]).square().sum() + extra.pow(4).sum() / 100,
        }.get(kind, lambda: 0.01 * fit.p.cosh().sum())

    for fit, extra in zip(fits, extras, strict=True):
        fit.optimizer.add_param_group({"params": [extra], "weight_decay": 0})
    ours, plain = fits
    term = penalty(ours, extras[0])
    term = SampleMean(lambda t, f=term: f().expand(len(t)), ours.t) if kind == "samples" else term
    result = ours.optimizer.minimize(ours.loss + term)
    whole = lambda: plain.residuals(plain.t, plain.y).square().mean() + penalty(plain, extras[1])()  # noqa: E731
    expected = plain.optimizer.minimize(closure_for(whole))
    assert (result.converged, result.loss) == (True, pytest.approx(expected.loss, 1e-9))
    assert_close(ours.p, plain.p, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 3}, {"max_eval": 4}])
def test_steps_end_where_minimize_does(options):
    whole, split = Decay(), Decay(**options)
    whole.optimizer.minimize(whole.loss)
    for _ in range(12):
        split.optimizer.step(MeanSquare(split.residuals, (split.t, split.y)))
        assert split.optimizer.result.n_evals <= options.get("max_eval", 99)
    assert torch.equal(whole.p, split.p)
    assert (split.optimizer.result.converged, split.optimizer.result.n_evals) == (True, 1)


def fit_classic(name):
    problem = CLASSICS[name]
    p = torch.tensor(problem.start, dtype=F64, requires_grad=True)
    loss = MeanSquare(lambda _: problem.residuals(*p[:, None, None]), torch.zeros(1))
    return SubspaceBFGS([p]).minimize(loss)


def test_the_secant_term_shortens_a_fit_whose_residuals_stay_large():
    """Without it, Brown and Dennis's problem takes over 130 evaluations."""
    result = fit_classic("brown dennis")
    assert result.converged
    assert result.n_evals < 60


def test_a_singular_fit_whose_minimum_is_at_zero_ends_soon():
    result = fit_classic("powell singular")
    assert result.converged
    assert result.n_evals < 60
    assert result.loss < 1e-26


def test_new_data_is_fitted_anew():
    fit = Decay()
    fit.optimizer.minimize(fit.loss)
    fit.y.mul_(3)
    assert fit.optimizer.minimize(fit.loss).converged
    assert_close(fit.p.detach(), next(fit.by_scipy()), rtol=1e-6, atol=0)


def test_max_step_and_the_tolerances_are_kept():
    lengths = []
    fit = Decay(
        max_step=0.1, tolerance_grad=1e-14, callback=lambda now: lengths.append(now.step_length)
    )
    result = fit.optimizer.minimize(fit.loss)
    assert (max(lengths) <= 0.1 + 1e-12, result.grad_norm <= 1e-14) == (True, True)


@pytest.mark.parametrize("error", [None, ArithmeticError])
def test_a_trial_outside_the_domain_is_shortened(error):
    x = torch.tensor([9.0], dtype=F64, requires_grad=True)

    def residuals(y):
        if error and x <= 1:
            raise error
        return (x - 1).log() - y

    optimizer = SubspaceBFGS([x], recover_from=error or ())
    assert optimizer.minimize(MeanSquare(residuals, torch.full((3,), -4.0, dtype=F64))).converged
    assert x.item() == pytest.approx(1 + math.exp(-4))


def test_parameters_that_the_data_cannot_tell_apart_converge_and_are_flagged():
    fit = Decay()
    loss = MeanSquare(lambda t, y: fit.p[0] * fit.p[1] * t + fit.p[2] - y, (fit.t, fit.y))
    assert fit.optimizer.minimize(loss).converged
    assert fit.optimizer.uncertainty(loss).valid.tolist() == [False, False, True]


@both_dtypes
@pytest.mark.parametrize("width", [8, 20])
def test_a_network_gets_far_lower_than_with_a_closure(width, dtype):
    ours, plain = Fit(dtype, width), Fit(dtype, width)

    def residuals(at):
        return ours.net(at)[:, 0] - (3 * at[:, 0]).sin() * (2 * at[:, 1]).cos()

    result = ours.optimizer.minimize(MeanSquare(residuals, ours.inputs), 40)
    assert result.loss == pytest.approx(ours.loss().item(), 1e-3)
    assert result.loss < plain.minimize(40).loss / 10


def test_samples_that_affect_one_another_take_the_exact_path(caplog):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 1)).double()
    x = torch.linspace(-1, 1, 41, dtype=F64)[:, None]
    with caplog.at_level(logging.INFO, "torch_subspace_qn"):
        result = SubspaceBFGS(net.parameters()).minimize(
            MeanSquare(lambda x: net(x) - x.square(), x), 50
        )
    assert ("samples, which affect one another" in caplog.text, result.loss < 1e-5) == (True, True)


def test_the_log_has_one_line_for_a_cause_with_the_parameters_names(caplog):
    net = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 1))
    scale = torch.ones(1, requires_grad=True)
    loss = MeanSquare(lambda x: (scale * net(x)).cumsum(0) - 1, torch.randn(40, 1))
    with caplog.at_level(logging.INFO, "torch_subspace_qn"):
        SubspaceBFGS([*net.parameters(), scale]).minimize(loss, 3)
    (line,) = [line for line in caplog.messages if line.startswith("Jacobian")]
    for words in ("Sequential.0.weight", "Sequential.2.bias", "parameter 4", "several samples"):
        assert words in line


@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (6, 1)])
def test_the_shape_of_a_curves_parameters_does_not_choose_the_steps(shape):
    x = torch.linspace(0, 1e-5, 200, dtype=F64)
    truth = torch.tensor([2e6, 3e-6, 6e-7, 1e6, 7e-6, 9e-7], dtype=F64)

    def peaks(p, x):
        heights, centres, widths = p.view(2, 3).T
        return (heights * (-(((x[:, None] - centres) / widths) ** 2)).exp()).sum(1)

    counts = []
    for form in ((6,), shape):
        p = (1.1 * truth).view(form).requires_grad_()
        loss = MeanSquare(lambda x, y, p=p: peaks(p, x) - y, (x, peaks(truth, x)))
        counts.append(SubspaceBFGS([p]).minimize(loss).n_evals)
        assert_close(p.detach().flatten(), truth, rtol=1e-9, atol=0)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("kind", ["half precision", "paper"])
def test_what_has_no_jacobian_gets_quasi_newton_steps_and_a_reason(kind, caplog):
    z = torch.zeros(1, dtype=F32 if kind == "paper" else torch.bfloat16, requires_grad=True)
    loss = MeanSquare(lambda y: z - y, torch.tensor([1.0, 3.0]))
    with caplog.at_level(logging.INFO, "torch_subspace_qn"):
        result = SubspaceBFGS([z], algorithm=8 if kind == "paper" else "auto").minimize(loss)
    assert (result.converged, z.item(), kind in caplog.text) == (True, pytest.approx(2), True)


def test_each_sample_may_have_a_parameter_of_its_own():
    p, y = torch.zeros(40, dtype=F64, requires_grad=True), torch.rand(40, dtype=F64) + 0.5
    loss = MeanSquare(lambda i, y: p[i].exp() - y, (torch.arange(40), y))
    assert SubspaceBFGS([p]).minimize(loss).converged
    assert_close(p.detach(), y.log())


def test_data_with_too_many_residuals_is_not_taken_whole():
    net, x = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 100)), torch.rand(300, 2)
    optimizer = SubspaceBFGS(net.parameters())
    optimizer.minimize(MeanSquare(lambda x: net(x) - x[:, :1].sin(), x), 2)
    assert not optimizer._session.state.squares.race.uses_gauss_newton
