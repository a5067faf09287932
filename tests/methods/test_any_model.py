"""A MeanSquare gets Gauss-Newton steps however its model is written, or is told why not."""

import logging
import math

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm
from torch.testing import assert_close

from torch_subspace_qn import MeanSquare, SubspaceBFGS

from ..problems import F32, F64, closure_for
from .squares import SKETCHED, Oscillator, slope

WHOLE = "Levenberg-Marquardt"


@pytest.fixture(autouse=True)
def _log(caplog):
    caplog.set_level(logging.INFO, "torch_subspace_qn")


def network(*widths, layer=nn.Linear):
    layers = [layer(a, b, dtype=F64) for a, b in zip(widths, widths[1:], strict=False)]
    return nn.Sequential(*[part for own in layers for part in (own, nn.Tanh())][:-1])


def draw(count, *shape):
    return torch.rand(count, *(shape or (1,)), dtype=F64)


class Factorised(nn.Module):
    def __init__(self, inputs, outputs, dtype):
        super().__init__()
        self.scales = nn.Parameter(torch.ones(outputs, dtype=dtype))
        self.directions = nn.Parameter(torch.randn(inputs, outputs, dtype=dtype) / inputs**0.5)
        self.bias = nn.Parameter(torch.randn(outputs, dtype=dtype) / 3)

    def forward(self, x):
        return x @ (self.scales * self.directions) + self.bias


class LowRank(nn.Linear):
    def __init__(self, inputs, outputs, dtype):
        super().__init__(inputs, outputs, dtype=dtype)
        self.weight.requires_grad_(False)
        self.down = nn.Parameter(torch.randn(5, inputs, dtype=dtype) / 3)
        self.up = nn.Parameter(torch.zeros(outputs, 5, dtype=dtype))

    def forward(self, x):
        return functional.linear(x, self.weight + self.up @ self.down, self.bias)


class Routed(nn.ModuleList):
    def forward(self, x):
        u = torch.zeros_like(x)
        is_right = x[:, 0] > 0.5
        u[is_right] = self[0](x[is_right])
        u[~is_right] = self[1](x[~is_right])
        return u


class Spectral(nn.Module):
    def __init__(self):
        super().__init__()
        self.before = nn.Linear(1, 16, dtype=F64)
        self.modes = nn.Parameter(torch.randn(9, 9, dtype=torch.complex128) / 3)
        self.after = nn.Linear(16, 1, dtype=F64)

    def forward(self, x):
        return self.after(
            torch.fft.irfft(torch.fft.rfft(self.before(x).tanh()) @ self.modes).tanh()
        )


class Labelled(torch.Tensor):
    """As in PINA, `to` needs an attribute that the results of arithmetic lack."""

    def to(self, *args, **kwargs):
        raise AttributeError("labels")


class Labelling(nn.Module):
    def forward(self, x):
        return x.as_subclass(Labelled)


