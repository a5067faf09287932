"""Train a classifier and a physics-informed network with SubspaceBFGS and torch.optim.LBFGS."""

import argparse
from pathlib import Path

import torch
from tqdm import tqdm

from torch_subspace_qn import Progress

from . import plots, workloads
from .measure import LEARNING, NETWORKS, OURS, TORCH
from .runners import ENDLESS, Closure, Method, run, subspace, torch_lbfgs
from .task import Task

PROBLEMS = {
    "digits classifier": (workloads.classifier, LEARNING["classifier"]),
    "Poisson network": (workloads.poisson, NETWORKS["poisson"]),
}


def tensor_bytes(state: object) -> int:
    if isinstance(state, torch.Tensor):
        return state.nbytes
    if isinstance(state, dict | list | tuple):
        return sum(map(tensor_bytes, state.values() if isinstance(state, dict) else state))
    return 0


def watched_subspace() -> Method:
    """Ours, with `state()` giving its largest: a restart near the end would empty it."""
    largest = {}

    def watch(progress: Progress) -> None:
        if progress.n_iter % 50 == 1:
            largest.update(max(largest, inner.state(), key=tensor_bytes))

    inner = subspace(callback=watch)

    def method(task: Task, closure: Closure) -> None:
        inner(task, closure)

    method.is_ours = True
    method.state = lambda: max(largest, inner.state(), key=tensor_bytes)
    return method


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.demo", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("demo.png"), help="the plot")
    parser.add_argument("--evaluations", type=int, help="a budget in place of each problem's own")
    arguments = parser.parse_args()
    runs, lines = {}, []
    for name, (build, budget) in PROBLEMS.items():
        budget, runs[name] = arguments.evaluations or budget, {}
        # torch fills in its state only when a step ends by itself, so it keeps its own budget.
        contenders = {
            TORCH: (torch_lbfgs(max_eval=budget), ENDLESS),
            OURS: (watched_subspace(), budget),
        }
        for label, (method, limit) in contenders.items():
            run(method, build(0, torch.float32), 5)  # imports stay out of the timing
            with tqdm(total=budget, desc=f"{name}, {label}", unit="eval") as bar:
                trace = run(method, build(0, torch.float32), limit, tick=bar.update)
            runs[name][label] = trace
            lines.append(
                f"{name:19}{label:14}{trace.lowest:11.4e}{trace.error:10.1e}{len(trace.losses):13}"
                f"{trace.seconds[-1]:9.1f}{tensor_bytes(method.state()) / 1e6:10.1f}"
            )
    print(f"\n{'':33}{'loss':>11}{'error':>10}{'evaluations':>13}{'seconds':>9}{'state, MB':>10}")
    print("\n".join(lines))
    print(
        "\nError: the share of held-out digits missed, or the relative distance from the solution."
    )
    plots.losses(runs, arguments.output, columns=2)
    print(f"Saved {arguments.output}")


if __name__ == "__main__":
    main()
