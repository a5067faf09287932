"""minimize_batch's options, its costs, and bad input."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks.batch_problems import decay
from benchmarks.counting import CallCounter
from torch_subspace_qn import Status, minimize_batch
from torch_subspace_qn.batch.problems import Limits, read_problems

from ..problems import F64
from .test_solutions import rosenbrocks


def starts(count=8):
    return torch.rand(count, 4, dtype=F64, generator=torch.Generator().manual_seed(0)) - 1


def test_finished_problems_cost_nothing():
    seen = []

    def fun(x, rows, label):
        assert (len(x), label) == (len(rows), "shared")
        return seen.append(rows) or rosenbrocks(x)

    x0 = starts()
    result = minimize_batch(fun, x0, (torch.arange(8), "shared"))
    assert torch.equal(torch.cat(seen).bincount(), result.n_evals)
    assert result.n_evals.min() < result.n_evals.max() == len(seen)
    assert torch.equal(x0, starts())


def test_calls_and_host_reads_do_not_grow_with_the_batch():
    counts = []
    for copies in (1, 100):
        with torch.device("meta"), CallCounter() as counter:
            with torch.device("cpu"):
                x0 = starts().repeat(copies, 1)
            minimize_batch(rosenbrocks, x0, bounds=(None, 0.5), max_eval=10)
        counts.append((counter.calls, counter.host_reads, counter.devices))
    assert counts[0] == counts[1]
    assert (counts[0][1] <= 4 * 10, counts[0][2]) == (True, {"cpu"})


@pytest.mark.parametrize("history_size", [None, 2])
def test_nan_fails_one_problem_and_touches_no_other(history_size):
    fits = decay(10)
    lower = fits.bounds[0].repeat(10, 1)
    options = {"bounds": (lower, fits.bounds[1]), "history_size": history_size, "max_iter": 12}
    clean = minimize_batch(fits.fun, fits.x0, fits.args, **options)
    fits.args[0][1, 5] = fits.x0[4, 0] = lower[7, 2] = math.nan
    result = minimize_batch(fits.fun, fits.x0, fits.args, **options)
    bad = torch.tensor(result.status == Status.SEARCH_FAILED)
    assert bad.nonzero().flatten().tolist() == [1, 4, 7]
    assert not result.converged[bad].any()
    assert_close(result.x, torch.where(bad[:, None], fits.x0, clean.x), equal_nan=True)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("failing_call", [1, 30])
def test_an_interrupt_loses_nothing(failing_call, kind):
    calls = []

    def fun(x):
        calls.append(None)
        if len(calls) == failing_call:
            raise kind
        return rosenbrocks(x)

    with pytest.raises(kind) as caught:
        minimize_batch(fun, starts(), max_iter=torch.tensor([2] + [999] * 7))
    result = caught.value.result
    assert set(result.status[1:]) == {Status.CALLBACK}
    if failing_call == 1:
        assert torch.equal(result.x, starts())
    else:
        assert_close(result.loss, rosenbrocks(result.x))
        assert (result.loss < rosenbrocks(starts())).all()
        assert result.status[0] is Status.MAX_ITER


def test_maximize_mirrors_minimize():
    down, up = (
        minimize_batch(rosenbrocks, starts()),
        minimize_batch(lambda x: -rosenbrocks(x), starts(), maximize=True),
    )
    assert torch.equal(up.x, down.x)
    assert torch.equal(up.loss, -down.loss)


def test_max_step_caps_every_step():
    points = [minimize_batch(rosenbrocks, starts(), max_step=0.1, max_iter=k).x for k in range(6)]
    assert max((b - a).norm(dim=1).max() for a, b in pairwise(points)) == pytest.approx(0.1)


def test_tolerances():
    tolerances = torch.logspace(-1, -8, 8, dtype=F64)
    result = minimize_batch(rosenbrocks, starts(1).repeat(8, 1), tolerance_grad=tolerances)
    assert (result.grad_norm <= tolerances).all()
    assert result.n_iter.tolist() == sorted(result.n_iter.tolist())
    loose = minimize_batch(rosenbrocks, starts(1), tolerance_change=1e-2)
    assert loose.converged and loose.n_iter < result.n_iter[-1]
    missed = minimize_batch(lambda x: (x.cosh() + x / 3).sum(1), starts(), tolerance_grad=1e-30)
    assert torch.equal(missed.converged, missed.grad_norm == 0)


def test_an_empty_batch_the_summary_and_the_bar(capsys):
    empty = minimize_batch(lambda x: 1 / 0, torch.zeros(0, 3), bounds=(0, 1))
    assert (empty.x.shape, empty.loss.shape, len(empty.status)) == ((0, 3), (0,), 0)
    assert str(empty) == "BatchResult: 0 of 0 problems converged (n = 3)"
    assert capsys.readouterr().err == ""
    assert "8 MAX_ITER" in str(minimize_batch(rosenbrocks, starts(), max_iter=2, progress=True))
    assert "8/8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": lambda x: x.square().sum()}, "Do not sum"),
        ({"fun": lambda x: x.square().sum(), "x0": torch.ones(1, 2)}, "Do not sum"),
        ({"fun": lambda x: x}, r"each of the 8 rows.*\(8, 4\)"),
        ({"fun": lambda x: x.detach().sum(1)}, "differentiable"),
        ({"fun": lambda x: 1.0}, "real tensor"),
        ({"x0": torch.ones(3)}, r"shape \(B, n\)"),
        ({"x0": torch.ones(3, 2, dtype=torch.long)}, "float32 or float64"),
        ({"args": (torch.ones(5),)}, r"args\[0\] must have 8 rows"),
        ({"args": (np.ones(8),)}, "cut down"),
        ({"bounds": (torch.zeros(3), None)}, r"broadcasts to \(8, 4\)"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"max_iter": -torch.ones(8)}, "max_iter"),
        ({"max_step": torch.ones(2)}, "max_step"),
        ({"history_size": 0}, "history_size"),
        ({"x0": torch.ones(1, 30).expand(10**10, 30)}, r"need \d+ bytes"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError, RuntimeError, MemoryError), match=message):
        minimize_batch(**{"fun": rosenbrocks, "x0": starts()} | arguments)


def test_args_follow_x0_to_its_device():
    x0 = torch.zeros(3, 2, device="meta")
    options = dict.fromkeys(Limits._fields[:-1], 1) | {"maximize": False}
    (moved,) = read_problems(x0, (torch.ones(3),), None, options).args
    assert moved.device == x0.device
