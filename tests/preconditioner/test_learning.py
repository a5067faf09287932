"""The default method under the learned metric."""

import math
from itertools import pairwise

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_subspace_qn import Status, SubspaceBFGS
from torch_subspace_qn.preconditioner import moments
from torch_subspace_qn.preconditioner.learner import Tuning

from ..problems import F32, F64, Fit, both_dtypes, closure_for, flat


@both_dtypes
@pytest.mark.parametrize("history_size", [None, 10])
def test_it_ends_far_below_the_plain_method(history_size, dtype):
    learned, plain = (
        Fit(dtype, history_size=history_size, preconditioner=p) for p in ("auto", None)
    )
    assert learned.minimize(120).loss < plain.minimize(120).loss / 50


def test_numbered_algorithms_stay_the_papers():
    fit = Fit(algorithm=8)
    fit.minimize(10)
    assert fit.preconditioner is None
    assert fit.optimizer.describe_metric().startswith("No preconditioner")


def _recurrent():
    lstm, head, x = nn.LSTM(2, 10), nn.Linear(10, 1), torch.randn(5, 60, 2)
    return [*lstm.parameters(), *head.parameters()], lambda: head(lstm(x)[0][-1]) - x[-2, :, :1]


def _convolutional():
    net = nn.Sequential(nn.Conv2d(1, 8, 3), nn.Tanh(), nn.Conv2d(8, 6, 3), nn.Tanh())
    net, x = net.append(nn.Conv2d(6, 1, 1)), torch.randn(30, 1, 8, 8)
    return [*net.parameters()], lambda: net(x) - x[..., 2:-2, 2:-2].sin()


def _bare():
    shapes = [(), (16, 4, 6), (1, 16), (2, 16), (0, 3), (24,), (7, 7), (300,)]
    gain, cube, bias, first, _, last, _, _ = tensors = [
        (0.3 * torch.randn(shape)).requires_grad_() for shape in shapes
    ]
    x, frozen = torch.randn(60, 2), torch.randn(5, 5)

    def residual():
        hidden = ((x @ first + bias).tanh() @ cube.flatten(1)).tanh()
        return (1 + gain) * hidden @ last - x.prod(1).sin()

    return [frozen, *tensors], residual


def _complex():
    first, last = (nn.Linear(a, b, dtype=torch.complex64) for a, b in ((6, 24), (24, 1)))
    x = 0.3 * torch.randn(300, 6, dtype=torch.complex64) * torch.logspace(0, -1, 6)
    parameters = [*first.parameters(), *last.parameters()]
    return parameters, lambda: last(first(x).square()) - x[:, :1] * x[:, 1:2]


def _tiled():
    net, x = nn.Sequential(nn.Linear(2, 600), nn.Tanh(), nn.Linear(600, 1)), torch.randn(60, 2)
    return [*net.parameters()], lambda: net(x)[:, 0] - x.prod(1).sin()


@pytest.mark.parametrize("build", [_recurrent, _convolutional, _bare, _complex, _tiled])
def test_any_parameters_gain(build):
    losses = []
    for preconditioner in ("auto", None):
        torch.manual_seed(0)
        parameters, residual = build()
        before = [p.detach().clone() for p in parameters]
        optimizer = SubspaceBFGS(parameters, preconditioner=preconditioner)
        closure = closure_for(lambda residual=residual: residual().abs().square().mean())
        losses.append(optimizer.minimize(closure, 100).loss)
        for p, start in zip(parameters, before, strict=True):
            assert p.grad is not None or torch.equal(p, start)
    assert losses[0] < losses[1] / 2


@both_dtypes
def test_split_calls_and_a_resume_change_no_bit(dtype):
    straight, split = Fit(dtype), Fit(dtype)
    straight.minimize(45)
    for count in (3, 1, 13, 8, 20):
        state = split.optimizer.state_dict()
        split.optimize()
        split.optimizer.load_state_dict(state)
        split.minimize(count)
    assert split.preconditioner.matrix
    assert torch.equal(split.point, straight.point)


@pytest.mark.parametrize(("dtype", "weight"), [(F32, 2.0**-60), (F32, 2.0**80), (F64, 1e-150)])
def test_the_scale_of_the_loss_does_not_matter(dtype, weight):
    plain, scaled = Fit(dtype), Fit(dtype)
    scaled.weight = weight
    for fit in (plain, scaled):
        fit.minimize(15)
    assert scaled.preconditioner.matrix
    assert_close(scaled.point, plain.point, rtol=0, atol=1e-6)


def test_a_renewal_keeps_the_hessian_on_the_steps():
    fit = Fit(width=8, preconditioner="kronecker")
    points = []
    for _ in range(14):
        fit.minimize(1)
        points.append(fit.point)
    hessian, steps = (
        fit.optimizer._session.state.run.quasi_newton.hessian,
        torch.stack(points).diff(dim=0)[-5:],
    )

    def curvature():
        rows = [fit.optimizer.inverse_hessian_product(e) for e in torch.eye(105, dtype=F64)]
        assert_close(H := torch.stack(rows), H.T)
        assert torch.linalg.eigvalsh(H)[0] > 0
        return H, steps @ torch.linalg.solve(H, steps.T)

    before = curvature()
    hessian._refit(fit.optimizer._session.state.run.iterate.points.current, Tuning(damping=100))
    after = curvature()
    assert not torch.allclose(before[0], after[0], rtol=1e-2)
    assert_close(after[1][-1, -1], before[1][-1, -1])


