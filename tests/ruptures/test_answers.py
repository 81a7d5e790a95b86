"""What `ScanB` says about a change is true: its kind, size and place, the segments, and the summary."""

import pickle
import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import ScanB

N, AT = 600, 350
T = np.arange(N)
AFTER = T >= AT
DAYS = pd.date_range("2024-01-01", periods=N)
WAVE = np.sin(2 * np.pi * T / 20)


def noise(seed=0, shape=N, phi=0.0):
    white = np.random.default_rng(seed).normal(size=shape)
    return lfilter([(1 - phi**2) ** 0.5], [1, -phi], white, axis=0)


def fitted(x, **options):
    return ScanB(**{"alpha": 0.005} | options).fit(x)


def nearest(x, **options):
    return min(fitted(x, **options).changes(), key=lambda change: abs(change.index - AT), default=None)


def correlated(seed):
    x = noise(seed, (N, 2))
    return np.c_[x[:, 0], np.where(AFTER, 0.95, -0.5) * x[:, 0] + np.where(AFTER, 0.0975, 0.75) ** 0.5 * x[:, 1]]


KINDS = {
    "level": (lambda s: 120 + 5 * noise(s) - 10 * AFTER, "level", 120, 110),
    "level in slow noise": (lambda s: noise(s, phi=0.8) + 4 * AFTER, "level", 0, 4),
    "level on a line with a season": (lambda s: 0.02 * T + 3 * WAVE + noise(s) + 4 * AFTER, "level", 7, 11),
    "level of a rate": (lambda s: 1 * (noise(s) < np.where(AFTER, 0, -1.2816)), "level", 0.1, 0.5),
    "slope": (lambda s: 0.02 * T - 0.06 * AFTER * (T - AT) + noise(s), "slope", 0.02, -0.04),
    "slope of growth": (lambda s: 100 * np.exp(0.003 * np.minimum(T, AT) + 0.03 * noise(s)), "slope", 0.857, 0),
    "spread": (lambda s: 50 + noise(s) * np.where(AFTER, 6, 2), "spread", 2, 6),
    "spread on a line": (lambda s: 0.05 * T + noise(s) * np.where(AFTER, 3, 1), "spread", 1, 3),
    "spread of a walk's steps": (lambda s: (noise(s) * np.where(AFTER, 3, 1)).cumsum(), "spread", 1, 3),
    "correlation": (correlated, "correlation", -0.5, 0.95),
    "swing": (lambda s: WAVE * np.where(AFTER, 8, 4) + noise(s), "season", 8, 16),
    "rhythm": (lambda s: np.where(AFTER, noise(s, phi=-0.8), noise(s)), "season", None, None),
    "shape": (lambda s: np.where(AFTER, np.sign(noise(s)) + 0.1 * noise(s + 99), noise(s)), "distribution", None, None),
}


FAINT = pytest.mark.xfail(strict=True, reason="Only two of the five are so sure")
SURER = [pytest.param(name, 0.005, marks=[FAINT] * (name == "rhythm")) for name in KINDS]


@pytest.mark.parametrize(("name", "alpha"), [*((name, 0.05) for name in KINDS), *SURER])
def test_kind_and_size(name, alpha):
    """Each is named rightly in over nine draws in ten, so three of five fail once in a hundred runs."""
    draw, kind, before, after = KINDS[name]
    changes = [
        change for change in (nearest(draw(seed), alpha=alpha) for seed in range(5)) if change and change.kind == kind
    ]
    assert len(changes) >= 3
    assert np.median([change.index for change in changes]) == pytest.approx(AT, abs=20)
    if before is None:
        assert all(change.before is change.after is None for change in changes)
    else:
        sides = np.median([(change.before, change.after) for change in changes], axis=0)
        assert sides == pytest.approx([before, after], abs=0.15 * abs(after - before))


@pytest.mark.parametrize(
    ("draw", "longest"),
    [
        (lambda s: noise(s) + AFTER, 25),
        (lambda s: noise(s, phi=0.6) + 2 * AFTER, 15),
        (lambda s: noise(s) * np.where(AFTER, 2.5, 1), 30),
        (lambda s: noise(s) + 0.02 * T + 0.05 * AFTER * (T - AT), 70),
        (lambda s: 100 * np.exp(0.008 * T + 0.02 * noise(s) + 0.2 * AFTER), 1),
    ],
    ids=["level", "dependent", "spread", "slope", "steep growth"],
)
def test_intervals_hold_the_truth_and_are_short(draw, longest):
    changes = [change for change in (nearest(draw(seed), alpha=0.05) for seed in range(40)) if change]
    low, high = np.array([change.interval for change in changes]).T
    assert len(changes) >= 35
    assert all(change.interval[0] <= change.index <= change.interval[1] for change in changes)
    assert np.sum((low <= AT) & (high >= AT)) >= binom.ppf(0.001, len(changes), 0.9)
    assert np.median(high - low + 1) <= longest and np.max(high - low) < N / 2


