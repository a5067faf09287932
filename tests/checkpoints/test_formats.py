"""Files of released formats load whole, and damaged ones change nothing."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS
from torch_subspace_qn.checkpoints.format import FORMAT_VERSION

from .. import modules
from ..problems import Run, closure_for, flat, regression, rosenbrock
from ..sampling.fits import Network
from .test_checkpoints import VARIANTS, start

SAVED = Path(__file__).parent
every_format = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


@every_format
def test_a_state_dict_loads_whole(version):
    for saved in torch.load(SAVED / f"format_{version}.pt", weights_only=True).values():
        run = Run(rosenbrock, saved["x"])
        run.optimizer.load_state_dict(saved["state_dict"])
        assert_close(run.inverse_hessian(), saved["inverse_hessian"])
        assert run.optimizer.state[run.x]["n_iter"] == saved["state_dict"]["state"][0]["n_iter"]
        assert run.step(3).loss < rosenbrock(saved["x"])


@every_format
def test_a_pickle_loads_whole(version):
    saved = pickle.loads((SAVED / f"format_{version}.pickle").read_bytes())
    optimizer = saved["optimizer"]
    (x,), before = optimizer.param_groups[0]["params"], optimizer.result.loss
    assert (optimizer.result.validation_loss, optimizer.result.sample_sizes) == (None, None)
    rows = [optimizer.inverse_hessian_product(e) for e in torch.eye(len(x), dtype=x.dtype)]
    assert_close(torch.stack(rows), saved["inverse_hessian"])
    optimizer.step(closure_for(lambda: rosenbrock(x.flatten())))
    assert optimizer.result.loss < before
    assert optimizer.state[x]["n_iter"] == 12


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_a_sampled_run_goes_on_with_its_sizes(version):
    saved, fit = torch.load(SAVED / f"format_{version}_sampled.pt", weights_only=True), Network()
    fit.net.load_state_dict(saved["model"])
    fit.optimizer.load_state_dict(saved["optimizer"])
    result = fit.optimizer.minimize(fit.loss, 1)
    assert (result.sample_sizes, result.subspace_size > 2) == ((2048,), True)
    assert fit.schedule.streaming


def test_a_point_that_format_4_had_left_behind_is_not_taken_for_the_lowest():
    saved = torch.load(SAVED / "format_4.pt")["auto"]
    points = saved["state_dict"]["state"][0]["ranks"]["0"][0]["points"]
    points["lowest"] = points["here"] | {"x": saved["x"] + 1, "loss": points["here"]["loss"] + 1}
    run = Run(rosenbrock, saved["x"])
    run.optimizer.load_state_dict(saved["state_dict"])
    run.minimize(max_iter=0)
    assert torch.equal(run.point, saved["x"])


def test_a_lightning_checkpoint_of_format_1_goes_on_with_its_curvature():
    import lightning.pytorch as package

    model = modules.module(package)
    modules.trainer(package, 5).fit(model, ckpt_path=SAVED / "format_1.ckpt")
    # The file's run began from float32 draws, whose last bit depends on the processor. So compare
    # with how far a run strays that has the same weights, but not the curvature.
    net, inputs, targets = regression()
    saved = torch.load(SAVED / "format_1.ckpt", weights_only=True)
    net.load_state_dict({k.removeprefix("net."): v for k, v in saved["state_dict"].items()})
    forgetful = SubspaceBFGS(net.parameters(), **modules.OPTIONS)
    for _ in range(5 - saved["global_step"]):
        forgetful.step(closure_for(lambda: (net(inputs) - targets).square().mean()))
    resumed, strayed = (flat(m.parameters()) - modules.plain_loop(5)[0] for m in (model, net))
    assert resumed.norm() < strayed.norm() / 1000


def test_distributed_checkpoint_files_of_format_1_load_once_converted(tmp_path):
    dcp_to_torch_save(SAVED / "format_1_dcp", tmp_path / "whole.pt")
    optimizer = SubspaceBFGS(regression()[0].parameters())
    optimizer.load_state_dict(torch.load(tmp_path / "whole.pt")["optimizer"])
    expected = torch.load(SAVED / "format_1_two_ranks.pt")["ddp auto"]["row_sums"]
    assert_close(optimizer.inverse_hessian_product(torch.ones_like(expected)), expected)


def damaged_versions(value):
    """The value with one key missing, or one tensor cropped or retyped, or one number garbled."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield {k: v for k, v in value.items() if k != key}
            yield from (value | {key: damaged} for damaged in damaged_versions(item))
    elif isinstance(value, list) and value and isinstance(value[0], list | torch.Tensor):
        yield from ([damaged, *value[1:]] for damaged in damaged_versions(value[0]))
    elif isinstance(value, torch.Tensor) and value.numel():
        yield from (value[..., :-1], value.int(), None)[: 2 if value.ndim == 1 else 3]
    elif isinstance(value, int | float):
        yield "1"


@every_format
@pytest.mark.parametrize("name", ["auto", "2", "3hh", "8", "bounded", "preconditioned", "metric"])
def test_any_damage_is_refused_before_anything_changes(name, version):
    saved = torch.load(SAVED / f"format_{version}.pt")
    state = saved.get(name, saved["mid-search"])["state_dict"]
    run, calm, entry = start("auto"), start("auto"), state["state"][0]
    slots, key = (entry, "rank 0 of world size 1") if version == 1 else (entry["ranks"], "0")
    versions = list(damaged_versions(slots[key][0]))
    assert len(versions) > 50
    refused = 0
    for damaged in versions:
        slots[key], broken = (damaged,), state
        try:
            Run(rosenbrock, run.point).optimizer.load_state_dict(broken)
        except ValueError:
            with pytest.raises(ValueError, match="damaged"):
                run.optimizer.load_state_dict(broken)
            refused += 1
    # Migrations read some flags for their truth alone, and drop others.
    assert refused >= len(versions) - (6 if version < FORMAT_VERSION else 0)
    assert run.step() == calm.step()


if __name__ == "__main__":  # python -m tests.checkpoints.test_formats, once for each new format
    runs = {name: start(name) for name in VARIANTS}
    states = {
        name: {
            "x": run.point,
            "state_dict": run.optimizer.state_dict(),
            "inverse_hessian": run.inverse_hessian(),
        }
        for name, run in runs.items()
    }
    fit = Network()
    fit.start_streaming()
    fit.optimizer.param_groups[0]["history_size"] = 4  # for a small file
    fit.optimizer.minimize(fit.loss, 3)
    sampled = {"model": fit.net.state_dict(), "optimizer": fit.optimizer.state_dict()}
    with (SAVED / f"format_{FORMAT_VERSION}_sampled.pt").open("xb") as target:
        torch.save(sampled, target)
    with (SAVED / f"format_{FORMAT_VERSION}.pt").open("xb") as target:
        torch.save(states, target)
    runs["auto"].optimizer.callback = None
    whole = {"optimizer": runs["auto"].optimizer, "inverse_hessian": runs["auto"].inverse_hessian()}
    (SAVED / f"format_{FORMAT_VERSION}.pickle").write_bytes(pickle.dumps(whole))
