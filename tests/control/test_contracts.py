"""What a run promises, whichever method leads. Each gets there by its real warm-up."""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.nn.functional import softshrink

from torch_subspace_qn import MeanSquare, SampleMean, Status, SubspaceBFGS

from ..problems import F64, flat

# For each method: the kind of loss, the network's widths, the rows of data and their noise.
SETTINGS = {
    "quasi-Newton": (SampleMean, (1, 8, 1), None, 0.0),
    "mini-batch": (SampleMean, (5, 20, 20, 1), None, 0.3),
    "Levenberg-Marquardt": (MeanSquare, (1, 6, 1), 40, 0.0),
    "sketched Gauss-Newton": (MeanSquare, (1, 16, 16, 1), None, 0.0),
}


class Fit:
    """A network on a sine, whose residuals can be changed between calls."""

    def __init__(self, method):
        torch.manual_seed(0)
        self.method = method
        self.kind, widths, rows, self.noise = SETTINGS[method]
        layers = [nn.Linear(a, b, dtype=F64) for a, b in itertools.pairwise(widths)]
        self.net = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])
        self.inputs = widths[0]
        self.source = self.draw(rows) if rows else self.draw
        self.optimizer = SubspaceBFGS(self.net.parameters())
        self.band = 0.0
        self.height = 1.0
        self.phase = 0.0
        self.columns = 1
        self.calls = 0
        self.failing_call = None
        self.loss = self.kind(self.term, self.source)

    def draw(self, count):
        return 2 * torch.rand(count, self.inputs, dtype=F64) - 1

    def misfit(self, x):
        return self.net(x) - self.height * (2 * x[:, :1] + self.phase).sin()

    def term(self, x):
        self.calls += 1
        if self.calls == self.failing_call:
            raise KeyboardInterrupt
        noise = self.noise * (1e5 * x.sum(1, keepdim=True)).sin()
        residuals = softshrink(self.misfit(x) + noise, self.band).expand(-1, self.columns)
        return residuals if self.kind is MeanSquare else residuals.square()

    def error(self):
        x = self.draw(2000) if callable(self.source) else self.source
        return self.misfit(x).square().mean().item()

    def warm_up(self):
        """Train until the method has taken eight steps in a row."""
        methods = []

        def leads(now):
            methods.append(now.method)
            return methods[-8:] == [self.method] * 8

        result = self.optimizer.minimize(self.loss, 260, callback=leads)
        assert result.status is Status.CALLBACK
        assert result.method == self.method
        self.calls = 0
        return self


@pytest.fixture(params=SETTINGS)
def fit(request):
    return Fit(request.param).warm_up()


def test_zero_residuals_end_the_run_at_once(fit):
    fit.band = 10.0
    result = fit.optimizer.minimize(fit.loss, 5)
    assert result.status is Status.CONVERGED
    assert result.loss == 0
    assert result.n_evals <= 5


@pytest.mark.parametrize("name", ["tolerance_grad", "tolerance_change"])
def test_a_tolerance_that_is_met_ends_the_run(fit, name):
    fit.optimizer.param_groups[0][name] = 1.0
    result = fit.optimizer.minimize(fit.loss, 10)
    assert result.status is Status.CONVERGED
    assert name in result.message


def test_a_run_that_has_ended_stays_ended(fit):
    fit.band = 10.0
    fit.optimizer.step(fit.loss)
    for _ in range(3):
        fit.optimizer.step(fit.loss)
        assert fit.optimizer.result.status is Status.CONVERGED
        assert fit.optimizer.result.n_evals == 1


@pytest.mark.parametrize(
    ("budget", "status", "count"),
    [
        ({"max_iter": 3}, Status.MAX_ITER, lambda result: result.n_iter - 3),
        ({"max_eval": 4}, Status.MAX_EVAL, lambda result: result.n_evals - 4),
        ({"max_time": 0}, Status.MAX_TIME, lambda result: result.n_iter),
    ],
)
def test_a_budget_is_met_exactly(fit, budget, status, count):
    result = fit.optimizer.minimize(fit.loss, **budget)
    assert result.status is status
    assert count(result) == 0


@pytest.mark.parametrize("failing_call", [4, 7, 19])
def test_an_interrupt_leaves_the_last_accepted_point_and_the_run_goes_on(fit, failing_call):
    points = [flat(fit.net.parameters())]
    fit.failing_call = failing_call
    with pytest.raises(KeyboardInterrupt):
        fit.optimizer.minimize(
            fit.loss, callback=lambda _: points.append(flat(fit.net.parameters()))
        )
    assert torch.equal(flat(fit.net.parameters()), points[-1])
    assert fit.optimizer.minimize(fit.loss, 3).n_iter == 3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("fit", [name for name in SETTINGS if name != "mini-batch"], indirect=True)
