"""Each method trains a problem for some seconds by the clock, as `max_time` counts them."""

import time
from contextlib import suppress

import torch

from ..methods import ENDLESS
from .problem import Problem

BATCH = 1000


class _TimeIsUp(Exception):
    pass


def on_a_fixed_sample(problem: Problem, seconds: float, count: int, kind: type) -> None:
    """Ends at the lowest loss, since torch's LBFGS would be left at a trial."""
    parameters, sample = list(problem.model.parameters()), problem.sample(count)
    optimizer = kind(parameters, 1, ENDLESS, ENDLESS, 0, 0, line_search_fn="strong_wolfe")
    end, best = time.perf_counter() + seconds, [torch.inf, None]

    def closure() -> torch.Tensor:
        if time.perf_counter() > end:
            raise _TimeIsUp
        optimizer.zero_grad()
        loss = problem.mean(sample)
        loss.backward()
        if loss < best[0]:
            best[:] = loss.item(), torch.nn.utils.parameters_to_vector(parameters).detach()
        return loss

    with suppress(_TimeIsUp):
        optimizer.step(closure)
    torch.nn.utils.vector_to_parameters(best[1], parameters)


def on_fresh_batches(problem: Problem, seconds: float, name: str, lr: float) -> None:
    """Adam or SOAP. The rate rises for a tenth of the time, and then falls to 0."""
    from pytorch_optimizer import SOAP

    parameters = problem.model.parameters()
    if name == "SOAP":
        optimizer = SOAP(parameters, betas=(0.95, 0.95), weight_decay=0, precondition_frequency=5)
    else:
        optimizer = torch.optim.Adam(parameters, fused=True)
    start = time.perf_counter()
    while (share := (time.perf_counter() - start) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = lr * min(0.04 + 9.6 * share, (1 - share) / 0.9)
        optimizer.zero_grad()
        problem.mean(problem.sample(BATCH)).backward()
        optimizer.step()
