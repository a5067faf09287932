"""Properties of many small random fits, through each way to run one."""

import pytest
import torch
from torch import distributions

from torch_subspace_qn import Status, minimize_batch

from ..problems import F32, F64, Run, both_dtypes, gradient_of, random_vector, rosenbrock
from .small_fits import AWKWARD, RAISING, likelihood

pytestmark = pytest.mark.filterwarnings("ignore:SubspaceBFGS's line search")
SEEDS = range(4)


def stepped(loss, start):
    """Each of these yields the end point and the reported loss of a call, and the accepted ones."""
    run = Run(loss, start, max_iter=4)
    for _ in range(12):
        yield run.step().loss, run.point, run.iterates


def minimized(loss, start):
    run = Run(loss, start)
    yield run.minimize().loss, run.point, run.iterates


def batched(loss, start):
    """Copies with smaller budgets end at the points that the last one has accepted."""
    budgets = torch.tensor([1, 3, 6, 10_000])
    result = minimize_batch(
        lambda x: torch.stack([loss(row) for row in x]), start.repeat(4, 1), max_iter=budgets
    )
    yield result.loss[-1].item(), result.x[-1], [start, *result.x]


every_way = pytest.mark.parametrize("way", [stepped, minimized, batched])


def drawn(family, seed, dtype):
    torch.manual_seed(seed)
    start, loss = family(dtype)
    return loss, torch.tensor(start, dtype=dtype)


@both_dtypes
@every_way
@pytest.mark.parametrize("family", AWKWARD)
def test_no_run_ends_above_the_lowest_loss_that_it_accepted(family, way, dtype):
    for seed in SEEDS:
        (loss, start), losses = drawn(family, seed, dtype), []
        for reported, end, accepted in way(loss, start):
            losses += [loss(x).item() for x in accepted[len(losses) :]]
            rounding = 100 * torch.finfo(dtype).eps * max(1, abs(reported))
            assert reported == loss(end).item() <= min(losses) + rounding, seed


@both_dtypes
@every_way
@pytest.mark.parametrize("family", RAISING)
def test_no_trial_leaves_the_domain_of_a_distribution(family, way, dtype):
    for seed in SEEDS:
        loss, start = drawn(family, seed, dtype)
        *_, (_, end, _) = way(loss, start)
        assert gradient_of(loss, end).abs().max() < (3e-3 if dtype == F32 else 1e-7), seed


@every_way
@pytest.mark.parametrize("successes", [1, 999])
def test_nor_does_a_probe_next_to_its_edge(successes, way):
    loss = likelihood(distributions.Bernoulli, (torch.arange(1000) < successes).float())
    *_, (_, end, _) = way(loss, torch.tensor([0.5]))
    assert end.item() == pytest.approx(successes / 1000, abs=1e-5)


@pytest.mark.parametrize(("start", "minimum"), [(1.0, 0.0), (-1.0, 1.0), (0.3, -1.0)])
def test_a_minimum_on_an_edge_is_not_crept_up_to(start, minimum):
    def loss(x):
        return (x - minimum).square().sum(-1)

    start = torch.tensor([start], dtype=F64)
    assert Run(loss, start).minimize(max_iter=3).loss < 1e-25
    assert minimize_batch(loss, start[None], max_iter=3).loss < 1e-25


@pytest.mark.parametrize("n", [5, 200])
def test_the_first_trial_of_many_chances_stays_inside(n):
    def loss(p):
        return -distributions.Bernoulli(p).log_prob(torch.ones_like(p))[0] + (p - 0.4).pow(2).sum()

    run = Run(loss, torch.full((n,), 0.5), max_eval=2)
    assert run.step().n_iter == 1


@both_dtypes
@pytest.mark.parametrize("family", [*RAISING, *AWKWARD[:3]])
def test_the_checks_at_the_end_stay_within_the_recent_steps(family, dtype):
    for seed in SEEDS:
        run = Run(*drawn(family, seed, dtype))
        if run.minimize().n_iter:
            last = next(i for i, x in enumerate(run.calls) if torch.equal(x, run.iterates[-1]))
            recent = torch.stack(run.iterates[-4:]).diff(dim=0).norm(dim=1).max()
            furthest = (torch.stack(run.calls[last:]) - run.point).norm(dim=1).max()
            assert furthest <= max(recent, run.point.norm() / 100), seed


