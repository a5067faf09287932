"""Finds out whether a problem can have Gauss-Newton steps, and what they cost."""

from functools import partial

import torch

from ...jacobian.differentiator import NoJacobian
from ...problem.evaluator import Evaluator
from .costs import Costs
from .residuals import Residuals
from .state import SquaresRun, SquaresState
from .terms import Cost, SquaredTerm


def prepare(run: SquaresRun, state: SquaresState) -> tuple[Residuals, Costs]:
    """Bring the state's terms up to date with the loss and the parameters as they are now."""
    evaluator, estimator = run.evaluator, run.closure.estimator
    obstacle, bounded = obstacle_in(evaluator), bounded_parameters(evaluator)
    if not run.options.is_default_method:
        obstacle = "the paper's algorithms take no others"
    samplers = [sampler for sampler in estimator.samplers if sampler.term.squared]
    identity = (
        *map(id, (*samplers, *evaluator.parameters.tensors)),
        evaluator.parameters.dtype,
        bounded,
        obstacle,
    )
    is_new = identity != state.identity
    if is_new:
        terms = [SquaredTerm(s, evaluator.parameters, bounded, run.names) for s in samplers]
        state.begin(terms)
    for sample in state.held_out:
        sample.refetch()
    residuals = Residuals(run.closure, evaluator, state.terms)
    if is_new:
        if obstacle := measure(residuals, evaluator, obstacle):
            state.give_up(obstacle)
        state.identity = identity
    costs = Costs(state.terms, estimator.samplers, evaluator, run.options)
    if not (state.obstacle or costs.has_memory()):
        state.give_up("Gauss-Newton steps would take too much memory")
    return residuals, costs


def obstacle_in(evaluator: Evaluator) -> str | None:
    """Return what rules Gauss-Newton steps out from the start, if anything does."""
    parameters = evaluator.parameters
    causes = {
        "the parameters are sharded": bool(evaluator.ranks.partition.shard_axes),
        "some parameters are complex": any(p.is_complex() for p in parameters.tensors),
        "some parameters have half precision": parameters.limits.bits < 32,
        "some parameters share memory": len(parameters.with_aliases) > len(parameters.tensors),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def bounded_parameters(evaluator: Evaluator) -> frozenset[int]:
    """Return the indices of the parameters that have a finite bound."""
    sizes = [shape.numel() for shape in evaluator.parameters.shapes]
    sides = [side.isfinite().split(sizes) for side in evaluator.box or () if side is not None]
    return frozenset(i for side in sides for i, part in enumerate(side) if part.any())


def measure(residuals: Residuals, evaluator: Evaluator, obstacle: str | None) -> str | None:
    """Give each term the same cost on all ranks, and return any obstacle that has shown."""
    ranks, found = evaluator.ranks, [obstacle] if obstacle else []

    def measure_term(term: SquaredTerm) -> bool:
        try:
            term.measure(with_jacobian=not found)
        except NoJacobian as error:
            found.append(str(error))
        return True

    for term in residuals.terms:
        if not residuals.aside(partial(measure_term, term)):
            found.append("the residuals have raised an exception")
        rows = ranks.gather_rows(
            torch.tensor(term.cost, dtype=residuals.wide.dtype, device=ranks.device)
        )
        term.cost = Cost(*map(max, zip(*rows, strict=True)))
    return (
        next(iter(found), "another rank has found no Jacobian")
        if ranks.anyone(bool(found))
        else None
    )
