"""The default method on the CPU, where a torch call on a small matrix costs more than its work."""

import numpy as np
import torch
from torch import Tensor

from .bounded import BoundedModel
from .default import DefaultModel
from .model import Settings
from .space import Space
from .update_rule import GRADIENT, L_Y, LAST_S, LAST_Y, SPAN, Array, S, Y

# Up to this n, the same holds for the n-vectors.
MOST_VARIABLES = 16
# From here on NumPy's BLAS would start threads, which compete with torch's.
_WIDEST = 64


class HostModel(DefaultModel):
    """Does the same arithmetic on NumPy views of the same state, while that is small."""

    def __init__(self, space: Space, settings: Settings) -> None:
        super().__init__(space, settings)
        self._tiny = space.n <= MOST_VARIABLES and space.processes == 1
        self._dense_basis: Array | None = None
        """Q, as of the latest direction, if it is tiny and spans all variables."""
        self._reduced_direction = np.zeros(0)

    @np.errstate(all="ignore")  # an overflow shows in the slope, and restarts
    def direction(self, out: Tensor) -> None:
        self._dense_basis = None
        if self._width > _WIDEST:
            return super().direction(out)
        learned, unlearned = self.parts.numpy() @ self.work.numpy()[GRADIENT]
        d = self._reduced_direction = unlearned * -self.scale - learned
        mixing, store = self.basis.mixing.numpy(), self.basis.store
        if self._tiny and self.size == self.space.n:
            self._dense_basis = store.rows.numpy().T @ mixing
            out.numpy()[:] = self._dense_basis @ d
        else:
            self._direction = torch.from_numpy(d)
            store.combine(torch.from_numpy(mixing[: self.size] @ d), out)

    @np.errstate(all="ignore")
    def update(self, step: float, gradient: Tensor, end_curvature: float) -> bool:
        if self._dense_basis is None:
            return super().update(step, gradient, end_curvature)
        work, t = self.work.numpy(), gradient.numpy() @ self._dense_basis
        work[S], work[Y] = step * self._reduced_direction, t - work[GRADIENT]
        self.steps = torch.from_numpy(work[S, None].copy())
        self._learn(step, end_curvature, 0.0)
        work[GRADIENT] = t
        return False

    def _learn(self, step: float | None, end_curvature: float, new_share: float) -> None:
        if self._width > _WIDEST:
            return super()._learn(step, end_curvature, new_share)
        work, parts = self.work.numpy(), self.parts.numpy()
        with np.errstate(all="ignore"):
            work[L_Y:] = (work[Y : LAST_Y + 1] @ parts).reshape(4, -1)
            chosen = self._choose_change(
                work @ work[: LAST_Y + 1].T, step, end_curvature, new_share
            )
            if chosen is None:
                return
            (change, theta), span = chosen, work[SPAN]
            changed = change.factor * parts + span.T @ (change.weights @ span)
            parts[:] = (changed + changed.transpose(0, 2, 1)) / 2
            for new, last in ((S, LAST_S), (Y, LAST_Y)):
                work[last] = work[new] - theta * work[last] if theta else work[new]


class BoundedHostModel(HostModel, BoundedModel):
    """So that bounds which never bind change no bit."""
