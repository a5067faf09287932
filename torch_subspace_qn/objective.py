"""The closure as a function of one flat vector, and the point that has been accepted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .box import Box, walled
from .distributed import BackwardVote, PeerFailed, Ranks, ShardedModules, combined
from .parameters import Flat, Parameters, is_sharded
from .subspace.space import widest_dtype

Closure = Callable[[], Any]

# A loss is trusted to within this many rounding units. Half types, at 1 in 128, get one.
_LOSS_ULPS = 8


def peak(v: Tensor) -> Tensor:
    """‖v‖∞. On CPU, torch's own norm is 10 times slower than this for long vectors."""
    if v.numel() > 2048:
        low, high = torch.aminmax(v)
        return torch.maximum(high, low.neg_())
    return torch.linalg.vector_norm(v, math.inf) if v.numel() else v.new_zeros(())


@dataclass
class Point:
    """An evaluation. Loss and gradient are those to minimise: negated under `maximize`."""

    position: Flat
    gradient: Flat
    loss: float = math.nan
    slack: float = 0.0
    """The rounding error of the loss."""
    slope: float = math.nan
    grad_norm: float = math.nan
    size: float = 0.0
    """‖x‖∞"""
    edited: bool = False
    """Whether the closure moved the parameters away from where they were put."""
    has_gradient: list[bool] | None = None
    active: Tensor | None = None
    """Where the box stops the way downhill, once that has been worked out."""

    @property
    def x(self) -> Tensor:
        return self.position.vector

    @property
    def g(self) -> Tensor:
        return self.gradient.vector


