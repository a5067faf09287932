"""The optimizers' own time and memory on networks, where the preconditioner adds to both."""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch.profiler import ProfilerActivity, profile

from .methods import Method, Subspace, TorchLBFGS
from .networks import glorot_network
from .runners import run
from .task import Task

# Enough for torch's history to fill, and for several refits of the preconditioner.
_MEMORY_EVALUATIONS = 125


def _task(width: int, count: int = 64) -> Task:
    """A fit to noise. On the default number of points, the closure needs little memory."""
    hidden = 5 if width > 300 else 3
    net = glorot_network([2, *[width] * hidden, 1], 0, torch.float32)
    points, values = 2 * torch.rand(count, 2) - 1, torch.randn(count, 1)
    return Task.from_loss(net.parameters(), lambda: (net(points) - values).square().mean())


def _own_seconds(method: Method, task: Task, evaluations: int) -> float:
    """Per evaluation, from the start of a run, when refits are most frequent."""
    inside, evaluate = 0.0, task.evaluate

    def timed() -> torch.Tensor:
        nonlocal inside
        start, loss = time.perf_counter(), evaluate()
        inside += time.perf_counter() - start
        return loss

    task.evaluate = timed
    trace = run(method, task, evaluations)
    return (trace.seconds[-1] - inside) / len(trace.seconds)


def allocator_peak(function: Callable[[], object]) -> int:
    """The most that torch's allocator has handed out at once, the closure's share included."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())])
    return int(changes.cumsum(0).max())


def measure(width: int, evaluations: int) -> dict:
    measured: dict = {"n": len(_task(width).position())}
    for who, method in (("ours", Subspace()), ("torch", TorchLBFGS())):
        run(method, _task(width), 10)
        seconds = _own_seconds(method, _task(width, 500), evaluations)
        peak = allocator_peak(partial(run, method, _task(width), _MEMORY_EVALUATIONS))
        measured[who] = {"seconds": seconds, "bytes": peak}
    return measured
