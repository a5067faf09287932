"""When `balance` raises a condition's weight, on losses that follow given laws."""

from types import SimpleNamespace

import pytest

from torch_subspace_qn.control import balance


class Sampler:
    factor = 1.0
    term = SimpleNamespace(weight=1.0, keeps_weight=False)

    @property
    def weight(self):
        return self.factor


@pytest.fixture
def weights(monkeypatch):
    """Return the condition's weight in each round, from both losses as functions of it."""
    monkeypatch.setattr(balance, "_log_size", lambda *_: 0.0)

    def run(of_equation, of_condition, uniformity):
        terms = [
            SimpleNamespace(
                sampler=Sampler(), cost=SimpleNamespace(graph_entries=size), uniformity=uniformity
            )
            for size in (9, 1)
        ]
        rule = balance.Balance()
        rule.apply(terms, None, None)
        found = []
        for _ in range(12):
            weight = terms[1].sampler.weight
            rule.renew(terms, [of_equation(weight), weight * of_condition(weight)], None, None)
            found.append(terms[1].sampler.weight)
        return found

    return run


def test_a_condition_that_is_given_up_is_raised_for_as_long_as_the_equation_resists(weights):
    assert max(weights(lambda w: 1e-3 * w, lambda w: 0.3, 0.7)) == pytest.approx(1000)


def test_noise_that_no_weight_lowers_goes_back_to_its_own(weights):
    found = weights(lambda w: 1e-5, lambda w: 4e-4, 0.6)
    assert (max(found) < 30, found[-1]) == (True, 1)


def test_a_condition_that_jumps_is_not_raised(weights):
    assert max(weights(lambda w: 1e-3 * w**0.5, lambda w: 1e-2 / w**0.5, 0.1)) == 1
