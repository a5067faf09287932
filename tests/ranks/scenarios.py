"""Scenarios for two gloo processes. test_distributed.py starts them and reads their verdicts."""

import json
import math
import sys
import traceback
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_subspace_qn import Status, SubspaceBFGS, chunked_closure

from .. import modules
from ..problems import ALGORITHMS, F64, Fit, Run, closure_for, flat, regression, rosenbrock

SCENARIOS = {}
VARIANTS = [
    *({"algorithm": algorithm} for algorithm in ALGORITHMS),
    {"bounds": (-0.4, 0.5)},
    {"preconditioner": "kronecker"},
    {"preconditioner": "kronecker", "bounds": ([None, None, -0.1, None], None)},
    {"preconditioner": "kronecker", "bounds": ([-0.4, -0.4, None, None], None)},
    {"initial_hessian": [1.0, 2.0, torch.arange(1.0, 8), 0.5]},
]
SAVED_VARIANTS = [{"preconditioner": "kronecker"}, {"algorithm": 3}, {"bounds": (-0.4, 0.5)}]


def scenario(*wrappings):
    def register(function):
        for how in wrappings:
            SCENARIOS[f"{function.__name__}[{how}]"] = lambda folder, how=how: function(how, folder)

    return register


class Job:
    """The regression, "alone", or with half the data each under "ddp", "fsdp" or "bare"."""

    def __init__(self, how, **options):
        self.net, *self.whole = regression()
        self.data = self.whole if how == "alone" else [t[dist.get_rank() :: 2] for t in self.whole]
        if how == "ddp":
            self.net = DistributedDataParallel(self.net)
        if how == "fsdp":  # the last layer has one row, so rank 1's shard of it is empty
            for part in (self.net[0], self.net):
                fully_shard(part, mesh=init_device_mesh("cpu", (2,)))
        if how in ("ddp", "bare"):
            options["process_group"] = dist.group.WORLD
        self.optimizer = SubspaceBFGS(self.net.parameters(), history_size=8, **options)
        self.closure = closure_for(lambda: self.loss(self.data))

    def loss(self, batch):
        return (self.net(batch[0]) - batch[1]).square().mean()

    def step(self, closure=None):
        self.optimizer.step(closure or self.closure)
        return self.optimizer.result

    def point(self):
        return whole(self.net.parameters())


def whole(tensors):
    return flat(t.full_tensor() if hasattr(t, "full_tensor") else t for t in tensors)


def assert_same(job, alone):
    assert_close(job.point(), alone.point(), rtol=0, atol=1e-8)
    assert job.optimizer.result.n_evals == alone.optimizer.result.n_evals
    assert job.optimizer.result.loss == pytest.approx(alone.optimizer.result.loss)
    results = [None, None]
    dist.all_gather_object(results, job.optimizer.result)
    assert results[0] == results[1]


@scenario("ddp", "fsdp", "bare")
def iterates_match_one_process(how, folder):
    for options in VARIANTS:
        jobs = Job(how, **options), Job("alone", **options)
        for job in jobs:
            job.step()
        assert_same(*jobs)
        products = [
            whole(job.optimizer.inverse_hessian_product([p.grad for p in job.net.parameters()]))
            for job in jobs
        ]
        assert_close(*products, rtol=0, atol=1e-7)


@scenario("ddp", "fsdp")
def the_metric_gains_as_on_one_process(how, folder):
    losses = []
    for preconditioner in ("auto", None):
        fit = Fit(width=24)
        fit.inputs = fit.inputs[dist.get_rank() :: 2]
        if how == "ddp":
            fit.net = DistributedDataParallel(fit.net)
        else:
            fully_shard(fit.net, mesh=init_device_mesh("cpu", (2,)))
        fit.optimize(preconditioner=preconditioner, process_group=dist.group.WORLD)
        losses.append(fit.minimize(70).loss)
    assert losses[0] < losses[1] / 20


