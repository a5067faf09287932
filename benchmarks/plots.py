"""The figures of docs/benchmarks.md."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .measure import METHODS, OURS, SOAP, TORCH
from .pages import cost
from .report import by_workload
from .runners import Trace

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_PALETTE = ["#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#009E73", "#CC79A7", "#000000"]
_COLOURS = dict(zip([*METHODS, SOAP], _PALETTE, strict=True))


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


def _first_seeds(results: dict) -> dict[str, dict[str, Trace]]:
    groups = by_workload(results).items()
    return {name: runs[0] for name, runs in groups if "float32" in name or "deblurring" in name}


def draw(measured: dict, folder: Path) -> None:
    """Those whose sections have been measured."""
    if "cutest_sets" in measured:
        _profiles(measured["cutest_sets"], folder / "profiles.png")
    if "own_cost" in measured:
        _scaling(measured["own_cost"], folder / "scaling.png")
    if "real_networks" in measured:
        runs = {
            name.replace("float32", f"n = {t[OURS].n:,}"): {m: t[m] for m in (OURS, TORCH, SOAP)}
            for name, t in _first_seeds(measured["real_networks"]).items()
        }
        losses(runs, folder / "networks.png", columns=3)
    others = ("learning", "large", "deblurring")
    if measured.keys() >= set(others):
        runs = _first_seeds({job: t for section in others for job, t in measured[section].items()})
        losses(runs, folder / "losses.png", columns=3)
