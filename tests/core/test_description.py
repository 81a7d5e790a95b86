"""A change's kind and size, whether it matters, and its sentence."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from scanb_plugins.core.description import Description, check_columns, describe, matters, place, sentence
from scanb_plugins.core.options import check_effect


def normal(mean=0, sd=1):
    return lambda r, n: r.normal(mean, sd, n)


def slow(mean, phi=0.9):
    return lambda r, n: mean + lfilter([(1 - phi**2) ** 0.5], [1, -phi], r.normal(size=n + 300))[300:]


def spiky(mean, share=0.02):
    return lambda r, n: np.where(r.random(n) < share, 1e20, r.normal(mean, 1, n))


def flags(p):
    return lambda r, n: 1.0 * (r.random(n) < p)


def counts(mean):
    return lambda r, n: 1.0 * r.poisson(mean, n)


def skewed(mean, shape=2):
    return lambda r, n: r.gamma(shape, mean / shape, n)


def two_modes(r, n):
    return r.choice([-0.95, 0.95], n) + r.normal(0, 0.3, n)


def sides(seed, first, second, n=400, m=400, others=0):
    """The first column changes. Every other one of the rest is slow noise."""
    r = np.random.default_rng(seed)
    laws = [(normal(), slow(0))[column % 2] for column in range(others)]
    return [np.column_stack([law(r, size) for law in (own, *laws)]) for own, size in ((first, n), (second, m))]


CHANGES = {
    "shift": (normal(120, 5), normal(110, 5), "level", 120, 110),
    "outage": (normal(100), normal(0, 0), "level", 100, 0),
    "doubling of a skewed column": (skewed(1), skewed(2), "level", 1, 2),
    "counts": (counts(0.2), counts(0.9), "level", 0.2, 0.9),
    "error rate": (flags(0.05), flags(0.35), "level", 0.05, 0.35),
    "among fill values": (spiky(0), spiky(2), "level", 0, 2),
    "slow noise": (slow(0), slow(5), "level", 0, 5),
    "huge": (normal(1e150, 1e149), normal(2e150, 1e149), "level", 1e150, 2e150),
    "tiny": (normal(0, 1e-170), normal(0, 3e-170), "spread", 1e-170, 3e-170),
    "wider": (normal(1e9, 2), normal(1e9, 6), "spread", 2, 6),
    "frozen": (normal(), normal(0.1, 0), "spread", 1, 0),
    "wider and skewed": (skewed(16, 16), skewed(16, 3), "spread", 4, 9.24),
    "two modes": (normal(), two_modes, "distribution", None, None),
}


@pytest.mark.parametrize("name", CHANGES)
def test_kind_column_and_size(name):
    first, second, kind, before, after = CHANGES[name]
    found = [describe(*sides(seed, first, second, others=4), "abcde") for seed in range(9)]
    assert [(one.kind, one.column) for one in found] == [(kind, "a")] * 9
    assert all(sum(one.contributions.values()) == pytest.approx(1) for one in found)
    assert np.median([one.contributions["a"] for one in found]) > 0.95
    if before is not None:
        sizes = np.median([(one.before, one.after) for one in found], axis=0)
        assert sizes == pytest.approx([before, after], abs=0.1 * abs(after - before))


def test_new_spikes_are_not_given_a_level_that_hardly_moved():
    kinds = [describe(*sides(seed, normal(), spiky(0, 0.07)), [0]).kind for seed in range(20)]
    assert kinds.count("distribution") >= 16  # either move passes two standard errors one time in 20


def test_three_samples_are_enough_for_a_large_shift():
    before, after = sides(0, normal(), normal(30), 4000, 3, others=40)
    after[:, 5] += 4
    found = describe(before, after, range(41))
    assert (found.kind, found.column, found.after) == ("level", 0, pytest.approx(30, abs=2))
    assert found.contributions[0] > 0.9


def test_a_correlation_is_found_among_many_columns_with_gaps():
    r = np.random.default_rng(0)
    before, after = r.normal(size=(2, 400, 60))
    after[:, 7] = 0.9 * after[:, 40] + 0.19**0.5 * after[:, 7]
    before[r.random(before.shape) < 0.2] = after[r.random(after.shape) < 0.2] = np.nan
    found = describe(before, after, range(60))
    assert (found.kind, {found.column, found.detail}) == ("correlation", {7, 40})
    assert (found.before, found.after) == (pytest.approx(0, abs=0.2), pytest.approx(0.9, abs=0.05))


@pytest.mark.parametrize("gone", [160, 400])
def test_gaps(gone):
    before, after = sides(0, normal(), normal(), others=2)
    before[::50, 1], after[np.random.default_rng(0).permutation(400)[:gone], 1] = np.nan, np.nan
    found = describe(before, after, "abc")
    assert (found.kind, found.column, found.before, found.after) == ("missing", "b", 0.02, gone / 400)


def test_the_category_that_moved():
    before, after = sides(0, lambda r, n: r.integers(4, size=n), lambda r, n: r.integers(5, size=n), others=1)
    found = describe(before, after, ["shop", "price"], {0: "abcde"})
    assert sentence(found) == f"shop's share of 'e' rose from 0% to {np.mean(after[:, 0] == 4):.0%}"


def test_the_parts_of_a_vector_count_as_one():
    before, after = sides(0, normal(), normal(3), others=2)
    assert describe(before, after, "vvw") == Description(
        column="v", contributions=pytest.approx({"v": 1, "w": 0}, abs=0.02)
    )


def test_a_level_includes_the_origin():
    assert describe(np.zeros((9, 1)), np.ones((9, 1)), [0], origin=np.array([50.0])).after == 51


def test_equal_sides_have_no_size():
    assert describe(np.ones((5, 2)), np.ones((1, 2)), "ab") == Description(
        column="a", contributions={"a": 0.5, "b": 0.5}
    )


@pytest.mark.parametrize(
    ("first", "second", "small", "large"),
    [
        (normal(100, 5), normal(103, 5), 2, 4.5),
        (normal(100, 5), normal(103, 5), "2%", "4.5%"),
        (normal(-100, 5), normal(-103, 5), "2%", "4.5%"),
        (normal(0, 1), normal(0, 3), 1.5, 5),
        (normal(0, 1), normal(0.4, 1), "25%", "90%"),
        (skewed(100, 20), skewed(110, 20), "5%", "15%"),
        (flags(0.02), flags(0.1), 0.03, 0.14),
        (flags(0.02), flags(0.1), "100%", "2000%"),
        (counts(3), counts(3.5), 0.2, 0.9),
        (slow(0), slow(2), 0.8, 3.2),
        (normal(), spiky(0, 0.08), 100, 1e21),
    ],
)
def test_min_effect_parts_small_changes_from_large(first, second, small, large):
    for seed in range(8):
        before, after = sides(seed, first, second, 600, 600)
        assert matters(before, after, [0], {}, check_effect(small))
        assert not matters(before, after, [0], {}, check_effect(large))


def test_a_margin_keeps_a_growing_block_from_passing_by_chance():
    passed = [
        any(matters(before, after[:m], [0], {}, check_effect(1.3), margin=margin) for m in (3, 6, 12, 24, 48))
        for margin in (0, 3)
        for before, after in (sides(seed, normal(), normal(1)) for seed in range(30))
    ]
    assert sum(passed[:30]) > 8 and sum(passed[30:]) <= 1


def test_every_column_that_changed_is_held_to_its_own_min_effect():
    before, after = sides(0, normal(100, 0.1), normal(101, 0.1), others=3)
    before[:, 1], after[:, 1] = 1000 * before[:, 1], 1000 * after[:, 1]  # noisy, but unchanged
    assert not matters(before, after, "abcd", {}, check_effect(5))
    assert not matters(before, after, "abcd", {}, check_effect({"a": 5}))
    assert matters(before, after, "abcd", {}, check_effect({"b": 5}))
    after[:, 1] += 700
    assert describe(before, after, "abcd").column == "a"
    assert matters(before, after, "abcd", {}, check_effect(5))


def test_what_has_no_units_always_matters():
    before, after = sides(0, normal(), normal(), others=1)
    effect = check_effect(1e6)
    assert not matters(before, after, "ab", {}, effect)
    assert matters(before, np.c_[after[:, 0], after[:, 0]], "ab", {}, effect)
    assert matters(before, np.where(after > 1, np.nan, after), "ab", {}, effect)
    assert matters(1.0 * (before > 0), 1.0 * (after > 1), "ab", {0: "xy", 1: "xy"}, effect)


def test_a_bend_matters_once_it_has_moved_the_level():
    before, after = sides(0, normal(), normal())
    bend = Description("slope", 0, None, 0.01, 0.03)
    assert [matters(before, after[:m], [0], {}, check_effect(5), description=bend) for m in (240, 260)] == [False, True]


@pytest.mark.parametrize(("name", "message"), [("latncy", "columns are 'latency', 'shop'"), ("shop", "categories")])
def test_min_effect_must_name_a_column_of_numbers(name, message):
    with pytest.raises(ValueError, match=message):
        check_columns(check_effect({name: 1}), ["latency", "shop"], {1: "ab"})


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        (("level", 0, None, 1000.02, 1000.31), "the level rose from 1,000.02 to 1,000.31 (+0.029%)"),
        (("level", 3, None, -0.00001, 2.04), "column 3's level rose from 0 to 2"),
        (("level", "a\nb", None, 1.234e150, 1.1e150), "a b's level fell from 1.23e+150 to 1.1e+150 (-11%)"),
        (("spread", "x", None, 2.04e-7, 6.1e-7), "x's spread rose from 2e-07 to 6.1e-07 (+199%)"),
        (("slope", "x", None, 0.0201, -0.0404), "x's slope fell from 0.02 to -0.04 a sample"),
        (("season", "x", None, None, None), "x's repeating pattern changed"),
        (("correlation", "x", 2, -0.001, 0.9), "x's correlation with column 2 rose from 0.00 to 0.90"),
        (("missing", "x", None, 0.02, 1.0), "x's share of gaps rose from 2% to 100%"),
        ((None, None, None, None, None), "the distribution changed"),
    ],
)
def test_sentences(fields, text):
    assert sentence(Description(*fields)) == text


def stamps(start, step, **options):
    first, time, last = pd.date_range(start, periods=4, freq=step, **options)[[0, 2, 3]]
    return time, (first, last)


@pytest.mark.parametrize(
    ("time", "ends", "text"),
    [
        (*stamps("2025-03-02", "D"), "2025-03-04 (±2 days)"),
        (*stamps("2025-03-29", "D", tz="Europe/Berlin"), "2025-03-31 (±2 days)"),
        (*stamps("1982-12-01", "MS"), "1983-02-01 (±2 months)"),
        (*stamps("1897", "YS"), "1899-01-01 (±2 years)"),
        (*stamps("2025-03-03 22:00", "h", tz="UTC"), "2025-03-04 00:00 UTC (±2 hours)"),
        (*stamps("2025-03-04 10:00", "125ms"), "2025-03-04 10:00:00.25 (±0.25 seconds)"),
        (np.datetime64("2025-03-04T10:00:07", "ns"), None, "2025-03-04 10:00:07 (±2 samples)"),
        (datetime(2025, 3, 4, 9, 30), (datetime(2025, 3, 4, 8), None), "2025-03-04 09:30 (±90 minutes)"),
        (date(2025, 3, 4), (date(2025, 3, 4),) * 2, "2025-03-04"),
        (timedelta(hours=5), (timedelta(hours=4), timedelta(hours=5)), "5:00:00 (±1 hour)"),
        (np.float64(12.5), (12.0, 12.75), "t = 12.5 (±0.5)"),
        (pd.Period("2024Q3"), None, "2024Q3 (±2 samples)"),
    ],
)
def test_places(time, ends, text):
    assert place(10, time, (8, 11), ends) == text
