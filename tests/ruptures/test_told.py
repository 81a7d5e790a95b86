"""What is told of a series is true and whole, from tables as users have them."""

import io
import warnings
from datetime import timedelta

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from scanb_plugins import ScanB, ScanBDrift, ScanBWarning, scan_test, segment_many
from scanb_plugins.ruptures import fleet

T, DAYS = np.arange(420), pd.date_range("2024-01-01", periods=420)


def noise(seed=0, n=420):
    return np.random.default_rng(seed).normal(size=n)


def orders():
    return pd.DataFrame({"date": DAYS[:120], "orders": np.random.default_rng(0).poisson(np.repeat([90, 150], 60))})


def test_a_level_is_the_mean_over_the_season():
    x = np.where(T % 7 < 5, 100, 4) * np.where(T < 280, 1, 1.5) * np.exp(0.03 * noise())
    algo = ScanB(alpha=0.001).fit(x)
    (change,) = algo.changes()
    assert [change.before, change.after] == pytest.approx([508 / 7, 762 / 7], rel=0.02)
    assert [each["level"] for each in algo.segments()] == pytest.approx([508 / 7, 762 / 7], rel=0.02)


def test_a_change_that_is_set_aside_alters_no_size():
    (change,) = ScanB(min_effect=8).fit(np.repeat([50, 62, 57], [150, 30, 240]) + 0.2 * noise()).changes()
    assert [change.before, change.after] == pytest.approx([50, 62], abs=0.2)


def test_an_outage_a_ramp_and_spikes_are_each_told_once():
    x = np.interp(T, [300, 340], [100, 130]) - 70 * ((T >= 100) & (T < 125)) + 50 * np.isin(T, [40, 400]) + 2 * noise()
    algo = ScanB(alpha=0.001).fit(pd.Series(x, DAYS, name="load"))
    (episode,), ramp = algo.episodes(), algo.changes()[-1]
    assert (episode.start, episode.end, episode.start_time, episode.end_time) == (100, 125, DAYS[100], DAYS[124])
    assert [episode.before, episode.during] == pytest.approx([100, 30], abs=1.5)
    assert [ramp.index, ramp.duration, ramp.before, ramp.after] == pytest.approx([320, 40, 100, 130], abs=4)
    assert [(spike.index, round(spike.expected, -1)) for spike in algo.spikes()] == [(40, 100), (400, 130)]
    lines = algo.summary().splitlines()
    assert "for 25 samples" in lines[1] and "over" in lines[2] and lines[3].startswith("Set aside: 2 spikes")
    assert algo.segments()[1]["start_time"] == DAYS[100]


def test_steps_that_do_not_come_back_are_no_episode():
    assert ScanB().fit(np.repeat([0, 10, 20], 140) + noise()).episodes() == []


@pytest.mark.parametrize(("x", "cause"), [(T / 10 + noise(), "a trend"), (noise(3).cumsum(), "wander")])
def test_a_series_that_went_far_is_not_called_unchanged(x, cause):
    first = ScanB(alpha=0.001).fit(x).summary().splitlines()[0]
    assert not first.startswith("No change") and cause in first and "trend=False" in first
    assert len(ScanB(trend=False).fit_predict(x)) > 1
    assert ScanB(alpha=0.001).fit(noise()).summary().startswith("No change")


def test_years_are_printed_as_years():
    (change,) = ScanB(alpha=0.001).fit(pd.Series(noise(n=100) + 9 * (T[:100] >= 28), range(1871, 1971))).changes()
    assert str(change).startswith("1899: ")


def test_a_notebook_gets_the_summary_as_text():
    table = orders().rename(columns={"orders": "<b>"})
    for shown in ScanB().fit(table, "date"), segment_many(table, t="date"):
        assert "&lt;b&gt;" in shown._repr_html_() and "<b>" not in shown._repr_html_()
    assert ScanB()._repr_html_() is None


def csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)), **options)


@pytest.mark.parametrize(
    ("given", "t"),
    [
        (csv(orders()), "date"),
        (csv(orders(), index_col=0), None),
        (pl.read_csv(orders().to_csv(index=False).encode()), "date"),
        (orders().set_index("date")["orders"], "date"),
        (orders().assign(shop="a").set_index(["shop", "date"]), None),
        (orders().to_records(index=False), "date"),
        (xr.DataArray(orders()["orders"].to_numpy(), {"day": DAYS[:120]}), None),
        (xr.DataArray([orders()["orders"].to_numpy()], {"when": ("row", DAYS[:120])}, ("site", "row")), "when"),
        (orders().set_index("date").to_xarray(), None),
    ],
)
def test_times_are_found_where_they_are(given, t):
    assert [pd.Timestamp(change.time) for change in ScanB(alpha=0.001).fit(given, t).changes()] == [DAYS[60]]