def test_a_break_after_skipped_rows_may_be_at_any_of_them():
    x = np.where((T >= AT - 20) & ~AFTER, np.nan, noise() + 12 * AFTER)
    (change,) = fitted(x, missing="skip").changes()
    assert (change.index, change.interval) == (AT, (AT - 20, AT))


def test_the_sentence_has_the_users_names_dates_and_units():
    (change,) = fitted(pd.Series(120 + noise() + 18 * AFTER, DAYS, name="errors")).changes()
    assert str(change).startswith("2024-12-16: errors' level rose from 120 to 138 (+15%), p ")
    assert (change.time, change.label, change.column) == (DAYS[AT], DAYS[AT], "errors")
    days = [date(2024, 1, 1) + timedelta(days=k) for k in range(N)]
    (change,) = ScanB(alpha=0.005).fit(2e6 + 1e4 * noise() - 7.03e5 * AFTER, t=days).changes()
    assert str(change).startswith("2024-12-16: the level fell from 2,000,000 to 1,300,000 (-35%), p ")
    (change,) = fitted(noise() + 12 * AFTER).changes()
    assert change.time is None and str(change).startswith("sample 350: the level rose from ")


def test_each_change_in_a_table_names_its_column():
    rng, t = np.random.default_rng(0), np.arange(1_000)
    table = pd.DataFrame(
        {
            "shop": np.r_[rng.choice(list("abc"), 200), rng.choice(list("abcee"), 800)],
            "latency": rng.normal(120, 3, 1_000) + 15 * (t >= 400),
            "queue": rng.normal(size=1_000) * np.where(t >= 600, 4, 1),
            "age": np.where(rng.random(1_000) < np.where(t >= 800, 0.5, 0.02), np.nan, rng.normal(40, 5, 1_000)),
        }
    )
    changes = fitted(table, missing="watch").changes()
    assert [change.index for change in changes] == pytest.approx([200, 400, 600, 800], abs=15)
    assert [(change.kind, change.column, change.detail) for change in changes] == [
        ("distribution", "shop", "e"),
        ("level", "latency", None),
        ("spread", "queue", None),
        ("missing", "age", None),
    ]
    assert [changes[0].after, changes[3].after] == pytest.approx([0.4, 0.5], abs=0.11)  # three standard errors
    for change in changes:
        assert sum(change.contributions.values()) == pytest.approx(1) and change.contributions[change.column] > 0.7
    assert list(pd.DataFrame(changes)["column"]) == list(table)


def test_a_vector_is_one_column():
    vectors = noise(shape=(N, 8)) + 2 * AFTER[:, None]
    algo = fitted([{"text": vector, "age": age} for vector, age in zip(vectors, noise(1), strict=True)])
    (change,) = algo.changes()
    assert (change.kind, change.column, change.before) == ("distribution", "text", None)
    assert [(part["column"], part["level"] is None) for part in algo.segments()] == [("text", True), ("age", False)] * 2


def test_segments_are_in_the_columns_own_units_without_seasons():
    sales = 100 + 0.1 * T + 10 * WAVE + 2 * noise() + 40 * AFTER
    table = pd.DataFrame({"sales": sales, "shop": np.random.default_rng(1).choice(list("ab"), N)})
    segments = pd.DataFrame(fitted(table).segments())
    assert list(segments) == ["start", "end", "column", "level", "slope", "spread", "state"]
    assert segments[["start", "end"]].to_numpy().tolist() == [[0, AT], [0, AT], [AT, N], [AT, N]]
    own = segments[segments.column == "sales"]
    assert list(own.level) == pytest.approx([117.5, 187.5], abs=0.5)
    assert list(own.slope) == pytest.approx([0.1, 0.1], abs=0.006)
    assert list(own.spread) == pytest.approx([2, 2], abs=0.3)
    assert segments[segments.column == "shop"].level.isna().all()


def test_the_answers_follow_the_last_predict():
    algo = fitted(noise() + 12 * AFTER)
    assert algo.predict(n_bkps=0) == [N] and algo.changes() == [] and len(algo.segments()) == 1
    assert algo.baseline_[AT] < 9
    assert algo.predict(pen=20) == [AT, N] and algo.changes()[0].kind == "level"
    assert algo.baseline_[[0, -1]] == pytest.approx([0, 12], abs=0.2)
    assert algo.summary().startswith("1 change in 600 samples.\n- sample 350: the level rose")


