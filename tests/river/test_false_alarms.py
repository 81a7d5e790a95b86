"""The promise, on a scale that catches a factor of two. `examples/run_lengths.py` measures it closely."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import poisson

from scanb_plugins import ScanBDrift, ScanBWarning, scan_test
from scanb_plugins.core.null.dependence import block_inflation

LAWS = {
    "heavy tails": lambda rng, n: rng.standard_cauchy(n),
    "mixed columns": lambda rng, n: np.c_[rng.lognormal(size=n), rng.poisson(3, n), 1e-6 * rng.normal(size=n)],
    "errors": lambda rng, n: rng.random(n) < 0.15,
    "autoregressive": lambda rng, n: lfilter([1], [1, -1.1, 0.4], rng.normal(size=n)),
    "mostly zero, in runs": lambda rng, n: np.maximum(lfilter([1], [1, -0.8], rng.normal(size=n)) - 1, 0),
    "weekly": lambda rng, n: 3 * (np.arange(n) % 7 > 4) + rng.normal(size=n),
}


def keeps_the_rate(count, due):
    """At most the rate that was asked for, and two thirds of it or more. Either passes 995 times in 1,000."""
    assert poisson.ppf(0.005, due * 2 / 3) <= count <= poisson.isf(0.005, due)


@pytest.mark.parametrize("law", LAWS)
def test_run_length(law):
    keeps_the_rate(len(ScanBDrift(arl=600).update_many(LAWS[law](np.random.default_rng(0), 36_000))), 60)


def test_a_long_run_length():
    """The far tail: 30 alarms are due, and 55 is 4.5 standard errors more."""
    detector = ScanBDrift(arl=100_000, trend=False, season=False)
    assert 10 <= len(detector.update_many(np.random.default_rng(0).normal(size=3_000_000))) <= 55


def test_counts_that_the_reference_saw_once_raise_no_extra_alarms():
    """200 alarms are due, and 250 is 3.5 standard errors more."""
    assert 100 <= len(ScanBDrift(arl=2_000).update_many(np.random.default_rng(0).poisson(40, 400_000))) <= 250


def test_independent_references_seldom_pass_for_dependent():
    """Each that does is slow to find any change. 1% of 4,000 is 40, and 62 is 3.5 standard errors more."""
    errors = np.random.default_rng(0).random((4_000, 1_000, 1)) < 0.2
    assert sum(block_inflation(1.0 * reference, np.array([256]))[0].item() > 1 for reference in errors) <= 62


def test_clusters_of_volatility():
    rng = np.random.default_rng(0)
    stream = rng.normal(size=36_000) * np.exp(lfilter([0.2], [1, -0.9], rng.normal(size=36_000)))
    keeps_the_rate(len(ScanBDrift(arl=600).update_many(stream)), 60)


def test_noise_that_remembers_the_last_cycle_raises_no_extra_alarms():
    """It has no shape that lasts. 20 alarms are due, and 36 is 3.6 standard errors more."""
    stream = lfilter([1], [1, *[0] * 11, -0.7], np.random.default_rng(0).normal(size=40_000))
    assert len(ScanBDrift(arl=2_000).update_many(stream)) <= 36


def test_lags_raise_no_extra_alarms():
    """15 alarms are due, and 30 is 3.9 standard errors more."""
    assert len(ScanBDrift(arl=10_000, lags=10).update_many(np.random.default_rng(0).normal(size=150_000))) <= 30


def test_rare_categories_raise_no_extra_alarms():
    """20 alarms are due, and 36 is 3.6 standard errors more."""
    chances = 1 / np.arange(1, 17)
    cells = np.random.default_rng(0).choice(list("abcdefghijklmnop"), (16_000, 10), p=chances / chances.sum())
    assert 5 <= len(ScanBDrift(arl=800).update_many(pd.DataFrame(cells))) <= 36


@pytest.mark.parametrize("gaps", [False, True])
def test_runs_of_errors_or_of_gaps_raise_no_extra_alarms(gaps):
    """Runs of about 10 come every 200 samples. 10 alarms are due, and 22 is 3.8 standard errors more."""
    rng = np.random.default_rng(0)
    runs = np.repeat(np.arange(4000) % 2, rng.geometric(np.tile([1 / 200, 1 / 10], 2000)))[:300_000]
    stream = np.where(runs, np.nan, rng.normal(size=len(runs))) if gaps else runs
    assert len(ScanBDrift(arl=30_000, missing="watch").update_many(stream)) <= 22


def test_one_direction_keeps_the_rate():
    stream = LAWS["errors"](np.random.default_rng(0), 48_000)
    keeps_the_rate(len(ScanBDrift(arl=800, direction="up").update_many(stream)), 60)


@pytest.mark.parametrize(("law", "least"), [("heavy tails", 6), ("errors", 6), ("autoregressive", 0)])
def test_level(law, least):
    """20 rejections in 200 are due, with a standard error of 4.2. Under dependence the test errs on the quiet side."""
    rng = np.random.default_rng(0)
    signals = (LAWS[law](rng, 350) for _ in range(200))
    assert least <= sum(scan_test(x[:300], x[300:]).pvalue < 0.1 for x in signals) <= 35


def test_the_allowance_is_what_keeps_it_under_dependence():
    stream = LAWS["autoregressive"](np.random.default_rng(0), 6000)
    assert len(ScanBDrift(dependence="none").update_many(stream)) > 10 > 3 > len(ScanBDrift().update_many(stream))


@pytest.mark.parametrize(
    "stream",
    [lambda noise: noise.cumsum(), lambda noise: np.arange(len(noise), dtype=float)],
)
def test_walks_and_trends_warn_once_if_they_count_as_changes(stream):
    with pytest.warns(ScanBWarning, match="differences") as seen:
        ScanBDrift(trend=False).update_many(stream(np.random.default_rng(0).normal(size=3000)))
    assert [warning.filename for warning in seen] == [__file__]


@pytest.mark.parametrize("count", [1, 5, 12, 30])
def test_a_short_reference_warns_and_is_usable(count):
    rng = np.random.default_rng(0)
    with pytest.warns(ScanBWarning, match="longer"):
        detector = ScanBDrift().fit(rng.normal(size=count))
    assert 200 <= detector.update_many(rng.normal(np.repeat([0, 4], 200)))[-1] < 230
