"""The sections of the benchmark. Each returns plain data for report.py."""

import math
import time
from collections.abc import Callable
from functools import partial

import torch
from tqdm import tqdm

from . import fits, launches, network_overhead, networks, overhead, workloads
from .batch import batches
from .curve_fits import curve_fits
from .deepxde_examples.race import deepxde_examples
from .methods import PytorchMinimize, ScipyLBFGSB, Soap, Subspace, TorchLBFGS
from .rough_starts import rough_starts
from .runners import Trace, run
from .structured_fits import structured_fits
from .unseen import any_model, races, squares
from .workers import in_parallel, warm_up

F32, F64 = torch.float32, torch.float64
OURS, TORCH, SCIPY = "SubspaceBFGS", "torch (100)", "SciPy"
PLAIN, SOAP = "SubspaceBFGS, no preconditioner", "SOAP"
METHODS = {
    OURS: Subspace,
    PLAIN: partial(Subspace, preconditioner=None),
    TORCH: TorchLBFGS,
    "torch (10)": partial(TorchLBFGS, 10),
    SCIPY: ScipyLBFGSB,
    "pytorch-minimize": PytorchMinimize,
}
PEERS = [method for method in METHODS if method != PLAIN]
PAPER = {
    f"Algorithm {number}{suffix}": partial(Subspace, algorithm=number, preconditioner=choice)
    for suffix, choice in (("", None), (", preconditioned", "kronecker"))
    for number in (8, 9)
}
CUTEST_BUDGET, SOLVED = 3000, 1e-6
NETWORK_BUDGET, SOAP_RATES = 1000, (1e-3, 3e-3, 1e-2)
SMALL_NETWORKS = {"poisson": 2000, "burgers": 2000, "allen_cahn": 2000, "function_fit": 2000}
LEARNING = {
    "logistic": 500,
    "logistic_unscaled": 500,
    "classifier": 600,
    "autoencoder": 600,
    "factorisation": 500,
}
REGULARISED = {"diabetes": 1000, "classifier": 1000, "wide_classifier": 1000, "convolutional": 1000}

# A job on one thread is timed by its own processor time, which other jobs do not add to.
_run_alone = partial(run, clock=time.process_time)


def _in_turn(function: Callable, jobs: list, label: str) -> dict:
    warm_up()
    return {job: function(job) for job in tqdm(jobs, label)}


def _solve(methods: list[str], name: str) -> dict[str, Trace]:
    from . import cutest

    return {m: run(METHODS[m](), cutest.task(name), CUTEST_BUDGET, SOLVED) for m in methods}


def cutest_sets(quick: bool) -> dict:
    from . import cutest

    everyone = PEERS
    sets = {"main": everyone, "small": everyone, "held-out": [OURS, TORCH, SCIPY]}
    sets = {"main": everyone} if quick else sets
    return {
        name: in_parallel(partial(_solve, methods), cutest.names(name)[:: 8 if quick else 1], name)
        for name, methods in (sets | {"bounded": [OURS, SCIPY]}).items()
    }


def _train(methods: list[str], job: tuple, run: Callable = _run_alone) -> dict[str, Trace]:
    name, dtype, seed, budget = job
    return {m: run(METHODS[m](), getattr(workloads, name)(seed, dtype), budget) for m in methods}


