"""`train` stands in for `model.train`."""

import logging

import matplotlib
import numpy as np
import pytest
import torch

from . import models
from .models import compiled, poisson, sine

pytestmark = pytest.mark.xdist_group("deepxde")


@pytest.fixture
def train(dde, tmp_path, monkeypatch, caplog):
    from torch_subspace_qn.deepxde import train

    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "torch_subspace_qn")
    return train


def test_after_adam_it_finds_a_constant_and_leaves_all_that_deepxde_would(
    dde, train, tmp_path, capsys, caplog
):
    factor = dde.Variable(2.0)
    sensors = np.array([[0.3], [0.6]])
    data = poisson(dde, [dde.icbc.PointSetBC(sensors, sine(sensors))], factor)
    model = compiled(dde, data, metrics=["l2 relative error"], external_trainable_variables=factor)
    model.train(5, verbose=0)
    before = [dict(vars(own)) for own in (data, *data.bcs)]
    value = dde.callbacks.VariableValue(factor, period=50, filename="factor.dat", precision=8)
    saver = dde.callbacks.ModelCheckpoint("best", save_better_only=True, period=100)
    callbacks = [value, saver, dde.callbacks.PDEPointResampler(10)]
    seen = []
    history, state = train(model, 260, balance=True, callbacks=callbacks, callback=seen.append)

    assert "Fallback: the model" not in caplog.text
    assert (seen[-1].weights[1] != 1, seen[-1].weights[2]) == (True, 1)
    assert value.get_value() == [factor.item()] == pytest.approx([1], abs=1e-4)
    assert abs(model.predict([[0.8]]) - sine(0.8)) < 1e-5
    assert (history, state.step) == (model.losshistory, 5 + len(seen))
    assert history.steps[:4] == [0, 5, 5, 100]
    assert (history.steps[-1], history.metrics_test[-1][0] < 1e-4) == (state.step, True)
    assert "Test metric" in capsys.readouterr().out
    for own, attributes in zip((data, *data.bcs), before, strict=True):
        assert all(value is attributes[name] for name, value in vars(own).items())

    matplotlib.use("agg")
    dde.saveplot(history, state, isplot=False)
    assert (tmp_path / "test.dat").exists() and any(tmp_path.glob("best-*.pt"))
    model.restore(model.save("end"))
    assert model.train(3, verbose=0)[1].step == 8 + len(seen)


def test_every_kind_of_condition_gets_a_fast_jacobian(dde, train, caplog):
    for model in (models.with_every_condition(dde), models.with_interface(dde)):
        history, _ = train(model, 2, verbose=0)
        assert sum(history.loss_train[-1]) < sum(history.loss_train[0])
    assert "Fallback" not in caplog.text and "Jacobian" not in caplog.text


def test_a_callback_stops_it_and_a_frozen_layer_stays_so(dde, train):
    model = compiled(dde, poisson(dde))
    frozen = model.net.linears[0].weight.requires_grad_(False)
    before = frozen.clone()
    stopper = dde.callbacks.EarlyStopping(min_delta=1e9, patience=3)
    history, _ = train(model, callbacks=[stopper], display_every=2, verbose=0)
    assert history.steps == [0, 2, 4]
    assert torch.equal(frozen, before) and not frozen.requires_grad


def test_derivatives_may_be_in_forward_mode(dde, train, caplog, monkeypatch):
    monkeypatch.setattr(dde.config, "autodiff", "forward")
    data = poisson(dde, num_domain=0, anchors=np.linspace(0, 1, 20)[:, None])
    data.pde = lambda x, u: dde.grad.hessian(u, x)[0] + 4 * torch.sin(2 * x)
    history, _ = train(compiled(dde, data), 15, verbose=0)
    assert sum(history.loss_train[-1]) < 1e-4
    assert "Fallback: the model" not in caplog.text


def table(dde):
    x = np.linspace(0, 1, 20)[:, None]
    data = dde.data.DataSet(x, sine(x), x, sine(x))
    data.geom = dde.geometry.Interval(0, 1)
    return compiled(dde, data)


def with_an_array_for_the_scripts_points(dde):
    data = poisson(dde)
    forcing = torch.tensor(4 * sine(data.train_x))
    data.pde = lambda x, u: dde.grad.hessian(u, x) + forcing
    data.test_x, data.test_y = data.train_x, data.train_y
    return compiled(dde, data)


def with_a_running_sum(dde):
    data = poisson(dde, train_distribution="uniform")
    data.pde = lambda x, u: u.cumsum(0) - x
    return compiled(dde, data)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (table, "DataSet"),
        (lambda dde: compiled(dde, poisson(dde), loss="MAE"), "no mean square"),
        (with_an_array_for_the_scripts_points, "other points"),
        (with_a_running_sum, "more than its own point"),
    ],
)
def test_any_other_model_is_trained_through_its_own_closure(dde, train, caplog, build, reason):
    history, _ = train(build(dde), 20, balance=True, verbose=0)
    assert sum(history.loss_train[-1]) < 0.5 * sum(history.loss_train[0])
    assert "DeepXDE's closure" in caplog.text and reason in caplog.text
