"""What a run has learned about the samples that it needs. It is saved in checkpoints."""

from ..subspace.stateful import Stateful


class Schedule(Stateful):
    state_fields = ("sizes", "refining", "streaming", "cooling", "steps")

    def __init__(self) -> None:
        self.sizes: list[int] = []
        """Of each sampled term, over all ranks."""
        self.refining = False
        """Whether each sample is soon solved, so that only a larger one can do better."""
        self.streaming = False
        """Whether each iteration has a batch of its own."""
        self.cooling = 1.0
        """What the step has been divided by, while streaming."""
        self.steps = 0
        """Iterations of streaming so far."""
