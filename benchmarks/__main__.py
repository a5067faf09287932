"""Run the benchmark beside every peer, and write the tables and plots of docs/benchmarks.md."""

import argparse
import pickle
import time

from . import pages, plots, report
from .measure import SECTIONS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that leaves docs/ alone")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=SECTIONS,
        help="measure just these. The other tables keep the figures of their last run",
    )
    arguments = parser.parse_args()
    saved = pages.CACHE / ("quick" if arguments.quick else "full")
    saved.mkdir(parents=True, exist_ok=True)
    paths = {name: saved / f"{name}.pickle" for name in SECTIONS}
    for name in SECTIONS if arguments.only is None else arguments.only:
        start = time.perf_counter()
        paths[name].write_bytes(pickle.dumps(SECTIONS[name](arguments.quick)))
        print(f"{name} took {(time.perf_counter() - start) / 60:.1f} minutes", flush=True)
    measured = {name: pickle.loads(p.read_bytes()) for name, p in paths.items() if p.exists()}
    folder = saved if arguments.quick else pages.DOCS
    (folder / "images").mkdir(exist_ok=True)
    plots.draw(measured, folder / "images")
    pages.fill("benchmarks.md", report.tables(measured), folder)


if __name__ == "__main__":
    main()
