"""Scenarios for two processes: samples, validation and the clock."""

import itertools
import math

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_subspace_qn import MeanSquare, SampleMean, Status, SubspaceBFGS, chunked_closure

from .. import modules
from ..methods.squares import Oscillator
from ..problems import F64, closure_for, flat
from ..sampling.fits import Linear, Network
from .jobs import Job, scenario


def on_all_ranks(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


@scenario("ddp", "fsdp", "bare")
def a_sample_mean_over_uneven_data_is_the_mean_over_samples(how, folder):
    job, alone = Job(how), Job("alone")
    rows = slice(0, 27) if dist.get_rank() == 0 else slice(27, 40)
    data = tuple(t[rows] for t in job.whole)
    result = job.step(SampleMean(lambda x, y: (job.model(x) - y).square(), data))
    assert (result.sample_sizes, result.loss) == ((40,), pytest.approx(alone.step().loss))
    assert_close(job.point(), alone.point(), rtol=0, atol=1e-8)


@scenario("ddp")
def the_sample_grows_to_all_ranks_data(how, folder):
    fit, net = Linear(), torch.nn.Linear(5, 1, bias=False, dtype=F64)
    net.register_buffer("broadcast_at_each_forward_pass", torch.zeros(1))
    net, rows = (
        DistributedDataParallel(net),
        slice(29_000, None) if dist.get_rank() else slice(29_000),
    )
    loss = SampleMean(lambda x, y: (net(x)[:, 0] - y).square(), (fit.x[rows], fit.y[rows]))
    assert SubspaceBFGS(net.parameters()).minimize(loss).converged
    assert_close(flat(net.parameters()), fit.solution(), rtol=0, atol=1e-8)


@scenario("ddp")
def ranks_that_are_seeded_alike_draw_their_own_shares_and_fail_together(how, folder):
    fit, drawn, spoil = Network(), [], []
    fit.net = DistributedDataParallel(fit.net)

    def draw(count):
        x, y = fit.draw(count)
        drawn.append((count, x[0, 0].item()))
        return x, y * math.nan if spoil and dist.get_rank() else y

    before, loss = fit.error(), SampleMean(fit.losses, draw)
    fit.start_streaming(loss)
    result = fit.optimizer.minimize(loss, 30)
    assert fit.error() < before / 30
    assert on_all_ranks(result)[0] == on_all_ranks(result)[1]
    assert len(set(on_all_ranks(drawn[-1]))) == 2
    assert math.ceil(result.sample_sizes[0] / 2) in [count for count, _ in drawn]
    spoil.append(True)
    with pytest.raises(ValueError, match="sample itself holds NaN"):
        fit.optimizer.minimize(loss, 5)


@scenario("ddp", "fsdp")
def validation_and_the_clock_stop_all_ranks_together(how, folder):
    job, checks = Job(how), []
    rows = slice(0, 27) if dist.get_rank() == 0 else slice(27, 40)
    data = job.data if how == "fsdp" else [t[rows] for t in job.whole]
    closure = chunked_closure(
        job.net, list(zip(*(t.split(6) for t in data), strict=True)), job.loss
    )

    def validate():
        checks.append(job.loss(job.data).item())
        return abs(len(checks) - 4) + dist.get_rank()

    result = job.optimizer.minimize(closure, 30, validate=validate)
    assert (result.validation_loss, job.loss(job.data).item()) == (0.5, checks[3])
    result = job.optimizer.minimize(job.closure, max_time=0.02)
    assert result.status is Status.MAX_TIME
    assert on_all_ranks(result)[0] == on_all_ranks(result)[1]


@scenario("ddp", "bare", "fsdp")
def a_mean_square_over_uneven_data_takes_one_processs_steps(how, folder):
    job, alone = Job(how, max_iter=6), Job("alone", max_iter=6)
    rows = slice(0, 27) if dist.get_rank() == 0 else slice(27, 40)
    penalty = lambda job: lambda: 1e-3 * job.model(job.whole[0][:2]).sum().cosh()  # noqa: E731
    ours = MeanSquare(lambda x, y: job.model(x) - y, tuple(t[rows] for t in job.whole))
    theirs = MeanSquare(lambda x, y: alone.model(x) - y, tuple(alone.whole))
    if how == "fsdp":  # which has quasi-Newton steps alone
        theirs = SampleMean(lambda x, y: (alone.model(x) - y).square(), tuple(alone.whole))
    result, expected = job.step(ours + penalty(job)), alone.step(theirs + penalty(alone))
    assert (result.n_iter, result.loss) == (6, pytest.approx(expected.loss, 1e-5))
    assert_close(job.point(), alone.point(), rtol=0, atol=1e-5)
    weights = job.optimizer.minimize(ours + 1e-6 * ours, 2, balance=True).weights
    assert (1e-2 < weights[1] < 1e2, on_all_ranks(weights)[1]) == (True, weights)


@scenario("ddp")
def ranks_share_the_rows_of_a_sketch_and_switch_together(how, folder):
    fit = Oscillator(wrap=DistributedDataParallel).lead_with_gauss_newton()
    result = fit.optimizer.minimize(fit.loss, 32, balance=True)
    assert fit.error() < 1e-4
    first, second = on_all_ranks((result, fit.point.tolist()))
    assert first == second


@scenario("ddp")
def the_tightest_budget_holds_and_validate_leaves_no_reduction_pending(how, folder):
    job, rank = Job(how), dist.get_rank()
    chunks = list(zip(*(t.split(20 >> rank) for t in job.data), strict=True))
    closure = chunked_closure(job.net, chunks, job.loss)
    budgets = {"max_time": 1e3} if rank else {"max_iter": 4}
    result = job.optimizer.minimize(closure, validate=lambda: job.loss(job.data), **budgets)
    assert result.n_iter == 4
    assert job.optimizer.minimize(closure, max_time=1e3 * rank).status is Status.MAX_TIME
    job.optimizer.minimize(SampleMean(lambda *batch: job.model(batch[0]).square(), job.data), 1)
    assert job.optimizer.minimize(closure, max_eval=3 + rank).n_evals == 3
    with pytest.raises(ValueError, match="validate is passed on only some ranks"):
        job.optimizer.minimize(closure, validate=(lambda: 0) if rank else None)


@scenario("ddp", "fsdp")
def a_listed_exception_in_any_chunk_on_one_rank_is_a_step_too_far(how, folder):
    for failing_call, kind in ((7, SampleMean), (8, SampleMean), (18, MeanSquare)):
        job, calls = Job(how, recover_from=ZeroDivisionError), itertools.count(1)
        job.net.register_buffer("broadcast_at_each_forward_pass", torch.zeros(1))

        def residuals(x, y, job=job, calls=calls, failing_call=failing_call, kind=kind):
            found = job.model(x) - y
            if next(calls) == failing_call and dist.get_rank():
                raise ZeroDivisionError
            return found.square() if kind is SampleMean else found

        result = job.optimizer.minimize(kind(residuals, job.data) + kind(residuals, job.data), 6)
        assert (result.n_iter, next(calls) > failing_call) == (6, True)
        assert on_all_ranks(result)[0] == on_all_ranks(result)[1]


@scenario("fsdp")
def a_plain_term_and_validate_may_return_dtensors(how, folder):
    results = []
    for job in (Job(how), Job("alone")):
        parameters = list(job.net.parameters())

        def norm(parameters=parameters):
            return sum(p.square().sum() for p in parameters)

        loss = SampleMean(lambda x, y, job=job: (job.model(x) - y).square(), job.data)
        loss += lambda norm=norm: norm() / 100
        result = job.optimizer.minimize(loss, 0, validate=norm)
        results.append((result.validation_loss, job.optimizer.minimize(loss, 5).loss))
    assert results[0] == pytest.approx(results[1])


@scenario("ddp", "fsdp")
def coupled_samples_stay_together_on_each_rank(how, folder):
    x = torch.linspace(-1, 1 + dist.get_rank(), 27_000, dtype=F64).view(-1, 3)
    jobs = Job(how), Job(how)
    first, second = (
        lambda x, job=job: ((u := job.model(x)) - u.mean() - x).square() for job in jobs
    )
    jobs[0].optimizer.minimize(SampleMean(first, x), 3)
    jobs[1].optimizer.minimize(closure_for(lambda: second(x).mean()), 3)
    assert_close(jobs[0].point(), jobs[1].point())


class Sites(torch.nn.Module):
    """A shared slope, and an offset for each site."""

    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.ones(1, dtype=F64))
        self.offsets = torch.nn.ParameterList(torch.ones(1, dtype=F64) for _ in range(3))

    def forward(self, t, site):
        return (self.slope * t).sin() + self.offsets[site] - t - site


