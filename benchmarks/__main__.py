"""Run the benchmark beside every peer, and write the tables and plots of docs/benchmarks.md."""

import argparse
import pickle

from . import pages, plots, report
from .measure import SECTIONS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that leaves docs/ alone")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=SECTIONS,
        help="measure these again, and take the other sections from the last run",
    )
    arguments = parser.parse_args()
    saved = pages.CACHE / ("quick" if arguments.quick else "full")
    saved.mkdir(parents=True, exist_ok=True)
    measured = {}
    for name, measure in SECTIONS.items():
        path = saved / f"{name}.pickle"
        if arguments.only is None or name in arguments.only or not path.exists():
            path.write_bytes(pickle.dumps(measure(arguments.quick)))
        measured[name] = pickle.loads(path.read_bytes())
    folder = saved if arguments.quick else pages.DOCS
    (folder / "images").mkdir(exist_ok=True)
    plots.draw(measured, folder / "images")
    pages.fill("benchmarks.md", report.tables(measured), folder)


if __name__ == "__main__":
    main()
