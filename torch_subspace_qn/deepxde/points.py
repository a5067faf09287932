"""Fresh points from a DeepXDE geometry, in the proportions that the script has asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.floating[Any]]
Draw = Callable[[int], Points]
Select = Callable[[Points], Points]

# This many points of a region show whether a condition holds on any of it.
_FIRST_CANDIDATES = 2048
# A draw tests at most this many more, since a condition tests its points one by one in Python.
_MOST_CANDIDATES = 1024
# The rest of a large draw comes from this many of the latest points.
_MOST_KEPT = 1 << 15


class Region(NamedTuple):
    """A part of the geometry."""

    size: float
    """How many of the script's own points it is expected to hold."""
    draw: Draw
    is_continuous: bool = True
    """Whether it is more than a few points."""


class _Selection:
    """The points of a region that pass a test."""

    def __init__(self, draw: Draw, select: Select) -> None:
        self._draw = draw
        self._select = select
        self.kept = select(draw(_FIRST_CANDIDATES))
        self.share = len(self.kept) / _FIRST_CANDIDATES

    def draw(self, count: int) -> Points:
        fresh = self._select(self._draw(min(1 + int(count / self.share), _MOST_CANDIDATES)))
        points = np.concatenate([fresh[:count], _picked(self.kept, max(count - len(fresh), 0))])
        self.kept = np.concatenate([fresh, self.kept])[:_MOST_KEPT]
        return points


def _picked(points: Points, count: int) -> Points:
    return points[np.random.choice(len(points), count, replace=count > len(points))]


def _is_continuous(points: Points) -> bool:
    return 2 * len(np.unique(points, axis=0)) > len(points)


def _without_exclusions(data: Any, points: Points) -> Points:
    for excluded in () if data.exclusions is None else data.exclusions:
        points = points[~np.isclose(points, excluded).all(1)]
    return points


def _drawn(data: Any, method: str, count: int) -> Points:
    """Return about `count` points, in no order."""
    points = getattr(data.geom, method)(count, random="pseudo").astype(dde.config.real(np))
    return np.random.permutation(_without_exclusions(data, points))


def _geometry(data: Any) -> list[tuple[int, Draw]]:
    """Return the script's count for each region, or nothing if it has chosen all the points."""
    kind = type(data)
    is_usual = kind.train_points in (dde.data.PDE.train_points, dde.data.TimePDE.train_points)
    anchors = data.anchors
    is_replaced = anchors is not None and np.array_equal(data.train_x_all, anchors)
    if is_replaced or not is_usual or kind.train_next_batch is not dde.data.PDE.train_next_batch:
        return []
    counts = {
        "random_points": data.num_domain,
        "random_boundary_points": data.num_boundary,
        "random_initial_points": getattr(data, "num_initial", 0),
    }
    return [(count, partial(_drawn, data, method)) for method, count in counts.items() if count]


def _anchors(data: Any, select: Select) -> list[Region]:
    points = () if data.anchors is None else select(_without_exclusions(data, data.anchors))
    return [Region(len(points), partial(_picked, points), False)] if len(points) else []  # type: ignore[arg-type]


def _filled(draw: Draw, count: int) -> Points:
    points = draw(count)
    while len(points) < count:
        points = np.concatenate([points, draw(count)])
    return points[:count]


def _selected(size: float, draw: Draw, select: Select) -> list[Region]:
    selection = _Selection(draw, select)
    if not selection.share:
        return []
    return [Region(size * selection.share, selection.draw, _is_continuous(selection.kept))]


def for_equation(data: Any) -> Draw | None:
    """Return a function that draws points, or None if only the script's own are to be had.

    The two ends of an interval are left out, since they would be drawn over and over.
    """
    regions = [
        Region(count, partial(_filled, draw))
        for count, draw in _geometry(data)
        if _is_continuous(draw(_FIRST_CANDIDATES))
    ]
    return _mixture(regions + _anchors(data, np.asarray))


def for_condition(data: Any, select: Select) -> Draw | None:
    """Do the same for a condition, which may `select` points of any region."""
    regions = [own for count, draw in _geometry(data) for own in _selected(count, draw, select)]
    return _mixture(regions + _anchors(data, select))


def for_interface(condition: Any, pairs: Points) -> Draw | None:
    """Do the same for an interface, whose edges are matched only by the script's own pairs."""

    def between(count: int) -> Points:
        index = np.random.randint(len(pairs) - 1, size=count)
        shares = np.random.random((count, 1, 1)).astype(pairs.dtype)
        return pairs[index] + shares * (pairs[index + 1] - pairs[index])

    def select(drawn: Points) -> Points:
        tests = condition.on_boundary1, condition.on_boundary2
        sides = zip(tests, drawn.swapaxes(0, 1), strict=True)
        first, second = (test(side, condition.geom.on_boundary(side)) for test, side in sides)
        return drawn[first.astype(bool) & second.astype(bool)]

    return _mixture(_selected(1, between, select)) if len(pairs) > 1 else None


def _mixture(regions: list[Region]) -> Draw | None:
    if not any(region.is_continuous for region in regions):
        return None
    sizes = np.array([region.size for region in regions], float)

    def draw(count: int) -> Points:
        counts = np.random.multinomial(count, sizes / sizes.sum())
        parts = [region.draw(int(own)) for region, own in zip(regions, counts, strict=True) if own]
        return np.random.permutation(np.concatenate(parts))

    return draw
