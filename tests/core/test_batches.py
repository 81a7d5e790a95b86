"""`scan_test` on tables and metrics as they come: wide, with gaps, categories, trends and seasons, or in no order."""

import math
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import ScanBWarning, scan_test

T = np.arange(600)
HOURS = pd.date_range("2025-03-01", periods=600, freq="h")
DAILY = 6 * np.sin(2 * np.pi * T / 24) + 3 * (T % 24 < 5)


def noise(seed=0, shape=600):
    return np.random.default_rng(seed).normal(size=shape)


def split(x, **options):
    return scan_test(x[:480], x[480:], **options)


def orders(seed, n, nulls=0.02, shops="abcd"):
    rng = np.random.default_rng(seed)
    age = np.where(rng.random(n) < nulls, np.nan, rng.normal(40, 10, n))
    return pd.DataFrame({"price": rng.lognormal(3, 1, n), "age": age, "shop": rng.choice(list(shops), n)})


def test_the_result_says_what_changed_and_when():
    latency = pd.Series(120 + noise() + 15 * (T >= 528), HOURS, name="latency")
    found = split(latency)
    assert (found.kind, found.column, found.time) == ("level", "latency", HOURS[528])
    assert str(found).startswith("2025-03-23: latency's level rose from 120 to 135 (+12%), p = ")
    assert list(found.times) == list(HOURS[480:])
    assert str(split(noise(), alpha=1e-4)).startswith("no change found, p = 0.")


def test_the_pvalue_does_not_depend_on_alpha():
    x = lfilter([1], [1, -0.7], noise()) + 0.8 * (T >= 520)
    first, second = split(x, alpha=0.2), split(x, alpha=1e-6)
    assert first.pvalue == second.pvalue and first.threshold < second.threshold


@pytest.mark.parametrize("options", [{}, {"kernel": "rbf"}, {"kernel": "laplacian"}, {"standardize": False}])
def test_a_fill_value_hides_nothing(options):
    assert split(np.where(T == 50, 9.97e36, noise() + 2 * (T >= 550)), **options).pvalue < 1e-4


def test_large_integers_keep_their_digits():
    found = split(2**60 + np.round(5 * noise() + 20 * (T >= 550)).astype(np.int64))
    assert (found.pvalue < 1e-6, found.change_point, found.before) == (True, 70, pytest.approx(2**60))


@pytest.mark.parametrize("scan", [True, False])
@pytest.mark.parametrize("factor", [2.2, 0])
def test_one_of_many_columns(factor, scan):
    x = noise(shape=(600, 80))
    x[480:, 7] *= factor
    found = split(x, scan=scan)
    assert (found.pvalue < 1e-4, found.kind, found.column) == (True, "spread", 7)
    assert found.contributions[7] > 0.8


@pytest.mark.parametrize("scan", [True, False])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"nulls": 0.4}, ("missing", "age", None)),
        ({"nulls": 1}, ("missing", "age", None)),
        ({"shops": "abcdee"}, ("distribution", "shop", "e")),
    ],
)
def test_gaps_and_categories(change, expected, scan):
    found = scan_test(orders(0, 500), orders(1, 100, **change), missing="watch", scan=scan)
    assert found.pvalue < 1e-4
    assert (found.kind, found.column, found.detail) == expected


def test_a_vector_counts_as_one_feature():
    vectors = noise(shape=(600, 16)) + 0.8 * (T >= 540)[:, None]
    found = split([{"text": vector, "age": age} for vector, age in zip(vectors, noise(1), strict=True)])
    assert (found.pvalue < 1e-6, found.column, list(found.contributions)) == (True, "text", ["text", "age"])


def test_with_no_scan_the_order_of_rows_does_not_matter():
    reference, sample = orders(0, 300), orders(1, 500).set_axis(HOURS[:500])
    found = scan_test(reference, sample, missing="watch", scan=False)
    again = scan_test(reference.sort_values("price"), sample.sort_values("age"), missing="watch", scan=False)
    assert (again.pvalue, again.contributions, again.change_point) == (found.pvalue, found.contributions, 0)
    at = scan_test(reference, sample, found.pvalue, missing="watch", scan=False)
    assert at.threshold == pytest.approx(found.statistic)


@pytest.mark.parametrize("options", [{"kernel": lambda a, b: math.exp(-abs(a - b))}, {"n_blocks": 3}])
def test_with_no_scan_other_statistics_work(options):
    x = noise(shape=260) + 1.5 * (T[:260] >= 200)
    assert scan_test(x[:200], x[200:], scan=False, **options).pvalue < 1e-4


def rare_categories(rng, n):
    weights = 1 / np.arange(1, 21)
    return pd.DataFrame(rng.choice(list("abcdefghijklmnopqrst"), (n, 6), p=weights / weights.sum()))


