"""Whether fits can be trusted: convergence in any units, and error bars."""

import time
from itertools import product

import torch

from torch_subspace_qn import minimize_batch, uncertainty_batch

from . import units
from .classics import CURVES
from .pages import geometric_mean, table
from .workers import in_parallel

DTYPES = torch.float32, torch.float64
SEED = 7  # not one of those used in tuning


def _judge(job: tuple) -> dict:
    solver, dtype, digits, count = job
    draws = (units.draw(name, count, digits, dtype, SEED) for name in units.PROBLEMS)
    judged = [units.judge(fits, getattr(units, solver)) for fits in draws]
    return {key: torch.cat([one[key] for one in judged]).tolist() for key in judged[0]}


def any_units(quick: bool) -> dict:
    counts = {"single": 1 if quick else 20, "batch": 3 if quick else 50}
    jobs = [(s, *case, counts[s]) for s in counts for case in product(DTYPES, (0, 9))]
    return in_parallel(_judge, jobs, "units")


def _covariances(fits: units.Fits, x: torch.Tensor, m: int) -> torch.Tensor:
    """By autograd in float64, in the problem's own units."""
    z = (x.double() / fits.units).requires_grad_()
    losses = fits.loss(z, 1.0, fits.data.double())
    (gradient,) = torch.autograd.grad(losses.sum(), z, create_graph=True)
    rows = [torch.autograd.grad(column.sum(), z, retain_graph=True)[0] for column in gradient.T]
    return 2 * losses.detach()[:, None, None] / (m - x.shape[1]) * torch.stack(rows, 1).inverse()


def _time_error_bars(job: tuple) -> dict:
    name, dtype, count = job
    fits = units.draw(name, count, 9, dtype, SEED)
    args, m, start = (fits.units, fits.data), fits.data.shape[1], time.process_time()
    x = minimize_batch(fits.loss, fits.x0, args, fits.bounds).x
    fitted = time.process_time()
    found = uncertainty_batch(fits.loss, x, args, fits.bounds, residuals=m)
    ratio, whole = (time.process_time() - fitted) / (fitted - start), found.valid.all(1)
    errors = (found.standard_errors / fits.units)[whole]
    exact = _covariances(fits, x, m)[whole].diagonal(dim1=1, dim2=2).sqrt()
    covered = (x / fits.units - fits.truth)[whole].abs() <= errors
    return {
        "valid": float(whole.double().mean()),
        "deviation": float((errors / exact - 1).abs().max()),
        "coverage": float(covered.double().mean()),
        "time": ratio,
    }


def error_bars(quick: bool) -> dict:
    jobs = list(product(CURVES, DTYPES, [300 if quick else 10_000]))
    return in_parallel(_time_error_bars, jobs, "error bars")


def _short(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def units_table(results: dict) -> str:
    names = {"single": "SubspaceBFGS", "batch": "`minimize_batch`"}
    rows = [
        [
            f"{names[solver]}, {_short(dtype)}",
            f"1e±{digits}" if digits else "Own",
            f"{(runs := len(r['solved'])):,}",
            *(f"{sum(r[key]) / runs:.1%}" for key in ("solved", "converged")),
            sum(r["false"]),
            f"{geometric_mean(r['evaluations']):.0f}",
        ]
        for (solver, dtype, digits, _), r in results.items()
    ]
    return table(["", "Units", "Runs", "Solved", "Converged", "Falsely", "Evaluations"], rows)


def error_bars_table(results: dict) -> str:
    rows = [
        [
            f"{name}, {_short(dtype)}",
            f"{r['valid']:.2%}",
            f"{r['deviation']:.0e}",
            f"{r['coverage']:.1%}",
            f"{r['time']:.2f}",
        ]
        for (name, dtype, _), r in results.items()
    ]
    return table(["", "All valid", "Worst deviation", "Coverage", "Time / the fit's"], rows)
