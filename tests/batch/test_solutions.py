"""minimize_batch, problem by problem beside the single solver and SciPy."""

import math

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.testing import assert_close

from benchmarks.batch_problems import decay, peak
from torch_subspace_qn import Status, minimize_batch
from torch_subspace_qn.batch import line_search
from torch_subspace_qn.batch.curvature import Dense, Limited, Pair

from ..methods.test_line_search import CURVES, search
from ..problems import F32, F64, Run, both_dtypes, convex, gradient_of, rosenbrock

rosenbrocks = torch.vmap(rosenbrock)
every_curvature = pytest.mark.parametrize("history_size", [None, 4], ids=["dense", "limited"])


@pytest.mark.parametrize("build", [decay, peak])
def test_bounded_fits_match_scipy_and_the_single_solver(build):
    fits, evaluations = build(15, seed=1), 0
    result = minimize_batch(fits.fun, fits.x0, fits.args, fits.bounds, tolerance_grad=1e-6)
    for i, (start, data) in enumerate(zip(fits.x0, *fits.args, strict=True)):

        def loss(x, data=data):
            return fits.fun(x[None], data[None])[0]

        theirs = scipy.optimize.minimize(
            lambda x: (loss(x := torch.tensor(x)).item(), gradient_of(loss, x).numpy()),
            start.numpy(),
            jac=True,
            bounds=torch.stack(fits.bounds, 1).tolist(),
            options={"ftol": 0, "gtol": 1e-6},
        )
        single = Run(loss, start, bounds=fits.bounds)
        assert result.loss[i].item() == pytest.approx(single.minimize().loss, rel=1e-9)
        assert_close(result.x[i], torch.tensor(theirs.x), rtol=0, atol=1e-4)
        evaluations += theirs.nfev
    assert result.converged.all()
    assert result.n_evals.sum() < 1.1 * evaluations


@both_dtypes
@pytest.mark.parametrize("bounds", [None, (0.0, 0.9)])
@pytest.mark.parametrize("n", [1, 7, 100])
def test_convex_problems_of_any_size_match_the_single_solver(n, bounds, dtype):
    function, starts = convex(n), torch.randn(4, n, dtype=dtype)
    result, single = (
        minimize_batch(torch.vmap(function), starts, bounds=bounds),
        Run(function, starts[0], bounds=bounds),
    )
    single.minimize()
    assert result.converged.all()
    assert result.x.dtype == result.loss.dtype == dtype
    assert_close(result.x, single.point.expand(4, n), rtol=0, atol=1e-4 if dtype == F32 else 1e-9)


@pytest.mark.parametrize("name", CURVES)
def test_the_search_tries_the_steps_of_the_single_one(name):
    firsts = torch.logspace(-4, 2, 13, dtype=F64)
    origin = [torch.full_like(firsts, value) for value in CURVES[name](0.0)]
    state = line_search.start(*origin, 0 * firsts, firsts, 1e30 + firsts)
    singles = [search(CURVES[name], first).trials for first in firsts.tolist()]
    for number in range(5):
        for step, trials in zip(state.step.tolist(), singles, strict=True):
            assert number >= len(trials) or step == pytest.approx(trials[number].step)
        values = torch.tensor(
            [CURVES[name](s) for s in state.step.nan_to_num().tolist()], dtype=F64
        )
        state, _ = line_search.tell(state, *values.nan_to_num(math.nan, math.nan).T)


@pytest.mark.parametrize("kind", [Dense, Limited])
@given(st.integers(0, 1000))
def test_the_direction_minimises_a_bfgs_model_over_the_free_variables(kind, seed):
    torch.manual_seed(seed)
    g, active, pairs = torch.randn(1, 8, dtype=F64), torch.rand(1, 8) < 0.4, []
    model = kind.from_scale(torch.ones(1, dtype=F64), 8, 6)
    for s in torch.randn(5, 1, 8, dtype=F64):
        pairs.append((s[0], y := s[0] * torch.linspace(1, 9, 8)))
        cosine = torch.cosine_similarity(s, y[None])
        ratio, usable = (s.norm() / y.norm())[None], torch.tensor([True])
        model = model.updated(Pair(s / s.norm(), y[None] / y.norm(), cosine, ratio, usable))
    hessian, free = torch.eye(8, dtype=F64) / model.scale, ~active[0]
    for s, y in pairs[-3:] if kind is Limited else pairs:
        image = hessian @ s
        hessian += y.outer(y) / (s @ y) - image.outer(image) / (s @ image)
    direction = model.direction(g * free, active)[0]
    assert_close(direction[free], -torch.linalg.solve(hessian[free][:, free], g[0, free]))
    assert not direction[~free].any()


