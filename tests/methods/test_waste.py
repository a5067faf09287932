"""Trials stay near, and a run that has nothing to gain costs little."""

import warnings

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import (
    binary_cross_entropy,
    binary_cross_entropy_with_logits,
    cross_entropy,
    softplus,
)

from torch_subspace_qn import Status, SubspaceBFGS

from ..problems import F32, F64, Fit, Run, closure_for, random_vector, rosenbrock


def digits_and_cnn():
    images, labels = load_digits(return_X_y=True)
    net = nn.Sequential(
        *(nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 6, 3), nn.BatchNorm2d(6), nn.ReLU()),
        *(nn.Conv2d(6, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Flatten(), nn.Linear(128, 10)),
    )
    return torch.tensor(images / 16, dtype=F32), torch.tensor(labels), net


def test_trials_spare_batchnorms_statistics():
    images, labels, net = digits_and_cnn()
    optimizer, poor = SubspaceBFGS(net.parameters(), max_iter=4, history_size=7), 0
    for rows in torch.randint(len(labels), (40, 128)):
        net.train()
        optimizer.step(closure_for(lambda r=rows: cross_entropy(net(images[r]), labels[r])))
        poor += (net.eval()(images[::6]).argmax(1) == labels[::6]).float().mean() < 0.8
    assert poor <= 10


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
def test_a_flat_batch_does_not_throw_the_next_one_far(line_search_fn):
    run = Run(None, random_vector(5), line_search_fn=line_search_fn, max_iter=3)
    for weight, target in ((1e-2, 0.0), (1e-9, 0.5), (1.0, 1.0)):
        run.function = lambda x, w=weight, t=target: w * (1 + (x - t).square()).sqrt().sum()
        run.step(3)
    assert torch.stack(run.calls).abs().max() < 100
    assert run.step(5).loss == pytest.approx(5)


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
@pytest.mark.parametrize("distance", [1e3, 1e8])
def test_a_far_minimum_costs_one_evaluation_for_each_digit(distance, line_search_fn):
    counts, curvatures = [], torch.logspace(0, 1, 6, dtype=F64)
    for target in (1.0, distance):
        run = Run(
            lambda x, target=target: (curvatures * (x - target).square()).sum(),
            torch.zeros(6, dtype=F64),
            line_search_fn=line_search_fn,
            callback=lambda now, target=target: now.loss < 1e-12 * target**2,
        )
        counts.append(run.minimize().n_evals)
    assert counts[1] <= counts[0] + 3 + 2 * torch.tensor(distance).log10()


@pytest.mark.parametrize("weight", [1.0, 1e-6, 1e6])
def test_a_cross_entropy_without_digits_ends_the_run(weight):
    images, labels, net = digits_and_cnn()
    optimizer, evaluations = SubspaceBFGS(net.parameters()), 0
    for _ in range(8):
        optimizer.step(closure_for(lambda: weight * cross_entropy(net(images[:200]), labels[:200])))
        evaluations += optimizer.result.n_evals
    assert (optimizer.result.converged, optimizer.result.loss < 1e-7 * weight) == (True, True)
    assert evaluations < 160


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "loss"),
    [
        (F32, binary_cross_entropy_with_logits),
        (F64, binary_cross_entropy_with_logits),
        (F64, lambda z, y: binary_cross_entropy(z.sigmoid(), y)),
        (F32, lambda z, y: softplus(z * (1 - 2 * y)).mean()),
    ],
)
def test_separated_classes_end_the_run_with_no_blame_on_the_gradient(dtype, loss):
    images, labels, _ = digits_and_cnn()
    x, y = images[:300].to(dtype), (labels[:300, None] % 2).to(dtype)
    net = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 1)).to(dtype)
    result = SubspaceBFGS(net.parameters()).minimize(closure_for(lambda: loss(net(x), y)))
    assert (result.converged, result.loss < 1e-8, result.n_evals < 600) == (True, True, True)


def test_separable_rows_end_the_run_soon():
    evaluations = 0
    for seed in range(8):
        x = random_vector(300, seed, F32).view(60, 5)
        y = x @ random_vector(5, seed + 50, F32) > 0
        for n, loss in (
            (5, lambda w, x=x, y=y: binary_cross_entropy_with_logits(x @ w, y.float())),
            (10, lambda w, x=x, y=y: cross_entropy(x @ w.view(5, 2), y.long())),
        ):
            result = Run(loss, torch.zeros(n)).minimize()
            assert result.converged
            evaluations += result.n_evals
    assert evaluations < 16 * 55


def test_a_gaussian_process_in_float32_is_not_called_rough():
    for seed in range(8):
        t = random_vector(60, seed, F32)
        y = (2 * t).sin() + 0.03 * random_vector(60, seed + 9, F32)

        def loss(p, t=t, y=y):
            size, length, noise = p.exp()
            kernel = size * (-((t - t[:, None]) ** 2) / length).exp() + noise * torch.eye(60)
            factor = torch.linalg.cholesky(kernel)
            whitened = torch.linalg.solve_triangular(factor, y[:, None], upper=False)
            return whitened.square().sum() / 2 + factor.diagonal().log().sum()

        result = Run(loss, torch.zeros(3), recover_from=torch.linalg.LinAlgError).minimize()
        assert "rough" not in result.message


def test_a_buffer_that_settles_does_not_end_the_run():
    offset = [0.0]

    def loss(x):
        offset[0] += (10 - offset[0]) / 2
        return rosenbrock(x) + offset[0]

    run = Run(loss, torch.tensor([1.1, 1.2], dtype=F64))
    assert (run.minimize().converged, (run.point - 1).abs().max() < 1e-4) == (True, True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_detached_weights_are_named():
    def loss(x):
        squares = (x - torch.tensor([1.0, -1.0])).square()
        return (squares * (-3 * squares).exp().detach()).sum()

    assert "detach" in Run(loss, torch.tensor([2.0, 1.0])).minimize().message


def test_a_wrong_gradient_is_still_named_after_a_far_start():
    weights = torch.logspace(0, 1, 4, dtype=F64)
    run = Run(lambda x: (weights * (x - 1).square()).sum(), 1e16 * random_vector(4))

    def closure():
        loss = run.closure()
        run.x.grad.add_(3)
        return loss

    with pytest.warns(RuntimeWarning, match="does not match"):
        assert not run.optimizer.minimize(closure).converged


def test_a_forward_pass_may_change_a_buffer():
    fit, evaluations = Fit(F32, width=32), 0
    nn.utils.parametrizations.spectral_norm(fit.net[2])
    fit.optimize()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(15):
            evaluations += fit.minimize(20).n_evals
    assert all("changes a buffer" in str(warning.message) for warning in caught)
    assert (evaluations < 3 * 20 * 15, fit.optimizer.result.loss < 0.02) == (True, True)


def rough(x):
    return rosenbrock(x) + 0.05 * (1e5 * x.detach().sum()).sin()


@pytest.mark.parametrize("earlier_weight", [None, 1e12])
def test_a_rough_loss_is_not_called_converged(earlier_weight):
    for seed in range(15):
        run = Run(lambda x: earlier_weight * rosenbrock(x), random_vector(6, seed, F32))
        if earlier_weight:
            run.minimize(max_iter=3)
        run.function = rough
        result = run.minimize()
        assert result.grad_norm < 1e-3 if result.converged else "rough" in result.message
        assert result.converged or result.status is Status.SEARCH_FAILED
