"""Comparisons over many streams, and tables that are fit to publish."""

import numpy as np
import pytest
from river.drift import PageHinkley

from scanb_plugins import ScanBDrift, ScanBWarning, compare, plot


class Over:
    drift_detected = False

    def __init__(self, limit):
        self.limit = limit

    def update(self, x):
        self.drift_detected = x > self.limit


def noise(rng, n):
    return rng.normal(size=n)


STREAMS = {k: np.bincount([5, 150 + k, *range(200, 200 + k)], [9, 9, *[3] * k], 310) for k in range(8)}
WINDOWS = {k: [(150, 159)] for k in STREAMS}


def test_the_streams_are_pooled_and_resampled():
    table = compare.replay_many({"over": {1: Over(1), 5: Over(5)}}, STREAMS, changes=WINDOWS, history=100, per=100)
    low, high = table
    assert (low["setting"], low["found"], low["false_alarms"], low["outside"], low["delay"]) == (1, 8, 28, 16, 4.5)
    assert (high["false_rate"], low["false_rate"]) == (0, 1.75)
    # The streams' rates have a standard deviation of 1.15, so their mean has an error of 0.4.
    assert (low["false_rate_low"], low["false_rate_high"]) == pytest.approx((0.95, 2.55), abs=0.15)
    assert [text.get_text() for text in plot.replay_curves(table).get_legend().get_texts()] == ["over"]


def test_our_detector_is_fitted_on_the_history():
    stream = np.random.default_rng(0).normal(np.repeat([0, 20], [65, 35]))
    found = (compare.replay({"ours": ScanBDrift()}, stream, changes=[65], history=rows)[0] for rows in (0, 60))
    assert [row["alarms"] for row in found] == [[], [66]]


def test_a_stream_that_is_not_there_is_named():
    with pytest.raises(ValueError, match="'typo'"):
        compare.replay_many({"over": Over(1)}, STREAMS, changes={"typo": []})


def test_names_stay_text_in_markdown_and_latex():
    table = compare.Table([{"detector": "[a]|b_c\n<i>&50%\\x", "false_rate": 0.5}])
    assert table.to_markdown().splitlines()[2] == r"| \[a\]\|b\_c \<i\>\&50%\\x | 0.5 |"
    assert r"{[}a]\textbar{}b\_c \textless{}i\textgreater{}\&50\%\textbackslash{}x & 0.5 \\" in table.to_latex()


@pytest.mark.parametrize(("runs", "matched"), [(8, None), (300, True)])
def test_too_few_runs_cannot_tell_whether_a_rate_is_matched(runs, matched):
    table = compare.delay_table(
        {"over": Over(2.054)}, {"shift": (noise, lambda rng, n: 2 + noise(rng, n))}, arl=50, runs=runs
    )
    assert table[0]["matched"] is matched
    assert ("cannot tell" in repr(table)) == (matched is None)


def test_a_river_detector_is_copied_for_each_column():
    def pair(shift):
        return lambda rng, n: rng.normal([0, shift], 1, (n, 2))

    (row,) = compare.delay_table({"PageHinkley": PageHinkley()}, {"second": (pair(0), pair(5))}, arl=500, runs=10)
    assert row["delay"] < 20


def test_a_warning_names_its_detector():
    with pytest.warns(ScanBWarning, match="'hasty'.*arl is too small"):
        compare.replay({"hasty": ScanBDrift(20)}, np.zeros(50))
