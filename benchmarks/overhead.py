"""The optimizers' own time and memory, on a problem that costs next to nothing."""

import multiprocessing
import resource
import statistics
import sys
import time

import torch

from torch_subspace_qn import SubspaceBFGS
from torch_subspace_qn.subspace.algorithms import default_memory

TORCH = {"kind": torch.optim.LBFGS}


class Probe:
    """An optimizer with a full history on a diagonal quadratic that it never finishes."""

    def __init__(self, n: int, dtype: torch.dtype, kind=SubspaceBFGS, **options) -> None:
        torch.manual_seed(0)
        self.curvatures = torch.logspace(0, 6, n, dtype=dtype)
        self.x = torch.randn(n, dtype=dtype, requires_grad=True)
        self.closure_seconds = 0.0
        self.n, self.kind, self.options = n, kind, options
        self.closure()

    def fill(self) -> "Probe":
        fallback = default_memory("auto", self.n, False) if self.kind is SubspaceBFGS else 100
        self.history = min(self.options.get("history_size", fallback), max(self.n, 100))
        self.optimizer = self.kind(
            [self.x], 1, 1, 10**9, 0, 0, line_search_fn="strong_wolfe", **self.options
        )
        self.iterate(self.history + 5)
        return self

    def closure(self) -> torch.Tensor:
        start = time.perf_counter()
        with torch.no_grad():
            self.x.grad = self.curvatures * self.x
            loss = self.x.grad @ self.x / 2
        self.closure_seconds += time.perf_counter() - start
        return loss

    def iterate(self, count: int) -> float:
        """Own seconds per iteration."""
        if self.n < 1000:  # so few variables would converge, so move the start away again
            self.x.data.normal_()
        state = self.optimizer.state[self.x]
        before, self.closure_seconds = state.get("n_iter", 0), 0.0
        self.optimizer.param_groups[0]["max_iter"] = count
        start = time.perf_counter()
        self.optimizer.step(self.closure)
        return (time.perf_counter() - start - self.closure_seconds) / (state["n_iter"] - before)

    def settled(self, count: int) -> float:
        """The same after a run-in: an idle core can take a tenth of a second to come back."""
        if self.n < 10**6:
            self.iterate(count)
        return self.iterate(count)


def _two_reads(history: int, n: int, dtype: torch.dtype) -> float:
    rows, times = torch.ones(min(history, n), n, dtype=dtype), []
    while len(times) < 5 or sum(times) < 0.5:
        start = time.perf_counter()
        rows.sum(), rows.sum()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def own_time(n: int, dtype: torch.dtype, ours: dict, theirs: dict, rounds: int) -> dict:
    """Medians over rounds in which the two take turns, so that drift in the machine cancels."""
    probes = Probe(n, dtype, **ours).fill(), Probe(n, dtype, **TORCH, **theirs).fill()
    count = max(20, probes[0].history // 5) if n < 10**7 else 8
    times = [[probe.settled(count) for probe in probes] for _ in range(rounds)]
    history = probes[0].history
    del probes
    return {
        "n": n,
        "history": min(history, n),
        "ours": statistics.median(t[0] for t in times),
        "torch": statistics.median(t[1] for t in times),
        "ratio": statistics.median(t[1] / t[0] for t in times),
        "two_reads": _two_reads(history, n, dtype),
    }


def _peak_bytes() -> int:
    if sys.platform == "linux":  # ru_maxrss would start from the parent's peak
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _peak_growth(n: int, options: dict) -> int:
    Probe(10_000, torch.float32, **options).fill()  # load the libraries first
    probe = Probe(n, torch.float32, **options)
    before = _peak_bytes()
    probe.fill().iterate(10)
    return _peak_bytes() - before


def peak_memory(n: int, **options) -> int:
    """Bytes by which optimizing raises the peak of a fresh process that has run the closure."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak_growth, (n, options))


def tiny_fit(dtype: torch.dtype, seeds: int) -> dict:
    """Medians for a fit of a·exp(−bt) to 50 points, from construction to result."""

    def fit(kind: type, seed: int) -> tuple[float, int]:
        t = torch.linspace(0, 4, 50, dtype=dtype)
        noise = torch.randn(50, dtype=dtype, generator=torch.Generator().manual_seed(seed))
        y, p = 2.5 * (-1.3 * t).exp() + 0.05 * noise, torch.ones(2, dtype=dtype, requires_grad=True)
        start = time.perf_counter()
        optimizer = kind([p], max_iter=100, line_search_fn="strong_wolfe")

        def closure() -> torch.Tensor:
            optimizer.zero_grad()
            loss = (p[0] * (-p[1] * t).exp() - y).square().mean()
            loss.backward()
            return loss

        optimizer.step(closure)
        return time.perf_counter() - start, optimizer.state[p]["func_evals"]

    runs = [(*fit(SubspaceBFGS, seed), *fit(torch.optim.LBFGS, seed)) for seed in range(seeds)]
    names = ("ours", "our_evals", "torch", "torch_evals", "ratio")
    columns = zip(*((*run, run[0] / run[2]) for run in runs), strict=True)
    return dict(zip(names, map(statistics.median, columns), strict=True))
