"""NaN, inf, exceptions and interruptions never corrupt the parameters."""

import math
from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import Status

from ..problems import (
    F64,
    Run,
    both_dtypes,
    convex,
    every_algorithm,
    gradient_of,
    random_vector,
    rosenbrock,
    rosenbrock_start,
)


@both_dtypes
@every_algorithm
def test_steps_out_of_the_domain_are_shortened(algorithm, dtype):
    start = torch.tensor([30, 0.02], dtype=dtype)
    run = Run(lambda x: (x - x.log()).sum(), start, algorithm=algorithm)
    assert run.minimize().converged
    assert_close(run.point, torch.ones_like(start), rtol=0, atol=1e-4)


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("where", ["loss", "gradient"])
def test_a_bad_loss_or_a_bad_gradient_alone_shortens_the_step(where, bad, line_search_fn):
    run = Run(
        lambda x: 5 * (x - 0.1).square().sum(),
        torch.zeros(2, dtype=F64),
        line_search_fn=line_search_fn,
    )

    def closure():
        loss = run.closure()
        if run.x.max() > 0.15:
            if where == "loss":
                return bad
            run.x.grad[1] = bad
        return loss

    assert run.optimizer.minimize(closure).converged
    assert max(x.max() for x in run.calls) > 0.15
    assert_close(run.point, torch.full((2,), 0.1, dtype=F64))


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda x: x.log().sum(), "loss"), (lambda x: x.sqrt().sum(), "gradient")],
)
def test_a_bad_start_raises_and_changes_nothing(function, cause):
    run = Run(function, torch.tensor([0.0, 1.0]))
    with pytest.raises(ValueError, match=f"{cause} is not finite.*starting point"):
        run.step()
    assert run.point.tolist() == [0, 1]
    assert run.optimizer.state_dict()["state"][0]["func_evals"] == 0
    run.function = lambda x: (x - 2).square().sum()
    assert run.minimize().loss < 1e-10


def test_a_bad_batch_between_steps_costs_nothing():
    disturbed, calm = (Run(rosenbrock, rosenbrock_start(), max_iter=5) for _ in range(2))
    disturbed.step()
    disturbed.function = lambda x: x.sum() * math.nan
    with pytest.raises(ValueError, match="not finite"):
        disturbed.step()
    disturbed.function = rosenbrock
    disturbed.step()
    calm.step(2)
    assert torch.equal(disturbed.point, calm.point)


UNBOUNDED = {
    "linear": lambda x: x.sum(),
    "concave": lambda x: -x.square().sum(),
    "exponential": lambda x: -x.exp().sum(),
    "cubic": lambda x: -x.pow(3).sum(),
    "valley": lambda x: x[0] + x[1:].square().sum(),
    "saddle": lambda x: x[1:].square().sum() - x[0].square(),
    "logarithm": lambda x: -x.log().sum(),
}


@both_dtypes
@pytest.mark.parametrize("algorithm", ["auto", 3, 8, 9])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_unbounded_objective_is_called_so(name, algorithm, dtype):
    run = Run(UNBOUNDED[name], torch.tensor([0.5, 1.0, 2.0], dtype=dtype), algorithm=algorithm)
    result = run.minimize(max_eval=3000)
    assert (result.status, result.converged) == (Status.UNBOUNDED, False)
    assert run.point.isfinite().all()
    assert math.isfinite(result.loss)
    assert run.step().status is Status.UNBOUNDED


def test_the_edge_of_the_domain_is_named():
    run = Run(lambda x: (x + 0 * x.sqrt()).sum(), torch.ones(1, dtype=F64))
    result = run.minimize()
    assert (result.status, "not finite" in result.message) == (Status.SEARCH_FAILED, True)
    assert 0 <= run.point < 1e-6


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@every_algorithm
def test_an_exception_leaves_the_last_accepted_point_and_the_run_goes_on(algorithm, error):
    calm = Run(rosenbrock, rosenbrock_start(), algorithm=algorithm)
    calm.step()
    for failing_call in (1, 2, 3, 11):
        run = Run(rosenbrock, rosenbrock_start(), algorithm=algorithm)

        def closure(run=run, failing_call=failing_call):
            loss = run.closure()
            if len(run.calls) == failing_call:
                run.x.data.add_(1)
                raise error
            return loss

        with pytest.raises(error):
            run.optimizer.step(closure)
        assert torch.equal(run.point, run.iterates[-1])
        run.step()
        assert torch.equal(run.iterates[20], calm.point)


def test_an_interruption_inside_the_update_is_survived(monkeypatch):
    run = Run(rosenbrock, rosenbrock_start(), max_iter=5)
    run.step()

    def interrupt(*_):
        run.model.work.fill_(math.nan)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(run.model, "_learn", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run.step()
    assert rosenbrock(run.point) < rosenbrock(run.iterates[-1])
    assert run.minimize().loss < 1e-15


def test_listed_exceptions_count_as_an_infinite_loss():
    def function(x):
        return 30 * x.sum() - 2 * torch.linalg.cholesky((x - 2).diag()).diagonal().log().sum()

    start = torch.tensor([2.2, 2.3], dtype=F64)
    with pytest.raises(torch.linalg.LinAlgError):
        Run(function, start).minimize()
    run = Run(function, start, recover_from=torch.linalg.LinAlgError)
    assert run.minimize().converged
    assert_close(run.point, torch.full_like(start, 2 + 1 / 30))
    with pytest.raises(ValueError, match="LinAlgError at the starting point"):
        Run(function, -start, recover_from=[torch.linalg.LinAlgError]).step()


@both_dtypes
@pytest.mark.parametrize("max_eval", [None, 3])
def test_gradients_belong_to_the_accepted_point_and_the_loss_never_rises(max_eval, dtype):
    function = convex(10)
    run = Run(function, 5 * random_vector(10, dtype=dtype), max_iter=2, max_eval=max_eval, c2=0.01)
    for _ in range(60):
        assert run.step().loss == function(run.point)
        assert torch.equal(run.x.grad, gradient_of(function, run.point))
    for before, after in pairwise(map(function, run.iterates)):
        assert after <= before * (1 + 10 * torch.finfo(dtype).eps)
