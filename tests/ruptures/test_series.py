"""Awkward but ordinary series: plain changes that must be found, and patterns that are no change."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import ScanB

T = np.arange(500)
DRAWS = 8


def slow(rng, n, *weights):
    return lfilter([1], [1, *-np.array(weights)], rng.normal(size=n + 200))[200:]


def during(start, end):
    return (start <= T) & (end > T)


def dated(start, count, step, values):
    times = pd.date_range(start, periods=count, freq=step)
    return pd.Series(values(times), times)


def stairs(rng, levels):
    lengths = rng.integers(9, 19, len(levels))
    return rng.normal(np.repeat(levels, lengths)), lengths.cumsum()[:-1]


def strike(rng):
    share = np.interp(T, [229, 232, 240, 244], [1, 0, 0, 1])
    return share * (200 + 8 * slow(rng, 500, 0.75)), [231, 242]


PLAIN = {
    "three short amplifications": lambda r: (
        r.normal(size=500) + 9 * (during(100, 105) | during(110, 118) | during(300, 310)),
        [100, 105, 110, 118, 300, 310],
    ),
    "a strike with soft edges": strike,
    "stairs": lambda r: stairs(r, 7 * np.arange(13)),
    "teeth": lambda r: stairs(r, [0, 6] * 6),
    "a reading pinned above a wave": lambda r: (
        np.where(during(310, 326), 14, 6 * np.cos(T / 10) + r.normal(0, 0.5, 500)),
        [310, 326],
    ),
    "a step on a faint line": lambda r: (T / 120 + 5 * (T >= 280) + r.normal(size=500), [280]),
    "an episode in rounded values": lambda r: (np.round(r.normal(7, 0.45, 500)) + 60 * during(90, 102), [90, 102]),
    "a late surge in sparse counts": lambda r: (r.poisson(0.3, 500) + 80 * during(488, 500), [488]),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_change_gets_its_breaks_and_no_others(name):
    """A method that is right nine times in ten passes 199 times in 200."""
    draws = [PLAIN[name](np.random.default_rng(seed)) for seed in range(DRAWS)]
    right = sum(ScanB().fit_predict(x)[:-1] == pytest.approx(list(truth), abs=2) for x, truth in draws)
    assert right >= binom.ppf(0.01, DRAWS, 0.9)


def paused(rng):
    hours = T + rng.integers(200, 1_500) * (T >= 220)
    return pd.Series(rng.normal(4 * np.cos(hours * np.pi / 12)), pd.Timestamp("2023") + pd.to_timedelta(hours, "h"))


UNCHANGED = {
    "three weeks of hours": lambda r: dated(
        "2025-02-03",
        21 * 24,
        "h",
        lambda t: (80 + 30 * np.cos(t.hour * np.pi / 12)) * 0.5 ** (t.day_of_week >= 5) * r.lognormal(0, 0.05, len(t)),
    ),
    "every Christmas": lambda r: dated(
        "2019-03-01", 1_500, "D", lambda t: r.normal(100 - 35 * ((t.month == 12) & (t.day >= 20)), 5)
    ),
    "the end of each month": lambda r: dated(
        "2022-01-01", 900, "D", lambda t: r.normal(50 + 25 * (t.days_in_month - t.day < 5), 2)
    ),
    "four-weekly dates": lambda r: dated(
        "2012-01-01",
        143,
        "28D",
        lambda t: r.normal(15 * (np.arange(143) % 13 == 5) + 8 * np.cos(T[:143] / 13 * 2 * np.pi)),
    ),
    "a long pause": paused,
    "a gap in growth": lambda r: dated("2024", 500, "D", lambda t: r.normal(40 * np.exp(T / 350)))[~during(380, 430)],
    "far clusters": lambda r: r.normal(40 * (r.random(500) < 0.3)),
    "smooth noise": lambda r: slow(r, 800, 1.8, -0.81),
    "a logarithm": lambda r: r.normal(15 * np.log(T + 3), 0.6),
    "a faint line": lambda r: r.normal(T / 300),
    "growth with a negative reading": lambda r: np.where(
        T == 77, -3, 20 * np.exp(T / 150 + 0.25 * np.cos(T * np.pi / 7) + r.normal(0, 0.03, 500))
    ),
    "indicators that add up to one": lambda r: np.eye(3)[r.choice(3, 300, p=[0.6, 0.3, 0.1])],
    "a season that drifts": lambda r: r.normal(
        ((4 + (r.normal(size=500) + 1j * r.normal(size=500)).cumsum() / 15) * np.exp(T * 2j * np.pi / 12)).real
    ),
}


@pytest.mark.parametrize("name", UNCHANGED)
def test_an_ordinary_pattern_is_no_change(name):
    """At twice the level asked, three of eight would have a break once in 25 runs."""
    false = sum(len(ScanB().fit_predict(UNCHANGED[name](np.random.default_rng(seed)))) > 1 for seed in range(DRAWS))
    assert false <= binom.isf(0.05, DRAWS, 0.1)


def test_the_form_of_a_series_changes_no_pvalue():
    rng = np.random.default_rng(0)
    x = np.round(3e5 * np.exp(T / 400 + 0.1 * np.cos(T * np.pi / 7) + 0.01 * slow(rng, 500, 0.7) - 0.1 * (T >= 200)))
    tenths = pd.date_range("2026", periods=500, freq="100ms")
    forms = [(x,), (x / 1_000,), (np.c_[np.ones(500), x],), (x, tenths)]
    logs = [np.log(ScanB().fit(*form).pvalue_) for form in forms]
    assert logs[0] < -10 and logs == pytest.approx([logs[0]] * 4, rel=0.01)


def test_pvalues_hold_in_the_tail():
    """Fleets rely on it. Were they ten times too small, under three of 300 would come about once in 20 runs."""
    rng = np.random.default_rng(0)
    pvalues = np.array([ScanB().fit(slow(rng, 120, rng.uniform(0, 0.8))).pvalue_ for _ in range(300)])
    assert np.sum(pvalues < 0.002) <= binom.isf(0.05, 300, 0.002)
