"""What a run on a SampleMean finds, and what it reports."""

import math

import pytest
import torch
from torch.testing import assert_close

from benchmarks.unseen import equations
from torch_subspace_qn import SampleMean, Status, SubspaceBFGS
from torch_subspace_qn.sampling.preference import prefer

from ..problems import F32, F64, both_dtypes, closure_for, every_algorithm, flat
from .fits import Linear, Network


@both_dtypes
def test_finite_data_ends_at_the_full_batch_minimum_a_chunk_at_a_time(dtype):
    fit = Linear(100_000, dtype)
    result = fit.optimizer.minimize(fit.loss + (lambda: 0.01 * fit.w.square().sum()))
    assert (result.converged, result.sample_sizes) == (True, (100_000,))
    assert_close(fit.w.detach(), fit.solution(0.01), rtol=0, atol=1e-4 if dtype == F32 else 1e-9)
    assert max(fit.lengths) <= 8192
    assert result.loss == pytest.approx(
        (fit.losses(fit.x, fit.y).mean() + 0.01 * fit.w @ fit.w).item()
    )


@every_algorithm
def test_every_algorithm_gets_there(algorithm):
    fit = Linear(10_000, algorithm=algorithm)
    assert fit.optimizer.minimize(fit.loss).converged
    assert_close(fit.w.detach(), fit.solution(), rtol=0, atol=1e-7)


def test_small_data_is_the_full_batch_method():
    sampled, plain = Linear(500), Linear(500)
    sampled.optimizer.minimize(sampled.loss, 6)
    plain.optimizer.minimize(closure_for(lambda: plain.losses(plain.x, plain.y).mean()), 6)
    assert_close(sampled.w, plain.w)


def test_steps_get_there_too_with_a_loss_that_is_built_anew():
    fit = Linear(max_iter=3)
    for _ in range(60):
        first = fit.optimizer.step(SampleMean(fit.losses, (fit.x, fit.y)))
    assert first.item() == pytest.approx(fit.optimizer.result.loss)
    assert_close(fit.w.detach(), fit.solution(), rtol=0, atol=1e-8)


@both_dtypes
def test_an_endless_source_ends_without_a_budget_and_losses_may_be_negative(dtype):
    w = torch.zeros(2, dtype=dtype, requires_grad=True)
    loss = SampleMean(lambda x: w * w / 2 - w * x, lambda n: 3 + torch.randn(n, 2, dtype=dtype))
    result = SubspaceBFGS([w]).minimize(loss, max_iter=None)
    assert result.converged
    assert (w - 3).abs().max() < 0.03
    assert result.loss == pytest.approx(-4.5, abs=0.1)


def test_a_loss_that_can_be_zero_needs_no_large_sample():
    w = torch.zeros(3, dtype=F64, requires_grad=True)
    loss = SampleMean(lambda x: (x @ (w - 1)).square(), lambda n: torch.randn(n, 3, dtype=F64))
    result = SubspaceBFGS([w]).minimize(loss)
    assert (result.converged, result.loss < 1e-20, result.sample_sizes[0] < 20_000) == (True,) * 3


def test_maximize_with_bounds():
    fit = Linear(maximize=True, bounds=(None, 0.9))
    plain = Linear(bounds=(None, 0.9))
    result = fit.optimizer.minimize(-fit.loss)
    best = plain.optimizer.minimize(closure_for(lambda: plain.losses(plain.x, plain.y).mean()))
    assert result.loss == pytest.approx(-best.loss)
    assert_close(fit.w, plain.w, rtol=0, atol=1e-7)


@pytest.mark.parametrize("places", [None, "given"])
def test_preferred_samples_keep_the_mean_and_favour_the_hard(places):
    x = torch.rand(2000, 2)
    losses, other = (40 * (x[:, 0] - 1)).exp() - 5, x[:, 1].double()
    means = []
    for _ in range(200):
        taken, weights = next(prefer(losses, places and x, 100))
        means.append(
            torch.stack(
                [weights.sum(), weights @ (losses[taken] + 5.0).double(), weights @ other[taken]]
            )
        )
    expected = torch.stack([other.new_ones(()), (losses + 5).mean(), other.mean()])
    assert_close(torch.stack(means).mean(0), expected, rtol=0.03, atol=0)
    assert (x[taken, 0] > 0.9).sum() > 40


