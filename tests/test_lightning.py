from importlib import import_module

import pytest
import torch
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau
from torch.testing import assert_close

from torch_subspace_qn import MeanSquare, SubspaceBFGS
from torch_subspace_qn.lightning import SubspaceHandover, SubspaceMonitor

from .modules import OPTIONS, module, plain_loop, trainer
from .problems import F32, flat, regression

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=["lightning.pytorch", "pytorch_lightning"])
def package(request):
    return import_module(request.param)


def fit(package, model, epochs, ckpt_path=None, **options):
    runner = trainer(package, epochs, **options)
    runner.fit(model, ckpt_path=ckpt_path)
    return runner


def test_the_iterates_are_those_of_a_plain_loop_through_a_resume(package, tmp_path):
    fit(package, module(package), 3).save_checkpoint(tmp_path / "half.ckpt")
    model = module(package)
    fit(package, model, 6, tmp_path / "half.ckpt")
    assert torch.equal(flat(model.parameters()), plain_loop(6)[0])


def test_chunks_with_manual_optimization(package):
    model = module(package, chunk=13)
    runner = fit(package, model, 4, callbacks=[SubspaceMonitor()])
    expected, result = plain_loop(4)
    assert_close(flat(model.parameters()), expected, rtol=0, atol=1e-10)
    assert runner.callback_metrics["subspace_loss"] == pytest.approx(result.loss)


def test_the_monitor_logs_the_accepted_point_in_time_for_other_callbacks(package, tmp_path):
    best = package.callbacks.ModelCheckpoint(tmp_path, monitor="subspace_loss")
    early = package.callbacks.EarlyStopping("subspace_loss", stopping_threshold=0.02, patience=99)
    callbacks = [early, best, SubspaceMonitor()]
    runner = fit(package, module(package), 99, callbacks=callbacks, enable_checkpointing=True)
    epochs = runner.current_epoch
    result = plain_loop(epochs)[1]
    assert result.loss < 0.02 <= plain_loop(epochs - 1)[1].loss
    assert best.best_model_score == pytest.approx(result.loss)
    assert {key: float(value) for key, value in runner.callback_metrics.items()} == pytest.approx(
        {
            "subspace_loss": result.loss,
            "subspace_grad_norm": result.grad_norm,
            "subspace_step_length": result.step_length,
            "subspace_size": result.subspace_size,
            "subspace_evaluations": runner.optimizers[0].state_dict()["state"][0]["func_evals"],
            "subspace_restarts": 0,
        }
    )


@pytest.mark.parametrize("stop", [True, False])
def test_the_monitor_stops_at_convergence(package, stop):
    model = module(package, lambda p: SubspaceBFGS(p, tolerance_grad=1e-2))
    runner = fit(package, model, 9, callbacks=[SubspaceMonitor(stop)])
    assert runner.optimizers[0].result.converged
    assert (runner.current_epoch < 9) == stop


def with_scaler(package):
    scaler = torch.amp.GradScaler("cpu")
    return {"plugins": [package.plugins.MixedPrecision("16-mixed", "cpu", scaler)]}


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (lambda _: {"gradient_clip_val": 1.0}, "max_step"),
        (lambda _: {"accumulate_grad_batches": 2}, "chunked_closure"),
        (with_scaler, "bf16-mixed"),
    ],
)
def test_what_breaks_a_line_search_is_refused_with_the_remedy(package, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        fit(package, module(package), 1, callbacks=[SubspaceMonitor()], **options(package))


def test_a_grad_scaler_is_named_without_the_monitor_too(package):
    with pytest.raises(Exception, match="AMP and the LBFGS optimizer are not compatible"):
        fit(package, module(package, dtype=F32), 20, **with_scaler(package))


def test_bf16_mixed(package):
    model = module(package, dtype=F32)
    before = model.loss(model.data)
    fit(package, model, 8, precision="bf16-mixed", callbacks=[SubspaceMonitor()])
    assert model.loss(model.data) < 0.1 * before


def adam(parameters):
    optimizer = torch.optim.Adam(parameters, lr=0.01)
    return [optimizer], [ExponentialLR(optimizer, 0.5)]


def handing_over(**options):
    options = {"scheduler": lambda o: ExponentialLR(o, 0.9), "max_iter": 4} | options
    return {"callbacks": [SubspaceHandover(3, **options), SubspaceMonitor()]}


@pytest.mark.parametrize("interrupted", [2, 3, 5])
def test_a_handover_with_schedulers_resumes_on_either_side(package, interrupted, tmp_path):
    whole, resumed = module(package, adam), module(package, adam)
    (optimizer,) = fit(package, whole, 7, **handing_over()).optimizers
    assert optimizer.state_dict()["state"][0]["n_iter"] == 4 * 4
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.9**4)
    first = fit(package, module(package, adam), interrupted, **handing_over())
    assert "subspace_loss" in first.callback_metrics
    first.save_checkpoint(tmp_path / "part.ckpt")
    fit(package, resumed, 7, tmp_path / "part.ckpt", **handing_over())
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))


