"""What each value of `algorithm` stands for: its model and its memory."""

from .bases import ExplicitBasis, HouseholderBasis, RingBasis, TriangularBasis
from .bounded import BoundedModel
from .default import DefaultModel
from .model import Settings, SubspaceModel
from .paper import PaperModel, Parts
from .space import Space

Algorithm = int | str

PAPER: dict[Algorithm, Parts] = {
    2: Parts(ExplicitBasis, threshold=0.0),
    3: Parts(TriangularBasis),
    "3hh": Parts(HouseholderBasis, threshold=0.0),
    4: Parts(TriangularBasis, stores_steps=True),
    5: Parts(TriangularBasis, running_scale=True),
    6: Parts(RingBasis),
    7: Parts(RingBasis, stores_steps=True),
    8: Parts(RingBasis, stores_steps=True, restarts=True),
    9: Parts(RingBasis, stores_steps=True, running_scale=True),
}
ALGORITHMS = ("auto", *PAPER)


# The default history of the paper's algorithms with limited memory.
_PAPER_MEMORY = 10
# No automatic history is longer. Up to this n, the default method forgets nothing.
LONGEST_HISTORY = 288


def default_threshold(algorithm: Algorithm) -> float:
    return 1e-3 if algorithm == "auto" else PAPER[algorithm].threshold


def default_memory(
    algorithm: Algorithm, n: int, bounded: bool, preconditioned: bool = False
) -> int:
    """Return a history at which an iteration costs about as much as torch.optim.LBFGS's.

    For small n the m × m matrices set the limit, and with bounds their O(m³) solve. From n = 1e6
    on, 24 vectors take a third of torch's time. Under the preconditioner, 20 vectors do as well as
    80 from n = 5,000 on, and a long history gains a factor of 2 or 3 in loss on smaller networks.
    """
    if algorithm != "auto":
        return _PAPER_MEMORY
    longest = 100 if bounded else LONGEST_HISTORY
    if preconditioned:
        return max(20, min(180_000 // n, longest))
    affordable = round(LONGEST_HISTORY * (4500 / max(n, 1)) ** 0.46)
    return max(24, min(affordable, longest))


def make_model(
    algorithm: Algorithm, space: Space, settings: Settings, bounded: bool
) -> SubspaceModel:
    if algorithm != "auto":
        return PaperModel(space, settings, PAPER[algorithm])
    return (BoundedModel if bounded else DefaultModel)(space, settings)
