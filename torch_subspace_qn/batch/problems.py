"""The user's function and its inputs, cut down to the problems at hand."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..adapter.arithmetic import OwnArithmetic
from ..compat.containers import map_tensors
from ..device.memory import reraise_if_out_of_memory
from ..problem.box import Box
from .rows import where_true

_CLOSED_OVER = (
    "\nfun has been given {} of the {} problems, as finished ones are dropped. Data with a row for "
    "each problem belongs in args, where it is cut down with x: fun must not close over it."
)


class Limits(NamedTuple):
    """The options, with a value for each problem. A tolerance of NaN is the default test."""

    max_iter: Tensor
    max_eval: Tensor
    max_step: Tensor
    tolerance_grad: Tensor
    tolerance_change: Tensor
    sign: Tensor


class Problems(NamedTuple):
    """The data, bounds and options of some of the problems."""

    rows: Tensor
    """Each one's row in the whole batch."""
    args: tuple[Any, ...]
    sides: Tensor | None
    """The lower bounds and the upper."""
    options: Tensor
    """`Limits`, stacked."""

    @property
    def limits(self) -> Limits:
        return Limits(*self.options)

    @property
    def box(self) -> Box | None:
        return None if self.sides is None else Box(*self.sides)

    def take(self, index: Tensor) -> "Problems":
        rows, args = map_tensors(lambda t: t.index_select(0, index), (self.rows, self.args))
        sides = None if self.sides is None else self.sides.index_select(1, index)
        return Problems(rows, args, sides, self.options.index_select(1, index))

    def blocked(self, x: Tensor, falling: Tensor) -> Tensor:
        """Where x is on the bound that it heads for."""
        assert self.sides is not None
        return x == torch.where(falling, self.sides[0], self.sides[1])


class BatchPoints(NamedTuple):
    """Loss and gradient are those to minimise, in the widest dtype."""

    x: Tensor
    loss: Tensor
    g: Tensor

    def take(self, index: Tensor) -> "BatchPoints":
        return BatchPoints(*(part.index_select(0, index) for part in self))

    def where(self, mask: Tensor, other: "BatchPoints") -> "BatchPoints":
        masks = mask[:, None], mask, mask[:, None]
        return BatchPoints(*map(torch.where, masks, self, other))


class Function:
    """`fun`, for a batch of `count` problems."""

    def __init__(
        self,
        fun: Callable[..., Any],
        count: int,
        recover_from: tuple[type[Exception], ...],
        own: OwnArithmetic,
    ) -> None:
        self._fun = fun
        self._count = count
        self._recover_from = recover_from
        self._own = own
        self.raised: list[int] = []
        """The rows that raised a listed exception in the latest evaluation."""
        self._suspects: set[int] = set()
        """Those that ever have."""

    def __call__(self, x: Tensor, problems: Problems) -> BatchPoints:
        self.raised = []
        loss, gradient = self._isolating(x, problems)
        self._suspects.update(self.raised)
        sign = problems.limits.sign
        return BatchPoints(x, loss * sign, gradient * sign[:, None])

    def _isolating(self, x: Tensor, problems: Problems) -> tuple[Tensor, Tensor]:
        """Split the rows until those that raise stand alone. They get NaN."""
        try:
            losses, gradient = self._own.call(self._differentiate, x, problems.args)
        except Exception as error:
            reraise_if_out_of_memory(error, self._recover_from)
            listed = isinstance(error, self._recover_from)
            if (type(error) is RuntimeError or not listed) and (hint := self._hint(str(error), x)):
                error.args = (f"{error}{hint}",)
                raise
            if not listed:
                raise
            if len(x) == 1:
                self.raised.append(int(problems.rows))
                return x.new_full((1,), math.nan), torch.full_like(x, math.nan)
        else:
            self._check(losses, gradient, x)
            return losses.detach().flatten(), gradient
        # A problem that has raised before is likely to again, so those are set apart first.
        apart = [row in self._suspects for row in problems.rows.tolist()]
        if all(apart) or not any(apart):
            apart = [2 * i < len(x) for i in range(len(x))]
        mask = torch.tensor(apart, device=x.device)
        losses = x.new_empty(len(x), dtype=problems.options.dtype)
        gradient = torch.empty_like(x)
        for part in (where_true(mask), where_true(~mask)):
            some, gradient[part] = self._isolating(x[part], problems.take(part))
            losses[part] = some.to(losses.dtype)
        return losses, gradient

    def _differentiate(self, x: Tensor, args: tuple[Any, ...]) -> tuple[Any, Tensor | None]:
        leaf = x.clone().requires_grad_()
        losses = self._fun(leaf, *args)
        if not (isinstance(losses, Tensor) and losses.requires_grad):
            return losses, None
        ones = torch.ones_like(losses)
        return losses, torch.autograd.grad(losses, leaf, ones, allow_unused=True)[0]

    def _check(self, losses: Any, gradient: Tensor | None, x: Tensor) -> None:
        if not isinstance(losses, Tensor) or not losses.is_floating_point():
            found = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
            raise TypeError(f"fun must return a real tensor of losses, got {found}")
        if losses.shape not in ((len(x),), (len(x), 1)):
            found = f"the shape {tuple(losses.shape)}."
            summed = " Do not sum or average over the problems." if losses.numel() == 1 else ""
            raise ValueError(
                f"fun must return one loss for each of the {len(x)} rows that it gets, but "
                f"returned {found}{summed}{self._hint(found, x)}"
            )
        if gradient is None:
            raise RuntimeError(
                "The losses must be computed from x by differentiable torch operations"
            )

    def _hint(self, complaint: str, x: Tensor) -> str:
        """For a complaint about a length that only the whole batch has."""
        whole = re.search(rf"(?is)(size|shape|dimension).*\b{self._count}\b", complaint)
        return _CLOSED_OVER.format(len(x), self._count) if whole and len(x) < self._count else ""
