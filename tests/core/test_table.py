"""The input stage, offline: every form of a table gives the same `Signal`, and bad input is named."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from scanb_plugins import ScanBWarning
from scanb_plugins.core.similarity.kernels import as_kernel
from scanb_plugins.core.table.forms import check_lags
from scanb_plugins.core.table.read import aligned, as_table, by_name
from scanb_plugins.core.table.times import read_stamp

pytestmark = pytest.mark.filterwarnings("error")
BIG = 1_700_000_000_000_000_000
COLUMNS = {
    "price": [1.5, None, 3.0, 4.0],
    "shop": ["b", "a", None, "b"],
    "paid": [True, None, True, True],
    "counter": [BIG + 1, BIG + 2, None, BIG + 4],
    "vector": [[1.0, 2.0], None, [3.0, 4.0], [5.0, 6.0]],
}
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]


def read(data, missing="raise", kernel=None, **options):
    return as_table(data, as_kernel(kernel), missing, **options)


@pytest.mark.parametrize(
    "data",
    [
        RECORDS,
        iter(RECORDS),
        [RECORDS[0], *(dict(reversed(record.items())) for record in RECORDS[1:])],
        [pd.Series(record) for record in RECORDS],
        pd.DataFrame(COLUMNS, dtype=object),
        pd.DataFrame(COLUMNS, dtype=object).astype({"shop": "category", "counter": "Int64", "paid": "boolean"}),
        pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"shop": pl.Categorical, "vector": pl.Array(pl.Float64, 2)}),
        pa.table(COLUMNS),
        pa.table(COLUMNS | {"shop": pa.array(COLUMNS["shop"]).dictionary_encode()}).to_batches()[0],
    ],
)
def test_every_form_of_a_table_is_read_alike(data):
    table, gap = read(data, "watch"), np.nan
    assert table.columns == ("price", "shop", "paid", "counter", "vector", "vector")
    assert table.categories == {1: ("a", "b"), 2: (False, True)}
    assert table.origin.tolist() == [0, 0, 0, BIG, 0, 0]
    expected = [[1.5, 1, 1, 1, 1, 2], [gap, 0, gap, 2, gap, gap], [3, gap, 1, gap, 3, 4], [4, 1, 1, 4, 5, 6]]
    np.testing.assert_array_equal(table.values, expected)
    assert by_name(table.columns, [1] * 6)["vector"] == 2


@pytest.mark.parametrize("base", [BIG, -BIG, 2**63 + 2**40])
@pytest.mark.parametrize("form", [list, np.array, pd.Series, lambda x: [*x, np.nan], lambda x: [[v] for v in x]])
def test_large_integers_keep_their_digits(base, form):
    table = read(form([base + 1, base - 2, base + 7]), "skip")
    assert [int(table.origin[0]) + int(value) - base for value in table.values[:, 0]] == [1, -2, 7]


def test_a_fill_value_sets_no_origin_and_a_polynomial_takes_none():
    assert read(np.array([-(2**63), 3, 4])).values[1:, 0].tolist() == [3, 4]
    assert read(np.array([BIG, BIG]), kernel="polynomial").values[0, 0] == BIG


@pytest.mark.parametrize("form", [lambda x: x, list, lambda x: x[:, 0], lambda x: list(x[:, 0])])
@pytest.mark.parametrize("dtype", [int, float])
def test_masked_values_are_missing(form, dtype):
    masked = np.ma.masked_equal(np.array([[1, 2], [-9, -9], [3, 4]], dtype), -9)
    assert read(form(masked), "skip").rows.tolist() == [0, 2]


def test_an_absent_key_is_no_error_but_none_is():
    np.testing.assert_array_equal(read([{"a": 1}, {"b": 2}]).values, [[1, np.nan], [np.nan, 2]])
    with pytest.raises(ValueError, match="row 1, column 'b'"):
        read([{"a": 1}, {"b": None}])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"id": [f"u{i}" for i in range(100)]}), "'id'.*hardly ever repeats"),
        (pl.DataFrame({"cost": [f"1,{i % 15}" for i in range(300)]}), "'cost'.*parse"),
        (pa.table({"day": [f"2025-01-{1 + i // 24:02}" for i in range(480)]}), "'day'.*parse"),
        ([{"a": 1}, {"a": "n/a"}], "'a'.*row 1"),
        (["a", "b"], "row 0.*number"),
        (pd.DataFrame({"when": pd.date_range("2025", periods=3)}), "'when'.*t="),
        (pl.DataFrame({"when": [date(2025, 1, 1)]}), "'when'.*t="),
        (pl.LazyFrame({"a": [1]}), "collect"),
        (pa.table([[1], [2]], names=["a", "a"]), "'a'"),
        ([{"v": [1, 2]}, {"v": [1, 2, 3]}], "row 1, column 'v'"),
        ([{"v": [1, np.inf]}], "infinite"),
        ([[1, 2], [3]], "row 1"),
        (pd.DataFrame({"a": []}), "empty"),
        ([], "empty"),
    ],
)
def test_bad_input_is_named(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(data)


def test_many_categories_that_repeat_or_are_declared_are_categories():
    cities = [f"city {i}" for i in np.random.default_rng(0).integers(200, size=500)]
    assert len(read(pd.DataFrame({"city": cities})).categories[0]) == len(set(cities))
    assert len(read(pd.Series(range(100), dtype="category")).categories[0]) == 100


def test_a_dead_column_is_pointed_out_but_scattered_gaps_and_outages_are_not():
    frame = pd.DataFrame(np.ones((600, 2)), columns=["a", "b"])
    frame.iloc[::5, 0] = frame.iloc[100:300] = np.nan
    read(frame, "skip")
    frame.iloc[500:, 1] = np.nan
    with pytest.warns(ScanBWarning, match=r"'b'.*watch") as seen:
        read(frame, "skip")
    assert [warning.filename for warning in seen] == [__file__]


AUTUMN = pd.date_range("2025-10-26 01:00", periods=5, freq="30min", tz="Europe/Paris").append(
    pd.DatetimeIndex(["2025-10-26 09:00"] * 2, tz="Europe/Paris")
)


@pytest.mark.parametrize(
    "t",
    [
        AUTUMN,
        pd.Series(AUTUMN, index=range(9, 2, -1)),
        list(AUTUMN),
        AUTUMN.to_pydatetime(),
        pl.Series(AUTUMN),
        pa.array(AUTUMN),
    ],
)
def test_times_follow_the_wall_clock_and_the_end_of_daylight_saving_is_no_disorder(t):
    table = read([0, 1, None, 3, 4, 5, 6], "skip", t=t)
    assert (table.clock % 86_400 / 3600).tolist() == [1, 1.5, 2.5, 2, 9, 9]
    assert table.dated
    assert table.time(4).isoformat() == AUTUMN[4].isoformat()
    assert read_stamp(table.time(4))[0] == table.clock[3]


DAYS = [date(2025, 1, 1), date(2025, 1, 2), date(2025, 1, 4)]


@pytest.mark.parametrize(
    ("data", "t"),
    [
        *(([1, 2, 3], t) for t in (DAYS, np.array(DAYS, "M8[D]"), pl.Series(DAYS), pa.array(DAYS))),
        *(
            (pd.Series([1, 2, 3], index), None)
            for index in (DAYS, pd.DatetimeIndex(DAYS), pd.PeriodIndex(DAYS, freq="D"))
        ),
        *((form({"day": DAYS, "x": [1, 2, 3]}), "day") for form in (pd.DataFrame, pl.DataFrame, pa.table)),
        ([{"day": day, "x": 1} for day in DAYS], "day"),
    ],
)
def test_dates_in_every_form(data, t):
    table = read(data, t=t)
    assert table.values.shape == (3, 1)
    assert table.clock.tolist() == [datetime(2025, 1, day, tzinfo=UTC).timestamp() for day in (1, 2, 4)]
    assert read_stamp(table.time(2))[0] == table.clock[2]


def test_numbers_are_times_only_when_given_as_t():
    assert read(pd.Series([1, 2], [5, 3])).clock is None
    table = read([1, 2], t=[3, 5.5])
    assert (table.clock.tolist(), table.dated, table.time(1)) == ([3, 5.5], False, 5.5)
    assert read_stamp(timedelta(minutes=2))[0] == 120


@pytest.mark.parametrize(
    ("t", "message"),
    [
        ([1], "each of the 2 rows"),
        (["1 Jan 2025", "2 Jan 2025"], "parse"),
        (pd.DatetimeIndex(["2025", None]), "row 1 of t is missing"),
        ([DAYS[0], 4], "not both"),
        (np.array([1, np.inf]), "row 1 of t must be finite"),
        ("when", "no column 'when'"),
    ],
)
def test_bad_times_are_named(t, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read([1, 2], t=t)


def test_two_tables_are_aligned_by_label():
    first = read(pd.DataFrame({"shop": ["b", "c"], "n": [BIG, BIG + 1], "size": pd.Categorical([8, 9])}))
    first, second = aligned(first, read([{"size": 9, "n": BIG + 2**20 + 3, "shop": "a"}]))
    assert first.categories == second.categories == {0: ("a", "b", "c"), 2: (8, 9)}
    assert first.values.tolist() == [[1, 0, 0], [2, 1, 1]]
    assert second.values.tolist() == [[0, 2**20 + 3, 1]]
    first, second = aligned(read([{"a": 1}]), read([{"b": "x"}]))
    np.testing.assert_array_equal(np.r_[first.values, second.values], [[1, np.nan], [np.nan, 0]])


@pytest.mark.parametrize(
    ("second", "message"),
    [(pd.DataFrame({"b": [1]}), "sample lacks column 'a'"), ([{"a": "x"}], "'a' holds text"), ([[1, 2]], "2")],
)
def test_tables_that_cannot_be_aligned(second, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aligned(read(pd.DataFrame({"a": [1]})), read(second))


def test_lags_are_limited_by_what_they_make():
    check_lags((10**6, 1), 50)
    for shape in [(2500, 100), (10**6, 1)]:
        with pytest.raises(ValueError, match=r"lags=256.*limits"):
            check_lags(shape, 256)
