"""Scenarios for two processes: Lightning, Fabric and Accelerate."""

import sys
from itertools import product

import torch
import torch.distributed as dist
from torch.optim.lr_scheduler import ExponentialLR
from torch.testing import assert_close

from torch_subspace_qn import SubspaceBFGS, chunked_closure

from .. import modules
from ..problems import flat
from .jobs import Job, assert_same, scenario, whole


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


@scenario("ddp")
def lightnings_optimizer_can_minimize(how, folder):
    import lightning.pytorch as package

    model = modules.module(package, chunk=7, method="minimize")
    trainer = modules.trainer(package, 2, strategy="ddp", devices=2)
    trainer.fit(model)
    assert_close(flat(model.parameters()), modules.plain_loop(2)[0], rtol=0, atol=1e-8)
    assert trainer.global_step == 2


@scenario("fsdp")
def lightning_resumes_from_one_file_of_a_sharded_model(how, folder):
    import lightning.pytorch as package
    from lightning.pytorch.strategies import ModelParallelStrategy

    def fit(epochs, ckpt_path=None):
        model = modules.module(package, sharded=True)
        strategy = ModelParallelStrategy(2, 1, save_distributed_checkpoint=False)
        trainer = modules.trainer(package, epochs, strategy=strategy, devices=2)
        trainer.fit(model, ckpt_path=ckpt_path)
        return trainer, whole(model.parameters())

    fit(2)[0].save_checkpoint(folder / "full.ckpt")
    assert torch.equal(fit(4, folder / "full.ckpt")[1], fit(4)[1])


@scenario("fsdp")
def a_handover_resumes_on_either_side_in_a_sharded_model(how, folder):
    import lightning.pytorch as package
    from lightning.pytorch.strategies import ModelParallelStrategy

    from torch_subspace_qn.lightning import SubspaceHandover

    def fit(epochs, in_shards, ckpt_path=None):
        model = modules.module(package, torch.optim.Adam, sharded=True)
        strategy = ModelParallelStrategy(2, 1, save_distributed_checkpoint=in_shards)
        handover = SubspaceHandover(2, lambda o: ExponentialLR(o, 0.9), max_iter=4)
        trainer = modules.trainer(package, epochs, strategy=strategy, devices=2, callbacks=handover)
        trainer.fit(model, ckpt_path=ckpt_path)
        return trainer, whole(model.parameters())

    expected = fit(5, True)[1]
    for epochs, in_shards in product((1, 3), (False, True)):
        path = folder / f"handover {epochs} {in_shards}"
        fit(epochs, in_shards)[0].save_checkpoint(path)
        assert torch.equal(fit(5, in_shards, path)[1], expected)


@scenario("fabric", "accelerate")
def uneven_chunks_give_the_mean_over_samples(how, folder):
    job, alone = Job("alone"), Job("alone")
    if how == "fabric":
        from lightning.fabric import Fabric

        fabric = Fabric(accelerator="cpu", strategy="ddp", devices=2, precision="64-true")
        fabric.launch()
        job.model, optimizer = fabric.setup(job.net, job.optimizer)
    else:
        from accelerate import Accelerator

        job.model, optimizer = Accelerator(cpu=True).prepare(job.net, job.optimizer)
    rows = slice(0, 12) if dist.get_rank() == 0 else slice(12, 40)
    batches = list(zip(*(t[rows].split(6) for t in job.whole), strict=True))
    torch.set_default_dtype(torch.float64)  # Fabric casts the model's outputs to it
    optimizer.step(chunked_closure(job.model, batches, job.loss))
    torch.set_default_dtype(torch.float32)
    alone.step()
    assert_same(job, alone)