def test_a_shock_is_resolved_where_a_fixed_sample_overfits_and_the_loss_is_honest():
    sampled, fixed = equations.burgers(0), equations.burgers(0)
    loss = sum(SampleMean(term.losses, term.source) for term in sampled.terms)
    result = SubspaceBFGS(sampled.model.parameters()).minimize(loss, 500)
    sample = fixed.sample(1000)
    SubspaceBFGS(fixed.model.parameters()).minimize(closure_for(lambda: fixed.mean(sample)), 500)
    fresh = [problem.mean(problem.sample(30_000)).item() for problem in (sampled, fixed)]
    assert fresh[0] < fresh[1] / 10
    assert fresh[0] / 4 < result.loss < 4 * fresh[0]
    assert len(result.sample_sizes) == 3


@pytest.mark.parametrize("source", ["data", "draw"])
def test_streaming_beats_a_fixed_sample(source):
    fit, fixed = Network(), Network()
    loss = fit.loss if source == "data" else SampleMean(fit.losses, fit.draw)
    fit.start_streaming(loss)
    result = fit.optimizer.minimize(loss, 250)
    sample = fixed.draw(1024)
    fixed.optimizer.minimize(closure_for(lambda: fixed.losses(*sample).mean()), 700)
    assert fit.error() < fixed.error() / 3
    assert result.loss == pytest.approx(fit.error(), rel=0.3)


@pytest.mark.filterwarnings("error")
def test_streaming_keeps_bounds_step_limits_and_budgets_under_dropout():
    points = []
    fit = Network(dropout=0.02, bounds=(-1, 1), max_step=0.5)
    fit.start_streaming()
    fit.optimizer.callback = lambda now: points.append((fit.point, now.sample_sizes))
    before, result = fit.error(), fit.optimizer.minimize(fit.loss, max_eval=201)
    path = torch.stack([point for point, _ in points])
    assert (fit.schedule.steps > 20, result.status, result.n_evals) == (True, Status.MAX_EVAL, 201)
    assert (len(path), points[-1][1]) == (result.n_iter, result.sample_sizes)
    assert (path.abs().max() <= 1, path.diff(dim=0).norm(dim=1).max() < 0.5001) == (True, True)
    assert fit.error() < before


def test_a_seeded_run_repeats():
    ends = []
    for _ in range(2):
        fit = Network()
        fit.start_streaming()
        ends.append((fit.optimizer.minimize(fit.loss, 20), fit.point.tolist()))
    assert ends[0] == ends[1]


def test_a_resumed_run_keeps_its_curvature_and_sizes(tmp_path):
    fit, resumed = Network(), Network()
    fit.start_streaming()
    torch.save(fit.optimizer.state_dict(), tmp_path / "state.pt")
    resumed.net.load_state_dict(fit.net.state_dict())
    resumed.optimizer.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert_close(*(each.optimizer.inverse_hessian_product(fit.point) for each in (fit, resumed)))
    result = resumed.optimizer.minimize(resumed.loss, 25)
    assert (result.sample_sizes, result.n_restarts) == (fit.optimizer.result.sample_sizes, 0)
    assert resumed.schedule.steps >= fit.schedule.steps + 25
    assert resumed.error() < 2 * fit.error()


def test_validation_and_the_clock():
    fit, checks = Network(), []

    def validate():
        checks.append(fit.error() if len(checks) < 20 else math.inf)
        return checks[-1]

    result = fit.optimizer.minimize(fit.loss, validate=validate, max_time=600)
    assert (result.status, result.validation_loss) == (Status.VALIDATION, min(checks))
    assert fit.error() == min(checks) == pytest.approx(result.loss, rel=0.2)
    before = fit.point
    assert fit.optimizer.minimize(fit.loss, max_time=0).status is Status.MAX_TIME
    assert torch.equal(flat(fit.net.parameters()), before)
