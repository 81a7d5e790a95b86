"""The input stage, online: a loop, a batch and every form of a batch give the same rows in the same layouts."""

import zlib
from contextlib import suppress

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from scanb_plugins.core.options import Options
from scanb_plugins.core.table import samples
from scanb_plugins.core.table.layout import Layout
from scanb_plugins.core.table.samples import Reader

BIG = 1_700_000_000_000_000_000


class Stream:
    """What a detector keeps between calls, with a record of each row under the names that its columns then had."""

    def __init__(self, missing="raise"):
        self.options, self.layout, self.seen = Options.checked(missing=missing), None, 0
        self.log, self.skipped, self.last = [], [], np.empty(0)

    def reader(self):
        return Reader(self.options, self.layout, self.last, "rows", self.seen)

    def take(self, batch):
        for position, row in zip(batch.positions, batch.rows, strict=True):
            there = np.flatnonzero(~np.isnan(row))
            self.log.append((self.seen + position, len(row), [(c, batch.layout.slots[c][0], row[c]) for c in there]))
            self.layout, self.last = batch.layout, batch.rows
        self.seen += batch.length
        self.skipped += batch.skipped

    def loop(self, xs):
        for x in xs:
            self.take(self.reader().one(x))
        return self

    def many(self, xs):
        for batch in self.reader().many(xs):
            self.take(batch)
        return self

    def values(self):
        return {key: value for _, key, value in self.log[-1][2]}


@pytest.mark.parametrize("missing", ["skip", "watch"])
@pytest.mark.parametrize(
    "extra", [{}, {"n": [BIG + 1, BIG, BIG + 5, None, BIG]}, {"v": [[1, 2], None, [3, 4], [5, 6], [7, 8]]}]
)
@pytest.mark.parametrize(
    "form", [lambda c: pd.DataFrame(c, dtype=object), pl.DataFrame, pa.table, lambda c: pa.table(c).to_pylist()]
)
def test_a_batch_in_any_form_is_a_loop(form, extra, missing):
    columns = {"z": [None, 1.5, 2.0, 3.0, 4.0], "shop": ["b", None, "a", "b", "c"], "paid": [True] * 5} | extra
    one, many = Stream(missing).loop(pa.table(columns).to_pylist()), Stream(missing).many(form(columns))
    assert (one.log, one.layout, one.skipped, one.seen) == (many.log, many.layout, many.skipped, many.seen)
    assert one.skipped[:2] == (["z", "shop"] if missing == "skip" else [])
    assert one.values()["shop"] == zlib.crc32(b"c")  # as stored states have it


@pytest.mark.parametrize("missing", ["skip", "watch"])
@pytest.mark.parametrize("xs", [[None, 1.0, None, 2], [None, [1, None], [2, 3], None], [BIG + 1, None, BIG + 3]])
def test_a_batch_with_no_keys_is_a_loop(xs, missing):
    one, many = Stream(missing).loop(xs), Stream(missing).many(xs)
    assert (one.log, one.layout, one.skipped, one.seen) == (many.log, many.layout, many.skipped, many.seen)


@pytest.mark.parametrize(
    "xs", [np.array([BIG + 1, BIG + 3]), [{0: BIG + 1}, {0: BIG + 3}], pd.DataFrame([BIG + 1, BIG + 3])]
)
def test_large_integers_keep_their_digits(xs):
    stream = Stream().many(xs)
    assert (stream.values(), stream.layout.origin.tolist()) == ({0: 3}, [BIG])
    assert not stream.layout.takes_arrays


def test_columns_are_matched_by_label_and_an_array_follows_the_first_dict():
    stream = Stream("watch").loop([{"temp": None, "load": 1.0}, {"load": 1.0, "temp": 2.0}])
    assert not stream.layout.takes_arrays
    swapped = pd.Series({"load": 50.0, "temp": 3.0})
    for batch in (np.array([[3.0, 50.0]]), [swapped], swapped.to_frame().T, [[3, 50]]):
        assert stream.many(batch).values() == {"temp": 3, "load": 50}
    assert stream.loop([swapped]).values() == stream.loop([(3, 50)]).values() == {"temp": 3, "load": 50}


def test_a_vector_is_one_key():
    stream = Stream().loop([{"text": np.arange(1500.0), "n": 1}])
    assert stream.layout.columns == ("text",) * 1500 + ("n",)
    assert stream.layout.known_row({"n": 2, "text": np.ones(1500)}) == [1] * 1500 + [2]
    with pytest.raises(ValueError, match="'text' must have 1500"):
        stream.loop([{"text": [1, 2]}])


def test_numbers_stay_categories_once_a_frame_has_said_so():
    stream = Stream().many(pd.DataFrame({"status": pd.Categorical([200, 404])}))
    assert stream.log[1][1:] == stream.loop([{"status": 404.0}]).log[2][1:]
    assert stream.layout.decoded(stream.last)[1] == {0: (404,)}


def test_other_categories_become_text_which_can_be_saved():
    stream = Stream().many(pd.DataFrame({"age": pd.cut([5, 50], [0, 18, 99])}))
    assert sorted(stream.layout.saved(stream.last)["labels"]) == ["(0, 18]", "(18, 99]"]


@pytest.mark.parametrize("kept", [10**9, 0])
def test_keys_that_have_gone_make_room_alike_in_a_batch_and_a_loop(monkeypatch, kept):
    monkeypatch.setattr(samples, "_KEPT_VALUES", kept)
    xs = [{"a": 1.0} | ({f"k{t}.{i}": 1.0 for i in range(5)} if t % 10 == 0 else {}) for t in range(2500)]
    one, many = Stream().loop(xs), Stream().many(xs)
    assert (one.log, one.layout) == (many.log, many.layout)
    assert len(one.layout.slots) == 1000
    assert one.layout.columns[0] == "a"


def test_too_many_keys_are_refused_at_the_first_and_not_for_ever():
    def ids():
        yield from ({f"k{t}": 1.0} | {f"j{t}": 1.0} for t in range(501))
        yield "never reached"

    with pytest.raises(ValueError, match=r"1,000 keys.*'k500'"):
        Stream().many(ids())
    stream = Stream().loop([dict.fromkeys(range(1000), 1.0)])
    for _ in range(1001):
        with suppress(ValueError):
            stream.loop([{"new": 1.0}])
    assert stream.values() == {"new": 1}


def test_labels_are_bounded_saved_and_judged():
    stream = Stream()
    for start in range(0, 20_000, 500):
        stream.many([{"id": f"u{t}", "shop": "ab"[t % 2]} for t in range(start, start + 500)])
    assert len(stream.layout.labels) < 6_000
    restored = Layout.restored(stream.layout.saved(stream.last))
    assert restored == stream.layout
    assert sorted(restored.decoded(stream.last)[1][1]) == ["a", "b"]
    assert "'id' is text that hardly ever repeats" in restored.not_categories(stream.last)


def test_times_follow_the_rows_through_runs():
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [None, 1, 1]}, pd.date_range("1970-01-01", periods=3, freq="h"))
    batches = list(Stream("watch").reader().many(frame))
    assert [batch.clock.tolist() for batch in batches] == [[0], [3600, 7200]]
    assert batches[1].stamp(1) == frame.index[2]
    whole = Stream("watch").reader().whole(frame)
    np.testing.assert_array_equal(whole.rows, frame.to_numpy())
    assert whole.clock.tolist() == [0, 3600, 7200]
    assert Stream().reader().one(1.0, frame.index[1]).clock.tolist() == [3600]