def test_a_loss_that_no_step_lowers_ends_the_run(fit):
    """A mini-batch step need not lower any loss, so that method cannot tell."""

    def flat_with_a_slope(x):
        found = fit.term(x)
        return found - found.detach() + 1e-12

    result = fit.optimizer.minimize(fit.kind(flat_with_a_slope, fit.source), 200)
    assert result.status in (Status.PRECISION, Status.SEARCH_FAILED)
    assert "attempts in a row" not in result.message


def test_a_reused_optimizer_does_as_well_as_a_new_one_on_another_problem(fit):
    fit.optimizer.minimize(fit.loss, 70)
    fit.height, fit.phase = 5.0, 2.0
    weights = copy.deepcopy(fit.net.state_dict())
    errors, methods = [], []
    for optimizer in (fit.optimizer, SubspaceBFGS(fit.net.parameters())):
        torch.manual_seed(1)
        fit.net.load_state_dict(weights)
        methods.append([])
        optimizer.minimize(fit.loss, 60, callback=lambda now: methods[-1].append(now.method))
        errors.append(fit.error())
    assert methods[0][0] == methods[1][0]
    assert errors[0] < 100 * errors[1]


def test_a_slight_change_of_the_loss_keeps_the_method(fit):
    fit.height += 1e-6
    assert fit.optimizer.minimize(fit.loss, 1).method == fit.method


def test_residuals_may_get_wider_between_calls(fit):
    before = fit.error()
    fit.columns = 3
    assert fit.optimizer.minimize(fit.loss, 20).n_iter == 20
    assert fit.error() < before


def test_the_terms_losses_add_up_to_the_loss(fit):
    offset = fit.kind(lambda x: (fit.net(x) - 1).square(), torch.zeros(2, fit.inputs, dtype=F64))
    seen = []
    result = fit.optimizer.minimize(fit.loss + 1e-9 * offset + 0 * offset, 2, callback=seen.append)
    for now in (*seen, result):
        main, small, unweighted = now.term_losses
        assert now.loss == pytest.approx(main + 1e-9 * small, rel=1e-9)
        assert unweighted == small > 0


def test_a_converged_curve_fit_never_wakes_up():
    p = torch.ones(2, dtype=F64, requires_grad=True)
    t = torch.linspace(0, 1, 30, dtype=F64)
    loss = MeanSquare(lambda t: p[0] * (-p[1] * t).exp() - 1 / (1 + t), t)
    optimizer = SubspaceBFGS([p])
    assert optimizer.minimize(loss).converged
    for _ in range(130):
        optimizer.step(loss)
        assert optimizer.result.converged
        assert optimizer.result.n_evals == 1


def test_each_of_many_curves_is_fitted_by_levenberg_marquardt():
    p = torch.ones(2, dtype=F64, requires_grad=True)
    t = torch.linspace(0, 3, 30, dtype=F64)
    optimizer = SubspaceBFGS([p])
    for _ in range(30):
        y = (1 + torch.rand(())) * (-(1 + torch.rand(())) * t).exp() + torch.randn(30) / 100
        result = optimizer.minimize(MeanSquare(lambda t, y: p[0] * (-p[1] * t).exp() - y, (t, y)))
        assert result.converged
        assert result.method == "Levenberg-Marquardt"
        assert result.n_evals <= 12


@pytest.mark.parametrize("kind", [SampleMean, MeanSquare])
def test_an_exact_fit_on_a_draw_converges_though_a_coefficient_is_zero(kind):
    w = torch.zeros(3, dtype=F64, requires_grad=True)
    power = 1 if kind is MeanSquare else 2
    loss = kind(lambda x: (x @ w + x[:, 1]) ** power, lambda n: torch.randn(n, 3, dtype=F64))
    assert SubspaceBFGS([w]).minimize(loss, 100).converged
    assert w.tolist() == pytest.approx([0, -1, 0], abs=1e-12)


def test_residuals_whose_width_changes_at_every_call_are_refused():
    p = torch.ones(1, requires_grad=True)
    widths = itertools.count(5)
    loss = MeanSquare(lambda y: (p - y).expand(-1, next(widths)), torch.zeros(3, 1))
    with pytest.raises(ValueError, match="as many residuals"):
        SubspaceBFGS([p]).minimize(loss)
    assert p.item() == 1


def test_a_closure_has_a_method_but_no_terms_and_minimize_may_have_its_own_callback():
    x = torch.ones(2, requires_grad=True)
    own, usual = [], []
    optimizer = SubspaceBFGS([x], callback=usual.append)

    def closure():
        loss = (x - 3).pow(4).sum()
        loss.backward()
        return loss

    result = optimizer.minimize(closure, 2, callback=own.append)
    optimizer.minimize(closure, 1)
    assert (len(own), len(usual)) == (2, 1)
    assert (result.method, result.term_losses) == ("quasi-Newton", None)
    with pytest.raises(TypeError, match="callback must be callable"):
        optimizer.minimize(closure, callback=1)
