"""Measures each variable's scale, and on small problems the Hessian, by differences of gradients.

The single and the batched iteration share these rules, none of which depends on the variables'
units. Tensors have a row for each problem. A measurement is a generator, which yields the probes
that it wants and is sent their outcomes, so that the caller owns the budget.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..device.linalg import on_host
from ..problem.box import Box
from ..subspace.algorithms import LONGEST_HISTORY
from .criteria import MIN_GAIN_OVER_NOISE, SIGNIFICANT

# Up to this n, each variable has a probe of its own, so that the whole Hessian can be measured.
MOST_PROBED = 1000
# More variables than `MOST_PROBED` share this many probes.
GROUPS = 16
# Probes of up to this many variables are cheap.
_FEW_VARIABLES = 32
# The sizes of a few variables count as mixed from this ratio on.
_MIXED_RATIO = 100.0
# The sizes of more variables, whose probes cost more, count as mixed from this ratio on.
_MIXED_RATIO_IF_MANY = 1e5
# A probe that was too long or too short is repeated this often at most, which covers 1e±9 in
# float32.
_MOST_REPEATS = 4
# The Hessian is probed along at most this many sets of directions.
_MOST_PASSES = 3
# Each pass resolves curvatures down to this share of the last one's.
_LEAST_CURVATURE = 1e-4
# Forward differences resolve a curvature down to about this share of the diagonal's.
_RESOLVED = 0.02
# A probe must be this many times longer than what rounding hides.
_ABOVE_ROUNDING = 100.0


class BasePoint(NamedTuple):
    """Where to measure. All tensors are in the widest dtype."""

    x: Tensor
    loss: Tensor
    g: Tensor
    box: Box | None
    movable: Tensor
    longest: Tensor
    """Of a step."""
    floor: Tensor
    """The least size that a variable has had at the start. Below ε times it, x counts as 0."""
    eps: float


class Probe(NamedTuple):
    """A step from the base point for each of some problems."""

    rows: Tensor
    steps: Tensor


class Response(NamedTuple):
    """What a probe has changed."""

    steps: Tensor
    """As they were taken."""
    rise: Tensor
    changes: Tensor
    """Of the gradient."""


Measured = TypeVar("Measured")
Measurement = Generator[Probe, Response, Measured]


class Diagonal(NamedTuple):
    """The Hessian's diagonal, with the probes that have shown it."""

    roots: Tensor
    """√D for the Hessian's diagonal D, and 0 where nothing was learned."""
    sizes: Tensor
    found: Response
    """With a second axis for the probes."""

    @property
    def scaling(self) -> Tensor:
        """D^(−1/2). Variables of which nothing was learned count as the stiffest."""
        stiffest = self.roots.amax(1, keepdim=True)
        return torch.where(self.roots > 0, self.roots, stiffest + (stiffest == 0)).reciprocal()

    def rounding(self, base: BasePoint) -> Tensor:
        """Return how much of the loss the rounding of x and of the loss itself can account for."""
        softest = torch.where(self.roots > 0, self.roots, math.inf).amin(1).nan_to_num(posinf=0.0)
        errors = (base.eps * base.x * self.roots).square().sum(1)
        return errors + (base.eps * base.floor * softest).square() + base.eps * base.loss.abs()


def complete(measurement: Measurement[Measured], answer: Callable[[Probe], Response]) -> Measured:
    """Run a measurement to its end."""
    try:
        probe = next(measurement)
        while True:
            probe = measurement.send(answer(probe))
    except StopIteration as end:
        outcome: Measured = end.value
        return outcome


def _length_scale(loss: Tensor, g: Tensor) -> Tensor:
    """Return how far each variable alone must go for its slope to use up the loss, or 0."""
    return (loss.abs()[:, None] / g.abs()).nan_to_num(0.0, 0.0)


def are_mixed(x: Tensor, loss: Tensor, g: Tensor) -> Tensor:
    """Return whether a step of unit length would scatter some variables, or leave some behind.

    |x| or the slope may be small by chance, so a size differs from 1 only as far as both say so.
    """
    n = x.shape[1]
    length_scale = _length_scale(loss, g)
    own = torch.where(x == 0, length_scale if n <= _FEW_VARIABLES else 1.0, x.abs())
    sizes = torch.ones_like(length_scale).clamp(
        own.minimum(length_scale), own.maximum(length_scale)
    )
    largest = sizes.masked_fill(length_scale == 0, 1).amax(1).clamp(min=1)
    smallest = sizes.masked_fill(length_scale == 0, math.inf).amin(1)
    # Only a problem whose whole Hessian fits in the history can undo a bad guess of the scales.
    ratio = (
        _MIXED_RATIO
        if n <= _FEW_VARIABLES
        else _MIXED_RATIO_IF_MANY
        if n <= LONGEST_HISTORY
        else math.inf
    )
    return largest > ratio * smallest


