"""The classic fits as a `MeanSquare`, beside a closure and SciPy's least_squares."""

import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_subspace_qn import MeanSquare, SubspaceBFGS

from . import units
from .fits import DTYPES, SEED
from .pages import geometric_mean, table
from .workers import in_parallel

Solution = tuple[Tensor, bool]
Residuals = Callable[[Tensor], Tensor]


def _mean_square(residuals: Residuals, x: Tensor, bounds: tuple | None) -> Solution:
    loss = MeanSquare(lambda _: residuals(x), torch.zeros(1))  # one sample, with all residuals
    result = SubspaceBFGS([x.requires_grad_()], bounds=bounds).minimize(loss, max_eval=units.BUDGET)
    return x.detach(), result.converged


def _scipy(residuals: Residuals, x: Tensor, bounds: tuple | None) -> Solution:
    """With an exact Jacobian, which counts as no evaluation, and scaling for any units."""

    def jacobian(v: np.ndarray) -> np.ndarray:
        function = lambda at: residuals(at[None], counts=False)[0]  # noqa: E731
        return torch.func.jacrev(function)(x.new_tensor(v)).double().numpy()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = scipy.optimize.least_squares(
            lambda v: residuals(x.new_tensor(v)[None])[0].double().numpy(),
            x[0].double().numpy(),
            jacobian,
            [side.double().numpy() for side in bounds] if bounds else (-np.inf, np.inf),
            x_scale="jac",
            max_nfev=units.BUDGET,
        )
    return x.new_tensor(found.x)[None], found.success


def counting(solve: Callable[..., Solution]) -> Callable:
    """Return a solver for `units.judge`, whose evaluations are all the calls of the residuals."""

    def solver(fits: units.Fits) -> tuple[Tensor, ...]:
        outcomes, bounds = [], fits.bounds
        for i, start in enumerate(fits.x0):
            calls = []

            def residuals(
                x: Tensor, counts: bool = True, i: int = i, calls: list = calls
            ) -> Tensor:
                calls.append(counts)
                return fits.residuals(x, fits.units[i], fits.data[i])

            x, converged = solve(
                residuals, start[None].clone(), bounds and tuple(s[i] for s in bounds)
            )
            outcomes.append((x[0], torch.tensor(converged), torch.tensor(sum(calls))))
        return tuple(map(torch.stack, zip(*outcomes, strict=True)))

    return solver


SOLVERS = {
    "`MeanSquare`": counting(_mean_square),
    "A closure": units.single,
    "`least_squares`": counting(_scipy),
}


def _judge(job: tuple) -> dict:
    dtype, digits, solver, count = job
    draws = (units.draw(name, count, digits, dtype, SEED) for name in units.PROBLEMS)
    judged = [units.judge(fits, SOLVERS[solver]) for fits in draws]
    return {key: torch.cat([one[key] for one in judged]).tolist() for key in judged[0]}


def curve_fits(quick: bool) -> dict:
    jobs = list(product(DTYPES, (0, 9), SOLVERS, [1 if quick else 5]))
    return in_parallel(_judge, jobs, "curve fits")


def curve_fits_table(results: dict) -> str:
    rows = [
        [
            f"{solver}, {str(dtype).removeprefix('torch.')}",
            f"1e±{digits}" if digits else "Own",
            *(sum(r[key]) for key in ("solved", "converged", "false")),
            f"{geometric_mean(r['evaluations']):.1f}",
        ]
        for (dtype, digits, solver, _), r in results.items()
    ]
    return table(["", "Units", "Solved", "Converged", "Falsely", "Evaluations"], rows)
