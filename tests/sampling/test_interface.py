"""Sources, sums of terms, and bad input."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from torch_subspace_qn import SampleMean, SubspaceBFGS

from ..problems import F64, closure_for
from .fits import Linear, Network


class Records(Dataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return {"x": self.x[index], "y": self.y[index], "name": f"row {index}"}


@pytest.mark.parametrize("kind", ["tensor", "list", "TensorDataset", "Subset", "records"])
def test_every_kind_of_finite_data(kind):
    fit = Linear(9000)
    pairs = TensorDataset(fit.x, fit.y)
    losses, source = {
        "tensor": (lambda t: fit.losses(t[:, :5], t[:, 5]), torch.column_stack([fit.x, fit.y])),
        "list": (fit.losses, [fit.x, fit.y]),
        "TensorDataset": (fit.losses, pairs),
        "Subset": (fit.losses, Subset(pairs, range(9000))),
        "records": (lambda r: fit.losses(r["x"], r["y"]), Records(fit.x, fit.y)),
    }[kind]
    assert fit.optimizer.minimize(SampleMean(losses, source)).converged
    assert_close(fit.w.detach(), fit.solution(), rtol=0, atol=1e-8)


def test_terms_add_and_scale_and_further_axes_are_averaged():
    w = torch.zeros((), dtype=F64, requires_grad=True)

    def near(value):
        return SampleMean(lambda x: (w - x).square(), torch.full((7, 2, 3), value, dtype=F64))

    def penalty():
        return w.square()

    loss = penalty + sum([np.float64(2) * near(1), near(2) * torch.tensor(3), near(8) / 2])
    result = SubspaceBFGS([w]).minimize(1 + loss - near(4) / 4)
    weights, centres = torch.tensor([[1, 2, 3, 0.5, -0.25], [0, 1, 2, 8, 4]], dtype=F64)
    assert_close(w.detach(), weights @ centres / weights.sum())
    assert result.loss == pytest.approx(1 + (weights @ (w - centres).square()).item())
    assert result.sample_sizes == (7,) * 4


@pytest.mark.parametrize("asks", ["draw", "losses"])
def test_losses_may_differentiate_by_their_inputs(asks):
    w = torch.ones(2, dtype=F64, requires_grad=True)

    def losses(x):
        x = x.requires_grad_() if asks == "losses" else x
        (slope,) = torch.autograd.grad((w[0] * x + w[1] * x * x).sum(), x, create_graph=True)
        return (slope - 3 * x).square()

    loss = SampleMean(losses, lambda n: torch.rand(n, dtype=F64, requires_grad=asks == "draw"))
    with torch.no_grad():
        assert SubspaceBFGS([w]).minimize(loss).converged
    assert_close(w.detach(), torch.tensor([0, 1.5], dtype=F64))


def test_lazy_frozen_and_unused_parameters():
    fit, layer, unused = Linear(9000, torch.float32), nn.LazyLinear(1), nn.Parameter(torch.ones(2))
    optimizer = SubspaceBFGS([*layer.parameters(), unused, torch.ones(3)])
    optimizer.minimize(SampleMean(lambda x, y: (layer(x)[:, 0] - y).square(), (fit.x, fit.y)))
    assert (layer.weight - 1).abs().max() < 0.1
    assert (unused.grad, unused.tolist()) == (None, [1, 1])


def test_other_data_and_a_plain_closure_may_follow():
    fit = Linear()
    fit.optimizer.minimize(fit.loss)
    fit.x, fit.y = fit.x[:700], -fit.y[:700]
    assert fit.optimizer.minimize(SampleMean(fit.losses, (fit.x, fit.y))).sample_sizes == (700,)
    assert_close(fit.w.detach(), fit.solution())
    result = fit.optimizer.minimize(closure_for(lambda: fit.w.square().sum()))
    assert (result.sample_sizes, result.loss < 1e-20) == (None, True)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (torch.empty(0, 3), "empty"),
        ((), "empty"),
        (TensorDataset(torch.empty(0)), "empty"),
        ((torch.ones(3), torch.ones(4)), "differ in their rows"),
        (torch.tensor(1.0), r"got shape \(\)"),
        (DataLoader([1, 2]), "got DataLoader"),
    ],
)
def test_a_bad_source_is_refused_at_once(source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SampleMean(torch.square, source)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda loss: loss + torch.ones(()), "function of no arguments"),
        (lambda loss: loss * loss, "only by a number"),
        (lambda loss: loss * math.nan, "finite"),
        (lambda loss: loss(), "in place of the closure"),
    ],
)
def test_bad_arithmetic_is_refused(misuse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        misuse(Linear(10).loss)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: SampleMean(lambda *b: f.losses(*b).mean(), (f.x, f.y)), "reduction='none'"),
        (lambda f: SampleMean(lambda *b: f.losses(*b)[1:], (f.x, f.y)), "one loss per sample"),
        (lambda f: SampleMean(lambda *b: None, f.x), "real tensor, got NoneType"),
        (lambda f: SampleMean(f.losses, lambda n: (f.x[:9], f.y[:9])), r"must return \d+ samples"),
        (lambda f: SampleMean(f.losses, lambda n: [1.0] * n), "returned list"),
        (lambda f: f.loss + (lambda: f.w), "must return one number"),
        (lambda f: SampleMean(lambda x: x.add_(f.w).square(), f.x.clone()), "batch in place"),
        (lambda f: SampleMean(lambda x: x @ f.w.detach(), f.x), "No term .* has a gradient"),
        (lambda f: SampleMean(lambda x: (x @ f.w - 9).log(), f.x), "itself is finite"),
    ],
)
def test_a_bad_function_is_named_and_nothing_moves(make, message):
    fit = Linear()
    with pytest.raises((TypeError, ValueError), match=message):
        fit.optimizer.minimize(make(fit))
    assert not fit.w.any()
    assert fit.optimizer.minimize(fit.loss).converged


@pytest.mark.parametrize("rows", [300, 30_000])
def test_nan_in_the_data_is_named(rows):
    fit, points = Linear(rows), [torch.zeros(5, dtype=F64)]
    fit.y[17], fit.optimizer.callback = math.nan, lambda _: points.append(fit.w.detach().clone())
    with pytest.raises(ValueError, match="sample itself holds NaN"):
        fit.optimizer.minimize(fit.loss)
    assert torch.equal(fit.w, points[-1])


@pytest.mark.parametrize("streaming", [False, True])
def test_nan_in_a_later_draw_leaves_the_last_good_point(streaming):
    fit, points = Network(), []
    if streaming:
        fit.start_streaming()
    fit.optimizer.callback = lambda _: points.append(fit.point)

    def draw(count):
        x, y = fit.draw(count)
        y[0] = math.nan if len(points) > 5 else y[0]
        return x, y

    with pytest.raises(ValueError, match="sample itself holds NaN"):
        fit.optimizer.minimize(SampleMean(fit.losses, draw), 1000)
    assert torch.equal(fit.point, points[-1])
    assert fit.optimizer.minimize(fit.loss, 5).n_iter == 5


@pytest.mark.parametrize("method", ["step", "minimize"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_from_a_lightning_module(method):
    import lightning.pytorch as package

    from .. import modules

    model = modules.module(package, chunk=1, method=method, sampled=True)
    trainer, hooked = modules.trainer(package, 3), []
    model.on_before_optimizer_step = lambda _: hooked.append(model.net[0].weight.grad is not None)
    trainer.fit(model)
    assert all(hooked) and (method == "minimize" or len(hooked) > 12)
    assert (trainer.global_step, trainer.optimizers[0].result.sample_sizes) == (3, (40,))
    assert_close(list(model.parameters())[0].flatten(), modules.plain_loop(3)[0][:21])


def test_data_that_is_edited_or_loaded_anew_between_steps_is_followed():
    fit = Linear(max_iter=2)
    fit.optimizer.step(fit.loss)
    fit.y.neg_()
    for _ in range(3):
        fit.optimizer.step(fit.loss)
    assert fit.w[0] < -0.9
    for _ in range(80):
        fit.optimizer.step(SampleMean(fit.losses, (fit.x.clone(), fit.y.clone())))
    assert_close(fit.w.detach(), fit.solution(), rtol=0, atol=1e-8)


def test_the_noise_of_the_largest_sample_ends_a_run(monkeypatch):
    monkeypatch.setattr("torch_subspace_qn.device.capacity._MOST_DRAWN", 8000)
    fit = Linear()
    endless = SampleMean(lambda x: (fit.w - x).pow(4), lambda n: torch.randn(n, 5, dtype=F64))
    result = fit.optimizer.minimize(endless + 1e-6 * fit.loss, max_iter=None)
    assert (result.status.value, result.sample_sizes) == ("precision", (8000, 30_000))
