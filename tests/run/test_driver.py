"""What a run reports when it is interrupted, and what it logs."""

import itertools
import logging

import pytest
import torch

from torch_subspace_qn import Status

from ..problems import F64, Fit, Run, closure_for, random_vector, rosenbrock, rosenbrock_start
from ..sampling.fits import Network


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "torch_subspace_qn")
    return lambda word: [line for line in caplog.messages if line.startswith(word)]


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_interrupted_run_reports_where_it_got_to(error):
    run = Run(lambda x: (x + 1).square().sum(), torch.zeros(4, dtype=F64))
    assert run.minimize().converged

    def failing(x):
        if len(run.calls) == 9:
            raise error
        return rosenbrock(x)

    run.function, run.calls, before = failing, [], len(run.iterates)
    with pytest.raises(error):
        run.step()
    result = run.optimizer.result
    assert (result.converged, result.status) == (False, Status.CALLBACK)
    assert (result.loss, result.n_evals) == (rosenbrock(run.point), 9)
    assert result.n_iter == len(run.iterates) - before
    assert "exception" in result.message


def test_a_run_that_cannot_start_has_no_result_but_a_running_one_shows_the_last():
    run = Run(rosenbrock, rosenbrock_start())
    first, seen = run.step(), []
    run.function = lambda x: seen.append(run.optimizer.result) or x.log().sum()
    with pytest.raises(ValueError, match="not finite"):
        run.step()
    assert (seen, run.optimizer.result) == ([first], None)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_loss_that_keeps_drifting_cannot_hold_a_run_without_a_move():
    """The start's loss changes by ever less, so each failed search asks for another."""

    visits = itertools.count(1)

    def drifting(x):
        return (x - x.detach()).sum() + (1 if x.any() else -1 / next(visits))

    run = Run(drifting, torch.zeros(2, dtype=F64))
    result = run.minimize(max_iter=5)
    assert result.status is Status.SEARCH_FAILED
    assert "attempts in a row" in result.message


def test_nothing_is_logged_at_the_usual_level(caplog):
    Run(lambda x: x.abs().sum(), random_vector(5)).minimize()
    assert not caplog.records


def test_each_restart_and_iteration_is_logged(log):
    result = Run(rosenbrock, rosenbrock_start(30), algorithm=8).minimize()
    assert len(log("Restart")) == result.n_restarts > 0
    assert len(log("Iteration")) == result.n_iter
    assert log("End") == [f"End: {result.message}"]


def test_fallbacks_are_logged(log):
    Run(lambda x: rosenbrock(x) + (1e5 * x.detach().sum()).sin() / 20, random_vector(6)).minimize()
    assert any("noise" in line for line in log("Fallback"))
    Run(lambda x: (x - 0.3).abs().sum() + x.square().sum(), random_vector(5)).minimize()
    assert any("steepest descent" in line for line in log("Fallback"))


def test_refits_and_changes_of_sample_are_logged(log):
    Fit().minimize(10)
    assert len(log("Refit")) == 2
    Network().start_streaming()
    assert "draws a batch" in log("Sample")[-1]


@pytest.mark.parametrize("sampled", [False, True])
def test_a_lagging_validation_loss_damps_the_preconditioner(sampled, log):
    fit = Network()
    fixed = [part[:500] for part in fit.data]
    closure = closure_for(lambda: fit.losses(*fixed).mean())
    fit.optimizer.minimize(fit.loss if sampled else closure, 14, validate=lambda: 1.0)
    assert log("Refit")
    assert any("constant of 200," in line for line in log("Refit"))
