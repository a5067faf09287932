"""Progress bars."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from ..result import Progress
from ..run.driver import Observer
from ..run.options import Options

# Where the output is no terminal, a bar is written this many seconds apart.
_SECONDS_BETWEEN_LOG_LINES = 60


def progress_bar(**options: Any) -> Any:
    """In a log, each update is one more line, so there it makes few."""
    live = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    rarely = dict.fromkeys(("mininterval", "maxinterval"), _SECONDS_BETWEEN_LOG_LINES)
    return tqdm(**(options if live else options | rarely))


@contextmanager
def showing_progress(options: Options, callback: Observer | None) -> Iterator[Observer]:
    """An observer that fills a bar towards the budget, and then calls `callback`."""
    start = time.perf_counter()
    if options.max_time is not None:
        total = round(options.max_time, 1)
        unit = "s"
    elif options.max_eval:
        total = options.max_eval
        unit = "eval"
    else:
        total = options.max_iter
        unit = "it"

    def show(now: Progress) -> Any:
        shown: dict[str, Any] = {"loss": now.loss, "gradient": now.grad_norm}
        if now.validation_loss is not None:
            shown["validation"] = now.validation_loss
        if now.sample_sizes is not None:
            shown["samples"] = "+".join(map(str, now.sample_sizes))
        bar.set_postfix(shown, refresh=False)
        seconds = min(time.perf_counter() - start, total)
        bar.update({"s": seconds, "eval": now.n_evals, "it": now.n_iter}[unit] - bar.n)
        return callback and callback(now)

    endless = total == sys.maxsize
    with progress_bar(total=None if endless else total, unit=unit, unit_scale=unit == "s") as bar:
        yield show
