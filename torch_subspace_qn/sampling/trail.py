"""A few of a run's earlier points, to step back to."""

from torch import Tensor

# A point is marked after so many iterations, and at most so many marks are kept.
_GAP, _MOST = 16, 6


class Trail:
    """Keeps the first point, and later ones whose ages fall off geometrically."""

    def __init__(self) -> None:
        self._marks: list[tuple[int, Tensor]] = []
        self._iteration = 0

    def __bool__(self) -> bool:
        return bool(self._marks)

    def record(self, x: Tensor) -> None:
        """Take note of an accepted point."""
        marks, now = self._marks, self._iteration
        if not marks or now >= marks[-1][0] + _GAP:
            marks.append((now, x.to("cpu", copy=True)))
        if len(marks) > _MOST:
            ages = [now + _GAP - iteration for iteration, _ in marks]
            del marks[min(range(1, _MOST), key=lambda i: ages[i - 1] / ages[i + 1])]
        self._iteration += 1

    def latest_first(self) -> list[Tensor]:
        """Return the marked points, which are on the CPU."""
        return [x for _, x in reversed(self._marks)]

    def drop_latest(self, count: int) -> None:
        """Forget so many marks, which the run has stepped back from."""
        del self._marks[len(self._marks) - count :]
