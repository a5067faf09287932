"""Why a line search failed, judged from its trials."""

from itertools import pairwise

from .line_search import Trial, WolfeSearch

NOISE = (
    "The closure is noisy: it gave the losses {:.9g} and {:.9g} at the same parameters. Put "
    "dropout in eval mode, and draw random numbers between steps, not in the closure."
)
_NOT_FINITE = (
    "The loss or its gradient is not finite just beyond this point. If its domain ends here, "
    "pass bounds= or change variables."
)
KINK = (
    "The gradient is still large, but no step lowers the loss: it has a kink here (ReLU, abs, "
    "max), or is not finite just beyond, or has too few digits. This may be the minimum. To go on, "
    "smooth the loss, pass bounds= or widen the dtype."
)
# Changes of the loss count as evidence from this many rounding errors on.
SIGNIFICANT = 100
SUSPICIOUS_STEPS = 5


def outruns_slopes(search: WolfeSearch, last: Trial) -> bool:
    """Whether a step gained far more than the slope at either end allows, as under clipping."""
    drop = search.origin.loss - last.loss
    steepest = max(-search.origin.slope, abs(last.slope))
    return drop > max(3 * last.step * steepest, SIGNIFICANT**2 * search.slack)


def describe_mismatch(slope: float, rate: float) -> str:
    return (
        f"The gradient does not match the loss: it gives the slope {slope:.3g} where the loss "
        f"changes at {rate:.3g}. Remove gradient clipping or scaling, and return the loss that you "
        "call backward() on."
    )


def mismatch(search: WolfeSearch) -> str | None:
    """Over short steps the loss follows one straight line, and the gradient another."""
    origin = search.origin
    rates = [
        (trial.step, (trial.loss - origin.loss) / trial.step)
        for trial in sorted(search.trials)
        if trial.finite
        and abs(trial.loss - origin.loss) > SIGNIFICANT * search.slack
        and _near(trial.slope, origin.slope)
    ]
    rate = _steady(rates, spread=4)
    if rate is None or abs(rate - origin.slope) < 0.5 * abs(origin.slope):
        return None
    return describe_mismatch(origin.slope, rate)


def obstacle(search: WolfeSearch) -> str | None:
    """The edge of the domain, or a kink, right next to the origin."""
    if not any(trial.finite for trial in search.trials) or (search.high and not search.high.finite):
        return _NOT_FINITE
    rises = [
        (trial.step, trial.slope)
        for trial in sorted(search.trials)
        if trial.finite and trial.slope > 0 and trial.loss > search.origin.loss + search.slack
    ]
    return KINK if _steady(rises[:4], spread=30) is not None else None


def _near(a: float, b: float) -> bool:
    return abs(a - b) <= 0.2 * abs(b)


def _steady(samples: list[tuple[float, float]], spread: float) -> float | None:
    """A value that holds over steps which differ by the factor `spread`, if there is one."""
    start = 0
    for index, ((_, last), (step, value)) in enumerate(pairwise(samples), 1):
        if not (_near(value, last) and _near(value, samples[start][1])):
            start = index
        elif step >= spread * samples[start][0]:
            return value
    return None
