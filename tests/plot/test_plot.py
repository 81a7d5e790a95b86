"""The pictures hold the data that they were given."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from river import drift

import scanb_plugins
from scanb_plugins import compare, plot

matplotlib.use("agg")

STEP = np.random.default_rng(0).normal(size=100) + np.repeat([0, 5], 50)
AWKWARD = ["$\\frac$", "_hidden"]


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_signal_marks_breaks_on_a_time_index(ax):
    frame = pd.DataFrame(np.c_[STEP, -STEP], columns=AWKWARD, index=pd.date_range("2020-01-01", periods=100))
    assert plot.signal(frame, [50, 100], true_bkps=[48, 100], ax=ax) is ax
    assert [line.get_xdata()[0] for line in ax.lines[2:]] == [frame.index[50]]
    assert ax.patches[0].get_width() == 51
    assert legend(ax)[:3] == [*AWKWARD, "break"]


@pytest.mark.parametrize("x", [np.ma.masked_equal([1, -9999, 3], -9999), pd.Series([1, pd.NA, 3], dtype="Int64")])
def test_signal_leaves_gaps_open(ax, x):
    plot.signal(x, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [1, np.nan, 3])


def test_new_axes_are_made_when_none_are_given():
    ax = plot.signal(STEP.tolist(), [100])
    assert [line.get_ydata().tolist() for line in ax.lines] == [STEP.tolist()]
    pyplot.close(ax.figure)


def test_statistic_of_a_trace(ax):
    trace = compare.trace(compare.HotellingChart(30, window_size=5, reference_size=30), STEP)
    assert plot.statistic(trace, ax=ax) is ax
    curve, threshold, alarms = ax.lines
    np.testing.assert_array_equal(curve.get_ydata(), trace.statistic)
    assert set(threshold.get_ydata()) == {30}
    assert list(alarms.get_xdata()) == trace.alarms and alarms.get_ydata()[0] > 30


def test_statistic_of_a_scan_test(ax):
    result = scanb_plugins.scan_test(np.random.default_rng(1).normal(size=500), STEP)
    assert list(plot.statistic(result, ax=ax).lines[2].get_xdata()) == [result.change_point]


def test_contributions_are_sorted_and_the_rest_pooled(ax):
    plot.contributions({0: 0.1, AWKWARD[0]: 0.6, "b": 0.25, "c": 0.05}, top=2, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == [AWKWARD[0], "b", "2 more"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.6, 0.25, 0.15])


@pytest.mark.parametrize("as_frame", [False, True])
def test_delay_curves_use_the_achieved_run_length(ax, as_frame):
    detectors = {AWKWARD[0]: (lambda v: drift.PageHinkley(threshold=v), (1, 99)), AWKWARD[1]: drift.NoDrift()}
    scenarios = {AWKWARD[0]: (STEP[:50], STEP[50:])}
    table = compare.delay_table(detectors, scenarios, arl=[99, 50], runs=10, max_length=500, progress=False)
    plot.delay_curves(table.to_frame() if as_frame else table, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == sorted([row["arl"], row["delay"]] for row in list(table)[::2])
    assert legend(ax) == [AWKWARD[0], "_hidden (no finite result)"]
    with pytest.raises(ValueError, match="scenario must be one of"):
        plot.delay_curves(table, "other")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.signal(STEP, [101]), "bkps must hold positions from 0 to 100"),
        (lambda: plot.signal(["a"]), "only numbers"),
        (lambda: plot.statistic(STEP, [1, 2]), "threshold must be one number"),
        (lambda: plot.contributions(None), "dict of shares"),
        (lambda: plot.delay_curves([]), "delay_table"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(call, message):
    figures = pyplot.get_fignums()
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert pyplot.get_fignums() == figures