class Objective:
    """Evaluates into `trial`. Whatever happens, `restore` puts the parameters back to `here`."""

    closure: Closure
    recover_from: tuple[type[BaseException], ...] = ()
    sign = 1.0
    max_eval: int | None = None

    def __init__(self, parameters: Parameters, ranks: Ranks) -> None:
        self.parameters, self.ranks = parameters, ranks
        self.here = Point(parameters.flat(), parameters.flat())
        self.trial = Point(parameters.flat(), parameters.flat())
        self._kept: Point | None = None
        self.bounds: Box | None = None
        self.walls: Box | None = None
        """The bounds, tightened where the closure was seen to clamp."""
        self.edits_come_last: bool | None = None
        """Whether the closure edits the parameters after computing the loss, once that is known."""
        self.n_evals = 0
        self.returned: Any = None
        self._sharded_modules = ShardedModules()
        self._away = False
        self._error: BaseException | None = None

    @property
    def box(self) -> Box | None:
        return self.walls or self.bounds

    @property
    def can_evaluate(self) -> bool:
        return self.max_eval is None or self.n_evals < self.max_eval

    def begin(self) -> bool:
        """Evaluate at the parameters as the user left them. True if anything has changed."""
        parameters, here, trial = self.parameters, self.here, self.trial
        known = here.has_gradient is not None
        parameters.read(trial.position, here.position if known else None)
        moved = not known or self._differ(trial.x, here.x)
        if moved:
            # From here on `restore` returns to the user's values, even if they are infeasible.
            here.has_gradient = None
            here.x.copy_(trial.x)
            self.walls = None
        if self.box:
            self.box.clamp(trial.x, out=trial.x)
        self._evaluate(None, write=self.bounds is not None)
        if not (math.isfinite(trial.loss) and math.isfinite(trial.slope)):
            problem = (
                f"The closure raised {type(self._error).__name__}"
                if self._error
                else "The gradient is not finite"
                if math.isfinite(trial.loss)
                else f"The loss is not finite ({self.sign * trial.loss})"
            )
            raise ValueError(
                f"{problem} at the starting point, so no step can be taken. The parameters are "
                "unchanged. Look for NaN or inf in the data and in the initial values."
            ) from self._error
        changed = moved or self._differ(trial.g, here.g) or self._differ(trial.x, here.x)
        changed = changed or trial.grad_norm != here.grad_norm  # the bounds have moved
        self.accept()
        return changed

    def _differ(self, a: Tensor, b: Tensor) -> bool:
        differ = not torch.equal(a, b)
        return self.ranks.anyone(differ) if self.ranks.sharded else differ

    def probe(self, step: float, direction: Tensor) -> Point:
        """Evaluate along the direction, bent at the bounds."""
        self._evaluate(self._place(step, direction))
        return self.trial

    def _place(self, step: float, direction: Tensor) -> Tensor:
        """Set the trial's position, and return the direction in which the path goes on."""
        x = self.trial.x
        if step < torch.finfo(x.dtype).max:
            torch.add(self.here.x, direction, alpha=step, out=x)
        else:
            x.copy_(self.here.x + direction.double() * step)
        if box := self.box:
            return box.feasible(box.clamp(x, out=x), direction)
        return direction

    def keep(self) -> None:
        """Set the latest trial's gradient aside, in case no later trial is better."""
        spare = self._kept.gradient if self._kept else self.parameters.flat()
        self._kept, self.trial = self.trial, Point(self.trial.position, spare)

    def recall(self, step: float, direction: Tensor) -> None:
        """Make the kept trial, which was at `step`, the latest again, and accept it."""
        assert self._kept is not None
        self.trial, self._kept = replace(self._kept, position=self.trial.position), self.trial
        self._place(step, direction)
        self.accept()
        self._away = True

    def accept(self) -> None:
        """Move to the latest trial. Until the next evaluation, `trial` is the point just left."""
        self.here, self.trial, self._away = self.trial, self.here, False

    def last_move(self) -> tuple[float, float]:
        """‖s‖∞ and ‖s‖₂ of the step just accepted."""
        s = self.here.x - self.trial.x
        square, largest = self.ranks.measure([torch.dot(s, s)], [peak(s)])
        return largest, math.sqrt(square)

    def restore(self) -> None:
        if self._away:
            here = self.here
            self.parameters.write(here.position)
            if here.has_gradient is not None:
                self.parameters.write_gradients(here.gradient, here.has_gradient, self.sign)
            torch.clear_autocast_cache()
            self._away = False

    def find_walls(self, step: float, direction: Tensor) -> bool:
        """Take moves that the closure undid entirely for bounds. True if there are new ones."""
        x = self.here.x
        stuck = (self.trial.x == x) & (torch.add(x, direction, alpha=step) != x)
        if not self.ranks.anywhere(stuck):
            return False
        self.walls = walled(self.box, x, direction, stuck)
        self.here.active = self.trial.active = None
        self.here.grad_norm, self.trial.grad_norm = self.ranks.measure(
            [], [peak(self.projected(point)) for point in (self.here, self.trial)]
        )
        return True

    def forget_walls(self) -> None:
        """The closure may clamp elsewhere next time, so have the next run start afresh."""
        if self.walls:
            self.walls = self.here.has_gradient = None

    def active(self, point: Point) -> Tensor:
        if point.active is None:
            assert self.box is not None
            point.active = self.box.active(point.x, point.g)
        return point.active

    def projected(self, point: Point) -> Tensor:
        return torch.where(self.active(point), 0, point.g) if self.box else point.g

    def _evaluate(self, direction: Tensor | None, write: bool = True) -> None:
        trial = self.trial
        self._evaluate_once(direction, write)
        unsure = self.edits_come_last is not False and math.isfinite(trial.loss)
        if trial.edited and unsure and self.can_evaluate:
            before = trial.loss
            self._evaluate_once(direction, write=False)
            trial.edited = True
            self.edits_come_last = self.edits_come_last or abs(trial.loss - before) > trial.slack

    def _evaluate_once(self, direction: Tensor | None, write: bool) -> None:
        parameters, trial, ranks = self.parameters, self.trial, self.ranks
        self._away, trial.active = True, None
        if write:
            parameters.write(trial.position)
        loss = self._call_closure()

        # Version counters miss edits through `.data`, so compare values. The gradient's buffer
        # is free until the next line.
        parameters.read(trial.gradient, trial.position)
        edit = peak(trial.g.sub_(trial.x))
        trial.has_gradient = parameters.read_gradients(trial.gradient)
        if self.sign < 0:
            trial.g.neg_()
        loss_value, edit_size = self._measure(loss, edit, direction)
        trial.edited = edit_size > 0
        if trial.edited:
            asked = Flat(trial.x.clone(), parameters.shapes)
            parameters.read(trial.position, asked)
            trial.active = None
        if math.isfinite(loss_value) and not any(trial.has_gradient) and not ranks.replicated:
            raise RuntimeError(
                "The closure gave no parameter a gradient. It must call loss.backward(), on a "
                "loss that depends on the parameters that the optimizer was given."
            )
        trial.loss = self.sign * loss_value
        eps = max(torch.finfo(loss.dtype).eps, torch.finfo(parameters.dtype).eps)
        trial.slack = abs(loss_value) * eps * (_LOSS_ULPS if eps < 1e-6 else 1)

    def _measure(self, loss: Tensor, edit: Tensor, direction: Tensor | None) -> tuple[float, float]:
        """Fill in the trial's scalars, in one host read and one exchange between ranks."""
        trial, ranks = self.trial, self.ranks

        def scalars() -> list[Tensor]:
            steepest = peak(trial.g)
            slope = steepest * 0 if direction is None else torch.dot(trial.g, direction)
            projected = peak(self.projected(trial)) if self.box else steepest
            return [slope, steepest, projected, peak(trial.x)]

        if ranks.size > 1:
            loss = loss.to(widest_dtype(ranks.device))
        checksums = [trial.g.sum(), trial.x.sum()] if ranks.replicated else []
        table = ranks.table(torch.stack([loss, *scalars(), edit, *checksums]))
        loss_value, *values, edit_size = combined([row[:6] for row in table], n_sums=2)
        if ranks.replicated:
            values = self._reconcile(table, scalars, loss_value)
        slope, steepest, trial.grad_norm, trial.size = values
        trial.slope = slope if math.isfinite(steepest) else math.nan
        return loss_value / ranks.size, edit_size

    def _reconcile(
        self, table: list[list[float]], scalars: Callable[[], list[Tensor]], loss: float
    ) -> list[float]:
        """The scalars of replicated ranks, after averaging the gradient if DDP has not."""
        if not (math.isfinite(loss) and all(math.isfinite(row[2]) for row in table)):
            return [math.nan] * 4
        if any(row[7] != table[0][7] and math.isfinite(row[7]) for row in table):
            raise RuntimeError(
                "The ranks of process_group hold different parameters. Wrap the model in "
                "DistributedDataParallel or seed all ranks alike, or drop process_group if their "
                "problems are independent."
            )
        present = self.trial.has_gradient or []
        if any(row[1:3] + row[6:7] != table[0][1:3] + table[0][6:7] for row in table):
            self.ranks.total(self.trial.g).div_(self.ranks.size)
            self.trial.has_gradient, self.trial.active = [True] * len(present), None
            self.parameters.write_gradients(self.trial.gradient, [True] * len(present), self.sign)
            return self.ranks.table(torch.stack(scalars()))[0]
        if not any(present) and table[0][2] == 0:
            raise RuntimeError("The closure gave no parameter a gradient: call loss.backward()")
        return table[0][1:5]

    def _call_closure(self) -> Tensor:
        """The loss as a 0-d tensor on our device; infinite after a listed exception."""
        parameters = self.parameters
        parameters.clear_gradients()
        torch.clear_autocast_cache()  # it would hand the closure casts of the old parameters
        self.n_evals += 1
        self._error = None
        recoverable: tuple[type[BaseException], ...] = (PeerFailed, *self.recover_from)
        try:
            self.returned = self._run_closure()
        except recoverable as error:
            self._error, self.returned = error.with_traceback(None), self.sign * math.inf
        return _as_scalar(self.returned, parameters)

    def _run_closure(self) -> Any:
        closure = self.closure
        if self.ranks.sharded:
            closure = partial(self._sharded_modules.call, closure)
        if self.ranks.size == 1 or not self.recover_from:
            return closure()
        vote, failed = BackwardVote(self.ranks), True
        try:
            with vote:
                loss = closure()
            failed = False
            return loss
        finally:
            vote.cast(failed)


def _as_scalar(loss: Any, parameters: Parameters) -> Tensor:
    if loss is None:
        raise TypeError("The closure returned None. It must return the loss.")
    if not isinstance(loss, Tensor):
        try:
            number = float(loss.item() if hasattr(loss, "item") else loss)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"The closure must return the loss as one number, got a {type(loss).__name__}"
            ) from error
        return torch.tensor(number, dtype=parameters.dtype, device=parameters.device)
    if loss.numel() != 1 or loss.is_complex():
        raise TypeError(
            "The closure must return the loss as one real number, got a tensor of shape "
            f"{tuple(loss.shape)} and {loss.dtype}"
        )
    value: Any = loss.detach()
    value = (value.full_tensor() if is_sharded(value) else value).reshape(())
    return value.to(parameters.device, None if value.is_floating_point() else parameters.dtype)