@every_curvature
def test_a_result_does_not_depend_on_the_neighbours(history_size):
    starts, options = 2 * torch.rand(6, 5, dtype=F64) - 1, {"history_size": history_size}
    together = minimize_batch(rosenbrocks, starts, bounds=(None, 0.8), max_iter=25, **options)
    for i, start in enumerate(starts):
        alone = minimize_batch(rosenbrocks, start[None], bounds=(None, 0.8), max_iter=25, **options)
        assert_close(alone.x[0], together.x[i])


@every_curvature
def test_padding_stays_where_it_is_and_changes_nothing(history_size):
    starts = torch.cat([torch.rand(3, 6, dtype=F64), torch.tensor([[0, 1e9]] * 3)], 1)
    options = {"history_size": history_size, "max_iter": 20}
    padded = minimize_batch(lambda x: rosenbrocks(x[:, :6]), starts, **options)
    assert torch.equal(padded.x[:, 6:], starts[:, 6:])
    assert_close(padded.x[:, :6], minimize_batch(rosenbrocks, starts[:, :6], **options).x)


@every_curvature
@pytest.mark.parametrize(("dtype", "extreme"), [(F32, 1e25), (F64, 1e200)])
def test_each_problem_has_its_own_scale(dtype, extreme, history_size):
    scales = torch.tensor([1 / extreme, 1, extreme], dtype=dtype)
    starts = torch.full((3, 6), -1.2, dtype=dtype)
    result = minimize_batch(
        lambda x, k: k * rosenbrocks(x), starts, (scales,), history_size=history_size
    )
    assert result.converged.all()
    assert (result.x - 1).abs().max() < (1e-2 if dtype == F32 else 1e-7)


@both_dtypes
def test_one_variable_does_not_set_the_test_for_the_others(dtype):
    weights, targets, firsts = torch.tensor(
        [[3, 0, 1e7], [3, 1e7, 2e7], [1e14, 0, 3], [1e18, 2e-9, 1e-9]], dtype=dtype
    ).T
    starts = torch.stack([firsts, 0 * firsts - 1.2, 0 * firsts + 1], 1)
    result = minimize_batch(
        lambda x, w, a: w * (x[:, 0] - a) ** 2 + rosenbrocks(x[:, 1:]), starts, (weights, targets)
    )
    assert result.converged.all()
    assert result.loss.max() < 1e-5


@both_dtypes
def test_each_problem_ends_for_its_own_reason(dtype):
    functions = {
        Status.CONVERGED: lambda x: x.square().sum(),
        Status.UNBOUNDED: lambda x: x.sum(),
        Status.SEARCH_FAILED: lambda x: (x + 0 * x.sqrt()).sum(),
        Status.MAX_ITER: rosenbrock,
        Status.MAX_EVAL: rosenbrock,
    }

    def fun(x, kinds):
        return torch.stack(
            [list(functions.values())[k](row) for row, k in zip(x, kinds, strict=True)]
        )

    result = minimize_batch(
        fun,
        torch.full((5, 2), 2.0, dtype=dtype),
        (torch.arange(5),),
        max_iter=torch.tensor([999, 999, 999, 3, 999]),
        max_eval=torch.tensor([math.inf] * 4 + [7]),
    )
    assert list(result.status) == list(functions)
    assert result.converged.tolist() == [True] + [False] * 4
    assert (result.n_iter[3], result.n_evals[4]) == (3, 7)
    assert_close(result.loss, fun(result.x, range(5)))


@both_dtypes
def test_steps_out_of_the_domain_are_shortened_and_kinks_end(dtype):
    starts = torch.tensor([[30, 0.02], [5, 100]], dtype=dtype)
    assert_close(
        minimize_batch(lambda x: (x - x.log()).sum(1), starts).x, starts**0, atol=1e-4, rtol=0
    )
    kinks = minimize_batch(lambda x: (x - 0.3).abs().sum(1), starts)
    assert (kinks.loss.max() < 1e-4, kinks.n_evals.max() < 1000) == (True, True)


def test_separated_classes_do_not_hold_up_the_call():
    def loss(w, inputs):
        logits, labels = (inputs @ w[..., None])[..., 0], (inputs[..., 0] > 0).to(w.dtype)
        return binary_cross_entropy_with_logits(logits, labels, reduction="none").mean(1)

    inputs = torch.randn(20, 30, 3, dtype=torch.float64)
    result = minimize_batch(loss, torch.zeros_like(inputs[:, 0]), (inputs,), max_eval=3000)
    assert result.converged.all()  # at one halving for each evaluation, underflow takes 1,000