def _jobs(budgets: dict[str, int], quick: bool, dtypes=(F32, F64)) -> list[tuple]:
    return [
        (name, dtype, seed, budget // 4 if quick else budget)
        for name, budget in budgets.items()
        for dtype in (dtypes[:1] if quick else dtypes)
        for seed in range(1 if quick else 3)
    ]


def _race_network(job: tuple) -> list[dict[str, Trace]]:
    """For each seed. In float32, SOAP gets our time, at the rate that is best on the first seed."""
    name, dtype, seeds, budget = job
    build, runs, rates = partial(networks.NETWORKS[name], dtype=dtype), [], SOAP_RATES
    for seed in range(seeds):
        traces = {m: _run_alone(METHODS[m](), build(seed), budget) for m in (OURS, TORCH)}
        if dtype == F32:
            seconds = traces[OURS].seconds[-1]
            tried = {lr: _run_alone(Soap(lr, seconds), build(seed), math.inf) for lr in rates}
            rates = [min(tried, key=lambda lr, tried=tried: tried[lr].lowest)]
            traces[SOAP] = tried[rates[0]]
        if dtype == F32 and seed == 0:
            for size in (10, 100):
                traces[f"{OURS} ({size})"] = _run_alone(
                    Subspace(history_size=size), build(0), budget
                )
            traces["torch (10)"] = _run_alone(TorchLBFGS(10), build(0), budget)
        runs.append(traces)
    return runs


def real_networks(quick: bool) -> dict:
    size = (1, NETWORK_BUDGET // 10) if quick else (3, NETWORK_BUDGET)
    dtypes = (F32,) if quick else (F32, F64)
    jobs = [(name, dtype, *size) for name in networks.NETWORKS for dtype in dtypes]
    results = in_parallel(_race_network, jobs[::-1], "networks")  # the longest first
    return {(*job[:2], seed): traces for job in jobs for seed, traces in enumerate(results[job])}


def _race_paper(job: tuple) -> dict[str, Trace]:
    name, dtype, seed, budget = job
    methods = PAPER | {m: METHODS[m] for m in (OURS, TORCH)}
    build = partial(networks.NETWORKS[name], seed, dtype)
    return {m: _run_alone(make(), build(), budget) for m, make in methods.items()}


def paper_networks(quick: bool) -> dict:
    jobs = [(name, F32, 0, NETWORK_BUDGET // (10 if quick else 1)) for name in networks.NETWORKS]
    return in_parallel(_race_paper, jobs, "the paper's algorithms")


def small_networks(quick: bool) -> dict:
    jobs = _jobs(SMALL_NETWORKS, quick)
    return in_parallel(partial(_train, [OURS, PLAIN, TORCH]), jobs, "small networks")


def regularised(quick: bool) -> dict:
    jobs = _jobs(REGULARISED, quick, dtypes=(F32,))
    return in_parallel(partial(_train, [OURS, PLAIN, TORCH]), jobs, "regularised")


def learning(quick: bool) -> dict:
    return in_parallel(partial(_train, list(METHODS)), _jobs(LEARNING, quick), "learning")


def large(quick: bool) -> dict:
    return _in_turn(partial(_train, PEERS, run=run), _jobs({"inpainting": 100}, quick), "large")


def deblurring(quick: bool) -> dict:
    jobs = _jobs({"deblurring": 100}, quick, dtypes=(F64,))
    return _in_turn(partial(_train, [OURS, SCIPY], run=run), jobs, "deblurring")


def _long_run(budget: int, method: str) -> Trace:
    task = workloads.burgers(0, F64, nu=0.01 / math.pi, count=2500)
    return _run_alone(METHODS[method](), task, budget)


def long_run(quick: bool) -> dict:
    return in_parallel(partial(_long_run, 200 if quick else 20_000), [OURS, TORCH], "long")


def network_cost(quick: bool) -> list[dict]:
    widths = [50, 100] if quick else [22, 38, 50, 100, 220, 512]
    return [
        network_overhead.measure(width, 150 if quick else 400) for width in tqdm(widths, "cost")
    ]


def counts(quick: bool) -> dict:
    return launches.measure(quick)


def tiny_fit(quick: bool) -> dict:
    return {dtype: overhead.tiny_fit(dtype, 20 if quick else 200) for dtype in (F32, F64)}


def own_cost(quick: bool) -> dict:
    rounds, largest = (3, 5) if quick else (5, 7)
    sizes = [10**k for k in range(2, largest + 1)]
    timed = partial(overhead.own_time, rounds=rounds)
    equal = [("auto", 100), (8, 20), (9, 20)]
    n_equal, n_memory = min(sizes[-1], 10**6), sizes[3:]
    measured = {
        "default": {
            dtype: [
                timed(n, dtype, {}, {})
                for n in tqdm(sorted([3000, 5000, *sizes[: None if dtype == F32 else 5]]), "time")
            ]
            for dtype in (F32, F64)
        },
        "equal": {
            algorithm: timed(
                n_equal, F32, {"algorithm": algorithm, "history_size": m}, {"history_size": m}
            )
            for algorithm, m in tqdm(equal, "equal history")
        },
    }
    contenders = {
        OURS: {},
        "SubspaceBFGS (20)": {"history_size": 20},
        "torch (20)": {"history_size": 20, **overhead.TORCH},
        TORCH: overhead.TORCH,
    }
    measured["memory"] = {
        name: {n: overhead.peak_memory(n, **options) for n in n_memory}
        for name, options in tqdm(contenders.items(), "memory")
    }
    return measured


SECTIONS = {
    section.__name__: section
    for section in (
        *(squares.equal_time, squares.five_minutes, curve_fits, *races.SECTIONS),
        *(any_model.twins, any_model.wide_networks, structured_fits, deepxde_examples),
        *(
            real_networks,
            paper_networks,
            regularised,
            small_networks,
            long_run,
            cutest_sets,
        ),
        *(learning, large, deblurring, own_cost, network_cost, counts, tiny_fit, batches),
        *(fits.any_units, fits.error_bars, rough_starts),
    )
}
