"""Data in `args` keeps its values, or gets a message."""

import collections

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_subspace_qn import minimize_batch, uncertainty_batch
from torch_subspace_qn.batch import minimize

pytestmark = pytest.mark.filterwarnings("error")
TARGETS = np.array([0.0, 1.5, -2.0, 30.0])


def distance(x, y):
    return (x - y.reshape(len(x), -1).mean(1, keepdim=True)).pow(2).sum(1)


class Column:
    """It is to NumPy what a pandas Series is."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize(
    ("given", "find"),
    [
        (Column(TARGETS), lambda y: y),
        (np.ma.masked_invalid(TARGETS), lambda y: y),
        (collections.UserDict(y=TARGETS, name="run"), lambda data: data["y"]),
        (collections.deque([{"y": Column(TARGETS)}]), lambda data: data[0]["y"]),
        (collections.defaultdict(list, y=TARGETS), lambda data: data["y"] + len(data["other"])),
    ],
)
def test_arrays_in_any_container_are_cut_down_with_x(given, find):
    result = minimize_batch(lambda x, data: distance(x, find(data)), torch.zeros(4, 1), (given,))
    assert_close(result.x[:, 0], torch.tensor(TARGETS).float())


@pytest.mark.parametrize("function", [minimize_batch, uncertainty_batch])
def test_a_mask_is_not_dropped(function):
    with pytest.raises(TypeError, match=r"args\[0\]\['y'\] is a masked array"):
        function(distance, torch.zeros(4, 1), ({"y": np.ma.masked_less(TARGETS, 0)},))


TIMES = 1.7e9 + np.tile(3.0 * np.arange(20), (4, 1))


@pytest.mark.parametrize(
    "values",
    [
        TIMES,
        TIMES[0, :4],
        np.stack([TIMES, TIMES % 7], 2),
        1e-60 * TIMES,
        1e60 * TARGETS,
        Column(TIMES),
    ],
)
def test_rounding_that_changes_the_data_is_reported(values):
    with pytest.warns(RuntimeWarning, match="rounded to x0's torch.float32"):
        minimize_batch(lambda x, _: x.square().sum(1), torch.ones(4, 1), (values,))
    minimize_batch(lambda x, _: x.square().sum(1), torch.ones(4, 1).double(), (values,))


@pytest.mark.parametrize("shape", [(500,), (500, 2), (500, 4), (500, 30, 5)])
def test_ordinary_rounding_is_not(shape):
    values = 20 + np.random.default_rng(0).normal(size=shape)
    values[0], values[1], values.flat[-1] = 0.1, np.nan, np.inf
    result = minimize_batch(lambda x, _: x.square().sum(1), torch.ones(500, 1), (values,))
    assert result.converged.all()


def test_large_problems_take_turns_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(minimize, "room_on", lambda _: 8 * 2 * 10 * 40 * 40)
    targets, sizes = torch.randn(5, 40), []

    def fun(x, y):
        sizes.append(len(x))
        return (x - y).square().sum(1)

    assert_close(minimize_batch(fun, torch.zeros(5, 40), (targets,)).x, targets)
    assert (sizes[0], max(sizes[1:])) == (5, 2)