@pytest.mark.parametrize(
    ("given", "t", "message"),
    [
        (orders().assign(date=DAYS[:120].strftime("%d/%m/%Y")), "date", "row 0 of t is '01/01/2024'"),
        (orders()["orders"].set_axis(DAYS[:120].strftime("%d/%m/%Y")), None, "row 0 of t is '01/01/2024'"),
        (csv(pd.concat([orders().astype(str), pd.DataFrame([{"date": "Total", "orders": 9}])])), "date", "'Total'"),
        (orders()["orders"].set_axis(DAYS[:120].where(T[:120] > 0)), None, "row 0 of t is missing"),
        (csv(orders().assign(orders=lambda f: f.orders.astype(str).mask(T[:120] == 7, "?"))), "date", "row 7 has '.'"),
        (orders()[::-1], "date", "sort"),
        (orders().assign(date=pd.date_range("2024", periods=120, freq="s"))[::-1], "date", "sort"),
        (pd.concat([orders(), orders()]), "date", "row 120.*key="),
    ],
)
def test_what_would_be_misread_is_refused(given, t, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ScanB().fit(given, t)


def test_codes_jitter_and_a_repeated_hour_are_ordinary():
    codes = pd.Series(np.random.default_rng(0).integers(100, 140, 420).astype(str), dtype="category")
    assert ScanB(alpha=0.001).fit_predict(codes.to_frame("zip")) == [420]
    autumn = pd.date_range("2024-10-26", periods=420, freq="5min", tz="Europe/Berlin").tz_localize(None)
    for t in autumn, T + 0.4 * noise(1):
        assert ScanB(alpha=0.001).fit_predict(noise() + 9 * (T >= 100), t=t) == [100, 420]


def test_odd_arguments_get_an_answer_or_a_clear_error():
    weekly = pd.Series(noise() + 5 * (T % 7 == 0), DAYS)
    assert ScanB(season="7D").fit(weekly).seasons_ == ScanB(season=timedelta(7)).fit(weekly).seasons_ == [7]
    assert ScanB().fit_predict(noise() + 9 * (T >= 100), pen=np.float32(10)) == [100, 420]
    for rule in {"n_bkps": 2}, {"pen": 1}, {}:
        assert ScanB(missing="watch").fit_predict(np.full(50, np.nan), **rule)[-1] == 50
    for call in (lambda s: ScanB(season=s).fit(T), lambda s: scan_test(T, T, season=s), lambda s: ScanBDrift(season=s)):
        for season in 1e8, "weekly":
            with pytest.raises(ValueError, match="season"):
                call(season)


def shops():
    sales = {
        name: 100 + noise(seed, 120) + 9 * (T[:120] >= at)
        for seed, (name, at) in enumerate(zip("abcdef", (70, 70, 70, 30, 999, 999), strict=True))
    }
    return pd.concat([pd.DataFrame({"shop": name, "date": DAYS[:120], "sales": x}) for name, x in sales.items()])


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, lambda frame: frame.to_dict("records")])
def test_a_long_table_in_any_order(form):
    found = segment_many(form(shops().sample(frac=1, random_state=0)), key="shop", t="date", fdr=0.001)
    assert found.to_frame()[["shop", "index"]].to_numpy().tolist() == [["a", 70], ["b", 70], ["c", 70], ["d", 30]]
    assert found.summary().splitlines()[:2] == [
        "4 of 6 series changed.",
        "2024-03-11: 3 series broke together (a, b, c).",
    ]


def test_a_wide_table_and_several_keys():
    wide = shops().pivot(index="date", columns="shop", values="sales").reset_index()
    long = segment_many(shops().assign(town=1), key=["town", "shop"], t="date")
    assert list(segment_many(wide, t="date").pvalues.values()) == list(long.pvalues.values())
    assert list(long.to_frame().columns[:3]) == ["town", "shop", "index"]


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_a_fleet_under_other_backends_leaves_the_callers_warnings_alone(backend, monkeypatch):
    monkeypatch.setattr(fleet, "_WORKERS_START", 0)
    series = {k: T[:60] + noise(k, 60) for k in range(6)}
    with warnings.catch_warnings(record=True) as seen, joblib.parallel_config(backend=backend):
        warnings.simplefilter("always")
        segment_many(series, detector=ScanB("l2"), n_jobs=2)
        warnings.warn("the caller's", stacklevel=1)
    ours, last = (next(each for each in seen if each.category is ScanBWarning)), seen[-1]
    assert str(ours.message).startswith("6 of 6 series gave a warning") and str(last.message) == "the caller's"