def test_a_rough_run_ends_each_step_at_its_lowest_point_and_goes_on_from_its_latest():
    def rough(x):
        return rosenbrock(x) + 0.05 * (1e5 * x.detach().sum()).sin()

    whole, split = (Run(rough, random_vector(6), max_iter=k) for k in (10_000, 1))
    whole.step()
    went_back = 0
    while len(split.iterates) < len(whole.iterates):
        assert split.step().loss <= min(map(rough, split.iterates)) + 1e-12
        assert torch.equal(split.x.grad, gradient_of(rough, split.point))
        went_back += not torch.equal(split.point, split.iterates[-1])
        split.optimizer.load_state_dict(split.optimizer.state_dict())
    assert went_back
    assert torch.equal(torch.stack(split.iterates), torch.stack(whole.iterates))


@pytest.mark.parametrize("n", [20, 1000])
def test_a_warm_solve_in_float32_has_no_long_tail(n):
    run, calls, needed = Run(None, torch.linspace(0, 5, n).cos() / 2), 0, 0
    for _ in range(4):
        old, run.calls = run.point, []
        run.function = lambda u, old=old: (
            5 * (u - old).square().sum() + u.diff().square().sum() + (u**4 / 4 - u**2 / 2).sum()
        )
        assert run.minimize().converged
        settled = (torch.stack(run.calls) - run.point).abs().amax(1) < 1e-6
        calls, needed = calls + len(settled), needed + 1 + settled.nonzero()[0].item()
    assert calls < 2.5 * needed


@both_dtypes
@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("factor", [-1.0, -0.01])
def test_both_solvers_name_a_wrong_gradient(factor, n, dtype):
    def loss(x):
        value = rosenbrock(x)
        return value.detach() + factor * (value - value.detach())

    start = torch.full((n,), -1.2, dtype=dtype)
    single, batch = Run(loss, start).minimize(), minimize_batch(torch.vmap(loss), start[None])
    assert (single.status, batch.status[0]) == (Status.SEARCH_FAILED,) * 2
    assert "does not match" in single.message
    assert "does not match" in batch.message[0]


@pytest.mark.parametrize("algorithm", [8, 9])
def test_the_papers_algorithms_never_measure_the_scales(algorithm):
    units = torch.tensor([1e6, 1e-6], dtype=F64).float()
    run = Run(lambda x: rosenbrock(x / units), units * torch.tensor([-1.2, 1]), algorithm=algorithm)
    result = run.minimize()
    assert run.optimizer._session.state.run.quasi_newton.hessian.variables.scaling is None
    assert result.loss < 1e-6 or (not result.converged and "algorithm='auto'" in result.message)


@both_dtypes
def test_a_parameter_crosses_1_after_one_trial_at_the_edge(dtype):
    t = torch.linspace(0, 4, 50, dtype=dtype)
    y = 2.5 * (-1.3 * t).exp()
    run = Run(lambda p: (p[0] * (-p[1] * t).exp() - y).square().mean(), torch.ones(2, dtype=dtype))
    assert run.minimize().converged
    assert sum(0.999 < x[1] < 1 for x in run.calls) == 1


def test_a_fit_seldom_searches_on_once_its_gradient_is_at_rounding_level():
    t = torch.linspace(0, 4, 50, dtype=F64)
    further_calls = []
    for _ in range(15):
        y = 0.8 * (-0.6 * t).exp() + torch.randn_like(t) / 20

        def loss(p, y=y):
            return (p[0] * (-p[1] * t).exp() - y).square().mean()

        run = Run(loss, torch.full((2,), 0.5, dtype=F64))
        assert run.minimize().converged
        further_calls.append(sum(gradient_of(loss, p).abs().max() < 2e-16 for p in run.calls) > 1)
    assert sum(further_calls) <= 2
