"""What a call of `step` or `minimize` asks for."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..problem.objective import Objective
from ..run.driver import Driver, Observer
from ..run.options import Options
from ..run.stepper import Stepper
from ..run.validation import Validation
from .arithmetic import OwnArithmetic
from .counters import Counters


class Request(NamedTuple):
    options: Options
    observer: Observer | None
    validate: Callable[[], Any] | None = None

    def driver(
        self, stepper: Stepper, objective: Objective, own: OwnArithmetic, counters: Counters
    ) -> Driver:
        """Make the driver, which calls the user's functions with the user's own precision."""
        options, callback, validate = self
        validation = Validation(partial(own.call, validate), objective) if validate else None
        observer = partial(own.call, callback) if callback else None
        return Driver(stepper, objective, options, observer, validation, counters.attempt)