MODELS = {
    "weight norm": lambda: network(
        1, 18, 18, 1, layer=lambda *a, **k: weight_norm(nn.Linear(*a, **k))
    ),
    "factorised, and as wide as the batch": lambda: network(1, 32, 16, 1, layer=Factorised),
    "low rank": lambda: network(1, 24, 24, 1, layer=LowRank),
    "routed": lambda: Routed(network(1, 12, 12, 1) for _ in range(2)),
    "complex": Spectral,
    "subclass": lambda: nn.Sequential(Labelling(), network(1, 16, 16, 1)),
    "convolution": lambda: nn.Sequential(
        network(1, 8),
        nn.Unflatten(1, (2, 4)),
        nn.Conv1d(2, 12, 3, dtype=F64),
        nn.Tanh(),
        nn.Flatten(),
        network(24, 8, 1),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_fitted_to_many_digits_in_a_few_steps(name, caplog):
    model = MODELS[name]()
    x = torch.linspace(0, 1, 32, dtype=F64)[:, None]

    def residuals(x):
        u = model(x.requires_grad_())
        return u - (3 * x).sin(), slope(u, x) - 3 * (3 * x).cos()

    result = SubspaceBFGS(model.parameters()).minimize(MeanSquare(residuals, x), 40)
    assert result.method == WHOLE
    assert result.loss < 1e-7
    assert "Jacobian:" not in caplog.text


def test_sketched_steps_solve_an_equation_with_normalised_weights():
    def normalised(net):
        return nn.Sequential(*(weight_norm(m) if isinstance(m, nn.Linear) else m for m in net))

    problem = Oscillator(wrap=normalised).lead_with_gauss_newton()
    problem.optimizer.minimize(problem.loss, 30)
    assert problem.error() < 1e-4


@pytest.mark.parametrize("seed", range(5))
def test_a_steep_column_does_not_hide_that_rows_are_mixed(seed):
    torch.manual_seed(seed)
    x = torch.arange(150.0, dtype=F32)
    kernel = torch.hann_window(31)[None, None] / 15

    def curve(p, x):
        peak = p[0] * (-(((x - p[1]) / p[2]) ** 2)).exp()
        return functional.conv1d(peak[None], kernel, padding=15)[0] + p[3] + p[4] * x**2

    y = curve(torch.tensor([4.0, 70.0, 5.0, 1.0, 3e-5]), x) + 0.02 * torch.randn(150)
    p = torch.tensor([3.0, 66.0, 9.0, 0.5, 0.0], requires_grad=True)
    result = SubspaceBFGS([p]).minimize(MeanSquare(lambda x, y: curve(p, x) - y, (x, y)))
    further = SubspaceBFGS([p]).minimize(closure_for(lambda: (curve(p, x) - y).square().mean()))
    assert result.loss < 1.001 * further.loss


@pytest.mark.parametrize("width", [4, 20])
def test_entries_that_a_hook_holds_keep_their_bits_behind_a_layer_of_zeros(width):
    net = network(2, width, width, 1)
    nn.init.zeros_(net[4].weight)
    is_free = torch.rand(width, width) > 0.4
    net[2].weight.register_hook(lambda gradient: gradient * is_free)
    before = net[2].weight.detach().clone()
    loss = MeanSquare(lambda x: net(x) - x.prod(1, True), draw(80, 2))
    assert SubspaceBFGS(net.parameters()).minimize(loss, 8).method == WHOLE
    assert torch.equal(net[2].weight != before, is_free)


def hill(p, dose):
    return p[0] + (p[1] - p[0]) / (1 + (dose / p[2]) ** p[3])


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize("first_slope", [0.5, 1.0, 2.0])
def test_a_dose_of_zero_is_fitted_as_by_curve_fit(first_slope, is_bounded):
    from scipy.optimize import curve_fit

    doses = torch.tensor([0, 0.02, 0.1, 0.3, 1, 4, 20], dtype=F64).repeat(3)
    y = hill([3, 80, 0.6, 0.7], doses) + torch.randn(21, dtype=F64)
    expected, covariance = curve_fit(
        lambda x, *p: hill(p, x), doses.numpy(), y.numpy(), [0, 70, 1, 1]
    )
    p = torch.tensor([0, 70, 1, first_slope], dtype=F64, requires_grad=True)
    bounds = (p.new_tensor([-50, 0, 1e-6, 0.1]), 200.0) if is_bounded else None
    optimizer = SubspaceBFGS([p], bounds=bounds)
    loss = MeanSquare(lambda dose, y: hill(p, dose) - y, (doses, y))
    result = optimizer.minimize(loss)
    assert result.converged
    assert result.n_evals < 40
    assert_close(p.detach(), p.new_tensor(expected), rtol=1e-3, atol=1e-3)
    errors = p.new_tensor(covariance).diagonal().sqrt()
    assert_close(optimizer.uncertainty(loss).standard_errors, errors, rtol=0.1, atol=0)


def test_an_adjoint_solve_is_not_repeated_for_each_residual():
    from torchdiffeq import odeint_adjoint

    times = torch.linspace(0, 2, 40, dtype=F64)
    rates = torch.tensor([1.0, 0.3], dtype=F64, requires_grad=True)
    calls = []

    def velocity(_, y):
        calls.append(1)
        return rates[0] * y - rates[1] * y * y

    def residuals(t, y):
        start = torch.ones(1, dtype=F64)
        return odeint_adjoint(velocity, start, t, method="rk4", adjoint_params=[rates])[:, 0] - y

    y = residuals(times, 0).detach()
    rates.data += 0.2
    calls.clear()
    SubspaceBFGS([rates]).minimize(MeanSquare(residuals, (times, y)))
    assert_close(rates.detach(), rates.new_tensor([1.0, 0.3]), rtol=1e-4, atol=0)
    assert len(calls) < 2 * 4 * len(times) ** 2  # which two Jacobians by rows would take


@pytest.mark.parametrize("is_cured", [False, True])
def test_weights_from_the_batch_are_named_with_a_cure_that_works(is_cured, caplog):
    problem = Oscillator()
    table = torch.linspace(1, 0.5, 8, dtype=F64)

    def weighted(t):
        residual = problem.residual(t)[:, 0]
        window = (8 * t.detach()[:, 0]).long()
        earlier = torch.zeros_like(table).index_add(0, window, residual.detach() ** 2).cumsum(0)
        return residual * (table if is_cured else (-earlier / len(t)).exp())[window]

    problem.loss = MeanSquare(weighted, problem.draw) + problem.terms[1]
    if is_cured:
        problem.lead_with_gauss_newton()
    else:
        problem.optimizer.minimize(problem.loss, 1, max_eval=3)
    assert ("weights that are computed from the batch" in caplog.text) != is_cured


def test_a_product_grid_is_refused_with_a_cure_that_works(caplog):
    across, down = nets = nn.ModuleList(network(1, 12, 3) for _ in range(2))
    optimizer = SubspaceBFGS(nets.parameters())

    def residuals(x, y):
        return across(x) @ down(y).T - (math.pi * x).sin() * y.T

    with pytest.raises(ValueError, match="grid of fixed size") as refusal:
        optimizer.minimize(MeanSquare(lambda x: residuals(x, x), draw), 2)
    assert "averag" not in str(refusal.value)
    grid = draw(10)
    result = optimizer.minimize(MeanSquare(lambda x: residuals(x, grid), draw(20)), 40)
    assert result.loss < 1e-7
    assert "Jacobian:" not in caplog.text


@pytest.mark.parametrize("is_on_plateau", [True, False])
def test_a_wide_network_waits_for_its_warm_up_only_while_that_gains(is_on_plateau):
    net = network(1, 200, 200, 200, 1)

    def residual(t):
        target = (90 * t).sin() if is_on_plateau else 1
        return slope(slope(net(t.requires_grad_()), t), t) - target

    result = SubspaceBFGS(net.parameters()).minimize(MeanSquare(residual, draw), 6)
    assert (result.method == SKETCHED) == is_on_plateau
