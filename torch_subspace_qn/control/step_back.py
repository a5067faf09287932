"""Steps back when a new sample shows that the parameters have left the loss's domain.

A search keeps the loss finite on its own sample only. For the next, earlier points take the place
of the search's shorter steps.
"""

from typing import NoReturn

from torch import Tensor

from ..problem.evaluator import Evaluator
from ..problem.points import Point
from ..problem.sample import BadSample
from ..run.log import logger
from ..sampling.estimator import JointSample

# A point is kept after this many iterations.
_ITERATIONS_APART = 16
# At most this many earlier points are kept.
_MOST_POINTS = 6
# These shares of the way to an earlier point that is inside the domain are tried in turn.
_SHARES = (1 / 16, 1 / 4, 1 / 2, 1.0)
# A drawn sample may hit a singular point by chance, but not this many in a row.
_MOST_MISSES = 4


class EarlierPoints:
    """Keeps a problem's first point, and later ones whose ages fall off geometrically."""

    def __init__(self) -> None:
        self._kept: list[tuple[int, Tensor]] = []
        """Each point's iteration, and its position on the CPU."""
        self._iteration = 0

    def __bool__(self) -> bool:
        return bool(self._kept)

    def record(self, x: Tensor) -> None:
        """Take note of an accepted point."""
        kept = self._kept
        now = self._iteration
        if not kept or now >= kept[-1][0] + _ITERATIONS_APART:
            kept.append((now, x.to("cpu", copy=True)))
        if len(kept) > _MOST_POINTS:
            ages = [now + _ITERATIONS_APART - iteration for iteration, _ in kept]
            del kept[min(range(1, _MOST_POINTS), key=lambda i: ages[i - 1] / ages[i + 1])]
        self._iteration += 1

    def nearest_inside(self, evaluator: Evaluator, sample: JointSample) -> Point | None:
        """Return the nearest point on the way back at which a sample has a finite gradient."""

        def probe(share: float, direction: Tensor) -> Point | None:
            if evaluator.calls.exhausted:
                return None
            point = evaluator.probe(share, direction, sample)
            return point if point.finite else None

        x = evaluator.current.x
        for index in reversed(range(len(self._kept))):
            direction = self._kept[index][1].to(x) - x
            if not (evaluator.ranks.anywhere(direction != 0) and probe(1.0, direction)):
                continue
            for share in _SHARES:
                if point := probe(share, direction):
                    del self._kept[index + 1 :]
                    return point
        return None


class StepBack:
    """Answers each sample that is not finite: by an earlier point, another sample or an error."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.misses = 0
        """How many samples in a row have had no earlier point inside their domain."""

    def find(self, failure: BadSample, earlier: EarlierPoints) -> Point | None:
        """Return a point to go back to, or None if another sample may do. Otherwise raise."""
        evaluator = self._evaluator
        sample: JointSample = failure.sample
        point = earlier.nearest_inside(evaluator, sample)
        if evaluator.calls.exhausted and not evaluator.has_started:
            refuse(failure)
        if point:
            logger.info("Sample: it is outside the loss's domain, so the run steps back.")
            return point
        self.misses += 1
        refuse_bad_data(failure)
        is_data = all(sampler.finite for sampler in sample.estimator.samplers)
        if (is_data or self.misses >= _MOST_MISSES) and not evaluator.calls.exhausted:
            refuse(failure)
        return None


def refuse_bad_data(failure: BadSample) -> None:
    """Raise an error that names the sample, if its data is to blame for a failure."""
    if name := failure.sample.estimator.bad_data(failure.sample):
        raise ValueError(
            f"The loss or the gradient of a sample of {name} is NaN or inf. The sample itself "
            "holds NaN or inf: drop those rows, or apply nan_to_num to the batch and give them "
            "a weight of 0. The parameters are at the last accepted point."
        ) from None


def refuse(failure: BadSample) -> NoReturn:
    """Raise the error that says most about a failure."""
    refuse_bad_data(failure)
    if not failure.__cause__:
        failure.sample.estimator.estimate(failure.sample)  # which raises if it can name a term
    raise failure
