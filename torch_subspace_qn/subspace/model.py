"""What the iteration asks of an approximation H to the inverse Hessian."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .space import Space
from .stateful import Stateful


@dataclass(frozen=True)
class Settings:
    """What may change from one step to the next without a restart."""

    memory: int
    """m, the most n-vectors to store."""
    threshold: float
    """C of (2.30): a gradient whose new part is a smaller share than this is not stored."""
    psi: float = 0.0
    """ψ of (1.3)."""
    lenient: bool = False
    """Whether the default method may lower C while gradients keep being turned away."""
    plain_memory: int = 0
    """m while a preconditioner is not in use, if that is more."""


class SubspaceModel(Stateful, ABC):
    """H, and the current gradient in H's own coordinates."""

    scale = 1.0
    """τ: H is τI on every direction that it knows nothing about."""
    pairs = 0
    """Updates since the last restart."""

    def __init__(self, space: Space, settings: Settings) -> None:
        self.space = space
        self.settings = settings

    def configure(self, settings: Settings) -> None:
        self.settings = settings

    @property
    @abstractmethod
    def size(self) -> int:
        """ℓ, the dimension of the subspace."""

    @property
    def drift(self) -> float:
        """How much the Hessian changes in an iteration, as a share, if the model measures that."""
        return 0.0

    @abstractmethod
    def restart(self, gradient: Tensor, scale: float) -> None:
        """Start again from H = scale · I."""

    @abstractmethod
    def direction(self, out: Tensor) -> None:
        """Write d = −Hg to `out`, which must stay as it is until `update`."""

    def first_trial(self, gHg: float) -> float:
        """The multiple of d that a line search should try first."""
        return 1.0

    @abstractmethod
    def update(self, step: float, gradient: Tensor, end_curvature: float) -> bool:
        """Learn from the move step · d, which led to `gradient`. True if it restarted instead.

        `end_curvature` is the curvature at the end of the move, over its mean along it.
        """

    @abstractmethod
    def rebase(self, gradient: Tensor) -> None:
        """Take a gradient that no step led to. H stays as it is."""

    def carry(self, transform: Callable[[Tensor], object], scale_factor: float) -> bool:
        """Go over to new variables, and return whether what was learned has come along.

        `transform` maps steps, one in each row, in place, and τ is multiplied. A `rebase` must
        follow, or a `restart` if this returns False. The paper's algorithms always restart, since
        their Ĥ does not hold apart what it has never learned, which would keep the old τ.
        """
        self.scale *= scale_factor
        return False

    def assume(self, inverse: Tensor) -> None:
        """Take H as given, for which `has_room_for_all` must hold. A `rebase` must follow."""
        raise NotImplementedError

    @property
    def has_room_for_all(self) -> bool:
        """Whether it can `assume` a whole n × n matrix."""
        return False

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """Hv."""