@scenario("ddp", "fsdp")
def each_rank_repeats_its_own_draws(how, folder):
    job, draws = Job(how, max_iter=5), []
    torch.manual_seed(dist.get_rank())

    def loss():
        draws.append(torch.rand(()).item())
        return (1 + draws[-1]) * job.loss(job.data)

    for _ in range(2):
        assert job.step(closure_for(loss)).n_iter == 5
    assert len(set(draws)) == 2


@scenario("ddp", "fsdp")
def trouble_on_one_rank_is_shared(how, folder):
    def troubled(job, here, kind):
        calls = []

        def closure():
            calls.append(None)
            loss, now = job.loss(job.data), here and len(calls) in (2, 6)
            if now and kind == "before backward":
                raise ArithmeticError
            (loss * math.nan if now and kind == "gradient" else loss).backward()
            if now and kind == "after backward":
                raise ArithmeticError
            return math.nan if now and kind == "loss" else loss

        return closure

    for kind in ("loss", "gradient", "before backward", "after backward"):
        job, alone = (Job(h, recover_from=ArithmeticError) for h in (how, "alone"))
        job.step(troubled(job, dist.get_rank() == 1, kind))
        alone.step(troubled(alone, True, kind))
        assert_same(job, alone)
    job = Job(how, callback=(lambda now: now.n_iter == 3) if dist.get_rank() == 1 else None)
    assert (job.step().status, job.optimizer.result.n_iter) == (Status.CALLBACK, 3)


@scenario("ddp")
def chunks_reduce_once_and_survive_an_exception(how, folder):
    job, alone = (Job(h, recover_from=ArithmeticError) for h in (how, "alone"))
    reductions, calls = [], []
    job.net.register_comm_hook(
        None, lambda _, bucket: reductions.append(1) or allreduce_hook(None, bucket)
    )
    rows = slice(0, 27) if dist.get_rank() == 0 else slice(27, 40)
    batches = list(zip(*(t[rows].split(6) for t in job.whole), strict=True))
    assert job.step(chunked_closure(job.net, batches, job.loss)).n_evals == len(reductions)
    alone.step()
    assert_same(job, alone)

    def failing(batch):
        calls.append(None)
        if dist.get_rank() == 1 and len(calls) == 5:
            raise ArithmeticError
        return job.loss(batch)

    assert job.step(chunked_closure(job.net, batches, failing)).n_iter == 20


@scenario("fsdp")
def chunks_match_one_batch(how, folder):
    job, alone = Job(how), Job("alone")
    batches = list(zip(*(t.split(8) for t in job.data), strict=True))
    job.step(chunked_closure(job.net, batches, job.loss))
    alone.step()
    assert_same(job, alone)


@scenario("ddp", "fsdp")
def a_distributed_checkpoint_resumes_exactly(how, folder):
    for index, options in enumerate(SAVED_VARIANTS):
        job, resumed, path = Job(how, **options), Job(how, **options), folder / f"{how}{index}"
        job.step()
        weights, state = get_state_dict(job.net, job.optimizer)
        dcp.save({"model": weights, "optimizer": state}, checkpoint_id=path)
        weights, state = get_state_dict(resumed.net, resumed.optimizer)
        dcp.load({"model": weights, "optimizer": state}, checkpoint_id=path)
        set_state_dict(
            resumed.net, resumed.optimizer, model_state_dict=weights, optim_state_dict=state
        )
        assert resumed.step() == job.step()
        assert torch.equal(resumed.point(), job.point())


@scenario("ddp", "fsdp")
def a_distributed_checkpoint_takes_the_optimizer_itself(how, folder):
    job, resumed = Job(how), Job(how)
    job.step()
    dcp.save({"model": job.net, "optimizer": job.optimizer}, checkpoint_id=folder / how)
    dcp.load({"model": resumed.net, "optimizer": resumed.optimizer}, checkpoint_id=folder / how)
    assert resumed.step() == job.step()


