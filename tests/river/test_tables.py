"""Wide tables, gaps and embeddings on a stream."""

import numpy as np
import pytest
from scipy.signal import lfilter
from streams import quiet, restored, soon_after

from scanb_plugins import ScanBDrift


@pytest.mark.parametrize(("change", "within"), [(lambda x: x + 2, 25), (lambda x: 2.5 * x, 50), (lambda x: 0 * x, 30)])
def test_one_column_of_many_is_found_and_named(change, within):
    rows = np.random.default_rng(0).normal(size=(700, 60))
    rows[600:, 7] = change(rows[600:, 7])
    detector = quiet().fit(rows[:500])
    assert soon_after(detector.update_many(rows[500:]), 100, within=within)
    assert detector.alarm.column == 7


@pytest.mark.parametrize("options", [{}, {"standardize": False}])
def test_a_young_reference_of_very_many_columns_is_quiet(options):
    assert quiet(**options).update_many(np.random.default_rng(0).normal(size=(300, 1500))) == []


@pytest.mark.parametrize(("share", "within"), [(0.4, 50), (1, 10)])
def test_more_gaps_are_a_change(share, within):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(700, 3))
    rows[rng.random(700) < np.repeat([0.02, share], [600, 100]), 1] = np.nan
    detector = quiet(missing="watch")
    assert soon_after(detector.update_many(rows), 600, within=within)
    assert (detector.alarm.kind, detector.alarm.column) == ("missing", 1)


def test_a_third_value_in_a_column_of_two_is_found_at_once():
    stream = np.r_[np.random.default_rng(0).random(1000) < 0.3, np.full(30, 0.5)]
    assert soon_after(quiet().update_many(stream), 1000, within=12)


def test_a_new_topic_among_embeddings_is_found_with_its_samples():
    """A fifth of the stream is on the new topic, so five samples drawn at random would hold four once in 150."""
    rng = np.random.default_rng(0)
    new = (np.arange(1300) >= 900) & (rng.random(1300) < 0.2)
    vectors = rng.normal(size=(41, 48))[np.where(new, 40, rng.integers(40, size=1300))] + rng.normal(size=(1300, 48))
    detector = quiet().fit([{"query": vector} for vector in vectors[:800]])
    assert soon_after(detector.update_many([{"query": vector} for vector in vectors[800:]])[:1], 100, within=60)
    assert detector.alarm.column == "query"
    assert new[800:][list(detector.alarm.samples)].sum() >= 4


def test_columns_that_start_to_move_together_are_found_soon():
    """A quarter of the columns come to share a factor, with either sign, and each keeps its own law."""
    rng, loadings = np.random.default_rng(0), 0.9 * np.r_[1, -1, 1, -1, np.zeros(12)]
    detector = ScanBDrift(arl=10_000).fit(rng.normal(size=(1000, 16)))
    streams = rng.normal(size=(30, 200, 16)) * np.sqrt(1 - loadings**2) + rng.normal(size=(30, 200, 1)) * loadings
    assert np.mean([min([*restored(detector).update_many(stream), 200]) for stream in streams]) < 60


def comes_apart(rng, after):
    rows = rng.normal(size=(len(after), 18))
    rows[:, 7] = np.where(after, rows[:, 7], 0.95 * rows[:, 2] + 0.31 * rows[:, 7])
    return rows


def gains_a_memory(rng, after):
    noise = rng.normal(size=len(after))
    return np.where(after, lfilter([0.8], [1, 0.6], noise), noise)


def starts_to_hum(rng, after):
    noise = rng.normal(size=len(after))
    return np.where(after, 0.7 * noise + np.sin(1.5 * np.arange(len(after))), noise)


@pytest.mark.parametrize(("draw", "within"), [(comes_apart, 20), (gains_a_memory, 150), (starts_to_hum, 120)])
def test_changes_that_leave_each_sample_of_a_column_as_it_was(draw, within):
    streams = (draw(np.random.default_rng(seed), np.arange(1_000 + within) >= 1_000) for seed in range(10))
    assert sum(bool(ScanBDrift().fit(each[:1_000]).update_many(each[1_000:])) for each in streams) >= 8