def test_the_product_is_what_a_step_uses_and_resampling_keeps_it():
    fit = Fit(initial_hessian=[2.0, 1.0, 0.5, 1.0, 3.0, 1.0], span_threshold=0)
    fit.minimize(30)
    v = torch.randn_like(fit.point)
    before, fit.inputs = fit.optimizer.inverse_hessian_product(v), fit.inputs.flip(1)
    fit.minimize(1, max_eval=1)
    assert_close(fit.optimizer.inverse_hessian_product(v), before)
    gradient = flat(p.grad for p in fit.net.parameters())
    expected = fit.point - 1e-3 * fit.optimizer.inverse_hessian_product(gradient)
    fit.optimizer.param_groups[0].update(line_search_fn=None, lr=1e-3)
    fit.minimize(1)
    assert_close(fit.point, expected)


def test_max_step_is_in_the_users_variables():
    points = []
    fit = Fit(max_step=0.05, callback=lambda _: points.append(fit.point))
    fit.minimize(40)
    assert fit.preconditioner.matrix
    assert 0.049 < max((b - a).norm() for a, b in pairwise(points)) <= 0.05 + 1e-12


@pytest.mark.parametrize("target", [0.3, -0.3], ids=["interior", "active"])
def test_the_unbounded_parameters_of_an_inverse_problem_gain(target):
    excess = []
    for preconditioner in ("auto", None):
        fit, viscosity = Fit(), nn.Parameter(torch.tensor(1.0, dtype=F64))
        fit.optimize([viscosity], preconditioner=preconditioner, bounds=([None] * 6 + [0], None))

        def loss(fit=fit, viscosity=viscosity):
            assert viscosity >= 0
            return (1 + viscosity) * fit.loss() + (viscosity - target).square()

        fit.optimizer.minimize(closure_for(loss), 120)
        assert viscosity.item() == pytest.approx(max(target, 0), abs=1e-3)
        excess.append(fit.loss())
    assert excess[0] < excess[1] / 20


def test_the_option_can_change_between_steps():
    fit, losses = Fit(), []
    for preconditioner in ("auto", None, "kronecker", "auto"):
        fit.optimizer.param_groups[0]["preconditioner"] = preconditioner
        result = fit.minimize(20)
        assert (fit.preconditioner is None, result.n_restarts) == (preconditioner is None, 0)
        losses.append(result.loss)
    assert losses == sorted(losses, reverse=True)


@pytest.mark.parametrize("value", [0.0, math.nan, math.inf])
def test_bad_statistics_never_reach_the_parameters(value):
    fit = Fit(F32)
    before = fit.minimize(20).loss
    for total in (total for sums in fit.preconditioner._changes.sums for total in sums):
        total.fill_(value)
    assert fit.minimize(60).loss < before / 100
    assert fit.preconditioner.matrix


def test_a_stall_under_the_metric_does_not_end_the_run():
    fit = Fit(F32)
    before, matrix = fit.minimize(20).loss, fit.preconditioner.matrix
    fit.preconditioner.matrix = matrix.scaled(0.0)
    result = fit.minimize(100)
    assert (result.status, result.loss < before / 100) == (Status.MAX_ITER, True)


def test_a_run_with_the_preconditioner_ends_at_rounding_level():
    fit = Fit(F32, width=17)
    fit.inputs = fit.inputs[:20]
    assert fit.minimize(3000).converged
    assert fit.optimizer.result.loss < 1e-11
    assert fit.optimizer.result.grad_norm < 1e-5


def test_a_failed_decomposition_is_retried_in_float64_and_spares_other_tiles(monkeypatch):
    eigh, roots = torch.linalg.eigh, torch.randn(3, 5, 5)
    matrices = roots @ roots.mT

    def fragile(matrix):
        if matrix.dtype == F32 or torch.equal(matrix.float(), matrices[1]):
            raise torch.linalg.LinAlgError
        return eigh(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", fragile)
    values, vectors = moments._eigh(matrices.clone())
    expected = torch.stack([matrices[0], torch.eye(5), matrices[2]])
    assert_close(vectors * values[:, None] @ vectors.mT, expected)
    fit = Fit(F32)
    assert fit.minimize(120).loss < Fit(F32, preconditioner=None).minimize(120).loss / 50


def test_no_other_error_of_a_decomposition_is_hidden(monkeypatch):
    def exhausted(matrix):
        raise torch.cuda.OutOfMemoryError("out of memory")

    fit, accepted = Fit(F32), []
    fit.optimizer.callback = lambda now: accepted.append(now.loss)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="out of memory"):
        patch.setattr(torch.linalg, "eigh", exhausted)
        fit.minimize(20)
    assert (interrupted := fit.loss()) <= accepted[-1]
    assert fit.minimize(60).loss < interrupted / 100


@pytest.mark.parametrize("algorithm", [8, 9])
def test_the_papers_algorithms_gain_from_it_only_when_asked(algorithm):
    plain, off, on, split = (
        Fit(algorithm=algorithm, preconditioner=choice)
        for choice in ("auto", None, "kronecker", "kronecker")
    )
    results = [fit.minimize(150) for fit in (plain, off, on)]
    assert torch.equal(plain.point, off.point)
    assert results[2].loss < results[0].loss / 10
    assert (results[2].subspace_size <= 10, results[2].n_restarts > 10) == (True, True)
    for _ in range(6):
        split.minimize(25)
        split.optimizer.load_state_dict(split.optimizer.state_dict())
    assert torch.equal(split.point, on.point)
