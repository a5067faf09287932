"""A pytest plugin that runs SciPy's own tests with subspace_bfgs wherever they ask for L-BFGS-B."""

import inspect
import sys

import scipy.optimize

from torch_subspace_qn.scipy import subspace_bfgs

original = scipy.optimize.minimize
calls = []


def minimize(*args, **kwargs):
    given = inspect.signature(original).bind(*args, **kwargs).arguments
    method = given.get("method")
    by_default = method is None and given.get("bounds") is not None and not given.get("constraints")
    if by_default or str(method).lower() == "l-bfgs-b":
        given["method"] = subspace_bfgs
        calls.append(None)
    return original(**given)


for name, module in list(sys.modules.items()):
    if name.startswith("scipy.optimize") and vars(module).get("minimize") is original:
        module.minimize = minimize


def pytest_runtest_setup():
    calls.clear()


def pytest_runtest_logreport(report):
    if report.when == "call" and calls:
        print(f"\nswapped {report.outcome} {report.nodeid}")
