"""One table, in every accepted form and column order, gives one answer from each of the three detectors."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from scanb_plugins import ScanB, ScanBDrift, scan_test

LENGTH, CHANGE, SPLIT = 360, 260, 200
LABELLED = {
    "pandas": lambda table: table.to_pandas(integer_object_nulls=True),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas categories": lambda table: table.to_pandas(integer_object_nulls=True, strings_to_categorical=True),
    "pandas rows": lambda table: [pd.Series(row, dtype=object) for row in table.to_pylist()],
    "polars": pl.from_arrow,
    "Arrow": lambda table: table,
    "dicts": pa.Table.to_pylist,
}
PLAIN = {
    "array": lambda x: x,
    "Fortran order": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=0)[::2],
    "float32": lambda x: x.astype(np.float32),
    "objects": lambda x: x.astype(object),
    "lists": np.ndarray.tolist,
    "masked": lambda x: np.ma.masked_equal(np.nan_to_num(x, nan=-9999), -9999),
    "masked rows": lambda x: list(np.ma.masked_equal(np.nan_to_num(x, nan=-9999), -9999)),
    "pandas": pd.DataFrame,
    "polars": lambda x: pl.DataFrame(x, orient="row"),
}


def columns(seed, gaps):
    """Every kind of column, each with its gaps, and a change in the first. Floats are exact in single precision."""
    rng = np.random.default_rng(seed)
    values = {
        "price": np.round(64 * (rng.normal(size=LENGTH) + 3 * (np.arange(LENGTH) >= CHANGE))) / 64,
        "items": rng.poisson(3, LENGTH),
        "load": np.round(64 * rng.lognormal(size=LENGTH)) / 64,
        "shop": rng.choice(["b", "a", "é"], LENGTH),
        "paid": rng.random(LENGTH) < 0.3,
        "counter": 1_700_000_000_000_000_000 + rng.integers(50, size=LENGTH),
    }
    return {name: pa.array(column, mask=rng.random(LENGTH) < 0.02 * gaps) for name, column in values.items()}


def answers(whole, first, second, missing):
    """The positions that the detectors give, their figures, and the names of the leading columns."""
    changes = ScanB(missing=missing).fit(whole).changes()
    result = scan_test(first, second, missing=missing)
    detector = ScanBDrift(missing=missing).fit(first)
    alarms = detector.update_many(second)
    assert changes and alarms
    records = [changes[0], result, detector.alarm]
    positions = [change.index for change in changes], result.change_point, alarms, detector.change_point
    return positions, [record.statistic for record in records], [record.column for record in records]


@settings(max_examples=12, phases=[Phase.generate])  # to shrink a failure takes minutes
@given(st.integers(0, 99), st.sampled_from(["raise", "skip", "watch"]), st.data())
def test_labelled_tables(seed, missing, data):
    table = pa.table(columns(seed, missing != "raise"))
    parts = table, table[:SPLIT], table[SPLIT:]
    positions, figures, names = answers(*parts, missing)
    forms, orders = st.sampled_from(list(LABELLED)), st.permutations(table.column_names)
    others = [LABELLED[data.draw(forms)](part.select(data.draw(orders))) for part in parts]
    assert answers(*others, missing) == (positions, pytest.approx(figures, rel=1e-6), names)


@pytest.mark.parametrize("form", PLAIN)
def test_tables_of_numbers(form):
    seed = list(PLAIN).index(form)
    missing = ["watch", "skip"][seed % 2]
    x = pa.table(columns(seed, gaps=True)).select([0, 1, 2]).to_pandas().to_numpy()
    positions, figures, _ = answers(x, x[:SPLIT], x[SPLIT:], missing)
    others = [PLAIN[form](part[:, [2, 0, 1]]) for part in (x, x[:SPLIT], x[SPLIT:])]
    before = copy.deepcopy(others[0])
    assert answers(*others, missing)[:2] == (positions, pytest.approx(figures, rel=1e-6))
    np.testing.assert_array_equal(np.array(others[0], dtype=float), np.array(before, dtype=float))


@pytest.mark.parametrize(
    "form", [list, tuple, pd.Series, pl.Series, pa.array, lambda x: pa.chunked_array([x[:9], x[9:]])]
)
def test_one_column(form):
    x = columns(0, gaps=False)["price"].to_numpy()
    parts = x, x[:SPLIT], x[SPLIT:]
    assert answers(*map(form, parts), "raise")[:2] == answers(*parts, "raise")[:2]
