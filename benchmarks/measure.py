"""The sections of the benchmark. Each returns plain data for report.py."""

import math
import multiprocessing
import os
from collections.abc import Callable
from functools import partial

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from . import overhead, workloads
from .methods import PytorchMinimize, ScipyLBFGSB, Subspace, TorchLBFGS
from .runners import Trace, run

F32, F64 = torch.float32, torch.float64
OURS, TORCH, SCIPY = "SubspaceBFGS", "torch (100)", "SciPy"
DENSE = "SubspaceBFGS (history n)"
METHODS = {
    OURS: Subspace,
    TORCH: TorchLBFGS,
    "torch (10)": partial(TorchLBFGS, 10),
    SCIPY: ScipyLBFGSB,
    "pytorch-minimize": PytorchMinimize,
}
CUTEST_BUDGET, SOLVED = 3000, 1e-6
NETWORKS = {"poisson": 2000, "burgers": 2000, "allen_cahn": 2000, "function_fit": 2000}
LEARNING = {
    "logistic": 500,
    "logistic_unscaled": 500,
    "classifier": 600,
    "autoencoder": 600,
    "factorisation": 500,
}


def _warm_up() -> None:
    """Keep imports out of the timings, and SciPy's idle BLAS threads off torch's cores."""
    threadpool_limits(1, "blas")
    for make in METHODS.values():
        run(make(), workloads.logistic(0, F64), 5)


def _start_worker() -> None:
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    torch.set_num_threads(1)
    _warm_up()


def in_parallel(function: Callable, jobs: list, label: str) -> dict:
    """One thread per job. All the methods of a comparison belong in the same job."""
    with multiprocessing.get_context("spawn").Pool(initializer=_start_worker) as pool:
        return dict(zip(jobs, tqdm(pool.imap(function, jobs), label, len(jobs)), strict=True))


def _in_turn(function: Callable, jobs: list, label: str) -> dict:
    _warm_up()
    return {job: function(job) for job in tqdm(jobs, label)}


def _solve(methods: list[str], name: str) -> dict[str, Trace]:
    from . import cutest

    return {m: run(METHODS[m](), cutest.task(name), CUTEST_BUDGET, SOLVED) for m in methods}


def cutest_sets(quick: bool) -> dict:
    from . import cutest

    everyone = list(METHODS)
    sets = {"main": everyone, "small": everyone, "held-out": [OURS, TORCH, SCIPY]}
    sets = {"main": everyone} if quick else sets
    return {
        name: in_parallel(partial(_solve, methods), cutest.names(name)[:: 8 if quick else 1], name)
        for name, methods in (sets | {"bounded": [OURS, SCIPY]}).items()
    }


def _train(methods: list[str], job: tuple) -> dict[str, Trace]:
    name, dtype, seed, budget = job
    return {m: run(METHODS[m](), getattr(workloads, name)(seed, dtype), budget) for m in methods}


def _jobs(budgets: dict[str, int], quick: bool, dtypes=(F32, F64)) -> list[tuple]:
    return [
        (name, dtype, seed, budget // 4 if quick else budget)
        for name, budget in budgets.items()
        for dtype in (dtypes[:1] if quick else dtypes)
        for seed in range(1 if quick else 3)
    ]


def networks(quick: bool) -> dict:
    return in_parallel(partial(_train, list(METHODS)), _jobs(NETWORKS, quick), "networks")


def learning(quick: bool) -> dict:
    return in_parallel(partial(_train, list(METHODS)), _jobs(LEARNING, quick), "learning")


def large(quick: bool) -> dict:
    return _in_turn(partial(_train, list(METHODS)), _jobs({"inpainting": 100}, quick), "large")


def deblurring(quick: bool) -> dict:
    jobs = _jobs({"deblurring": 100}, quick, dtypes=(F64,))
    return _in_turn(partial(_train, [OURS, SCIPY]), jobs, "deblurring")


def _long_run(budget: int, method: str) -> Trace:
    task = workloads.burgers(0, F64, nu=0.01 / math.pi, count=2500)
    n = len(task.position())
    return run(Subspace(history_size=n) if method == DENSE else METHODS[method](), task, budget)


def long_run(quick: bool) -> dict:
    return in_parallel(partial(_long_run, 200 if quick else 20_000), [DENSE, OURS, TORCH], "long")


def own_cost(quick: bool) -> dict:
    rounds, largest = (3, 5) if quick else (7, 7)
    sizes = [10**k for k in range(2, largest + 1)]
    time = partial(overhead.own_time, rounds=rounds)
    equal = [("auto", 100), (8, 20), (9, 20)]
    n_equal, n_memory = min(sizes[-1], 10**6), sizes[3:]
    measured = {
        "default": {
            dtype: [
                time(n, dtype, {}, {}) for n in tqdm(sizes[: None if dtype == F32 else 5], "time")
            ]
            for dtype in (F32, F64)
        },
        "equal": {
            algorithm: time(
                n_equal, F32, {"algorithm": algorithm, "history_size": m}, {"history_size": m}
            )
            for algorithm, m in tqdm(equal, "equal history")
        },
        "calls": {
            OURS: overhead.calls_per_iteration(10**4),
            "Algorithm 8": overhead.calls_per_iteration(10**4, algorithm=8),
            "Algorithm 9": overhead.calls_per_iteration(10**4, algorithm=9),
            TORCH: overhead.calls_per_iteration(10**4, **overhead.TORCH),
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
    f.__name__: f for f in (cutest_sets, networks, learning, large, deblurring, own_cost, long_run)
}
