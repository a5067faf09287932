import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, minimize, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator

from torch_subspace_qn.scipy import subspace_bfgs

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
