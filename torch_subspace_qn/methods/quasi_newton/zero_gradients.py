"""Variables that the loss has shown no interest in, such as pruned weights."""

from torch import Tensor

from ...preconditioner.completion import Completion
from ...preconditioner.kronecker import Kronecker
from ...ranks.interface import Ranks
from ...subspace.stateful import Stateful


class ZeroGradientMask(Stateful):
    """Holds still the entries whose gradient has been exactly zero since the objective changed.

    W would mix them with their neighbours, so every direction is masked. A `Completion`
    of the gradient makes the preconditioner aim for such directions in the first place.
    """

    state_fields = ("_mask", "_pinned")

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._mask: Tensor | None = None
        """None in the usual case that there were none from the start."""
        self._pinned: Tensor | None = None
        """The mask that the completion is for. What wakes up there waits for the next W."""
        self._completion: Completion | None = None

    def begin(self, gradient: Tensor, matrix: Kronecker | None) -> None:
        """Mask the entries at which the first gradient of an objective is zero."""
        mask = gradient == 0
        self._mask = mask if self._ranks.anywhere(mask) else None
        self.use_matrix(matrix)

    def use_matrix(self, matrix: Kronecker | None) -> None:
        """Prepare the completion for a new W."""
        self._pinned = None
        self._completion = None
        if matrix and self._mask is not None:
            completion = Completion(matrix, self._ranks.share(self._mask))
            if self._ranks.anyone(completion.is_needed):
                self._pinned = self._mask.clone()
                self._completion = completion

    def completed(self, gradient: Tensor, matrix: Kronecker) -> Tensor:
        """Return a share of a gradient, filled in so that WWᵀ times it is 0 on the mask."""
        if self._pinned is None:
            return gradient
        if self._completion is None:  # after a checkpoint
            self._completion = Completion(matrix, self._ranks.share(self._pinned))
        return self._completion(gradient)

    @property
    def mask(self) -> Tensor | None:
        """The entries that H leaves out, or None."""
        return self._mask if self._pinned is None else self._pinned

    def held(self, direction: Tensor, gradient: Tensor) -> Tensor:
        """Return the direction without the masked entries, once this gradient has freed its own."""
        if self._mask is None:
            return direction
        self._mask.masked_fill_(gradient.bool(), False)
        return direction.masked_fill(self._mask, -0.0)  # adding +0 would turn a −0 into +0
