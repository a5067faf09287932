"""minimize_batch's options, its costs, and bad input."""

import math
import warnings
from collections import namedtuple
from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks.batch_problems import TIMES, decay
from torch_subspace_qn import Status, SubspaceBFGS, minimize_batch

from ..problems import F64
from ..processes import recipe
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
        ({"args": ([1.0] * 8,)}, "would not be cut down"),
        ({"args": ({"y": [np.ones(5)]},)}, r"args\[0\]\['y'\]\[0\] must have 8 rows"),
        ({"args": (np.array(["a"] * 8),)}, "must hold numbers"),
        ({"bounds": [(0, 1), (0, None), (0, 2), (0, 3)]}, r"SciPy's.*zip"),
        ({"bounds": np.array([(0, 1)] * 4)}, r"SciPy's.*zip"),
        ({"bounds": [(2, 3), (0, 1)], "x0": torch.ones(3, 2)}, r"crossed.*SciPy's"),
        ({"recover_from": "ValueError"}, "subclasses of Exception"),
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


def test_args_may_be_arrays_and_containers():
    fits, Extra = decay(6), namedtuple("Extra", "weights labels")
    (data,) = fits.args
    nested = {"y": [data[:, :9].numpy(), data.flip(1).numpy()[:, ::-1][:, 9:]], "power": 2}

    def fun(x, given, extra):
        assert (given["power"], extra.labels, len(extra.weights)) == (2, ("a", "b"), len(x))
        return fits.fun(x, torch.cat(given["y"], 1))

    result = minimize_batch(fun, fits.x0, (nested, Extra(np.arange(6), ("a", "b"))))
    assert torch.equal(result.x, minimize_batch(fits.fun, fits.x0, fits.args).x)


@pytest.mark.parametrize("recover_from", [(), RuntimeError])
@pytest.mark.parametrize("limits", [[3, 3, 3, 99, 99], [3, 3, 3, 3, 99]], ids=["some", "one left"])
def test_data_that_is_closed_over_is_sent_to_args(limits, recover_from):
    fits = decay(5)
    with pytest.raises((RuntimeError, ValueError), match="belongs in args") as caught:
        minimize_batch(
            lambda x: fits.fun(x, *fits.args),
            fits.x0,
            max_eval=torch.tensor(limits),
            recover_from=recover_from,
        )
    assert caught.value.result.n_evals.tolist() == [3] * 5


def test_the_manuals_recipe_fits_one_module_for_each_problem():
    inputs, slopes = torch.randn(5, 30, 2), torch.randn(5, 2, 1)
    models = [torch.nn.Linear(2, 1) for _ in range(5)]
    exec(
        recipe("batch.md", "One module for each problem"),
        {**locals(), **globals(), "targets": inputs @ slopes},
    )
    assert_close(torch.stack([m.weight.T for m in models]), slopes, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("bounds", "ambiguous"),
    [
        ([(0, 1), (0.5, 5)], True),
        (((0, 1), (0, 1)), True),
        ([(0, None), (0.5, None)], True),
        (([0, 1], [0.5, 5]), False),
        ([(0, 0), (1, 5)], False),
        ([(0, 1), (1, 5)], False),
        ((torch.tensor([0, 1.0]), torch.tensor([0.5, 5])), False),
    ],
)
def test_two_pairs_keep_their_meaning_and_warn_if_scipy_reads_them_otherwise(bounds, ambiguous):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = minimize_batch(lambda x: (x + 9).square().sum(1), torch.ones(1, 2), bounds=bounds)
        if not isinstance(bounds[0], torch.Tensor):
            SubspaceBFGS([torch.ones(1, requires_grad=True) for _ in range(2)], bounds=bounds)
    assert ["SciPy's" in str(warning.message) for warning in caught] == [True, True] * ambiguous
    assert result.x[0].tolist() == [-9 if low is None else low for low in bounds[0]]


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_optimizer_says_what_scipys_pairs_should_be(n):
    with pytest.raises(ValueError, match="SciPy's"):
        SubspaceBFGS([torch.ones(n, requires_grad=True)], bounds=[(0, 2)] * n)


def test_a_groups_own_bounds_are_minded_too():
    def group():
        return {"params": list(torch.nn.Linear(1, 1).parameters()), "bounds": [(0, 1), (0.5, 5)]}

    with pytest.warns(UserWarning, match="SciPy's"):
        optimizer = SubspaceBFGS([group()])
    with pytest.warns(UserWarning, match="SciPy's"):
        optimizer.add_param_group(group())


def test_the_summary_names_each_cause_with_its_count_and_cure():
    fits = decay(12)
    (data,) = fits.args
    data[:3, 4], data[3:5], fits.x0[5, 0] = math.nan, math.inf, math.nan

    def fun(x, y):
        return (x[:, :1] * (-x[:, 1:2] * TIMES).exp() + x[:, 2:] - y).square().nansum(1)

    summary = str(minimize_batch(fun, fits.x0, fits.args)).splitlines()
    assert summary[0].startswith("BatchResult: 6 of 12")
    assert "3 not converged: The gradient is not finite" in summary[3]
    assert "nan_to_num" in summary[3]
    assert "2 not converged: The loss is not finite" in summary[4]
    assert "1 not converged: x0" in summary[5]


def test_problems_that_raise_end_no_other_and_are_found_in_few_calls():
    counts, calls = torch.poisson(torch.full((128, 20), 4.0)), []
    x0 = torch.full((128, 1), 5.0)
    x0[7], counts[50], x0[50] = -1, counts[50] > 6, 0.9  # the second overshoots below 0

    def fun(x, counts):
        calls.append(len(x))
        return -torch.distributions.Poisson(x).log_prob(counts).sum(1)

    with pytest.raises(ValueError, match="rate"):
        minimize_batch(fun, x0, (counts,))
    calls.clear()
    result = minimize_batch(fun, x0, (counts,), recover_from=ValueError)
    assert (~result.converged).nonzero().tolist() == [[7]]
    assert "raised" in result.message[7]
    good = result.converged
    assert_close(result.x[good, 0], counts.mean(1)[good], rtol=1e-3, atol=0)
    assert len(calls) < 100


def test_a_failed_factorisation_shortens_the_step():
    def fun(x, target):
        matrix = torch.stack([x[:, 0] ** 0, x[:, 0], x[:, 0], x[:, 0] ** 0], 1).view(-1, 2, 2)
        return -2 * torch.linalg.cholesky(matrix)[:, 1, 1].log() - target * x[:, 0]

    targets = torch.linspace(1, 40, 9)
    result = minimize_batch(
        fun, torch.zeros(9, 1), (targets,), recover_from=torch.linalg.LinAlgError
    )
    assert result.converged.all()
    assert_close(2 * result.x[:, 0] / (1 - result.x[:, 0] ** 2), targets, rtol=1e-3, atol=0)