@pytest.mark.parametrize(
    ("draw", "cut"), [(lambda rng: rng.gamma(2, size=300), 200), (lambda rng: rare_categories(rng, 500), 60)]
)
def test_with_no_scan_pvalues_are_uniform(draw, cut):
    rng = np.random.default_rng(0)
    p = np.array([scan_test(x[:cut], x[cut:], scan=False).pvalue for x in (draw(rng) for _ in range(100))])
    for level in (0.05, 0.5):
        low, high = binom.interval(0.999, 100, level)
        assert low <= np.sum(p < level) <= high


METRICS = {
    "line": lambda e: 0.05 * T + e,
    "faint line": lambda e: 0.005 * T + e,
    "season": lambda e: DAILY + e,
    "growth with a season": lambda e: 500 * np.exp(0.03 * (0.05 * T + DAILY + e)),
    "slow season": lambda e: 8 * np.sin(2 * np.pi * T / 131.3) + e,
}


@pytest.mark.parametrize("name", METRICS)
def test_a_baseline_is_no_change_and_hides_none(name):
    quiet = [split(METRICS[name](noise(seed))).pvalue for seed in range(10)]
    assert sum(p < 0.05 for p in quiet) <= binom.ppf(0.999, 10, 0.05)
    found = split(METRICS[name](noise() + 4 * (T >= 540)))
    assert (found.pvalue < 1e-4, found.kind, found.change_point) == (True, "level", pytest.approx(60, abs=2))
    assert found.after - found.before == pytest.approx(0.127 * found.before if "growth" in name else 4, rel=0.25)
    found = split(METRICS[name](noise() * np.where(T >= 540, 4, 1)))
    assert (found.pvalue < 1e-4, found.kind) == (True, "spread")


def test_a_bend_a_new_season_and_a_jump_in_a_random_walk():
    bend = split(0.05 * T + 0.15 * np.maximum(T - 520, 0) + noise())
    assert (bend.kind, bend.before, bend.after) == (
        "slope",
        pytest.approx(0.05, abs=0.01),
        pytest.approx(0.2, abs=0.03),
    )
    assert split(DAILY * np.where(T >= 520, 0.3, 1) + noise()).kind == "season"
    walk = noise().cumsum()
    jump = split(walk + 12 * (T >= 550))
    assert (jump.pvalue < 1e-4, jump.change_point, jump.before) == (True, 70, pytest.approx(walk[549], abs=1))
    assert split(walk).pvalue > 0.001


@pytest.mark.parametrize("x", [0.37 * T, DAILY, 1e150 * (DAILY + T)], ids=["line", "season", "both"])
def test_a_baseline_with_no_noise(x):
    assert split(x).pvalue > 0.05
    found = split(x + 0.1 * np.ptp(x) * (T >= 550))
    assert (found.pvalue < 1e-6, found.change_point) == (True, 70)


def test_the_baseline_can_be_turned_off():
    x = 0.02 * T + noise()
    assert split(x).pvalue > 0.01
    with pytest.warns(ScanBWarning, match="trend"):
        split(x, trend=False)


def test_times_carry_the_baseline_across_a_pause():
    x = 0.05 * T + DAILY + noise()
    frame = pl.DataFrame({"when": HOURS.to_numpy(), "x": x})
    found = [
        scan_test(pd.Series(x, HOURS)[:400], pd.Series(x, HOURS)[570:]),
        scan_test(frame[:400], frame[570:], t="when"),
        scan_test(x[:400], x[570:], t=(HOURS[:400], HOURS[570:])),
    ]
    assert found[0].pvalue == found[1].pvalue == found[2].pvalue > 0.01
    assert scan_test(x[:400], x[570:]).pvalue < 0.01


def test_whole_cycles_with_no_times_find_their_own_phase():
    x = DAILY + noise()
    assert scan_test(x[:400], x[490:]).pvalue > 0.01


def test_a_trend_in_one_column_with_gaps():
    x = np.c_[0.05 * T + noise(), noise(1)]
    x[::7, 0] = np.nan
    assert split(x, missing="watch").pvalue > 0.01
    x[550:, 0] += 5
    found = split(x, missing="watch")
    assert (found.kind, found.column, found.change_point) == ("level", 0, 70)
    assert sum(found.contributions.values()) == pytest.approx(1)


@pytest.mark.parametrize("min_effect", [5, "5%", {0: 5}])
def test_min_effect(min_effect):
    x = 100 + noise() / 5 + (T >= 480)
    small = split(x, min_effect=min_effect)
    assert (small.pvalue, small.threshold) == (1, math.inf)
    assert str(small).endswith("(+1%), which is under min_effect")
    large = split(x + 11 * (T >= 585), min_effect=min_effect)
    assert large.pvalue < 0.01 and large.change_point == pytest.approx(105, abs=8)


