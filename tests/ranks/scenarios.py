"""Scenarios for two processes: the iteration."""

import math
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_subspace_qn import Status, SubspaceBFGS, chunked_closure

from ..problems import F64, Fit, Run, closure_for, rosenbrock
from ..releases import fully_shard
from .jobs import ITERATIONS, VARIANTS, Job, assert_same, scenario, whole


@scenario("ddp", "fsdp", "bare")
def iterates_match_one_process(how, folder):
    # The model sees only its share of each vector, so one wrapping tries all the algorithms.
    others = [options for options in VARIANTS if options.get("algorithm", "auto") in ("auto", 8)]
    for options in {"fsdp": VARIANTS, "ddp": others, "bare": others[:4]}[how]:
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
def the_preconditioner_gains_as_on_one_process(how, folder):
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
def entries_without_a_gradient_stay_as_on_one_process(how, folder):
    jobs, mask = [Job(h, preconditioner="kronecker") for h in (how, "alone")], torch.ones(7, 3)
    mask[[0, 1, 3], [0, 2, 1]] = 0  # under FSDP2, all on the first rank

    def closure(job):
        loss, gradient = job.closure(), next(job.net.parameters()).grad
        held = gradient.to_local() if hasattr(gradient, "to_local") else gradient
        held *= mask if len(held) == 7 else mask.chunk(2)[dist.get_rank()]
        return loss

    before = jobs[0].point()[:21]
    for job in jobs:
        job.step(lambda job=job: closure(job))
    assert_same(*jobs)
    assert torch.equal(jobs[0].point()[:21] == before, mask.flatten() == 0)


@scenario("ddp", "fsdp")
def probes_and_error_bars_are_those_of_one_process(how, folder):
    outcomes = []
    for shared in (True, False):
        torch.manual_seed(0)
        net, inputs = (
            nn.Linear(2, 2).double(),
            torch.randn(20, 2, dtype=F64) * torch.tensor([1e7, 1]),
        )
        net.weight.data[:, 0] /= 1e7
        targets, rows = torch.randn(20, 2, dtype=F64), slice(None)
        if shared:
            mesh, rows = init_device_mesh("cpu", (2,)), slice(dist.get_rank(), None, 2)
            net = DistributedDataParallel(net) if how == "ddp" else fully_shard(net, mesh=mesh)
        closure = closure_for(
            lambda n=net, x=inputs[rows], y=targets[rows]: (n(x) - y).square().mean()
        )
        optimizer = SubspaceBFGS(net.parameters())
        assert optimizer.minimize(closure).converged
        errors = optimizer.uncertainty(closure, residuals=40)
        assert errors.valid.all()
        outcomes.append((errors.values, errors.standard_errors))
    assert_close(*outcomes, rtol=1e-6, atol=0)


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

    assert job.step(chunked_closure(job.net, batches, failing)).n_iter == ITERATIONS


@scenario("fsdp")
def chunks_match_one_batch(how, folder):
    job, alone = Job(how), Job("alone")
    batches = list(zip(*(t.split(8) for t in job.data), strict=True))
    job.step(chunked_closure(job.net, batches, job.loss))
    alone.step()
    assert_same(job, alone)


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
    assert reduced.count(1) == 10 + 2 * (how == "fsdp")
    if how == "ddp":
        assert sorted(gathered) == [8] * result.n_evals + [n // 2] * 10
    else:
        assert sorted(gathered) == [1] + [3] * 10 + [6] * result.n_evals
    state = job.optimizer._session.state.run
    share = n // 2 if how == "ddp" else sum(p.to_local().numel() for p in job.net.parameters())
    assert state.quasi_newton.hessian.model.basis.store.rows.shape == (m, share)
    assert len(state.iterate.points.current.x) == (n if how == "ddp" else share)


@scenario("ddp")
def the_group_is_found_however_the_module_is_run(how, folder):
    alone = Job("alone")
    alone.step()
    for wrap in (lambda net: net.forward, lambda net: torch.compile(net, backend="eager")):
        job = Job(how)
        job.model = wrap(job.net)
        job.step()
        assert_same(job, alone)


@scenario("ddp")
def a_wrapper_that_the_closure_does_not_run_is_not_a_group(how, folder):
    job = Job(how)
    job.model = job.net.module
    if dist.get_rank() == 1:
        assert job.step().n_iter == ITERATIONS


@scenario("fsdp")
def cpu_offload_without_a_cpu_backend_is_refused(how, folder):
    with (
        patch.object(dist, "get_backend_config", lambda _: "cuda:nccl"),
        pytest.raises(ValueError, match="CPU offload"),
    ):
        Job(how)


@scenario("ddp")
def what_is_not_supported_is_refused_by_name(how, folder):
    from torch.distributed.fsdp._common_utils import _set_fsdp_flattened
    from torch.distributed.optim import ZeroRedundancyOptimizer

    job, flattened = Job(how), nn.Parameter(torch.zeros(3))
    with pytest.raises(ValueError, match="ZeroRedundancyOptimizer"):
        ZeroRedundancyOptimizer(job.net.parameters(), SubspaceBFGS)
    _set_fsdp_flattened(flattened)  # FSDP1 itself needs an accelerator
    with pytest.raises(ValueError, match="FSDP1"):
        SubspaceBFGS([flattened])
    with pytest.raises(ValueError, match="Pass the wrapper"):
        chunked_closure(job.net.module, [job.data], job.loss)()