@scenario("ddp", "bare")
def a_parameter_that_one_rank_uses_gets_its_whole_weight_decay(how, folder):
    t, rank, alone = torch.linspace(0, 1, 10, dtype=F64), dist.get_rank(), Sites()
    both = closure_for(lambda: (alone(t, 0).square().mean() + alone(t, 1).square().mean()) / 2)
    expected = SubspaceBFGS(alone.parameters(), weight_decay=0.1).minimize(both)
    for kind in ("closure", "SampleMean", "MeanSquare"):
        sites = model = Sites()
        if how == "ddp":
            model = DistributedDataParallel(sites, find_unused_parameters=True)
        loss = {
            "closure": closure_for(lambda model=model: model(t, rank).square().mean()),
            "SampleMean": SampleMean(lambda t, model=model: model(t, rank).square(), t),
            "MeanSquare": MeanSquare(lambda t, model=model: model(t, rank), t),
        }[kind]
        group = dist.group.WORLD if how == "bare" else None
        optimizer = SubspaceBFGS(sites.parameters(), weight_decay=0.1, process_group=group)
        result = optimizer.minimize(loss)
        assert result.loss == pytest.approx(expected.loss)
        assert_close(flat(sites.parameters()), flat(alone.parameters()), rtol=0, atol=1e-6)
        assert sites.offsets[2].item() == 1
        if kind != "closure":
            means = [alone(t, site).square().mean().item() for site in (0, 1)]
            assert result.term_losses == pytest.approx((sum(means) / 2,), rel=1e-4)


@scenario("lightning.pytorch")
def lightning_ddp_takes_a_sample_mean(how, folder):
    import lightning.pytorch as package

    model = modules.module(package, chunk=1, sampled=True)
    modules.trainer(package, 3, strategy="ddp", devices=2).fit(model)
    assert_close(flat(model.parameters()), modules.plain_loop(3)[0], rtol=0, atol=1e-8)
