"""Scenarios for two processes: saving, and resuming on any number of ranks."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.testing import assert_close

from .jobs import VARIANTS, Job, scenario

SAVED = Path(__file__).parent.parent / "checkpoints"
SAVED_VARIANTS = [{"preconditioner": "kronecker"}, {"algorithm": "3hh"}, {"bounds": (-0.4, 0.5)}]


@scenario("ddp", "fsdp")
def a_distributed_checkpoint_resumes_exactly(how, folder):
    for index, options in enumerate(SAVED_VARIANTS):
        job, resumed, path = (
            *(Job(how, max_iter=9, **options) for _ in "ab"),
            folder / f"{how}{index}",
        )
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
def a_consolidated_checkpoint_serves_every_rank(how, folder):
    job, resumed = Job(how), Job(how, process_group=dist.group.WORLD)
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


@scenario("ddp", "fsdp")
def a_full_state_dict_is_whole(how, folder):
    arrays = {"bounds": ([np.full((7, 3), -0.4), None, None, None], np.array([0.9]))}
    for on_first, extra in product((False, True), ({}, arrays)):
        job, resumed = (Job(how, preconditioner="kronecker", max_iter=5, **extra) for _ in range(2))
        job.optimizer.param_groups[0].update(extra)  # as an edit, they stay NumPy's
        job.step()
        options = StateDictOptions(full_state_dict=True, cpu_offload=on_first)
        weights, state = get_state_dict(job.net, job.optimizer, options=options)
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=on_first)
        set_model_state_dict(resumed.net, weights, options=options)
        set_optimizer_state_dict(resumed.net, resumed.optimizer, state, options=options)
        assert resumed.step() == job.step()


@scenario("fsdp")
def a_state_of_one_process_loads_as_a_full_state_dict(how, folder):
    alone, job = (Job(h, preconditioner="kronecker") for h in ("alone", how))
    alone.step()
    state = get_state_dict(alone.net, alone.optimizer)[1]
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_optimizer_state_dict(job.net, job.optimizer, state, options=options)
    assert_goes_on_alike(job, alone)


def assert_goes_on_alike(resumed, job):
    resumed.move_to(job.point())
    assert_close(resumed.row_sums(), job.row_sums())
    for each in (resumed, job):
        each.optimizer.minimize(each.closure, 6)
    assert_close(resumed.point(), job.point(), rtol=0, atol=1e-8)


@scenario("ddp", "fsdp")
def a_state_goes_from_two_ranks_to_one_and_back(how, folder):
    for index, options in enumerate([*SAVED_VARIANTS, {"algorithm": 8}, VARIANTS[-1]]):
        job, alone, back = (Job(h, max_iter=10, **options) for h in (how, "alone", how))
        job.step()
        dcp.save({"optimizer": job.optimizer}, checkpoint_id=folder / f"two {how} {index}")
        dcp.load({"optimizer": alone.optimizer}, checkpoint_id=folder / f"two {how} {index}")
        assert_goes_on_alike(alone, job)
        dcp.save({"optimizer": alone.optimizer}, checkpoint_id=folder / f"one {how} {index}")
        dcp.load({"optimizer": back.optimizer}, checkpoint_id=folder / f"one {how} {index}")
        if how == "ddp":
            back.move_to(alone.point())
            back.optimizer.minimize(back.closure, 0)  # which shows it the group
        assert_goes_on_alike(back, alone)


@scenario("ddp", "fsdp", "alone")
def a_consolidated_state_of_format_1_fits_any_ranks(how, folder):
    for saved in torch.load(SAVED / "format_1_two_ranks.pt").values():
        job = Job(how)
        job.move_to(saved["x"])
        job.optimizer.load_state_dict(saved["state_dict"])
        assert_close(job.row_sums(), saved["row_sums"])
        assert job.step().n_restarts <= 2