def measure_diagonal(base: BasePoint, alone: bool = True) -> Measurement[Diagonal]:
    """Move each variable by ε^⅓ of its size, which is |x| unless its response says otherwise.

    Unless `alone`, they share a few probes.
    """
    x = base.x
    g = base.g
    n = base.x.shape[1]
    share = base.eps ** (1 / 3)
    count = n if alone else min(n, GROUPS)
    length_scale = _length_scale(base.loss, g)
    guess = torch.where(length_scale > 0, length_scale.clamp(max=1), 1)
    sizes = torch.where(x == 0, guess, x.abs()) if count == n else x.abs().maximum(guess)
    longest = base.longest[:, None] / share / math.sqrt(math.ceil(n / count))
    limit = torch.where(x == 0, length_scale, x.abs()).clamp(min=1).minimum(longest)
    sizes = sizes.minimum(limit)
    pending = base.movable
    groups = torch.arange(n, device=x.device) % count
    # The response to each group's probe, side by side.
    found = Response(*(g.new_zeros(len(x), count, *rest) for rest in ([n], [], [n])))
    most_repeats = _MOST_REPEATS if count == n else 0
    for repeats in range(most_repeats, -1, -1):
        steps = _inwards(x, towards_zero(x, g, share * sizes) * pending, base.box)
        for group in groups[pending.any(0)].unique().tolist():
            rows = (pending & (groups == group)).any(1).nonzero()[:, 0]
            response = yield Probe(rows, steps[rows] * (groups == group))
            for whole, part in zip(found, response, strict=True):
                whole[rows, group] = part
        roots = _roots(base, found, sizes.maximum(length_scale * (x == 0)))
        if repeats:
            too_long, too_short = _misjudged(base, found, roots)
            longer = (sizes / share).maximum(limit * share ** (repeats - 1)).minimum(limit)
            better = torch.where(too_long, sizes * share, torch.where(too_short, longer, sizes))
            pending = base.movable & (better != sizes)
            if not pending.any():
                break
            sizes = better
    return Diagonal(roots, sizes, found)


def towards_zero(x: Tensor, g: Tensor, lengths: Tensor) -> Tensor:
    """Return steps towards 0 that stop short of it, or else away from it, or from 0 downhill.

    Domains end at 0 and ±1 far more often than elsewhere, and such steps cross neither.
    """
    upwards = torch.where(x == 0, g <= 0, (x > 0) == (lengths >= x.abs()))
    return torch.where(upwards, lengths, -lengths)


def _inwards(x: Tensor, steps: Tensor, box: Box | None) -> Tensor:
    """Return the steps, reversed where the box has much more room for that."""
    if box is None:
        return steps
    forth, back = ((box.clamp(x + sign * steps) - x).abs() for sign in (1, -1))
    return torch.where(back > 2 * forth, -steps, steps)


def _misjudged(base: BasePoint, found: Response, roots: Tensor) -> tuple[Tensor, Tensor]:
    """Return which probes have left the quadratic's range, and which show little but rounding."""
    (steps, rises, changes) = found
    size = base.loss.abs()[:, None]
    remainders = rises - (base.g[:, None] * steps).sum(2)
    curvatures = (changes * steps).sum(2)
    near = ((remainders - curvatures / 2).abs() <= remainders.abs() / 4) | (
        rises.abs() <= size / 10
    )
    from_x = (base.eps * base.x * roots * near).square().sum(1, keepdim=True)
    faint = curvatures.abs() <= base.eps ** (4 / 3) * size + _ABOVE_ROUNDING**2 * from_x
    return ~(curvatures.isfinite() & (near | (rises.abs() <= _ABOVE_ROUNDING**2 * from_x))), faint


def _roots(base: BasePoint, found: Response, sizes: Tensor) -> Tensor:
    """Return √D, with D at least so large that Newton's step keeps a variable within its size.

    Otherwise one that the loss hardly feels would be thrown onto a plateau.
    """
    steps = found.steps.abs()
    changes = found.changes.abs()
    differences = changes.maximum((base.g.abs() / sizes)[:, None] * steps)
    # By Cauchy and Schwarz, the response of a variable that cannot be probed bounds its curvature.
    bound = changes / (differences * steps).sum(2, keepdim=True).sqrt() * ~base.movable[:, None]
    return (
        torch.where(steps > 0, differences.sqrt() / steps.sqrt(), bound)
        .nan_to_num(0.0, 0.0)
        .amax(1)
    )


