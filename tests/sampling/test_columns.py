"""Data as scientists hold it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from torch_subspace_qn import MeanSquare, SampleMean, SubspaceBFGS

from ..problems import F32, F64

X = np.arange(8) / 4
Y = 2 * X + 3
TABLE = pd.DataFrame({"x": X, "y": Y, "site": list("aabbccdd")})
SOME = TABLE[TABLE.site != "b"]

SOURCES = {
    "arrays": (X, Y),
    "a list of arrays": [X, Y],
    "reversed": (X[::-1], Y[::-1]),
    "read-only": (np.broadcast_to(X, X.shape), np.frombuffer(Y.tobytes())),
    "big-endian": (X.astype(">f8"), Y.astype(">f4")),
    "lists": (X.tolist(), Y.tolist()),
    "a list of lists": [X.tolist(), Y.tolist()],
    "tuples": (tuple(X), tuple(Y)),
    "lists of two": ([0.0, 1.0], [3.0, 5.0]),
    "lists of tensors": (list(torch.tensor(X)), list(torch.tensor(Y))),
    "mixed": (X.tolist(), torch.tensor(Y)),
    "integers": (range(3), [3, 5, 7]),
    "decimals": ([Decimal(0), Decimal("0.5")], [3, 4]),
    "samples": list(zip(X, Y, strict=True)),
    "two samples": [(0.0, 3.0), (1.0, 5.0)],
    "a tuple of samples": tuple(zip(X, Y, strict=True)),
    "samples as lists": np.c_[X, Y].tolist(),
    "pandas": (TABLE.x, TABLE.y),
    "filtered": (SOME.x, SOME.y),
    "filtered and reversed": (SOME.x[::-1], SOME.y[::-1]),
    "nullable": (TABLE.x.astype("Float64"), TABLE.y.astype("Float32")),
    "drawn arrays": lambda n: (x := np.random.default_rng().integers(9, size=n) / 4, 2 * x + 3),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SOURCES)
def test_a_line_is_fitted_however_its_data_is_held(name):
    p = torch.zeros(2, dtype=F64, requires_grad=True)
    loss = SampleMean(lambda x, y: (p[0] * x + p[1] - y) ** 2, SOURCES[name])
    SubspaceBFGS([p]).minimize(loss, 30)
    assert p.tolist() == pytest.approx([2, 3], abs=1e-5)


@pytest.mark.parametrize("table", [np.c_[X, Y], TABLE[["x", "y"]], (np.c_[X, Y].tolist(),)])
def test_a_table_is_one_argument_with_the_models_precision(table):
    line = torch.nn.Linear(1, 1, dtype=F32)
    loss = MeanSquare(lambda rows: line(rows[:, :1]) - rows[:, 1:], table)
    SubspaceBFGS(line.parameters()).minimize(loss)
    assert line.weight.item() == pytest.approx(2, abs=1e-5)


def test_an_array_that_is_edited_between_calls_is_read_again():
    y = np.ones(3)
    p = torch.zeros(1, dtype=F64, requires_grad=True)
    optimizer = SubspaceBFGS([p])
    loss = MeanSquare(lambda y: p - y, y)
    optimizer.minimize(loss)
    y += 1
    optimizer.minimize(loss)
    assert p.item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ((TABLE.x, TABLE.site), r"Column 1 \('site'\).*text.*'a'"),
        ((X[:3], ["1.5", "n/a", "2"]), r"Column 1 .*text.*'n/a'"),
        ((TABLE, Y), r"column 'site' of Column 0.*text"),
        ((pd.Series(pd.date_range("2020", periods=8), name="day"), Y), r"'day'.*dates"),
        (TABLE[["y", "x"]], r"one table, with the columns \['y', 'x'\]"),
        ((TABLE.x, TABLE.y[::-1]), r"Column 1 \('y'\).*another order"),
        ((TABLE.x, SOME.y), r"differ in their rows.*\(8,\).*\(6,\)"),
        ([[0.0, 1.0], [3.0, 5.0]], "column 0 may be"),
        ((X[:2], [[1, 2], [3]]), "Column 1 .*rows of one shape"),
        ((X, 3.0), "Column 1 .*a row for each sample"),
        ((X, np.ma.masked_less(Y, 4)), "Column 1 .*masked array"),
    ],
)
def test_text_and_ambiguous_data_are_refused_by_their_column(source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MeanSquare(lambda x, y: x - y, source)


@pytest.mark.parametrize("y", [pd.Series([1, None, 3], dtype="Int64"), [1.0, None, 3.0]])
def test_missing_values_are_nan(y):
    p = torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match="holds NaN"):
        SubspaceBFGS([p]).minimize(MeanSquare(lambda y: p - y, y))


def test_time_stamps_that_float32_would_spoil_get_a_warning():
    p = torch.zeros(1, dtype=F32, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="Column 0 .*time stamps"):
        SubspaceBFGS([p]).minimize(MeanSquare(lambda t: p - t, 1.7e9 + X), 1)