def test_min_effect_on_a_trend():
    x = 0.05 * T + noise() + 4 * (T >= 540)
    assert split(x, min_effect=2).pvalue < 1e-4 < split(x, min_effect=7).pvalue


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scan": False, "lags": 1}, "lags needs rows in time order"),
        ({"scan": False, "season": 24}, "season needs rows in time order"),
        ({"scan": False, "max_block_size": 9}, "max_block_size needs"),
        ({"scan": "no"}, "True or False"),
        ({"season": 300}, "two cycles"),
        ({"season": timedelta(days=1)}, "needs dates"),
        ({"min_effect": {"x": 1}}, "'x'"),
        ({"t": T}, "a pair"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        split(noise(), **options)


def autoregression(rng, n, root):
    return lfilter([1], [1, -root], rng.normal(size=n + 200))[200:]


def rejections(batches, draws, level=0.05, **options):
    rng = np.random.default_rng(0)
    return sum(scan_test(*batches(rng), **options).pvalue < level for _ in range(draws))


def parted(x):
    return np.split(x, [len(x) * 4 // 5])


UNCHANGED = {
    "a walk": lambda rng: parted(rng.normal(size=300).cumsum()),
    "a walk under white noise": lambda rng: parted(rng.normal(size=300).cumsum() + rng.normal(0, 3, 300)),
    "a curve": lambda rng: parted(20 * np.sin(T[:300] / 100 + rng.uniform(0, 6)) + rng.normal(size=300)),
    "a step in the reference": lambda rng: parted(rng.normal(size=300) + 5 * (T[:300] >= 150)),
    "states that come and go": lambda rng: parted(np.cumsum((rng.random(600) > 0.8) * rng.integers(1, 4, 600)) % 4),
    "slow noise, drawn apart": lambda rng: (autoregression(rng, 400, 0.9), autoregression(rng, 8, 0.9)),
}


@pytest.mark.parametrize("name", UNCHANGED)
def test_the_level_holds(name):
    assert rejections(UNCHANGED[name], 40) <= binom.ppf(0.999, 40, 0.05)


def test_a_walk_goes_on_through_a_pause():
    def batches(rng):
        walk = rng.normal(size=600).cumsum()
        return walk[:300], walk[550:]

    assert rejections(batches, 20, t=(T[:300], T[550:])) <= binom.ppf(0.999, 20, 0.05)


def test_a_small_step_in_the_reference_hides_no_large_one():
    def batches(rng):
        return rng.normal(size=55) + 5 * (T[:55] >= 45), rng.normal(30, 1, 6)

    assert rejections(batches, 20, 1e-6) >= 18


def test_the_sample_is_compared_with_the_last_level_of_the_reference():
    found = split(10 + noise() + 20 * (T >= 300) - 3 * (T >= 540))
    assert (found.pvalue < 1e-6, found.change_point) == (True, pytest.approx(60, abs=2))
    assert (found.before, found.after) == pytest.approx((30, 27), abs=0.5)


def test_the_spread_of_slow_noise_is_given_in_its_own_units():
    x = 50 * autoregression(np.random.default_rng(0), 600, 0.7) * np.where(T >= 480, 3, 1)
    found = split(x)
    assert (found.kind, found.before) == ("spread", pytest.approx(x[:480].std(), rel=0.1))


@pytest.mark.parametrize("scan", [True, False])
@pytest.mark.parametrize("rounded", [slice(480), slice(480, None), slice(540, None)])
def test_values_that_passed_through_float32_are_equal(rounded, scan):
    x = np.random.default_rng(0).choice([0.1, 0.35, 0.7, 1.3], 600)
    stored = x.copy()
    stored[rounded] = x[rounded].astype(np.float32)
    assert split(stored, scan=scan).pvalue == pytest.approx(split(x, scan=scan).pvalue, rel=1e-3)


def test_float32_may_have_lost_most_of_the_noise():
    x = 1e6 + noise() / 20
    assert scan_test(x[:480], x[480:].astype(np.float32), scan=False).pvalue > 0.01


@pytest.mark.parametrize("origin", [1e9, 2.0**30])
def test_digits_beyond_float32_still_count(origin):
    found = split(origin + np.round(2 * noise()) + 8 * (T >= 550))
    assert (found.pvalue < 1e-6, found.change_point) == (True, 70)


def test_noise_that_remembers_its_last_cycle_has_no_season():
    """At a level of 0.05, over 11 of 100 are rejected once in 230 runs."""
    draws = lfilter([1], [1, *[0] * 11, -0.7], np.random.default_rng(0).normal(size=(100, 900)))[:, 300:]
    assert sum(scan_test(x[:500], x[500:]).pvalue < 0.05 for x in draws) <= 11
