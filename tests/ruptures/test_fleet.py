"""Many series at once: which are flagged, what they report, and what a bad one costs."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from scanb_plugins import ScanB, ScanBWarning, segment_many
from scanb_plugins.ruptures import fleet

STRICT = ScanB(alpha=1e-4)


def series(shifts, n=120, seed=0):
    rng = np.random.default_rng(seed)
    return {f"s{k}": rng.normal(100, 1, n) + shift * (np.arange(n) >= 70) for k, shift in enumerate(shifts)}


def indexes(found):
    return {key: [change.index for change in changes] for key, changes in found.items()}


def flagged(found):
    return {key for key, changes in found.items() if changes}


@pytest.mark.parametrize("fdr", [0.02, 0.3])
def test_the_flagged_series_are_those_of_benjamini_and_hochberg(fdr):
    data = series(np.r_[np.zeros(20), np.linspace(0.4, 1.4, 30)])
    found = segment_many(data, detector=STRICT, fdr=fdr, n_jobs=1)
    assert found.pvalues == {key: ScanB().fit(x).pvalue_ for key, x in data.items()}
    ordered = np.sort(list(found.pvalues.values()))
    cutoff = ordered[ordered <= fdr * np.arange(1, 51) / 50].max()
    assert flagged(found) == {key for key, pvalue in found.pvalues.items() if pvalue <= cutoff}
    assert cutoff > STRICT.alpha  # so the rule is not alpha's
    assert fdr < 0.1 or cutoff < ordered[ordered <= fdr].max()  # nor is it one series' fdr


def test_a_flagged_series_reports_what_it_would_alone():
    data = series([0, 6, 0])
    data["s1"][30:] -= 9
    found = segment_many(data, detector=STRICT, fdr=0.01)
    assert found == {"s0": [], "s1": ScanB(alpha=1e-4).fit(data["s1"]).changes(), "s2": []}
    assert indexes(found)["s1"] == [30, 70]
    again = pickle.loads(pickle.dumps(found))
    assert (again, again.pvalues, again.errors) == (found, found.pvalues, {})


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_has_a_series_in_each_column(form):
    days = pd.date_range("2025-01-01", periods=120)
    found = segment_many(form(series([0, 6])), t=days, detector=STRICT, fdr=0.01)
    assert indexes(found) == {"s0": [], "s1": [70]}
    assert (found["s1"][0].column, found["s1"][0].time) == ("s1", days[70])


def test_a_bad_series_is_only_in_errors():
    data = series([6, 0]) | {"gap": [1.0, None, 2.0], "empty": []}
    with pytest.warns(ScanBWarning, match="2 of 4 series failed.*'gap', 'empty'") as seen:
        found = segment_many(data, detector=STRICT, fdr=0.01)
    assert [warning.filename for warning in seen] == [__file__]
    assert indexes(found) == {"s0": [70], "s1": []}
    assert list(found.pvalues) == ["s0", "s1"]
    assert "row 1" in found.errors["gap"] and "empty" in found.errors["empty"]


def test_the_warnings_of_the_series_come_as_one():
    data = {key: x + np.arange(120) for key, x in series([0, 0]).items()}
    with pytest.warns(ScanBWarning, match="2 of 2 series gave a warning.*trends") as seen:
        segment_many(data, detector=ScanB("l2"))
    assert len(seen) == 1


def test_changes_under_min_effect_do_not_lower_the_bar_for_others():
    data = {key: 100 + (x - 100) / 10 for key, x in series([8] * 30).items()}
    candidates = (100 + 20 * (x - 100) for x in series(np.full(60, 0.7), seed=1).values())
    data["marginal"] = next(x for x in candidates if 0.005 < ScanB().fit(x).pvalue_ < 0.04)
    assert flagged(segment_many(data)) == set(data)
    assert flagged(segment_many(data, detector=ScanB(min_effect="2%"))) == set()


def test_min_effect_may_go_by_series():
    found = segment_many(series([6, 6, 6]), detector=ScanB(min_effect={"s0": 10, "s1": "2%"}))
    assert flagged(found) == {"s1", "s2"}


def test_workers_give_the_same_result(monkeypatch):
    data = series([0, 6, 0, 5])
    monkeypatch.setattr(fleet, "_WORKERS_START", 0)
    alone, together = (segment_many(data, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert (together, together.pvalues) == (alone, alone.pvalues)


def test_no_series_and_one():
    assert segment_many({}) == {}
    assert indexes(segment_many(series([6]), detector=STRICT)) == {"s0": [70]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"series": [[1.0, 2.0]]}, "dict of signals"),
        ({"series": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "two columns named 'a'"),
        ({"fdr": 1}, "fdr"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"detector": ScanB}, "detector must be a ScanB"),
        ({"detector": ScanB(min_effect={"s0": 1, "typo": 1})}, "'typo'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        segment_many(**{"series": series([0])} | arguments)
