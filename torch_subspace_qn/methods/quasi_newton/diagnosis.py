"""What is wrong with a closure, judged from the trials of line searches."""

import warnings
from itertools import pairwise

import torch

from ...numerics.criteria import SIGNIFICANT
from ...problem.evaluator import Evaluator
from ...problem.points import Point
from ...problem.sample import Sample
from ...run.termination import Cause, Stop
from ...subspace.stateful import Stateful
from .line import Move
from .line_search import FixedStep, Trial, WolfeSearch, unexplained

_NOISE = (
    "The closure is noisy: it gave the losses {:.9g} and {:.9g} at the same parameters. Either its "
    "forward pass changes a buffer, as spectral_norm's does outside eval mode, or it draws random "
    "numbers. Draw those between steps, or from torch's default generators with repeat_draws=True."
)
# A warning comes after this many steps in a row that gain more than their slopes allow.
_SUSPICIOUS_STEPS = 5


class Diagnosis(Stateful):
    """Finds noise and wrong gradients, and warns of them once."""

    state_fields = ("_suspicion", "_warned")

    def __init__(self) -> None:
        self._suspicion = 0
        """Steps in a row whose loss and gradient were hard to square."""
        self._warned = False

    def after_move(
        self, search: WolfeSearch, move: Move, evaluator: Evaluator, sample: Sample
    ) -> None:
        """Warn if several accepted steps in a row show that the gradient is wrong."""
        last = Trial(move.step, move.new.loss, move.new.slope)
        # A move of a few rounding units is not the move that the slopes describe.
        resolved = move.inf_norm > 1e3 * evaluator.limits.eps * move.new.size
        suspect = resolved and not isinstance(search, FixedStep) and _outruns_slopes(search, last)
        self._suspicion = self._suspicion + 1 if suspect else 0
        if self._suspicion >= _SUSPICIOUS_STEPS and not (self._warned or evaluator.calls.exhausted):
            rate = (last.loss - search.origin.loss) / last.step
            again = changed_evaluation(evaluator, sample)
            self.warn(
                _describe_noise(last.loss, again.loss, evaluator.calls.sign)
                if again
                else _describe_mismatch(search.origin.slope, rate)
            )

    def warn(self, fault: Stop) -> None:
        """Give a warning, unless this optimizer has given one before."""
        if not self._warned:
            self._warned = True
            message = f"SubspaceBFGS's line search is failing. {fault.message}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def noise_in(search: WolfeSearch, point: Point, descent: float, known: float) -> float:
    """Return the noise that a search's trials show, or 0 if it is no more than is `known`."""
    trials = sorted(trial for trial in (search.origin, *search.trials) if trial.finite)
    gaps = sorted(pairwise(trials), key=lambda ends: ends[1].step - ends[0].step)
    # Noise, unlike curvature or a wrong gradient, does not shrink with the gap.
    jumps = [unexplained(*ends) for ends in gaps[: max(2, len(gaps) // 2)]]
    largest = max(descent, abs(point.loss), 10 * known)  # more is a wall, not noise
    noise = max((jump for jump in jumps if jump <= largest), default=0.0)
    return noise if noise > 2 * max(point.loss_error, known) else 0.0


def changed_evaluation(evaluator: Evaluator, sample: Sample) -> Point | None:
    """Evaluate the current point once more, and return that unless the loss is the same."""
    current = evaluator.current
    again = evaluator.probe(0.0, torch.full_like(current.g, -0.0), sample)  # which changes no bit
    return None if abs(again.loss - current.loss) <= SIGNIFICANT * current.loss_error else again


def find_fault(search: WolfeSearch, again: Point | None, sign: float) -> Stop | None:
    """Return why a search failed, if the closure is to blame. `again` is a changed evaluation."""
    return _describe_noise(search.origin.loss, again.loss, sign) if again else mismatch(search)


def _describe_noise(first: float, second: float, sign: float) -> Stop:
    return Stop(Cause.NOISY, _NOISE.format(sign * first, sign * second))


def _outruns_slopes(search: WolfeSearch, last: Trial) -> bool:
    """Return whether a step gained far more than its slopes allow, as under clipping."""
    drop = search.origin.loss - last.loss
    steepest = max(-search.origin.slope, abs(last.slope))
    return drop > max(3 * last.step * steepest, SIGNIFICANT**2 * search.loss_error)


def _describe_mismatch(slope: float, rate: float) -> Stop:
    return Stop(
        Cause.WRONG_GRADIENT,
        f"The gradient does not match the loss: it gives the slope {slope:.3g} where the loss "
        f"changes at {rate:.3g}. Look for a part of the loss that is detached, such as weights "
        "from the residuals, and compute it between steps. Remove gradient clipping or scaling, "
        "and return the loss that you call backward() on.",
    )


def mismatch(search: WolfeSearch) -> Stop | None:
    """Return a fault if over short steps the loss follows one line, and the gradient another."""
    origin = search.origin
    rates = [
        (trial.step, (trial.loss - origin.loss) / trial.step)
        for trial in sorted(search.trials)
        if trial.finite
        and abs(trial.loss - origin.loss) > SIGNIFICANT * search.loss_error
        and _near(trial.slope, origin.slope)
    ]
    rate = _steady(rates, spread=4)
    if rate is None or abs(rate - origin.slope) < 0.5 * abs(origin.slope):
        return None
    # Ripples have a steady rate too, but it does not last.
    longest = max(trial for trial in search.trials if trial.finite)
    if abs(longest.loss - origin.loss) < 1e-2 * abs(rate) * longest.step:
        return None
    return _describe_mismatch(origin.slope, rate)


def is_at_edge(search: WolfeSearch) -> bool:
    """Return whether a failed search has ended next to a trial that was not finite."""
    return search.high is not None and not search.high.finite


def _near(a: float, b: float) -> bool:
    return abs(a - b) <= 0.2 * abs(b)


def _steady(samples: list[tuple[float, float]], spread: float) -> float | None:
    """Return a value that holds over steps which differ by the factor `spread`, if there is one."""
    start = 0
    for index, ((_, last), (step, value)) in enumerate(pairwise(samples), 1):
        if not (_near(value, last) and _near(value, samples[start][1])):
            start = index
        elif step >= spread * samples[start][0]:
            return value
    return None
