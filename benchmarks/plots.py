"""The figures of docs/benchmarks.md and of the demo."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .measure import METHODS, OURS, TORCH
from .pages import cost
from .report import by_workload
from .runners import Trace

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_PALETTE = ["#0072B2", "#D55E00", "#E69F00", "#009E73", "#CC79A7"]
_COLOURS = dict(zip(METHODS, _PALETTE, strict=True))


def _style(method: str) -> dict:
    family = OURS if method.startswith(OURS) else TORCH
    return {
        "label": method,
        "color": _COLOURS.get(method, _COLOURS[family]),
        "linestyle": "-" if method in _COLOURS else "--",
        "linewidth": 2.2 if method == OURS else 1.3,
    }


def _panels(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def losses(runs: dict[str, dict[str, Trace]], path: Path, columns: int) -> None:
    """Lowest loss so far against time. A loss that levels off is shown above the best found."""
    figure, axes = _panels(len(runs), columns)
    for panel, (name, traces) in zip(axes, runs.items(), strict=True):
        lowest = [trace.lowest for trace in traces.values()]
        floor = min(lowest) if max(lowest) < 1.5 * min(lowest) else 0.0
        for method, trace in traces.items():
            excess = np.fmin.accumulate(trace.losses) - floor
            panel.semilogy(trace.seconds, excess.clip(1e-6 * floor), **_style(method))
        panel.set(title=name, xlabel="seconds", ylabel="loss − best found" if floor else "loss")
    axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=100)


def _profiles(sets: dict, path: Path) -> None:
    figure, axes = _panels(len(sets), 2)
    factors = np.geomspace(1, 16, 200)
    for panel, (name, results) in zip(axes, sets.items(), strict=True):
        methods = list(next(iter(results.values())))
        costs = np.array([[cost(traces[m]) for m in methods] for traces in results.values()])
        relative = costs / costs.min(1, keepdims=True).clip(max=1e9)
        for method, column in zip(methods, relative.T, strict=True):
            panel.plot(factors, (column[:, None] <= factors).mean(0), **_style(method))
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set(
            title=name,
            xlabel="evaluations / the fewest",
            ylabel="share of problems",
            ylim=(0, 1.02),
        )
    axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=100)


def _scaling(measured: dict, path: Path) -> None:
    figure, (time, memory) = _panels(2, 2)
    rows = next(iter(measured["default"].values()))
    for method, key in ((OURS, "ours"), (TORCH, "torch")):
        time.loglog(
            [r["n"] for r in rows], [1e3 * r[key] for r in rows], marker="o", **_style(method)
        )
    for method, peaks in measured["memory"].items():
        memory.loglog(list(peaks), [b / 1e6 for b in peaks.values()], marker="o", **_style(method))
    time.set(title="own time per iteration, float32", xlabel="n", ylabel="ms")
    memory.set(title="peak memory, float32", xlabel="n", ylabel="MB")
    memory.legend(fontsize=8)
    figure.savefig(path, dpi=100)


def draw(measured: dict, folder: Path) -> None:
    _profiles(measured["cutest_sets"], folder / "profiles.png")
    _scaling(measured["own_cost"], folder / "scaling.png")
    groups = by_workload(measured["networks"] | measured["learning"] | measured["large"])
    first_seeds = {name: runs[0] for name, runs in groups.items() if name.endswith("float32")}
    first_seeds |= {name: runs[0] for name, runs in by_workload(measured["deblurring"]).items()}
    losses(first_seeds, folder / "losses.png", columns=3)
