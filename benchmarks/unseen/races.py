"""The sections on unseen points. All the methods on one problem and seed run in the same job."""

import math
import time
from collections.abc import Callable
from functools import partial

import torch

from torch_subspace_qn import SampleMean, SubspaceBFGS, chunked_closure

from ..workers import in_parallel
from . import equations, peers, small, tables
from .problem import Problem

SAMPLED, TORCH = "SampleMean", "torch"
FIXED = {f"{count:,} fixed": count for count in (2000, 10_000)}
RATES = {"Adam": (1e-3, 3e-3, 1e-2), "SOAP": (1e-3, 3e-3, 1e-2)}
EQUATIONS = ("burgers", "allen_cahn", "peak", "front", "convection", "helmholtz")
TABLES = ("surrogate", "noisy_surrogate", "photograph")
PUBLISHED = {"burgers": 6.7e-4, "convection": 1.9e-3, "reaction": 9.9e-3, "wave": 1.3e-2}


def _build(name: str, seed: int) -> Problem:
    return (getattr(tables, name, None) or getattr(equations, name))(seed)


def _mean(problem: Problem) -> SampleMean:
    return sum(term.weight * SampleMean(term.losses, term.source) for term in problem.terms)


def _sampled(problem: Problem, seconds: float) -> None:
    SubspaceBFGS(problem.model.parameters()).minimize(_mean(problem), max_time=seconds)


def _race(job: tuple[str, float, int]) -> list[dict[str, float]]:
    """For each seed. Adam and SOAP keep the rates that are best on the first."""
    name, seconds, seeds = job
    rates, runs = dict(RATES), []

    def error(seed: int, train: Callable, *arguments) -> float:
        problem = _build(name, seed)
        train(problem, seconds, *arguments)
        found = problem.error()
        return math.inf if math.isnan(found) else found

    for seed in range(seeds):
        errors = {SAMPLED: error(seed, _sampled)}
        for label, count in FIXED.items():
            errors[label] = error(seed, peers.on_a_fixed_sample, count, SubspaceBFGS)
        count = min(FIXED.values()) if name in EQUATIONS else max(FIXED.values())
        errors[TORCH] = error(seed, peers.on_a_fixed_sample, count, torch.optim.LBFGS)
        for method, choices in rates.items():
            tried = {lr: error(seed, peers.on_fresh_batches, method, lr) for lr in choices}
            rates[method] = (min(tried, key=tried.get),)
            errors[method] = min(tried.values())
        runs.append(errors)
    return runs


def _races(names: tuple[str, ...], seconds: float, quick: bool) -> dict:
    jobs = [(name, seconds / 20, 1) if quick else (name, seconds, 3) for name in names]
    return {job[0]: runs for job, runs in in_parallel(_race, jobs, "unseen").items()}


def sampled_equations(quick: bool) -> dict:
    return _races(EQUATIONS, 20, quick)


def sampled_tables(quick: bool) -> dict:
    return _races(TABLES, 10, quick)


def _long_run(seconds: float, name: str) -> dict:
    problem = _build(name, 0)
    result = SubspaceBFGS(problem.model.parameters()).minimize(_mean(problem), max_time=seconds)
    return {"error": problem.error(), "loss": result.loss, "sizes": result.sample_sizes}


def published(quick: bool) -> dict:
    return in_parallel(partial(_long_run, 3 if quick else 300), list(PUBLISHED), "published")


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
            optimizer.minimize(_mean(problem))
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


SECTIONS = (sampled_equations, sampled_tables, published, million_rows, validated)
