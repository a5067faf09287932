"""The tables of docs/benchmarks.md."""

import math
import statistics
from collections import defaultdict

from .curve_fits import curve_fits_table
from .deepxde_examples.race import deepxde_table
from .fits import error_bars_table, units_table
from .measure import OURS, PAPER, PLAIN, SCIPY, SOAP, SOLVED, TORCH
from .pages import cost_ratios, geometric_mean, machine, rounded_ratio, solved, table
from .rough_starts import rough_starts_table
from .runners import Trace
from .structured_fits import structured_fits_table
from .unseen import report as unseen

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


def _lower(runs: list[Traces], method: str, reference: str, field: str = "lowest") -> float:
    return geometric_mean(getattr(t[reference], field) / getattr(t[method], field) for t in runs)


def _networks(results: dict, *others: str) -> str:
    groups = by_workload(results) | {"**all**": list(results.values())}
    rows = [
        [
            name,
            "" if name == "**all**" else f"{runs[0][OURS].n:,}",
            *(f"{geometric_mean(t[m].lowest for t in runs):.1e}" for m in (OURS, *others, TORCH)),
            rounded_ratio(_lower(runs, OURS, TORCH)),
            _spread([_sooner(t, OURS, TORCH) for t in runs]),
            f"{geometric_mean(t[OURS].error for t in runs):.1e}",
            rounded_ratio(_lower(runs, OURS, TORCH, "error")),
        ]
        for name, runs in groups.items()
    ]
    lower, closer = (
        rounded_ratio(statistics.median(_lower([t], OURS, TORCH, field) for t in results.values()))
        for field in ("lowest", "error")
    )
    rows.append(["**median run**", *[""] * (3 + len(others)), lower, "", "", closer])
    losses = ["Our loss", *(["Without the preconditioner"] * len(others)), "torch's"]
    return table(
        ["", "n", *losses, "Times lower", "Times sooner", "Our error", "Times lower"], rows
    )


def _peers(results: dict) -> str:
    single = {job: traces for job, traces in results.items() if SOAP in traces}
    groups = by_workload(single) | {"**all**": list(single.values())}
    rows = []
    for name, runs in groups.items():
        first = [traces for traces in runs if "torch (10)" in traces]
        equal = (_lower(first, f"{OURS} ({size})", f"torch ({size})") for size in (10, 100))
        ratios = (_lower(runs, OURS, SOAP), _lower(runs, OURS, SOAP, "error"), *equal)
        rows.append([name.removesuffix(", float32"), *map(rounded_ratio, ratios)])
    header = ["SOAP's loss", "SOAP's error", "torch's loss, both at 10", "Both at 100"]
    return table(["Times lower than", *header], rows)


def _paper(results: dict) -> str:
    """The ratio of losses, and of the times to torch's loss, for each of the paper's methods."""

    def cell(runs: list[Traces], method: str) -> str:
        lower, sooner = _lower(runs, method, TORCH), [_sooner(t, method, TORCH) for t in runs]
        loss = rounded_ratio(lower) if lower >= 1 else f"1/{rounded_ratio(1 / lower)}"
        if all(sooner):
            return f"{loss}; {geometric_mean(sooner):.1f}"
        return f"{loss}; never" + f" in {sooner.count(0)} of {len(runs)}" * any(sooner)

    methods, groups = [*PAPER, OURS], by_workload(results) | {"**all**": list(results.values())}
    rows = [
        [name.removesuffix(", float32"), *(cell(runs, method) for method in methods)]
        for name, runs in groups.items()
    ]
    errors = (_lower(groups["**all**"], method, TORCH, "error") for method in methods)
    rows.append(["**error, times lower**", *map(rounded_ratio, errors)])
    return table(["Times lower; times sooner", *PAPER, "The default"], rows)


def _regularised(results: dict) -> str:
    def sooner(traces: Traces, method: str) -> float:
        target = 1.01 * traces[TORCH].lowest
        return traces[TORCH].seconds_to(target) / traces[method].seconds_to(target)

    rows = [
        [
            name.removesuffix(", float32"),
            f"{runs[0][OURS].n:,}",
            *(_spread([sooner(t, method) for t in runs]) for method in (OURS, PLAIN)),
            f"{1 / _lower(runs, OURS, TORCH):.3f}",
            *(f"{statistics.mean(t[m].error for t in runs):.3f}" for m in (OURS, TORCH)),
        ]
        for name, runs in by_workload(results).items()
    ]
    header = [
        "Times sooner",
        "Without the preconditioner",
        "Loss / torch's",
        "Held-out error",
        "torch's",
    ]
    return table(["", "n", *header], rows)


def _races(results: dict) -> str:
    methods = [m for m in next(iter(results.values())) if m != TORCH]
    rows = [
        [
            name,
            *(
                _spread([_sooner(t, m, TORCH, margin=1e-4) for t in runs]) if m in runs[0] else "–"
                for m in methods
            ),
        ]
        for name, runs in by_workload(results).items()
    ]
    return table(["Times sooner than torch (100)", *methods], rows)


