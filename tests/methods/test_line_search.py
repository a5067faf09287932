import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_subspace_qn.methods.quasi_newton.line_search import Trial, WolfeSearch
from torch_subspace_qn.numerics.criteria import MAX_TRIALS

from ..problems import Run, every_algorithm, gradient_of, rosenbrock, rosenbrock_start

# Each gives the loss and slope. The first two are from Moré and Thuente's test set.
CURVES = {
    "rational": lambda a: (-a / (a * a + 2), (a * a - 2) / (a * a + 2) ** 2),
    "quintic": lambda a: ((b := a + 0.004) ** 5 - 2 * b**4, 5 * b**4 - 8 * b**3),
    "wavy": lambda a: ((a - 3) ** 2 + math.sin(5 * a), 2 * (a - 3) + 5 * math.cos(5 * a)),
    "wall": lambda a: (math.exp(a) - 9 * a, math.exp(a) - 9) if a < 700 else (math.inf,) * 2,
    "barrier": lambda a: (-5 * a - math.log(1 - a), 1 / (1 - a) - 5) if a < 1 else (math.nan,) * 2,
}


def search(curve, first, c1=1e-4, c2=0.9, slack=0.0, longest=1e30):
    found = WolfeSearch(Trial(0.0, *curve(0.0)), first, longest, c1, c2, slack)
    while found.step is not None:
        found.tell(Trial(found.step, *curve(found.step)))
    return found


@pytest.mark.parametrize("name", CURVES)
@given(st.floats(-6, 6), st.sampled_from([0.1, 0.5, 0.9]), st.sampled_from([1e-150, 1.0, 1e150]))
def test_both_wolfe_conditions_hold_from_any_first_step(name, exponent, c2, scale):
    def curve(a):
        return [scale * value for value in CURVES[name](a)]

    found = search(curve, 10**exponent, c2=c2, slack=1e-15 * scale)
    origin, last = found.origin, found.trials[-1]
    assert found.succeeded
    assert last.loss <= origin.loss + 1e-4 * last.step * origin.slope + found.loss_error
    assert abs(last.slope) <= c2 * abs(origin.slope)


@pytest.mark.parametrize("first", [0.3, 1.1, 50.0])
def test_interpolation_is_exact_on_a_quadratic(first):
    found = search(lambda a: ((a - 2) ** 2, 2 * (a - 2)), first, c1=1e-9, c2=1e-8)
    assert [trial.step for trial in found.trials] == pytest.approx([first, 2.0])


def test_slopes_decide_when_losses_are_only_rounding():
    found = search(lambda a: (1.0 + 2e-16 * (a > 0), 1e-20 * (a - 0.2)), 1.0, slack=1e-15)
    assert found.succeeded
    assert found.trials[-1].step == pytest.approx(0.2)


def test_a_kink_is_stepped_over():
    found = search(lambda a: (abs(a - 0.37), math.copysign(1, a - 0.37)), 1.0)
    assert found.succeeded
    assert found.trials[-1].slope > 0
    assert len(found.trials) < 12


def test_extrapolation_is_bounded_and_ends_at_the_cap():
    found = search(lambda a: (-a, -1.0), 1.0, longest=2500.0)
    assert found.succeeded
    assert [trial.step for trial in found.trials] == [1, 10, 100, 1000, 2500]


def test_a_wrong_slope_fails_with_nothing_to_fall_back_on():
    found = search(lambda a: (1 + a, -1.0), 1.0, slack=1e-15)
    assert not (found.succeeded or found.improved)
    assert len(found.trials) <= MAX_TRIALS


@every_algorithm
def test_the_optimizer_accepts_steps_that_meet_its_constants(algorithm):
    run = Run(rosenbrock, rosenbrock_start(), algorithm=algorithm, c1=0.1, c2=0.3)
    assert run.step().n_iter == 20
    for before, after in pairwise(run.iterates):
        slope = gradient_of(rosenbrock, before) @ (after - before)
        assert rosenbrock(after) <= rosenbrock(before) + 0.1 * slope
        assert abs(gradient_of(rosenbrock, after) @ (after - before)) <= -0.3 * slope


@pytest.mark.parametrize("first", [1e3, 1e9])
def test_a_plateau_beyond_a_narrow_well_is_no_jump(first):
    def well(a):
        bump = math.exp(-((a - 1e-6) ** 2))
        return -bump, 2 * (a - 1e-6) * bump

    assert search(well, first).succeeded


def test_a_jump_in_the_loss_ends_the_search_soon():
    found = search(lambda a: (1e-3 * (a > 0) - 1e-6 * a, -1e-6), 1.0)
    assert not (found.succeeded or found.improved)
    assert len(found.trials) <= 5


@pytest.mark.parametrize(
    ("curve", "slack"),
    [
        (lambda a: (1.0, -1.0) if a < 1e-3 else (2.0, 1.0), 0.0),  # x takes two values
        (lambda a: (1.0, -1.0 + a / 100), 0.0),  # the loss takes one
        (lambda a: (1.0 + 2e-9 * (a > 0), -1e-9 * (1 - a / 100)), 1e-9),  # no gain can show
    ],
)
def test_a_search_without_digits_gives_up_soon(curve, slack):
    found = search(curve, 1.0, slack=slack)
    assert (found.succeeded, len(found.trials) <= (1 if slack else 2)) == (False, True)