@scenario("ddp")
def a_consolidated_checkpoint_serves_every_rank_and_no_other_world(how, folder):
    job, resumed = Job(how), Job(how)
    job.step()
    if dist.get_rank() == 0:
        torch.save(job.optimizer.state_dict(), folder / "own.pt")
    job.optimizer.consolidate_state_dict()
    if dist.get_rank() == 0:
        torch.save(job.optimizer.state_dict(), folder / "all.pt")
    dist.barrier()
    if dist.get_rank() == 1:
        with pytest.raises(ValueError, match="consolidate_state_dict"):
            resumed.optimizer.load_state_dict(torch.load(folder / "own.pt"))
    resumed.net.load_state_dict(job.net.state_dict())
    resumed.optimizer.load_state_dict(torch.load(folder / "all.pt"))
    assert resumed.step() == job.step()
    alone = Job("alone")
    alone.optimizer.load_state_dict(torch.load(folder / "all.pt"))
    with pytest.raises(ValueError, match="world size"):
        alone.step()


@scenario("bare")
def ranks_with_different_parameters_are_refused(how, folder):
    job = Job(how)
    nn.init.constant_(job.net[0].bias, dist.get_rank())
    with pytest.raises(RuntimeError, match="different parameters"):
        job.step()


@scenario("alone")
def independent_problems_never_talk(how, folder):
    start = torch.full((4 + dist.get_rank(),), 0.5, dtype=F64)
    with patch.object(dist, "all_reduce", None), patch.object(dist, "all_gather", None):
        assert Run(rosenbrock, start).minimize().loss < 1e-15


@scenario("ddp", "fsdp")
def traffic_and_memory_follow_the_formulas_in_the_docs(how, folder):
    job, m, n = Job(how, max_iter=10), 8, 36
    job.step()
    with (
        patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
        patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
    ):
        result = job.step()
    reduced = [call.args[0].numel() for call in reduce.call_args_list]
    gathered = [call.args[1].numel() for call in gather.call_args_list]
    projections = [size for size in reduced if size > 1]
    assert 10 <= len(projections) <= 20
    assert max(projections) == m + 1
    assert reduced.count(1) == 10 + 3 * (how == "fsdp")
    if how == "ddp":
        assert sorted(gathered) == [8] * result.n_evals + [n // 2] * 10
    else:
        assert sorted(gathered) == [3] * 10 + [6] * result.n_evals
    state = job.optimizer._session.state
    share = n // 2 if how == "ddp" else sum(p.to_local().numel() for p in job.net.parameters())
    assert state.hessian.model.basis.store.rows.shape == (m, share)
    assert len(state.points.here.x) == (n if how == "ddp" else share)


@scenario("lightning.pytorch", "pytorch_lightning")
def lightning_ddp_needs_no_argument(how, folder):
    from torch_subspace_qn.lightning import SubspaceMonitor

    package = sys.modules[how]

    def fit(model, epochs, ckpt_path=None, **options):
        trainer = modules.trainer(package, epochs, strategy="ddp", devices=2, **options)
        trainer.fit(model, ckpt_path=ckpt_path)
        return trainer

    straight, resumed, chunked = (modules.module(package, chunk=c) for c in (None, None, 7))
    fit(straight, 5)
    fit(chunked, 5)
    for model in (straight, chunked):
        assert_close(flat(model.parameters()), modules.plain_loop(5)[0], rtol=0, atol=1e-8)
    fit(modules.module(package), 3).save_checkpoint(folder / f"{how}.ckpt")
    fit(resumed, 5, folder / f"{how}.ckpt")
    assert torch.equal(flat(resumed.parameters()), flat(straight.parameters()))
    model = modules.module(package, lambda p: SubspaceBFGS(p, tolerance_grad=1e-2))
    assert fit(model, 50, callbacks=[SubspaceMonitor()]).current_epoch < 10


def main(folder):
    dist.init_process_group("gloo", timeout=timedelta(seconds=30))
    verdicts = {}
    for name, run in SCENARIOS.items():
        try:
            run(folder)
            dist.barrier()
            verdicts[name] = "passed"
        except Exception:
            verdicts[name] = traceback.format_exc()
            raise  # the ranks are out of step from here on
        finally:
            (folder / f"{dist.get_rank()}.json").write_text(json.dumps(verdicts))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
