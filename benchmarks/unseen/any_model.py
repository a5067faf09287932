"""`MeanSquare` on models as users write them, and on wide networks."""

import operator
from collections import defaultdict
from contextlib import nullcontext
from unittest.mock import patch

from torch_subspace_qn.control.rounds import Rounds

from ..networks import glorot_network
from ..pages import errors_and_ratios, geometric_mean
from ..workers import in_parallel
from .equations import F64, helmholtz_on
from .squares import SAMPLED, error_after, with_mean_square, with_sample_mean
from .twins import TWINS

AS_WRITTEN = "As written"
PLAIN = "Plain twin"
DEFAULT = "MeanSquare"
FROM_THE_START = "Only Gauss-Newton steps"


def _twin(job: tuple[str, str, int, float]) -> float:
    name, way, seed, seconds = job
    train = with_sample_mean if way == SAMPLED else with_mean_square
    return error_after(TWINS[name](seed, way == PLAIN), lambda problem: train(problem, seconds))


def twins(quick: bool) -> dict:
    jobs = [
        (name, way, seed, 1 if quick else 20)
        for seed in range(1 if quick else 3)
        for name in TWINS
        for way in (AS_WRITTEN, PLAIN, SAMPLED)
    ]
    return in_parallel(_twin, jobs, "twins")


def _wide(job: tuple[str, str, int, float]) -> float:
    name, way, seed, seconds = job
    problem = helmholtz_on(glorot_network([2, *[int(name)] * 4, 1], seed, F64))
    no_race = patch.multiple(
        Rounds, _leads_from_the_start=lambda _: True, _may_try=lambda *_: False
    )
    with no_race if way == FROM_THE_START else nullcontext():
        return error_after(problem, lambda problem: with_mean_square(problem, seconds))


def wide_networks(quick: bool) -> dict:
    jobs = [
        (width, way, seed, 1 if quick else 30)
        for seed in range(1 if quick else 3)
        for width in ("128", "256")
        for way in (DEFAULT, FROM_THE_START)
    ]
    return in_parallel(_wide, jobs, "wide networks")


def comparison(results: dict, first_heading: str) -> str:
    """Each way's error, and the first way's over that of each other."""
    errors = defaultdict(lambda: defaultdict(list))
    for (name, way, *_), error in results.items():
        errors[name][way].append(error)
    rows = {name: list(map(geometric_mean, by_way.values())) for name, by_way in errors.items()}
    ways = list(dict.fromkeys(way for _, way, *_ in results))
    header = [first_heading, *ways, *(f"Over: {way}" for way in ways[1:])]
    return errors_and_ratios(header, rows, operator.truediv)
