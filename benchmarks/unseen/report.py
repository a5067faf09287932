"""The tables on unseen points."""

import statistics
from collections import defaultdict

from ..pages import geometric_mean, table
from .races import FIXED, PUBLISHED, SAMPLED


def _label(name: str) -> str:
    return name.replace("_", " ")


def _ratio(ratios: list[float]) -> str:
    mean, low, high = (
        f"{float(f'{r:.2g}'):,g}" for r in (geometric_mean(ratios), min(ratios), max(ratios))
    )
    return f"{mean} ({low} to {high})"


def _errors(results: dict) -> str:
    methods, rows = list(next(iter(results.values()))[0]), []
    for name, runs in results.items():
        means = {method: geometric_mean(run[method] for run in runs) for method in methods}
        peers = min(FIXED, key=means.get), "SOAP"
        ratios = (_ratio([run[peer] / run[SAMPLED] for run in runs]) for peer in peers)
        rows.append([_label(name), *(f"{mean:.1e}" for mean in means.values()), *ratios])
    return table(["", *methods, "Times below the better fixed", "Below SOAP"], rows)


def _published(results: dict) -> str:
    rows = [
        [
            name,
            f"{r['error']:.1e}",
            f"{PUBLISHED[name]:.1e}",
            f"{r['loss']:.1e}",
            f"{r['sizes'][0]:,}",
        ]
        for name, r in results.items()
    ]
    return table(["", "Our error", "Published", "Our loss", "Interior points"], rows)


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
    ("sampled_equations",): lambda r: {"sampled equations": _errors(r)},
    ("sampled_tables",): lambda r: {"sampled tables": _errors(r)},
    ("published",): lambda r: {"published": _published(r)},
    ("million_rows",): lambda r: {"million rows": _million_rows(r)},
    ("validated",): lambda r: {"validated": _validated(r)},
}
