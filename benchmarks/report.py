"""The tables of docs/benchmarks.md."""

import math
import statistics
from collections import defaultdict

from .measure import OURS, SCIPY, SOLVED, TORCH
from .pages import cost_ratios, geometric_mean, machine, solved, table
from .runners import Trace

Traces = dict[str, Trace]


def _cutest(sets: dict) -> str:
    rows = [
        (
            f"{name} ({len(results)})" if index == 0 else "",
            method,
            solved(results, method, SOLVED),
            f"{geometric_mean(cost_ratios(results, method, SCIPY)):.2f}",
        )
        for name, results in sets.items()
        for index, method in enumerate(next(iter(results.values())))
    ]
    return table(["Set", "Method", "Solved", "Evaluations / SciPy's"], rows)


def by_workload(results: dict) -> dict[str, list[Traces]]:
    groups = defaultdict(list)
    for (name, dtype, *_), traces in results.items():
        groups[f"{name.replace('_', ' ')}, {str(dtype).removeprefix('torch.')}"].append(traces)
    return groups


def _sooner(traces: Traces, method: str, reference: str, margin: float = 0.0) -> float:
    """How many times sooner the reference's lowest loss is reached; 0 if it never is."""
    best = min(trace.lowest for trace in traces.values())
    target = max(traces[reference].lowest, best + margin * abs(best))
    return traces[reference].seconds_to(target) / traces[method].seconds_to(target)


def _spread(ratios: list[float]) -> str:
    """The median and range over seeds."""
    low, middle, high = (
        f"{r:.1f}" if r else "never"
        for r in (min(ratios), statistics.median_low(ratios), max(ratios))
    )
    return middle if low == high else f"{middle} ({low} to {high})"


def _networks(results: dict) -> str:
    groups = by_workload(results)
    methods = list(next(iter(results.values())))
    losses = [
        [name, *(f"{geometric_mean(t[m].lowest for t in runs):.1e}" for m in methods)]
        for name, runs in groups.items()
    ]
    groups["**all physics-informed**"] = [t for j, t in results.items() if j[0] != "function_fit"]
    groups["**all**"] = list(results.values())
    ratios = [
        [
            name,
            f"{geometric_mean(t[TORCH].lowest / t[OURS].lowest for t in runs):.0f}",
            _spread([_sooner(t, OURS, TORCH) for t in runs]),
            *(f"{geometric_mean(t[m].error for t in runs):.1e}" for m in (OURS, TORCH)),
        ]
        for name, runs in groups.items()
    ]
    header = ["Beside torch (100)", "Times lower", "Times sooner", "Our error", "Its error"]
    return table(["Lowest loss", *methods], losses) + "\n\n" + table(header, ratios)


def _races(results: dict) -> str:
    methods = [m for m in next(iter(results.values())) if m != TORCH]
    rows = [
        [name, *(_spread([_sooner(t, m, TORCH, margin=1e-4) for t in runs]) for m in methods)]
        for name, runs in by_workload(results).items()
    ]
    return table(["Times sooner than torch (100)", *methods], rows)


def _deblurring(results: dict) -> str:
    rows = [
        [
            seed,
            *(f"{t[m].lowest:.4f}" for m in (SCIPY, OURS)),
            *(f"{t[m].seconds_to(t[SCIPY].lowest):.1f}" for m in (SCIPY, OURS)),
            f"{_sooner(t, OURS, SCIPY):.1f}",
        ]
        for (_, _, seed, _), t in results.items()
    ]
    header = ["Seed", "SciPy's loss", "Our loss", "Its seconds", "Ours to its loss", "Times sooner"]
    return table(header, rows)


def _times(rows: list[tuple[str, dict]]) -> str:
    header = [
        "",
        "n",
        "Our history",
        "Ours, ms",
        "torch, ms",
        "Times less",
        "Ours / two reads of G",
    ]
    return table(
        header,
        [
            [
                label,
                f"1e{math.log10(t['n']):.0f}",
                t["history"],
                *(f"{1e3 * t[who]:.1f}" for who in ("ours", "torch")),
                f"{t['ratio']:.1f}",
                f"{t['ours'] / t['two_reads']:.1f}",
            ]
            for label, t in rows
        ],
    )


def _own_cost(measured: dict) -> dict[str, str]:
    sizes = list(measured["memory"][OURS])
    return {
        "own time": _times(
            [
                (str(d).removeprefix("torch."), t)
                for d, ts in measured["default"].items()
                for t in ts
            ]
        ),
        "equal history": _times([(f"`algorithm={a!r}`", t) for a, t in measured["equal"].items()]),
        "memory": table(
            ["Peak, in n-vectors", *(f"n = 1e{math.log10(n):.0f}" for n in sizes)],
            [
                [name, *(f"{peaks[n] / (4 * n):.0f}" for n in sizes)]
                for name, peaks in measured["memory"].items()
            ],
        ),
        "calls": table(
            ["Per iteration", "torch calls", "Host reads"],
            [[m, f"{c['calls']:.0f}", f"{c['reads']:.1f}"] for m, c in measured["calls"].items()],
        ),
    }


def _long_run(traces: Traces) -> str:
    rows = [
        [method, len(t.losses), f"{t.lowest:.1e}", f"{t.error:.1e}"] for method, t in traces.items()
    ]
    return table(["Method", "Evaluations", "Lowest loss", "Error"], rows)


def tables(measured: dict) -> dict[str, str]:
    return {
        "machine": machine(),
        "cutest": _cutest(measured["cutest_sets"]),
        "networks": _networks(measured["networks"]),
        "races": _races(measured["learning"] | measured["large"]),
        "deblurring": _deblurring(measured["deblurring"]),
        "long run": _long_run(measured["long_run"]),
        **_own_cost(measured["own_cost"]),
    }
