"""The sections on unseen points. All the methods on one problem and seed run in the same job."""

import math
import time
from functools import partial

import torch

from torch_subspace_qn import SubspaceBFGS, chunked_closure

from ..workers import in_parallel
from . import peers, small, tables
from .squares import SAMPLED, build, error_after, sample_mean, with_sample_mean

FIXED = {f"{count:,} fixed": count for count in (2000, 10_000)}
EQUATIONS = ("burgers", "allen_cahn", "peak", "front", "convection", "helmholtz")
TABLES = ("surrogate", "noisy_surrogate", "photograph")


def _race(job: tuple[str, float, int]) -> dict[str, float]:
    name, seconds, seed = job
    errors = {SAMPLED: error_after(build(name, seed), partial(with_sample_mean, seconds=seconds))}
    for label, count in FIXED.items():
        train = partial(peers.on_a_fixed_sample, seconds=seconds, count=count, kind=SubspaceBFGS)
        errors[label] = error_after(build(name, seed), train)
    return errors


def chosen_points(quick: bool) -> dict:
    sizes = [(name, 20) for name in EQUATIONS] + [(name, 10) for name in TABLES]
    seeds, scale = (range(1), 1 / 20) if quick else (range(3), 1)
    jobs = [(name, seconds * scale, seed) for name, seconds in sizes for seed in seeds]
    return in_parallel(_race, jobs, "chosen points")


def _race_to_the_minimum(rows: int, seed: int) -> dict[str, dict[str, float]]:
    """The seconds to within 1e-6 of the lowest full-batch loss, and to the end."""
    paths = {}
    for method in (SAMPLED, "chunked_closure"):
        problem, path = tables.logistic(seed, rows), []
        parameters, (term,) = list(problem.model.parameters()), problem.terms

        def record(_, path=path, parameters=parameters) -> None:
            path.append((time.process_time(), torch.nn.utils.parameters_to_vector(parameters)))

        optimizer, start = SubspaceBFGS(parameters, callback=record), time.process_time()
        if method == SAMPLED:
            optimizer.minimize(sample_mean(problem))
        else:
            chunks = list(zip(*(part.split(10_000) for part in term.source), strict=True))
            mean = lambda batch, term=term: term.losses(*batch).mean()  # noqa: E731
            optimizer.minimize(chunked_closure(problem.model, chunks, mean))
        end, losses = time.process_time() - start, []
        for when, point in path:
            torch.nn.utils.vector_to_parameters(point.detach(), parameters)
            losses.append((when - start, problem.error()))
        paths[method] = losses, end
    lowest = min(loss for losses, _ in paths.values() for _, loss in losses)
    return {
        method: {
            "seconds": next((t for t, loss in losses if loss <= lowest * (1 + 1e-6)), math.inf),
            "end": end,
            "loss": losses[-1][1],
        }
        for method, (losses, end) in paths.items()
    }


def million_rows(quick: bool) -> dict:
    race = partial(_race_to_the_minimum, 50_000 if quick else 1_000_000)
    return in_parallel(race, list(range(1 if quick else 3)), "logistic")


def _validated(job: tuple[str, int]) -> dict:
    name, seed = job
    methods = (small.with_validation, small.without_validation, small.torch_at_its_best)
    return {method.__name__: method(getattr(small, name)(seed)) for method in methods}


def validated(quick: bool) -> dict:
    names = ("regression", "classifier", "deeponet")
    jobs = [(name, seed) for name in names for seed in range(1 if quick else 3)]
    return in_parallel(_validated, jobs, "validated")


SECTIONS = (chosen_points, million_rows, validated)
