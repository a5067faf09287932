"""Statistics and Markdown for the generated parts of the docs."""

import math
import os
import platform
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch

from .runners import Trace

DOCS = Path(__file__).parent.parent / "docs"
CACHE = Path(__file__).parent / ".cache"


def geometric_mean(values: Iterable[float]) -> float:
    values = list(values)
    return statistics.geometric_mean(values) if values else math.nan


def cost(trace: Trace) -> float:
    """Evaluations to ‖g‖∞ ≤ max(1e-5, 1e-8‖g₀‖∞); infinite if it never got there."""
    return trace.evaluations_to(max(1e-5, 1e-8 * trace.grad_norms[0]))


def cost_ratios(results: dict[str, dict[str, Trace]], method: str, reference: str) -> list[float]:
    """Over the problems on which both got there."""
    pairs = [(cost(traces[method]), cost(traces[reference])) for traces in results.values()]
    return [a / b for a, b in pairs if max(a, b) < math.inf]


def solved(results: dict[str, dict[str, Trace]], method: str, grad_norm: float) -> int:
    return sum(traces[method].evaluations_to(grad_norm) < math.inf for traces in results.values())


def rounded_ratio(ratio: float) -> str:
    """Return a ratio to two digits, or to one from a million on."""
    if ratio >= 1e6:
        return f"{ratio:.0e}".replace("e+0", "e").replace("e+", "e")
    return f"{float(f'{ratio:.2g}'):,.10g}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def errors_and_ratios(
    header: Sequence[str], errors: dict[str, list[float]], ratio: Callable[[float, float], float]
) -> str:
    """Return a table of errors, with the `ratio` of each row's first to each of its others."""
    rows = []
    ratios = []
    for name, (first, *others) in errors.items():
        ratios.append([ratio(first, other) for other in others])
        cells = (f"{error:.1e}" for error in (first, *others))
        rows.append([name, *cells, *map(rounded_ratio, ratios[-1])])
    overall = [rounded_ratio(geometric_mean(column)) for column in zip(*ratios, strict=True)]
    rows.append(["**all**", *[""] * (1 + len(overall)), *overall])
    return table(header, rows)


def machine() -> str:
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and (match := re.search(r"model name\s*: (.*)", info.read_text())):
        name = match[1]
    return f"Measured on {os.cpu_count()} cores ({name}), with torch {torch.__version__}."


def fill(page: str, parts: dict[str, str], folder: Path) -> None:
    """Write a docs page to `folder`, with each part between `<!-- name -->` and `<!-- end -->`."""
    text = (DOCS / page).read_text()
    for name, part in parts.items():
        before, found, rest = text.partition(f"<!-- {name} -->\n")
        if not found:
            raise ValueError(f"docs/{page} has no place for {name}")
        text = before + found + part + "\n" + rest[rest.index("<!-- end -->") :]
    (folder / page).write_text(text)
    print(f"Wrote {folder / page}")
