"""Which parameters get factors."""

import math
from functools import reduce

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_subspace_qn.preconditioner.kronecker import Kronecker
from torch_subspace_qn.preconditioner.layout import Layout, own_stacks
from torch_subspace_qn.preconditioner.plan import make_plan
from torch_subspace_qn.ranks.interface import Ranks
from torch_subspace_qn.ranks.partition import Partition

NETWORK = [(30, 2), (30,), (30, 30), (30,), (1, 30), (1,)]


def plan_of(shapes, forced=False):
    return make_plan(tuple(shapes), *[(False,) * len(shapes)] * 2, forced)


def size_of(shapes):
    return sum(map(math.prod, shapes))


@pytest.mark.parametrize(
    ("shapes", "pairs", "axis"),
    [
        (NETWORK, {0: 1, 2: 3, 4: 5}, 1),
        ([(), *NETWORK, ()], {1: 2, 3: 4, 5: 6}, 1),
        ([(30,), (30, 2), (30,), (30, 30), (1,), (1, 30)], {1: 0, 3: 2, 5: 4}, 1),
        ([(30, 2), (30, 30), (1, 30), (30,), (30,), (1,)], {0: 3, 1: 4, 2: 5}, 1),
        ([(2, 30), (30,), (30, 30), (30,), (30, 1), (1,)], {0: 1, 2: 3, 4: 5}, 0),
        ([(2, 30), (1, 30), (30, 30), (1, 30), (30, 1), (1, 1)], {0: 1, 2: 3, 4: 5}, 0),
        ([(64, 3), (64, 16), (64,), (64,)], {0: 2, 1: 3}, 1),
        ([(8, 3, 3, 3), (8,), (8,), (8,), (8, 8, 3, 3), (8,)], {0: 1, 4: 5}, 1),
    ],
    ids=["torch", "scalars", "bias first", "two lists", "x @ W", "row biases", "LSTM", "conv"],
)
def test_biases_find_their_weights(shapes, pairs, axis):
    layers = [block for block in plan_of(shapes).blocks if block.bias is not None]
    assert {block.weight: block.bias for block in layers} == pairs
    assert {block.bias_axis for block in layers} == {axis}


@pytest.mark.parametrize(
    "shapes",
    [
        [(1000, 1000)],
        [(1, 3, 256, 256)],
        [(64, 64)],
        [(10**6,)],
        [(400, 10), (300, 10)],
        [(9, 9)],
        [(10_000, 16), *NETWORK],
    ],
    ids=str,
)
def test_images_vectors_tables_and_tiny_problems_get_no_metric(shapes):
    assert not plan_of(shapes).pays(size_of(shapes))


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("shape", [(600, 600), (50_000,), (3000, 30)], ids=str)
def test_beside_a_network_they_get_only_a_scale(shape, forced):
    assert [block.weight for block in plan_of([shape, *NETWORK], forced).blocks] == [1, 3, 5]


@given(st.lists(st.lists(st.sampled_from([1, 3, 40, 700, 5000]), max_size=2), max_size=5))
def test_factors_stay_linear_in_n(layers):
    shapes = [tuple(shape) for layer in layers for shape in (layer, layer[:1])]
    stacks = own_stacks(plan_of(shapes, forced=True), 0, 1)
    assert all(side <= 513 for _, *sides in stacks for side in sides)
    entries = sum(tiles * side**2 for tiles, *sides in stacks for side in sides)
    assert entries <= 1.05 * max(4 * size_of(shapes), 40_000)


def test_the_products_are_those_of_a_kronecker_product():
    shapes = ((2, 3, 4), (20,))
    layout = Layout(plan_of(shapes), Ranks(Partition(shapes), torch.get_default_device()))
    factors = [torch.randn(1, side, side, dtype=torch.float64) for side in shapes[0]]
    matrix = Kronecker(layout, [factors], [3.0])
    dense = torch.block_diag(reduce(torch.kron, factors)[0], 3 * torch.eye(20))
    rows = torch.randn(5, 44, dtype=torch.float64)
    assert_close(matrix.times(rows[0]), dense @ rows[0])
    assert_close(matrix.transposed_times(rows[0]), dense.T @ rows[0])
    assert_close(matrix.inverse.times(rows[0]), dense.inverse() @ rows[0])
    expected = rows @ dense.T
    matrix.transform_rows(rows)
    assert_close(rows, expected)