def measure_inverse(base: BasePoint, diagonal: Diagonal) -> Measurement[Tensor]:
    """Find directions T, in rows, with TᵀT = |Hessian|⁻¹ on the variables that are free to move.

    In a narrow valley, probes along the axes show only its walls. So they are repeated along T.
    """
    steps, _, changes = diagonal.found
    if base.box:
        steps = steps * ~base.box.active(base.x, base.g)[:, None]
    directions, resolved = _whitened(steps, changes)
    wanted = _ABOVE_ROUNDING * diagonal.rounding(base).sqrt()[:, None]
    for _ in range(1, _MOST_PASSES):
        if not len(rows := (~resolved).nonzero()[:, 0]):
            break
        room = (diagonal.sizes[:, None] / 10 / directions.abs()).nan_to_num(math.inf).amin(2)
        room = room.minimum(base.longest[:, None] / directions.norm(dim=2))
        responses = []
        for probes in (directions * wanted.minimum(room)[..., None])[rows].unbind(1):
            responses.append((yield Probe(rows, probes)))  # noqa: PERF401
        steps, _, changes = (torch.stack(part, 1) for part in zip(*responses, strict=True))
        directions[rows], resolved[rows] = _whitened(steps, changes)
    return directions


def _whitened(steps: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
    """Return T from probes in rows, and whether they resolve it. If not, T is too short."""
    products = (steps @ changes.mT).nan_to_num(0.0, 0.0, 0.0)
    lengths = products.diagonal(dim1=1, dim2=2).abs().sqrt()
    inverse = torch.where(lengths > 0, lengths.reciprocal(), 0)[..., None]
    products = (products * inverse * inverse.mT).nan_to_num(0.0, 0.0, 0.0)
    symmetric = (products + products.mT) / 2
    symmetric.diagonal(dim1=1, dim2=2).add_(lengths == 0)
    values, vectors = on_host(torch.linalg.eigh, symmetric)
    noise = torch.linalg.matrix_norm(products - symmetric)[:, None]
    resolved = (values > (3 * noise).clamp(min=_RESOLVED)).all(1)
    values = values.abs().maximum((noise / 10).clamp(_LEAST_CURVATURE, 0.1))
    return vectors.mT @ (steps * inverse) / values.sqrt()[..., None], resolved


def newton_step(base: BasePoint, directions: Tensor) -> Tensor:
    """Return −TᵀTg for the directions T of `measure_inverse`."""
    return -(base.g[:, None] @ directions.mT @ directions)[:, 0]


def promises_gain(base: BasePoint, diagonal: Diagonal, step: Tensor) -> Tensor:
    """Return whether Newton's step would gain clearly more than rounding hides.

    Variables that it moves by a rounding error count on neither side, or one could hide the rest.
    """
    moving = step.abs() > 2 * base.eps * base.x.abs()
    gain = -(base.g * step * moving).sum(1) / 2
    return gain > MIN_GAIN_OVER_NOISE * diagonal.rounding(base._replace(x=base.x * moving))


def contradicts_gradient(base: BasePoint, diagonal: Diagonal) -> Tensor:
    """Return whether a probe has changed the loss by far more, or less, than its slopes allow.

    It is the test of `line_search.unexplained`, with the slopes at both ends of each probe.
    """
    steps, rises, changes = diagonal.found
    first = (base.g[:, None] * steps).sum(2)
    low, high = torch.stack([first, first + (changes * steps).sum(2)]).aminmax(dim=0)
    excess = torch.maximum(low - rises, rises - high)
    rounding = diagonal.rounding(base)  # which a sum of squares has as the square of an error
    rounding = (SIGNIFICANT * rounding + 3 * (rounding * base.loss.abs()).sqrt())[:, None]
    # Each of many small probes may hide in the rounding, where all of them together do not.
    excess = excess.where(excess > torch.maximum(-low, high) / 2, 0)
    return excess.norm(dim=1) > rounding[:, 0]


def should_reprobe(probed_loss: Any, loss: Any) -> Any:
    """Return whether a descent from a measured Hessian has gained too much for it to be luck."""
    return probed_loss - loss > 0.01 * abs(loss)


def scaled_inverse(directions: Tensor, scaling: Tensor) -> Tensor:
    """Return TᵀT for the variables x/`scaling`, with 1 for those that it leaves out."""
    scaled = directions / scaling[:, None]
    return scaled.mT @ scaled + torch.diag_embed((scaled == 0).all(1))
