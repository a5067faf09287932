"""Which method a run on a MeanSquare uses: the one that has lately gained more for its cost.

The run goes in rounds. The leading method has most of them, and now and then the other has a trial,
which is undone unless it wins. A gain is the log of the factor by which the loss has fallen.

Gauss-Newton steps carry the noise of their samples, which quasi-Newton steps take out again. So the
first round of any trial favours the quasi-Newton method, and can decide only against it.
"""

from enum import Enum, auto

from ...subspace.stateful import Stateful

# A round lasts this share of the run so far, and one on trial a third as long.
_ROUND_SHARE = 0.12
# It also has so many quasi-Newton or Gauss-Newton steps.
_FEWEST_STEPS = (20, 5)
# Levenberg-Marquardt solves most small problems before its first round is over.
_FEWEST_ON_ALL_DATA = 60
# A trial of either method is due once the run has grown by this share, and by so many times the
# last trial. A leader that falls behind the other's last rate waits for just one such time.
_WAIT_SHARES, _WAIT_TRIALS = (2.0, 0.5), 4
# To take over, Gauss-Newton steps must lower the loss as fast as this power of the cost. On a floor
# of noise, the gains of mini-batches come late, and no round can show them.
_LEAST_POWER = 0.3
# While the loss falls faster than this power, no floor is near, and a first round that loses more
# than the next number has only added noise. The gains on a large table then show after some 20
# steps, so the trial goes on until it lags by the last number.
_STEEP, _CLEAR_NOISE, _MOST_LAG = 1.0, 0.3, 1.2
# Quasi-Newton steps must be so many times faster, since some of their gain is still that noise.
_MARGIN = 2
# A round counts for this share of its method's rate, which is less where rounds are noisier.
_RENEWALS = (1 / 2, 1 / 3)


class Verdict(Enum):
    """What a round has decided."""

    NOTHING = auto()
    TRIAL_BEGINS = auto()
    WON = auto()
    LOST = auto()


class Switching(Stateful):
    """Each pair of numbers has the quasi-Newton method's first."""

    state_fields = (
        *("uses_gauss_newton", "is_on_trial", "has_last_word", "gain", "cost", "steps"),
        *("trial_gain", "_trial_cost", "_added_noise", "_spent", "_rates", "_measured_at"),
    )

    def __init__(self) -> None:
        self.uses_gauss_newton = self.is_on_trial = False
        self.has_last_word = False
        """Whether an end of the quasi-Newton method is the run's."""
        self.gain, self.cost, self.steps = 0.0, 0.0, 0
        """Of the round so far. The first two are brought up to date when a call ends."""
        self.trial_gain = self._trial_cost = 0.0
        """Of the latest trial's finished rounds."""
        self._added_noise = 0.0
        """What the first round of the latest Gauss-Newton trial is excused for having lost."""
        self._spent, self._rates, self._measured_at = 0.0, [0.0, 0.0], [0.0, 0.0]

    @property
    def is_new(self) -> bool:
        return not (self._spent or self.steps)

    def is_round_over(self, further_cost: float, is_whole: bool) -> bool:
        """Return whether the round has had its steps, and with `further_cost` its length."""
        fewest = _FEWEST_ON_ALL_DATA if is_whole else _FEWEST_STEPS[self.uses_gauss_newton]
        length = _ROUND_SHARE * self._spent / (3 if self.is_on_trial else 1)
        return self.steps >= fewest and self.cost + further_cost >= length

    def _rate(self, of_gauss_newton: bool) -> float:
        """Return a method's latest gain per cost, less what all rates lose as a run goes on."""
        return self._rates[of_gauss_newton] * self._measured_at[of_gauss_newton] / self._spent

    def end_round(self, is_whole: bool, is_stuck: bool, may_try: bool) -> Verdict:
        """Choose the next round's method. `is_stuck` says that this one's can do no more."""
        method, gain, cost, is_first = self.uses_gauss_newton, self.gain, self.cost, not self._spent
        self.gain, self.cost, self.steps = 0.0, 0.0, 0
        cost = max(cost, 1e-9)
        self._spent += cost
        rate, before = 0.0 if is_stuck else gain / cost, self._rate(method)
        self._rates[method] = (
            rate if self.is_on_trial or not before else before + (rate - before) * _RENEWALS[method]
        )
        # A run's first gains say nothing of later ones.
        self._measured_at[method] = self._spent * (is_whole or not is_first)
        if self.is_on_trial:
            return self._judge(gain, cost, is_whole)
        waited = self._spent - self._measured_at[not method]
        usual_wait = _WAIT_SHARES[not method] * self._measured_at[not method]
        is_due = waited >= max(usual_wait, _WAIT_TRIALS * self._trial_cost)
        is_behind = self._rate(method) < self._rate(not method) and waited >= self._trial_cost
        if not (is_stuck or (may_try and self._measured_at[method] and (is_due or is_behind))):
            return Verdict.NOTHING
        self.uses_gauss_newton, self.is_on_trial = not method, True
        self.has_last_word |= is_stuck
        self.trial_gain = self._trial_cost = 0.0
        return Verdict.TRIAL_BEGINS

    def _judge(self, gain: float, cost: float, is_whole: bool) -> Verdict:
        """A trial goes on while it gains faster than the leader, and wins once it is ahead."""
        method, is_first = self.uses_gauss_newton, not (self._trial_cost or is_whole)
        self.trial_gain, self._trial_cost = self.trial_gain + gain, self._trial_cost + cost
        least = _LEAST_POWER / self._spent if method and not is_whole else 0.0
        bar = max(self._rate(not method) * (1 if method or is_whole else _MARGIN), least)
        if method and is_first:
            self._added_noise = (
                -gain if gain < -_CLEAR_NOISE and bar * self._spent > _STEEP else 0.0
            )
        lead = self.trial_gain + self._added_noise * method - bar * self._trial_cost
        is_faster, is_ahead = self._rate(method) > bar, lead > 0 < self.trial_gain
        is_patient = method and (is_first or (self._added_noise and lead > -_MOST_LAG))
        if is_faster and is_ahead and (method or not is_first):
            self.is_on_trial, self.has_last_word = False, self.has_last_word and not method
            return Verdict.WON
        return Verdict.NOTHING if is_faster or is_patient else self.drop_trial()

    def drop_trial(self) -> Verdict:
        """Give the run back to the leader."""
        self._rates[self.uses_gauss_newton] = min(
            self._rates[self.uses_gauss_newton], self.trial_gain / (self._trial_cost or 1)
        )
        self.uses_gauss_newton, self.is_on_trial = not self.uses_gauss_newton, False
        self.gain, self.cost, self.steps = 0.0, 0.0, 0
        return Verdict.LOST
