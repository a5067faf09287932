import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    OptimizeResult,
    OptimizeWarning,
    basinhopping,
    minimize,
    rosen,
    rosen_der,
)
from scipy.sparse.linalg import LinearOperator

from torch_subspace_qn.scipy import subspace_bfgs

from .processes import python

START = [-1.2, 1.0, -0.5, 0.3]


def solve(fun=rosen, jac=rosen_der, **arguments):
    return minimize(fun, START, jac=jac, method=subspace_bfgs, **arguments)


@pytest.mark.parametrize(
    "bounds", [None, Bounds(-2, 0.5), [(None, 0.5), (0, None), (0.2, 0.2), (None, None)]]
)
@pytest.mark.parametrize("jac", [rosen_der, True, None])
def test_it_finds_what_lbfgsb_finds(jac, bounds):
    calls = []

    def fun(x, offset):
        calls.append(x)
        return (rosen(x) + offset, rosen_der(x)) if jac is True else rosen(x) + offset

    gradient = (lambda x, offset: rosen_der(x)) if callable(jac) else jac
    ours = solve(fun, gradient, args=(3.0,), bounds=bounds, tol=1e-10)
    theirs = minimize(rosen, START, jac=rosen_der, method="L-BFGS-B", bounds=bounds, tol=1e-12)
    assert isinstance(ours, OptimizeResult)
    assert set(ours) == set(theirs)
    assert (ours.success, ours.status, ours.nfev) == (True, 0, len(calls))
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert ours.fun == rosen(ours.x) + 3
    assert bounds is None or max(x[0] for x in calls) <= 0.5


def test_hess_inv_is_a_linear_operator_near_the_inverse_hessian():
    curvatures = np.array([1.0, 3, 10, 30])
    result = solve(lambda x: 0.5 * curvatures @ x**2, lambda x: curvatures * x, tol=1e-12)
    assert isinstance(result.hess_inv, LinearOperator)
    assert_allclose(result.hess_inv.todense(), np.diag(1 / curvatures), atol=0.02)
    assert_allclose(result.hess_inv.T @ curvatures, result.hess_inv.matvec(curvatures))


def test_options_have_lbfgsbs_meaning():
    assert (result := solve(options={"maxiter": 3})).nit == 3
    assert (result.success, result.status) == (False, 1)
    assert solve(options={"maxfun": 7}).nfev == 7
    assert solve(jac=None, options={"maxfun": 23}).nfev == 20
    assert solve(options={"ftol": 1e-2}).nit < solve().nit < solve(tol=1e-14).nit
    assert np.abs(solve(options={"ftol": 0, "gtol": 1e-9, "maxcor": 1}).jac).max() <= 1e-9
    with pytest.warns(OptimizeWarning, match="Unknown solver options: xtol"):
        solve(options={"xtol": 1, "maxls": 20})


