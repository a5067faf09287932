"""Closures that draw random numbers, and small batches."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_subspace_qn import SubspaceBFGS

from ..problems import F64, Run, closure_for, flat, rosenbrock, rosenbrock_start


class Regression:
    def __init__(self, kind, seed=0, dropout=0.0, **options):
        torch.manual_seed(seed)
        self.net = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Dropout(dropout), nn.Linear(32, 1))
        self.x = torch.randn(1024, 4)
        self.y = self.x[:, :1].sin() + self.x[:, 1:2] * self.x[:, 2:3] / 2
        self.y += 0.1 * torch.randn_like(self.y)
        self.optimizer = kind(self.net.parameters(), **options)

    def loss(self, rows=slice(None)):
        self.optimizer.zero_grad()
        return (self.net(self.x[rows]) - self.y[rows]).square().mean()

    def train(self, steps, batch=None):
        for _ in range(steps):
            rows = torch.randint(len(self.x), (batch,)) if batch else slice(None)
            self.optimizer.step(closure_for(lambda rows=rows: self.loss(rows)))

    def final_loss(self):
        self.net.eval()
        return self.loss().item()


@pytest.mark.filterwarnings("error")
def test_dropout_trains_as_well_as_with_torch():
    ours, theirs = (Regression(kind, dropout=0.05) for kind in (SubspaceBFGS, torch.optim.LBFGS))
    for fit in (ours, theirs):
        fit.train(10)
    assert ours.final_loss() < 1.1 * theirs.final_loss()


@pytest.mark.parametrize("seed", range(6))
def test_fixed_steps_on_small_batches_do_not_diverge(seed):
    fit = Regression(SubspaceBFGS, seed, max_iter=4, line_search_fn=None)
    fit.train(40, batch=256)
    assert fit.final_loss() < 0.02  # the noise is 0.01


@pytest.mark.parametrize("method", ["step", "minimize"])
def test_one_call_has_one_set_of_draws_and_others_draw_as_usual(method):
    expected, inside, outside = torch.rand(100).tolist(), [], []
    torch.manual_seed(0)
    run = Run(
        lambda x: inside.append(torch.rand(1).item()) or rosenbrock(x),
        rosenbrock_start(),
        max_iter=5,
        callback=lambda _: outside.append(torch.rand(1).item()),
    )
    for _ in range(2):
        result = run.step() if method == "step" else run.minimize(max_iter=5)
    assert list(dict.fromkeys(inside)) == [expected[0], expected[6]]
    assert outside == expected[1:6] + expected[7:12]
    assert "draws were held fixed" in result.message


def test_a_closure_that_draws_nothing_leaves_the_generator_alone():
    before = torch.get_rng_state()
    runs = [Run(rosenbrock, rosenbrock_start(), repeat_draws=flag) for flag in (True, False)]
    assert runs[0].step() == runs[1].step()
    assert torch.equal(torch.get_rng_state(), before)


def test_a_resume_with_the_generators_state_is_exact():
    fit, resumed = (Regression(SubspaceBFGS, dropout=0.1, max_iter=6) for _ in range(2))
    fit.train(2)
    resumed.net.load_state_dict(fit.net.state_dict())
    resumed.optimizer.load_state_dict(fit.optimizer.state_dict())
    with torch.random.fork_rng():
        resumed.train(2)
    fit.train(2)
    assert torch.equal(flat(fit.net.parameters()), flat(resumed.net.parameters()))


def in_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture
def an_idle_thread():
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    yield
    done.set()


def attention(x):
    keys = x.view(1, 1, 2, -1)
    return nn.functional.scaled_dot_product_attention(keys, keys, keys).square().sum()


def own_draws(x):
    return rosenbrock(x) + 0 * torch.rand((), generator=torch.Generator())


@pytest.mark.parametrize("function", [rosenbrock, attention, own_draws])
def test_another_threads_draws_are_not_rewound(function, an_idle_thread):
    draws = []

    def loss(x):
        draws.append(in_another_thread(lambda: torch.rand((), dtype=F64).item()))
        return function(x)

    assert "draws" not in Run(loss, rosenbrock_start(), max_iter=5).step(2).message
    assert len(set(draws)) == len(draws) > 2


def recomputed(x):
    return checkpoint(lambda x: rosenbrock(x + torch.rand(10)), x, use_reentrant=False)


def self_seeded(x):
    torch.manual_seed(5)
    return rosenbrock(x + torch.rand(10))


@pytest.mark.parametrize(
    "function", [lambda x: rosenbrock(nn.functional.dropout(x, 0.2)), recomputed, self_seeded]
)
def test_an_idle_thread_changes_nothing_for_a_closure_that_draws(function, monkeypatch):
    ends = []
    for threads in (1, 2):
        monkeypatch.setattr(threading, "active_count", lambda threads=threads: threads)
        torch.manual_seed(0)
        ends.append((Run(function, rosenbrock_start(), max_iter=5).step(2), torch.rand(())))
    assert ends[0] == ends[1]
    assert ends[1][0].n_iter == 5