def test_the_score_peaks_at_the_break():
    score = fitted(noise() + 5 * AFTER).score
    assert score.shape == (N,) and score.argmax() == AT
    assert fitted(noise()).score.max() < score.max() / 4


@pytest.mark.parametrize("min_effect", [5, "5%", {0: 5}])
def test_min_effect_sets_small_steps_aside(min_effect):
    x = np.repeat([100, 101, 100, 112, 113], 120) + 0.2 * noise()
    assert fitted(x).predict() == pytest.approx([120, 240, 360, 480, N], abs=1)
    algo = fitted(x, min_effect=min_effect)
    assert algo.predict() == [360, N]
    assert "Set aside as smaller than min_effect:\n- sample 120: the level rose from " in algo.summary()
    assert pickle.loads(pickle.dumps(algo)).changes() == algo.changes()


def test_small_steps_that_add_up_are_reported():
    changes = fitted(100 + 2 * (T // 100) + 0.2 * noise(), min_effect=5).changes()
    assert changes and all(change.after - change.before == pytest.approx(2, abs=0.2) for change in changes)


@pytest.mark.parametrize(
    ("x", "small", "large"),
    [
        (0.05 * T + 3 * WAVE + noise() + 4 * AFTER, 2, 7),
        (0.02 * T + 0.06 * AFTER * (T - AT) + noise(), 8, 25),  # the bend has moved the level by 15 at the end
        (noise() * np.where(AFTER, 3, 1), 1, 10),
        (WAVE * np.where(AFTER, 8, 4) + noise(), 2, 7),
    ],
    ids=["level", "slope", "spread", "season"],
)
def test_min_effect_measures_each_kind(x, small, large):
    assert fitted(x, min_effect=small).predict() == pytest.approx([AT, N], abs=20)
    assert fitted(x, min_effect=large).predict() == [N]


def test_min_effect_goes_by_column():
    table = pd.DataFrame({"a": 100 + noise() + 4 * (T >= 200), "b": 100 + noise(1) + 4 * AFTER})
    assert [change.column for change in fitted(table, min_effect={"a": "10%"}).changes()] == ["b"]
    assert [change.column for change in fitted(table, min_effect={"a": 2, "b": 8}).changes()] == ["a"]


def test_the_summary_of_nothing_says_why():
    x = pd.Series(0.02 * T + 4 * (T % 7 >= 5) + noise(phi=0.6), DAYS, name="orders")
    algo = fitted(x)
    first, best, allowed, step = algo.summary().splitlines()
    assert first.startswith("No break in 600 samples, at alpha = 0.005, but the level in orders went from 1.1 to 13.")
    assert float(re.fullmatch(r"The best candidate was 202.*, p = (.*)", best)[1]) == pytest.approx(algo.pvalue_, 0.05)
    assert allowed.startswith("Allowed for in orders: a weekly season of 7 samples, a straight trend, serial depend")
    assert step.startswith("A step of about ") and "in orders" in step


@pytest.mark.parametrize("phi", [0, 0.6])
def test_the_step_that_the_summary_names_is_probably_found(phi):
    """It claims four times in five. Of 40 draws, under 22 would then come once in 10,000 runs."""
    sizes = [re.search(r"A step of about (\S+)", fitted(noise(seed, phi=phi)).summary())[1] for seed in range(5)]
    step = np.median(np.array(sizes, float)) * (T >= N // 2)
    found = [sum(fitted(noise(seed, phi=phi) + k * step).pvalue_ < 0.005 for seed in range(40)) for k in (1, 0.5)]
    assert found[0] >= 22 > found[1]


@pytest.mark.parametrize(
    ("x", "reason"), [([1.0], "A test needs at least 8 samples."), ([2.0] * 50, "Every sample is the same.")]
)
def test_the_summary_of_a_signal_that_cannot_change(x, reason):
    assert fitted(x).summary().splitlines()[1:] == [reason]


def test_breaks_saved_by_another_method_are_not_blamed_on_min_effect():
    signal = np.random.default_rng(0).normal(size=300) + 3 * (np.arange(300) >= 150)
    (algo := ScanB().fit(signal)).predict()
    saved, restored = algo.__getstate__(), ScanB()
    saved["last"]["bounds"] = [0, 300]
    restored.__setstate__(saved)
    assert restored.changes() == []
    assert "min_effect" not in restored.summary()
    assert restored.summary().endswith("Call predict() again: this release finds 1 change.")
    assert restored.predict() == [150, 300]
    assert restored.summary() == algo.summary()