def test_a_handover_to_a_plateau_scheduler(package):
    options = handing_over(scheduler=lambda o: ReduceLROnPlateau(o, "max", 0.5, patience=0))
    (optimizer,) = fit(package, module(package, adam), 6, **options).optimizers
    assert optimizer.param_groups[0]["lr"] == 0.25


def test_mistakes_show_before_training_starts(package):
    with pytest.raises(ValueError, match="history_size"):
        fit(package, module(package, adam), 1, **handing_over(history_size=0))
    with pytest.raises(ValueError, match="nothing to watch"):
        fit(package, module(package, adam), 1, callbacks=[SubspaceMonitor()])


def test_minimize_counts_as_a_step(package):
    model = module(package, chunk=7, method="minimize")
    runner = trainer(package, 3)
    runner.fit(model)
    assert runner.global_step == 3
    assert_close(flat(model.parameters()), plain_loop(3)[0])


def decaying(kind, **options):
    def configure(parameters):
        first, *others = parameters
        groups = [{"params": [first], "weight_decay": 0.0}, {"params": others}]
        return kind(groups, lr=0.01, weight_decay=0.03, **options)

    return configure


def decays_after_a_handover(package, configure, **options):
    runner = fit(package, module(package, configure), 4, **handing_over(**options))
    return [group["weight_decay"] for group in runner.optimizers[0].param_groups]


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.SGD])
def test_a_handover_keeps_each_groups_weight_decay(package, kind, recwarn):
    assert decays_after_a_handover(package, decaying(kind)) == [0, 0.03]
    assert decays_after_a_handover(package, decaying(torch.optim.AdamW), weight_decay=0.5) == [0.5]
    assert not any("decay" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    "configure",
    [decaying(torch.optim.AdamW), decaying(torch.optim.NAdam, decoupled_weight_decay=True)],
)
def test_a_handover_warns_of_a_decay_that_is_no_l2_term(package, configure):
    with pytest.warns(UserWarning, match="weight decay of .* cannot carry it over"):
        assert decays_after_a_handover(package, configure) == [0]


@pytest.mark.parametrize("own", [None, lambda o: ExponentialLR(o, 0.5)])
def test_manual_optimization_keeps_its_schedulers_through_a_handover(package, own, tmp_path):
    def configure(parameters):
        optimizer = torch.optim.Adam(parameters, lr=0.01)
        return [optimizer], [ExponentialLR(optimizer, 0.9), ReduceLROnPlateau(optimizer)]

    class Manual(type(module(package, configure, chunk=40))):
        def training_step(self, batch):
            self.zero_grad()
            loss = super().training_step(batch)
            decay, plateau = self.lr_schedulers()
            decay.step()
            plateau.step(loss)
            self.rate = plateau.get_last_lr()

    fit(package, Manual(), 4, **handing_over(scheduler=own)).save_checkpoint(tmp_path / "4.ckpt")
    fit(package, model := Manual(), 5, tmp_path / "4.ckpt", **handing_over(scheduler=own))
    assert model.rate == [0.25 if own else 1]


@pytest.mark.parametrize("method", ["step", "minimize"])
def test_a_mean_square_takes_a_plain_loops_gauss_newton_steps(package, method):
    model = module(package, chunk=1, squares=True, method=method)
    fit(package, model, 3)
    net, *data = regression()
    optimizer = SubspaceBFGS(net.parameters(), **OPTIONS)
    for _ in range(3):
        optimizer.step(MeanSquare(lambda x, y: net(x) - y, data))
    assert torch.equal(flat(model.parameters()), flat(net.parameters()))
    assert optimizer.result.loss < plain_loop(3)[1].loss
