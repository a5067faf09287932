"""SubspaceBFGS: the torch.optim face of the iteration."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import wraps
from types import EllipsisType
from typing import Any, overload

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.lbfgs import LBFGS  # users may have replaced torch.optim.LBFGS
from torch.optim.optimizer import Optimizer, ParamsT

from .adapter.error_bars import Question, uncertainty
from .adapter.options import (
    PER_PARAMETER,
    SHARED,
    all_parameters,
    checked,
    exception_types,
    fitted_groups,
    read_options,
    warn_if_immobile,
)
from .adapter.pairs import minding_pairs_in
from .adapter.progress import showing_progress
from .adapter.request import Counters, Request
from .adapter.session import Session
from .adapter.variable_options import placed, saved, share_out, storable
from .checkpoints import packing
from .checkpoints.migrations import migrate_pickle
from .compat.callers import Purpose, StateDictLoad, refuse_zero_redundancy, state_dict_purpose
from .compat.internals import not_compiled
from .problem.inference import outside_inference_mode
from .problem.sample import Closure
from .result import Progress, Result
from .sampling.mean import SampleMean, has_squares
from .subspace.stateful import copied, moved
from .uncertainty.report import Uncertainty

State = dict[str, Any]
PerParameter = float | Tensor | Sequence[float | Tensor | None] | None

# `minimize` takes at most this many iterations, unless it is given a budget of them or of time.
_DEFAULT_ITERATIONS = 10_000


def _naming_a_missing_closure(step: Callable[[Any, Closure], Any]) -> Callable[..., Any]:
    """Trainers look for a `closure` without a default, so the signature must not show one."""

    @wraps(step)
    def checked_step(self: Any, closure: Closure | None = None) -> Any:
        if not callable(closure):
            raise TypeError(
                "SubspaceBFGS needs a closure that computes the loss, calls backward() and returns "
                f"the loss, got closure={closure!r}. Call step(closure), as for torch.optim.LBFGS. "
                "If a trainer calls step() without one, write the loop yourself, or use its mode "
                "for LBFGS. A GradScaler (Lightning's precision='16-mixed') passes none either: "
                "use bf16 or float32 then."
            )
        return step(self, closure)

    return checked_step


def _check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")


# Trainers choose the closure path by this base class. None of its code runs.
class SubspaceBFGS(LBFGS):
    """A subspace quasi-Newton optimizer, and a drop-in replacement for `torch.optim.LBFGS`.

    The parameters of all groups form one problem. The first eight arguments are torch's, in its
    order. All but the last four live in `param_groups`, where an edit or a scheduler takes effect
    on the next step. Groups may differ only in `shapes`, `bounds`, `initial_hessian` and
    `weight_decay`.

    Args:
        params: Parameters, named parameters or parameter groups.
        lr: Scales the first trial of each line search. Without a search, it is the step.
        max_iter: The most iterations in one `step`.
        max_eval: The most closure calls in one `step`, which is never exceeded. The first call is
            at the current point, so less than 2 gives a warning.
        tolerance_grad: The run stops when no entry of the gradient is larger. None chooses a test
            that does not depend on the scale of the loss, and 0 turns the test off.
        tolerance_change: The run stops when a step changes the loss, or every parameter, by less.
            With None or 0, it goes on until rounding errors stop it.
        history_size: How many vectors of the parameters' length to store, at least 2. None
            chooses by the number of parameters.
        line_search_fn: "strong_wolfe", or None for fixed steps. The default method shortens a
            fixed step that would blow the loss up.
        algorithm: "auto" for the default method, or one of Buhmann and Siegel's algorithms: 2, 3,
            "3hh", 4, 5, 6, 7, 8 or 9.
        preconditioner: "auto" learns one for the default method, on networks where it pays.
            "kronecker" learns one for any algorithm and size, and None turns it off.
        shapes: Tells the preconditioner which tensors lie in a flat parameter. It has an entry for
            each parameter: None, or the list of their shapes, in order.
        bounds: (lower, upper). Each side is None, a number, a tensor that broadcasts to every
            parameter, or a list with one such entry for each parameter.
        initial_hessian: A positive diagonal D, in the form of one side of `bounds`, with None for
            1. The run is then in the variables √D x, so only the ratios of its entries matter.
        weight_decay: A rate λ that adds ½ λ‖p‖² to the loss and λp to the gradient, as in Adam.
            `Result.loss` and `.grad` include the term, and the value of `step` does not. A
            parameter that gets no gradient is spared.
        maximize: Whether to maximise the closure's value.
        max_step: The largest Euclidean length of any trial step.
        psi: The member of the Broyden class, for a numbered algorithm: 0 is BFGS and 1 is DFP. An
            update that would lose positive definiteness is made with 0.
        span_threshold: The paper's C. A gradient is stored only if more than this share of it lies
            outside the subspace. None is the algorithm's own value.
        c1: The Wolfe constant of sufficient decrease. None is 1e-4, or `c2`/2 if that is less.
        c2: The Wolfe constant of curvature.
        repeat_draws: Whether all closure calls within one step get the same random numbers.
        recover_from: Exception types that count as an infinite loss, so that the step is
            shortened. `torch.linalg.LinAlgError` is a usual one.
        callback: Gets a `Progress` after each iteration, and may return True to stop. It sees the
            accepted parameters and their `.grad`, and should not change them.
        process_group: The ranks that solve this problem together, if no DDP module or device mesh
            names them.
        tolerance_ys: Has no effect. It is accepted because pykan passes it.

    Raises:
        ValueError: An option is out of range, the groups disagree on one, or the parameters are
            sparse or on several devices.
        TypeError: An option has the wrong type.

    Examples:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     loss = (x - torch.tensor([1.0, -2.0])).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> optimizer = SubspaceBFGS([x], bounds=(0, None))
        >>> optimizer.minimize(closure).converged
        True
        >>> [round(value, 3) for value in x.tolist()]
        [1.0, 0.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = "strong_wolfe",
        *,
        algorithm: int | str = "auto",
        preconditioner: str | None = "auto",
        shapes: Sequence[Sequence[Sequence[int]] | None] | None = None,
        bounds: tuple[PerParameter, PerParameter] | None = None,
        initial_hessian: PerParameter = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        max_step: float | None = None,
        psi: float = 0.0,
        span_threshold: float | None = None,
        c1: float | None = None,
        c2: float = 0.9,
        repeat_draws: bool = True,
        recover_from: type[Exception] | Iterable[type[Exception]] = (),
        callback: Callable[[Progress], Any] | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        tolerance_ys: float | None = None,
    ) -> None:
        arguments = locals()
        refuse_zero_redundancy()
        defaults = {n: storable(arguments[n]) for n in (*SHARED, *PER_PARAMETER)}
        for name in SHARED:
            checked(name, defaults[name])
        _check_callback(callback)
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise TypeError(f"process_group must be a ProcessGroup, got {process_group!r}")
        self.callback = callback
        self._recover_from = exception_types(recover_from)
        self._session = Session(process_group)
        self._complete = False
        Optimizer.__init__(self, params, defaults)
        if not self._params:
            raise ValueError("params is empty: every parameter group has no parameters")
        with minding_pairs_in(self.param_groups, self.defaults["bounds"]):
            share_out(self.defaults, self.param_groups)
            self._session.check(self.param_groups)
        self._complete = True
        self._counters.update(n_iter=0, func_evals=0)

    @property
    def result(self) -> Result | None:
        """How the latest `step` or `minimize` ended, even by an exception. None if none started."""
        return self._session.result

    @property
    def _params(self) -> list[Tensor]:
        return all_parameters(self.param_groups)

    def _numel(self) -> int:
        """Count the real variables as torch's LBFGS does, for the clients that ask it."""
        return sum(p.numel() * (1 + p.is_complex()) for p in self._params)

    def _live_session(self) -> Session:
        """Scripts reset torch's LBFGS by clearing its state, which takes the counters with it."""
        if "n_iter" not in self._counters:
            self._session.load([])
            self._counters.update(n_iter=0, func_evals=0)
        return self._session

    @property
    def _counters(self) -> State:
        counters: State = self.state[self._params[0]]
        return counters

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the problem, which makes the curvature start afresh.

        Args:
            param_group: A group as in torch. It takes the other groups' current options.

        Raises:
            ValueError: The group disagrees with the others on an option that they share.
        """
        if isinstance(param_group, dict):
            param_group.update(
                {k: storable(v) for k, v in param_group.items() if k in self.defaults}
            )
            if self._complete:  # a scheduler may have moved the others away from the defaults
                for name in SHARED:
                    param_group.setdefault(name, self.param_groups[0][name])
        super().add_param_group(param_group)
        if self._complete:
            try:
                with minding_pairs_in(self.param_groups[-1:], None):
                    self._session.check(self.param_groups)
            except Exception:
                self.param_groups.pop()
                raise

    @not_compiled
    @_naming_a_missing_closure
    def step(self, closure: Closure) -> Any:
        """Take up to `max_iter` iterations. `result` then says how they ended.

        Args:
            closure: A function that computes the loss, calls `backward` on it and returns it. A
                `SampleMean` or a `MeanSquare` may stand in its place.

        Returns:
            What the closure's first call returned.

        Raises:
            ValueError: The loss or its gradient is not finite at the starting point.
            TypeError: The closure is missing, or does not return one number.
            RuntimeError: The closure gives no parameter a gradient.
            MemoryError: The history cannot grow. The parameters are at the last accepted point.
            torch.OutOfMemoryError: The loss does not fit on the device. They are there too.
        """
        request = self._session.request
        return self._run(
            closure, request or Request(read_options(self.param_groups), self.callback)
        )

    @not_compiled
    def minimize(
        self,
        closure: Closure,
        max_iter: int | None | EllipsisType = ...,
        max_eval: int | None = None,
        progress: bool = False,
        *,
        validate: Callable[[], Any] | None = None,
        max_time: float | None = None,
        balance: bool = False,
        callback: Callable[[Progress], Any] | None = None,
    ) -> Result:
        """Run to convergence, within budgets that replace those of the groups.

        To hooks, schedulers and trainers, the whole call is one `step`.

        Args:
            closure: As for `step`.
            max_iter: The most iterations, or None for no limit. The default is 10,000, or no limit
                if there is a `max_time`.
            max_eval: The most closure calls, or None for no limit.
            progress: Whether to show a progress bar. In a log file it is written once a minute.
            validate: A function that returns a loss on held-out data. The run stops once that no
                longer falls, and ends at the parameters and buffers where it was lowest.
            max_time: Seconds by the clock, after which no iteration is begun.
            balance: Whether to choose the weights of the `MeanSquare` terms as the run goes. That
                changes the objective, and `Result.weights` has them.
            callback: Takes the place of the optimizer's own callback, for this call.

        Returns:
            How the run ended.

        Raises:
            ValueError: A budget is negative, `validate` is not finite at the start, or `balance`
                has no `MeanSquare` to work on. The errors of `step` apply too.
        """
        if validate is not None and not callable(validate):
            raise TypeError(f"validate must be a function that returns a loss, got {validate!r}")
        _check_callback(callback)
        if not isinstance(balance, bool):
            raise TypeError(f"balance must be True or False, got {balance!r}")
        if balance and not has_squares(closure):
            raise ValueError(
                "balance=True needs a loss with MeanSquare terms, whose weights it chooses"
            )
        max_time = checked("max_time", max_time)
        if max_iter is ...:
            max_iter = _DEFAULT_ITERATIONS if max_time is None else None
        options = replace(
            read_options(self.param_groups),
            max_iter=sys.maxsize if max_iter is None else checked("max_iter", max_iter),
            max_eval=checked("max_eval", max_eval),
            max_time=None if max_time == math.inf else max_time,
            balance=balance,
            final=True,
        )
        callback = self.callback if callback is None else callback
        with showing_progress(options, callback) if progress else nullcontext(callback) as observer:
            self._step_with(closure, Request(options, observer, validate))
        assert self.result is not None
        return self.result

    def _step_with(self, closure: Closure, request: Request) -> None:
        """Go through `step`, so that hooks, schedulers and trainers see one."""
        if self._session.request:  # a subclass's `step` has called `minimize`
            self._run(closure, request)
        else:
            with self._session.requesting(request):
                self.step(closure)

    def _run(self, closure: Closure, request: Request) -> Any:
        warn_if_immobile(request.options)
        session = self._live_session()
        counters = Counters(self._counters)
        with outside_inference_mode(self._params), torch.no_grad():
            return session.run(self.param_groups, request, closure, self._recover_from, counters)

    @overload
    def inverse_hessian_product(self, v: Tensor) -> Tensor: ...
    @overload
    def inverse_hessian_product(self, v: Sequence[Tensor]) -> list[Tensor]: ...
    def inverse_hessian_product(self, v: Tensor | Sequence[Tensor]) -> Tensor | list[Tensor]:
        """Apply the current approximation of the inverse Hessian, without forming it.

        With several ranks, all must call this. Under `maximize`, it is that of the negated value.

        Args:
            v: A flat real vector over the trainable parameters, or a list with a tensor for each.

        Returns:
            The product, in the same form.

        Raises:
            ValueError: `v` does not match the parameters.
        """
        with outside_inference_mode(self._params), torch.no_grad():
            return self._live_session().inverse_hessian_product(self.param_groups, v)

    @not_compiled
    def uncertainty(
        self,
        closure: Closure,
        residuals: int | None = None,
        *,
        parameters: Tensor | Iterable[Tensor] | None = None,
        absolute_sigma: bool = False,
    ) -> Uncertainty:
        """Estimate the standard errors of the trainable parameters, from a fresh Hessian.

        The parameters and the optimizer are left as they were. With several ranks, all must call
        this.

        Args:
            closure: A function as for `step`, or a `MeanSquare` of finite data.
            residuals: The number of squares whose sum or mean is the loss, which a `MeanSquare`
                knows itself. Without it, a function's loss is a negative log-likelihood.
            parameters: Those whose errors are wanted, if not all. The others stay free, and may be
                of any size.
            absolute_sigma: Whether a `MeanSquare`'s residuals are divided by their known standard
                deviations, as in SciPy's `curve_fit`. Otherwise the noise is estimated from them.

        Returns:
            The errors and the covariance, with a reason for each variable that has none.

        Raises:
            ValueError: Over 1,000 variables are asked for, or no degree of freedom is left.
            TypeError: `closure` is a `SampleMean`.
        """
        if not callable(closure) or (isinstance(closure, SampleMean) and not has_squares(closure)):
            raise TypeError(
                f"uncertainty needs a closure on all the data, or a MeanSquare, got {closure!r}"
            )
        question = Question(residuals, parameters, absolute_sigma)
        with outside_inference_mode(self._params), torch.no_grad():
            return uncertainty(
                self.param_groups, closure, question, self._recover_from, self._session.state.group
            )

    def describe_metric(self) -> str:
        """Return a table to print, of which parameters get which blocks of the preconditioner."""
        return self._session.describe_metric(self.param_groups)

    def consolidate_state_dict(self) -> None:
        """Make rank 0's next `state_dict` hold every rank's share. All ranks must call this."""
        self._live_session().state.consolidate(self.param_groups)

    def state_dict(self) -> State:
        """Return a copy of the whole state, or with several ranks of this one's share.

        It communicates only inside torch's `get_state_dict` with `full_state_dict=True`.
        """

        session = self._live_session()

        def add_state(_: Optimizer, packed: State) -> None:
            purpose = state_dict_purpose()
            parameters = self._params
            entry = session.state.save(self.param_groups, purpose)
            if (load := StateDictLoad.in_progress(parameters)) and load.entry:
                entry = load.entry | {"device": entry["device"]}
            # What is saved must load on any machine, and a template must be on one device.
            device = parameters[0].device if purpose is Purpose.TEMPLATE else torch.device("cpu")
            entry = moved(entry, device)
            packed["param_groups"] = [saved(group, device) for group in packed["param_groups"]]
            packed["state"] = packing.pack(parameters, packed["state"], entry)

        with self.register_state_dict_post_hook(add_state, prepend=True):
            return super().state_dict()

    @outside_inference_mode()
    def load_state_dict(self, state_dict: State) -> None:
        """Resume from a saved state.

        Args:
            state_dict: What `state_dict` of this or any earlier release has returned, or that of
                `torch.optim.LBFGS`.

        Raises:
            ValueError: It is damaged, is for other shapes, or has a newer format. Nothing changes.
        """
        # The base class would cast our tensors and garble our strings, so it gets just the groups.
        loaded: list[packing.Unpacked] = []
        parameters = self._params

        def take_state(_: Optimizer, incoming: State) -> State:
            if load := StateDictLoad.in_progress(parameters):
                incoming = load.mended(incoming, parameters[0].device)
            groups = self.param_groups
            unpacked = packing.unpack(incoming, parameters)
            theirs = fitted_groups(unpacked.groups, groups)
            pairs = zip(theirs, groups, strict=True)
            self._session.check([{**other, "params": group["params"]} for other, group in pairs])
            loaded.append(
                unpacked._replace(shards=self._session.state.relevant(unpacked.shards, groups))
            )
            device = parameters[0].device
            return {"state": {}, "param_groups": [placed(group, device) for group in theirs]}

        def install_state(_: Optimizer) -> None:
            owners = dict(enumerate(parameters))
            for key, entry in loaded[0].state.items():
                if key not in owners:
                    self.state[key] = copied(entry)
                elif entry:
                    self.state[owners[key]] = copied(entry, owners[key].device)
            self._session.load(loaded[0].shards)

        with (
            self.register_load_state_dict_pre_hook(take_state),
            self.register_load_state_dict_post_hook(install_state, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> State:
        session = self._live_session()
        on_world = session.process_group is not None
        if on_world and session.process_group is not dist.group.WORLD:
            raise TypeError(
                "An optimizer on a subgroup of ranks cannot be copied: use state_dict()"
            )
        return {
            **super().__getstate__(),
            "callback": self.callback,
            "recover_from": self._recover_from,
            "run": (on_world, session.state.save(self.param_groups), session.result),
        }

    def __setstate__(self, state: State) -> None:
        state = migrate_pickle(state)
        if "run" in state:  # the base class also comes here from load_state_dict
            on_world, entry, result = state.pop("run")
            self._recover_from = state.pop("recover_from")
            self._complete = True
            self._session = Session(dist.group.WORLD if on_world else None)
            shards = packing.read_entry(entry, all_parameters(state["param_groups"]))
            self._session.load(shards, result)
        super().__setstate__(state)
