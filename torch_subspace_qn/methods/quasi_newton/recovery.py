"""How far the fallbacks have got. It lasts between runs, so that a budget may end one anywhere."""

import math
from enum import Enum

from ...run.termination import Cause, Stop
from ...subspace.stateful import Stateful
from .rescaling import DiagonalProbe, HessianProbe


class Stage(Enum):
    """What the method's next step does."""

    NORMAL = "normal"
    INITIAL_SCALING = "sizing up"
    """The scales are measured next: the start mixes them, or a model has vanished at a bound."""
    STEEPEST_DESCENT = "retrying"
    """The search along −Hg has failed here, so steepest descent is next."""
    PROBING = "probing"
    """The run would end, but the gradient says otherwise, so probes of the Hessian are next."""
    NEWTON = "rescaling"
    """Newton's step on what they have shown is next."""
    TERMINATED = "dead end"
    """Only a change of the problem or of the search's options can undo this."""


class Recovery(Stateful):
    """The stage, and the probes that belong to it. Only the method decides on them."""

    state_fields = ("stage", "search_key", "end", "diagonal", "small", "probed_loss")

    def __init__(self) -> None:
        self.stage, self.diagonal, self.small = Stage.NORMAL, DiagonalProbe(), HessianProbe()
        self.end, self.search_key = Stop(Cause.SEARCH_FAILED), ""
        """The latest dead end, and the search's options at that time."""
        self.probed_loss = math.inf
        """The loss at which the whole Hessian was last measured."""

    def reset(self) -> None:
        """Go back to ordinary iterations."""
        self.enter(Stage.NORMAL)

    def enter(self, stage: Stage) -> None:
        """Go to a stage, and forget any probes."""
        self.stage = stage
        self.diagonal.clear()
        self.small.clear()
