"""What a run has learned about the samples that it needs. It is saved in checkpoints."""

import math

from ..subspace.stateful import Stateful

# A stage has at least this many iterations.
_SHORTEST_STAGE = 30
# A stage has at least this share of the iterations so far.
_STAGE_SHARE = 0.15
# Noise sets the pace once a stage gains less than this share of one sample's standard deviation.
_SLOW_GAIN = 0.05


class Schedule(Stateful):
    """The sizes of the samples, and whether they are fitted one at a time or as mini-batches."""

    state_fields = ("sizes", "refining", "streaming", "step_decay", "steps")

    def __init__(self) -> None:
        self.sizes: list[int] = []
        """Of each sampled term, over all ranks."""
        self.refining = False
        """Whether each sample is soon solved, so that only a larger one can do better."""
        self.streaming = False
        """Whether each iteration has a batch of its own."""
        self.step_decay = 1.0
        """What the step has been divided by, on mini-batches."""
        self.steps = 0
        """Iterations on mini-batches so far."""


class BatchHistory:
    """The losses of the latest stage of mini-batches, which tell when the batch should grow."""

    def __init__(self) -> None:
        self.spread: float | None = None
        """The standard deviation of one sample's loss, or None while it is due to be measured."""
        self.losses: list[float] = []
        """The loss of each batch, before it was fitted."""
        self._last_mean = math.inf

    def stage_is_over(self, steps: int) -> bool:
        return len(self.losses) >= max(_SHORTEST_STAGE, _STAGE_SHARE * steps)

    def end_stage(self, steps: int) -> float:
        """Return the batch's growth. It divides the step too, so that noise falls as 1/steps."""
        count = len(self.losses)
        mean = sum(self.losses) / len(self.losses)
        slow = self._last_mean - mean <= _SLOW_GAIN * (self.spread or 0)
        self._last_mean = mean
        self.losses = []
        self.spread = None
        return math.sqrt(1 + min(count / steps, 0.5)) if slow else 1.0
