"""What a call of `step` or `minimize` asks for."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..iteration.budget import Budget, Observer
from ..iteration.inverse_hessian import InverseHessian
from ..iteration.options import Options
from ..iteration.validation import Validation
from ..problem.objective import Objective
from ..result import Progress
from ..sampling.closure import SampledClosure
from .arithmetic import OwnArithmetic
from .counters import Counters


class Request(NamedTuple):
    options: Options
    observer: Observer | None
    validate: Callable[[], Any] | None = None

    def budget(
        self,
        objective: Objective,
        hessian: InverseHessian,
        own: OwnArithmetic,
        sampled: SampledClosure | None,
        counters: Counters,
    ) -> Budget:
        options, callback, validate = self

        def observe(now: Progress) -> Any:
            assert callback is not None
            return own.call(callback, sampled.described(now) if sampled else now)

        validation = Validation(partial(own.call, validate), objective) if validate else None
        observer = observe if callback else None
        return Budget(objective, hessian, options, observer, counters.attempt, validation)
