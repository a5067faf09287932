"""The tables on unseen points."""

import statistics
from collections import defaultdict

import torch

from ..pages import geometric_mean, rounded_ratio, table
from .any_model import comparison
from .races import FIXED
from .squares import EQUATIONS, F32, F64, PEERS, SAMPLED, SQUARES, TABLES


def _label(name: str) -> str:
    return name.replace("_", " ")


def _ratio(ratios: list[float]) -> str:
    mean, low, high = map(rounded_ratio, (geometric_mean(ratios), min(ratios), max(ratios)))
    return f"{mean} ({low} to {high})"


def _equal_time(results: dict, names: tuple[str, ...], dtype: torch.dtype) -> str:
    """Geometric means over the seeds that were run. A peer that had fewer than ours is marked."""
    errors = defaultdict(dict)
    for (name, own_dtype, _, seed, method), error in results.items():
        if own_dtype == dtype:
            errors[name, method][seed] = error
    rows, ratios = [], defaultdict(list)
    for name in names:
        ours = errors[name, SQUARES]
        means = {m: geometric_mean(errors[name, m].values()) for m in (SQUARES, *PEERS)}
        cells = [f"{means[m]:.1e}" + "†" * (len(errors[name, m]) < len(ours)) for m in means]
        for column, peer in enumerate((min(PEERS, key=means.get), SAMPLED)):
            theirs = errors[name, peer]
            ratios[column].append(means[peer] / means[SQUARES])
            own = [theirs.get(seed, means[peer]) / error for seed, error in ours.items()]
            cells.append(_ratio(own))
        rows.append([_label(name), *cells])
    rows.append(["**all**", *[""] * len(means), *map(_ratio, ratios.values())])
    return table(["", *means, "Times below the best peer", "Below SampleMean"], rows)


def _five_minutes(results: dict) -> str:
    rows = [
        [
            _label(name),
            f"{r['error']:.1e}",
            f"{r['loss']:.1e}",
            ", ".join(f"{w:.2g}" for w in r["weights"]),
        ]
        for name, r in results.items()
    ]
    return table(["", "Error", "Loss", "Weights at the end"], rows)


def _chosen_points(results: dict) -> str:
    groups, rows = defaultdict(list), []
    for (name, *_), errors in results.items():
        groups[name].append(errors)
    for name, runs in groups.items():
        better = min(FIXED, key=lambda size, runs=runs: geometric_mean(run[size] for run in runs))
        rows.append([_label(name), _ratio([run[better] / run[SAMPLED] for run in runs])])
    return table(["", "Times below the better fixed sample"], rows)


def _million_rows(results: dict) -> str:
    rows = []
    for seed, race in results.items():
        ours, theirs = race.values()
        times = (f"{run[key]:.1f}" for key in ("seconds", "end") for run in (ours, theirs))
        sooner = theirs["seconds"] / ours["seconds"]
        rows.append([seed, f"{ours['loss']:.7f}", f"{theirs['loss']:.7f}", *times, f"{sooner:.1f}"])
    header = ["Our loss", "Its loss", "Our seconds to it", "Its", "Ours to the end", "Its"]
    return table(["Seed", *header, "Times sooner"], rows)


def _validated(results: dict) -> str:
    groups, rows = defaultdict(list), []
    for (name, _), race in results.items():
        groups[name].append(tuple(race.values()))
    for name, runs in groups.items():
        ours, unchecked, theirs = zip(*runs, strict=True)
        columns = (ours, "error"), (theirs, "error"), (unchecked, "error"), (theirs, "last")
        pairs = list(zip(ours, theirs, strict=True))
        rows.append(
            [name, *(f"{geometric_mean(r[key] for r in some):.2e}" for some, key in columns)]
            + [_ratio([a["error"] / b["error"] for a, b in pairs])]
            + [_ratio([b["seconds"] / a["seconds"] for a, b in pairs])]
            + [f"{statistics.median(run['end'] for run in ours):.1f}"]
        )
    header = ["With `validate`", "torch at its best", "Without `validate`", "torch at the end"]
    return table(["", *header, "Error / torch's best", "Times sooner", "Seconds to stop"], rows)


MAKERS = {
    ("equal_time",): lambda r: {
        "equations in float64": _equal_time(r, EQUATIONS, F64),
        "equations in float32": _equal_time(r, EQUATIONS, F32),
        "large tables": _equal_time(r, TABLES, F32),
    },
    ("five_minutes",): lambda r: {"five minutes": _five_minutes(r)},
    ("twins",): lambda r: {"twins": comparison(r, "Model")},
    ("wide_networks",): lambda r: {"wide networks": comparison(r, "Width")},
    ("chosen_points",): lambda r: {"chosen points": _chosen_points(r)},
    ("million_rows",): lambda r: {"million rows": _million_rows(r)},
    ("validated",): lambda r: {"validated": _validated(r)},
}
