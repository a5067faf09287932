"""`MeanSquare` beside its peers, at equal time. Each run is a job of its own."""

import math
from collections.abc import Callable
from functools import partial

import torch

from torch_subspace_qn import MeanSquare, Result, SampleMean, SubspaceBFGS

from ..workers import in_parallel
from . import equations, peers, tables
from .equations import F32, F64
from .fields import Field, FieldByHand
from .problem import Problem

SQUARES, SAMPLED, TORCH, SOAP, LM = "MeanSquare", "SampleMean", "torch", "SOAP", "LM"
PEERS = (SAMPLED, TORCH, SOAP, LM)
EQUATIONS = (
    *("burgers", "allen_cahn", "peak", "front", "helmholtz", "convection", "wave"),
    *("kovasznay", "poisson_5d", "inverse_burgers"),
)
TABLES = ("surrogate", "wide_surrogate", "noisy_surrogate", "photograph")
PUBLISHED = ("burgers", "helmholtz", "kovasznay", "poisson_5d", "wave_of_mode_4")


def build(name: str, seed: int, dtype: torch.dtype = F32, field: type[Field] = Field) -> Problem:
    if name in TABLES:
        return getattr(tables, name)(seed)
    return getattr(equations, name)(seed, dtype, field)


def error_after(problem: Problem, train: Callable[[Problem], object]) -> float:
    train(problem)
    error = problem.error()
    return math.inf if math.isnan(error) else error


def sample_mean(problem: Problem) -> SampleMean:
    return sum(term.weight * SampleMean(term.losses, term.source) for term in problem.terms)


def with_sample_mean(problem: Problem, seconds: float) -> None:
    SubspaceBFGS(problem.model.parameters()).minimize(sample_mean(problem), max_time=seconds)


def with_mean_square(problem: Problem, seconds: float, balance: bool = False) -> Result:
    loss = sum(term.weight * MeanSquare(term.residuals, term.source) for term in problem.terms)
    optimizer = SubspaceBFGS(problem.model.parameters())
    return optimizer.minimize(loss, max_time=seconds, balance=balance)


def race(job: tuple[str, torch.dtype, float, int, str]) -> float:
    """Return one method's error."""
    name, dtype, seconds, seed, method = job
    train = {
        SQUARES: with_mean_square,
        SAMPLED: with_sample_mean,
        TORCH: partial(
            peers.on_a_fixed_sample,
            count=10_000 if name in TABLES else 2000,
            kind=torch.optim.LBFGS,
        ),
        SOAP: partial(peers.soap, lr=1e-2),
        LM: partial(peers.levenberg_marquardt, rows=500, fresh=True),
    }[method]
    problem = build(name, seed, dtype, FieldByHand if method == LM else Field)
    return error_after(problem, partial(train, seconds=seconds))


def equal_time(quick: bool) -> dict:
    sizes = [(name, F64, 40) for name in EQUATIONS] + [(n, F32, 20) for n in EQUATIONS + TABLES]
    jobs = [
        (name, dtype, seconds / 40 if quick else seconds, seed, method)
        for seed in range(1 if quick else 3)
        for name, dtype, seconds in sizes
        for method in (SQUARES, *PEERS)
    ]
    return in_parallel(race, jobs, "equal time")


def long_run(seconds: float, name: str) -> dict:
    problem = build(name, 0, F64).unweighted()
    result = with_mean_square(problem, seconds, balance=True)
    return {"error": problem.error(), "loss": result.loss, "weights": result.weights}


def five_minutes(quick: bool) -> dict:
    return in_parallel(partial(long_run, 3 if quick else 300), list(PUBLISHED), "five minutes")