def _network_cost(sizes: list[dict]) -> str:
    rows = [
        [f"{size['n']:,}"]
        + [f"{1e3 * size[who]['seconds']:.1f}" for who in ("ours", "torch")]
        + [f"{size[who]['bytes'] / (4 * size['n']):.0f}" for who in ("ours", "torch")]
        for size in sizes
    ]
    return table(["n", "Ours, ms", "torch, ms", "Our peak, n-vectors", "torch's"], rows)


def _tiny_fit(results: dict) -> str:
    rows = [
        [str(dtype).removeprefix("torch."), f"{1e3 * t['ours']:.1f}", f"{1e3 * t['torch']:.1f}"]
        + [f"{t['ratio']:.2f}", f"{t['our_evals']:.0f}", f"{t['torch_evals']:.0f}"]
        for dtype, t in results.items()
    ]
    return table(["", "Ours, ms", "torch, ms", "Ratio", "Our evaluations", "torch's"], rows)


def _batches(measured: dict) -> dict[str, str]:
    peers, races = ("loop", "summed", "botorch"), measured["races"]
    labels = [[race["name"], race["n"], f"{race['count']:,}"] for race in races]
    times = [
        [
            *label,
            f"{r['ours'][0]:.2f}",
            *(rounded_ratio(r[peer][0] / r["ours"][0]) for peer in peers),
        ]
        for label, r in zip(labels, races, strict=True)
    ]
    quality = [
        [*label, f"{r['evaluations']:.2f}", f"{r['converged']:.1%}"]
        + [f"{r[method][1]:.1%}" for method in ("ours", *peers)]
        for label, r in zip(labels, races, strict=True)
        if r["count"] > 100
    ]
    growth = [
        [name, f"{count:,}", f"{1e6 * seconds / count:.0f}", f"{peak / count / 1e3:.1f}"]
        for (name, count), (seconds, peak) in measured["growth"].items()
    ]
    names = ["loop", "summed loss", "BoTorch"]
    slower = ["", "n", "B", "Our seconds", "Times less than the loop", "The summed loss", "BoTorch"]
    matched = ["", "n", "B", "Evaluations / SciPy's", "Converged", "SciPy's loss: ours", *names]
    return {
        "batch time": table(slower, times),
        "batch quality": table(matched, quality),
        "batch growth": table(["", "B", "µs per problem", "Peak kB per problem"], growth),
    }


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
                f"{t['n']:.0e}".replace("e+0", "e"),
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
    }


def _counts(counts: dict) -> str:
    rows = [[method, f"{c.launches:,.0f}", f"{c.waits:.1f}"] for method, c in counts.items()]
    return table(["Per iteration", "Launches", "Waits"], rows)


def _long_run(traces: Traces) -> str:
    rows = [
        [method, len(t.losses), f"{t.lowest:.1e}", f"{t.error:.1e}"] for method, t in traces.items()
    ]
    return table(["Method", "Evaluations", "Lowest loss", "Error"], rows)


def tables(measured: dict) -> dict[str, str]:
    """Those whose sections have been measured."""
    makers = {
        ("real_networks",): lambda r: {"networks": _networks(r), "peers": _peers(r)},
        ("paper_networks",): lambda r: {"paper": _paper(r)},
        ("curve_fits",): lambda r: {"curve fits": curve_fits_table(r)},
        ("structured_fits",): lambda r: {"structured fits": structured_fits_table(r)},
        ("deepxde_examples",): lambda r: {
            f"deepxde in {dtype}": deepxde_table(r, dtype) for dtype in ("float64", "float32")
        },
        ("regularised",): lambda r: {"regularised": _regularised(r)},
        ("small_networks",): lambda r: {"small networks": _networks(r, PLAIN)},
        ("long_run",): lambda r: {"long run": _long_run(r)},
        ("cutest_sets",): lambda r: {"cutest": _cutest(r)},
        ("learning", "large"): lambda a, b: {"races": _races(a | b)},
        ("deblurring",): lambda r: {"deblurring": _deblurring(r)},
        ("own_cost",): _own_cost,
        ("network_cost",): lambda r: {"network cost": _network_cost(r)},
        ("counts",): lambda r: {"counts": _counts(r)},
        ("batches",): _batches,
        ("any_units",): lambda r: {"units": units_table(r)},
        ("error_bars",): lambda r: {"error bars": error_bars_table(r)},
        ("rough_starts",): lambda r: {"rough starts": rough_starts_table(r)},
        ("tiny_fit",): lambda r: {"tiny fit": _tiny_fit(r)},
    }
    parts = {"machine": machine()}
    for sections, make in (makers | unseen.MAKERS).items():
        if measured.keys() >= set(sections):
            parts |= make(*(measured[section] for section in sections))
    return parts