def test_both_styles_of_callback():
    points = []
    result = solve(callback=points.append)
    assert len(points) == result.nit
    assert np.array_equal(points[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 5:
            raise StopIteration

    result = solve(callback=stop)
    assert (result.success, result.status) == (False, 99)
    assert 1e-3 < result.fun < 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": [{"type": "eq", "fun": sum}]}, "no other constraints"),
        ({"bounds": [(0, 1)] * 3}, "3 bounds for 4"),
        ({"bounds": [(1, 0)] * 4}, "crossed"),
        ({"fun": lambda x: x}, "scalar"),
        ({"jac": lambda x: x[:2]}, "4 numbers"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(**arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"maxfun": np.inf, "maxiter": np.inf},
        {"maxfun": 1e4, "maxiter": 250.5, "maxcor": np.int64(5), "maxls": 30},
        {"gtol": -1, "ftol": 1e-12, "iprint": -1, "disp": None},
        {"eps": np.full(4, 1e-7), "workers": map},
    ],
    ids=str,
)
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_it_takes_the_values_that_lbfgsb_takes(jac, options):
    result = solve(jac=jac, options=options)
    assert (result.success, result.fun < 1e-7) == (True, True)


def test_maxls_limits_each_search():
    result = solve(options={"maxls": 1})
    assert (result.status, "its 1 evaluations" in result.message) == (2, True)


def test_results_come_back_from_a_process_pool(tmp_path):
    (tmp_path / "starts.py").write_text("""
import copy, multiprocessing, sys, numpy as np
from scipy.optimize import minimize, rosen
from torch_subspace_qn.scipy import subspace_bfgs

def solve(start):
    return minimize(lambda x: rosen(x), [start] * 2, method=subspace_bfgs, callback=lambda x: 0)

if __name__ == "__main__":
    method = "fork" if sys.platform == "linux" else "spawn"
    with multiprocessing.get_context(method).Pool(1) as pool:
        results = pool.map(solve, [-1.0, 2.0])
    dense = [r.hess_inv.todense() for r in (copy.deepcopy(results[1]), solve(2.0))]
    print(np.array_equal(*dense), results[0].fun.item() < 1e-8, "hess_inv" in repr(results[0]))
""")
    assert python("starts.py", cwd=tmp_path).endswith("True True True\n")


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_start_is_a_failed_result_so_that_basinhopping_goes_on(bad):
    def fun(x):
        return bad if x[0] < 0 else (x[0] - 0.1) ** 2

    result = minimize(fun, [-1.0], method=subspace_bfgs)
    assert (result.success, result.status, result.x.tolist()) == (False, 2, [-1])
    hopped = basinhopping(fun, [0.2], 20, minimizer_kwargs={"method": subspace_bfgs}, rng=0)
    assert (hopped.minimization_failures > 0, hopped.fun < 1e-12) == (True, True)


def test_differences_are_nan_on_pinned_variables():
    result = solve(jac=None, bounds=[(None, None)] * 3 + [(0.3, 0.3)])
    assert np.isnan(result.jac).tolist() == [False, False, False, True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bounds", [None, [(None, 1)] * 4])
def test_forward_differences_never_certify_the_gradient(bounds):
    successes = 0
    for start in np.random.default_rng(0).uniform(-1, 1, (20, 4)):
        options = {"ftol": 0, "gtol": 1e-7}
        result = minimize(rosen, start, method=subspace_bfgs, bounds=bounds, options=options)
        if result.success:  # their bias is 5e-6 here, and that of central ones 3e-8
            projected = np.maximum(rosen_der(result.x), result.x - (1 if bounds else np.inf))
            assert np.abs(projected).max() < 2e-7
        successes += result.success
    assert successes >= 18


@pytest.mark.parametrize(
    "narrow",
    [
        lambda x: np.float32(rosen(x)),
        lambda x: float(rosen(x.astype(np.float32))),
        lambda x: float(rosen(x.astype(np.float32))) / 3,
        lambda x: rosen(x.astype(np.float32).astype(float)),
        lambda x: float(np.float32(1e4 + rosen(x))),
    ],
)
def test_a_function_with_few_digits_does_not_succeed_at_the_start(narrow):
    assert rosen(solve(narrow, None).x) < 4 < rosen(START) / 50  # a local minimum is at 3.7


def test_a_constant_function_succeeds():
    assert solve(lambda x: 3.0, None).success


def test_scipys_own_tests_pass_but_for_wording_and_internals(tmp_path):
    folder = Path(scipy.optimize.__file__).parent / "tests"
    files = ("optimize", "lbfgsb_hessinv", "lbfgsb_setulb", "_basinhopping")
    # These take most of the time, and never ask for L-BFGS-B.
    others = ("trust", "cobyla", "cobyqa", "powell", "nelder", "fmin", "brute", "multiprocessing")
    others += ("tnc", "slsqp", "(TestWorkers and not l-bfgs-b)", "TestIterationLimits")
    output = python(
        *("-m", "pytest", "-qs", "--tb=no", "-p", "tests.scipy_swap", "-p", "no:cacheprovider"),
        *("-m", "not slow and not xslow", "-k", f"not ({' or '.join(others)})"),
        *(folder / f"test_{name}.py" for name in files),
        cwd=tmp_path,
        check=False,
    )
    assert output.count("swapped passed") > (70 if scipy.__version__ >= "1.16" else 60)
    failed = set(re.findall(r"swapped failed \S*::(\w+)", output))
    known = {
        "test_l_bfgs_b_maxiter",  # the wording of a message, as are the next two
        "test_minimize_invalid_bounds",
        "test_all_bounds_equal",
        "test_3",  # hess_inv.sk
    }
    assert failed == known if scipy.__version__ >= "1.17" else failed <= known  # older have fewer
