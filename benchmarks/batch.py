"""minimize_batch beside the ways in which people solve many problems today."""

import statistics
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from tqdm import tqdm

from torch_subspace_qn import minimize_batch

from .batch_problems import Family, clusters, decay, peak, rosenbrock
from .network_overhead import allocator_peak

TOLERANCE, BUDGET = 1e-5, 2000
# Loops run on this many problems, and their time is scaled up.
SAMPLE = 200
# Times are medians over this many runs, in which the methods take turns.
ROUNDS = 3


def ours(family: Family) -> Tensor:
    return _solve(family).x


def _solve(family: Family):
    options = {"tolerance_grad": TOLERANCE, "max_iter": BUDGET}
    return minimize_batch(family.fun, family.x0, family.args, family.bounds, **options)


def summed(family: Family) -> Tensor:
    """torch's LBFGS on the sum of the losses. It has no bounds, so a sigmoid stands in for them."""
    z, to_x = family.x0.clone(), torch.clone
    if family.bounds:
        lower, upper = family.bounds
        z = ((z - lower) / (upper - lower)).logit(1e-3)

        def to_x(z: Tensor) -> Tensor:
            return lower + (upper - lower) * z.sigmoid()

    optimizer = torch.optim.LBFGS(
        [z.requires_grad_()], 1, BUDGET, None, TOLERANCE, 0, 10, "strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = family.fun(to_x(z), *family.args).sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return to_x(z.detach())


def loop(family: Family) -> Tensor:
    return torch.cat([summed(family.part(slice(i, i + 1))) for i in range(len(family.x0))])


def _on_arrays(family: Family) -> tuple[Callable, list | None]:
    def function(x: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        rows, index = torch.tensor(x, requires_grad=True), torch.tensor(batch_indices)
        losses = family.fun(rows, *(arg[index] for arg in family.args))
        return losses.detach().numpy(), torch.autograd.grad(losses.sum(), rows)[0].numpy()

    return function, family.bounds and torch.stack(family.bounds, 1).tolist()


def botorch(family: Family) -> Tensor:
    from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

    function, bounds = _on_arrays(family)
    options = {"factr": 0, "pgtol": TOLERANCE, "maxiter": BUDGET, "pass_batch_indices": True}
    return torch.tensor(fmin_l_bfgs_b_batched(function, family.x0.numpy(), bounds, **options)[0])


def _scipy(family: Family) -> list[scipy.optimize.OptimizeResult]:
    function, bounds = _on_arrays(family)
    options = {"ftol": 0, "gtol": TOLERANCE, "maxiter": BUDGET}
    return [
        scipy.optimize.minimize(
            lambda x, i=i: tuple(part[0] for part in function(x[None], [i])),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        for i, start in enumerate(family.x0.numpy())
    ]


def _timed(method: Callable, family: Family) -> tuple[float, Tensor]:
    start = time.perf_counter()
    x = method(family)
    return time.perf_counter() - start, x


def _race(family: Family, peers: list[Callable]) -> dict:
    """Each method's time, and its share of SciPy's solutions that it matches or betters."""
    count, sample = len(family.x0), family.part(slice(SAMPLE))
    reference, result = _scipy(sample), _solve(sample)
    solved = torch.tensor([r.success for r in reference])
    losses = torch.tensor([r.fun for r in reference])
    measured = {
        "count": count,
        "n": family.x0.shape[1],
        "converged": float(result.converged[solved].double().mean()),
        "evaluations": float(result.n_evals.sum() / sum(r.nfev for r in reference)),
    }
    given = {method: sample if method is loop else family for method in (ours, *peers)}
    for method in given:
        method(family.part(slice(2)))
    rounds = [
        {method: _timed(method, part) for method, part in given.items()} for _ in range(ROUNDS)
    ]
    for method, part in given.items():
        seconds = statistics.median(runs[method][0] for runs in rounds) * count / len(part.x0)
        x = rounds[0][method][1]
        matched = sample.fun(x[:SAMPLE], *sample.args) <= losses + 1e-6 * (1 + losses.abs())
        measured[method.__name__] = seconds, float(matched[solved].double().mean())
    return measured


def batches(quick: bool) -> dict:
    largest = 1000 if quick else 10_000
    races = [(build, count) for build in (decay, peak) for count in (100, largest)]
    races += [(rosenbrock, largest // 10), (clusters, largest // 10)]
    growth = {}
    for build in (decay, peak):
        for count in (largest, 10 * largest):
            family = build(count)
            seconds = statistics.median(_timed(ours, family)[0] for _ in range(ROUNDS))
            growth[build.__name__, count] = seconds, allocator_peak(lambda f=family: ours(f))
    return {
        "races": [
            {"name": build.__name__, **_race(build(count), [loop, summed, botorch])}
            for build, count in tqdm(races, "batches")
        ],
        "growth": growth,
    }
