"""All that decides the next iterate, and so lasts from one run to the next."""

from typing import NamedTuple

from ..methods.quasi_newton.state import QuasiNewtonState
from ..run.iterate import Iterate
from .samples import SamplingState
from .squares import SquaresState


class RunState(NamedTuple):
    """The last two parts are empty unless the loss is a SampleMean, or has squared terms."""

    iterate: Iterate
    quasi_newton: QuasiNewtonState
    sampling: SamplingState
    squares: SquaresState
