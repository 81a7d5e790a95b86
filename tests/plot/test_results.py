"""The pictures of a detector's result hold what it found."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from scanb_plugins import ScanB, ScanBDrift, plot

matplotlib.use("agg")

T = np.arange(600)
HOURS = pd.date_range("2025-03-01", periods=600, freq="h")


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).draw_without_rendering()
    pyplot.close("all")


def noise(shape=600):
    return np.random.default_rng(0).normal(size=shape)


def lines(ax, colour):
    return [line for line in ax.lines if line.get_color() == colour and line.get_linestyle() != "None"]


def labels(ax):
    return [text.get_text() for text in ax.texts]


def test_one_column_has_its_dates_baseline_level_break_and_score():
    level = 100 + 0.05 * T + 20 * (T >= 400)
    x = pd.Series(level + 8 * np.sin(T * np.pi / 12) + noise(), HOURS, name="$\\frac$")
    algo = ScanB(alpha=0.001).fit(x)
    panel, score = plot.changes(algo)
    assert (panel.get_ylabel(), labels(panel)) == ("$\\frac$", ["level 120 → 140"])
    assert lines(panel, "tab:blue")[0].get_ydata() == pytest.approx(algo.baseline_)
    assert lines(panel, "black")[0].get_ydata() == pytest.approx(level, abs=0.5)
    assert [line.get_xdata()[0] for line in lines(panel, "tab:red")] == [HOURS[400]]
    assert score.lines[0].get_ydata() == pytest.approx(algo.score)


def test_the_level_follows_a_curve_and_leaves_a_pause_open():
    level, kept = 100 * np.exp(0.004 * T), (T < 200) | (T >= 350)
    panel, _ = plot.changes(ScanB(alpha=0.001).fit(pd.Series(level * np.exp(0.02 * noise()), HOURS)[kept]))
    drawn = lines(panel, "black")[0].get_ydata()
    assert np.isnan(drawn[200]) and np.delete(drawn, 200) == pytest.approx(level[kept], rel=0.02)
    assert panel.get_title("left") == "no change found"


def test_the_level_of_a_random_walk_falls_where_its_label_says_so():
    walk = (0.5 + noise()).cumsum() - 25 * (T >= 300)
    level = lines(plot.changes(ScanB(alpha=0.001).fit(walk))[0], "black")[0].get_ydata()
    assert level[300] < level[299] - 15


def test_of_many_columns_those_that_changed_are_drawn():
    x = noise((600, 80))
    x[200:, 7] *= 4
    x[400:, 50] += 6
    algo = ScanB(alpha=0.001).fit(x)
    axes = plot.changes(algo)
    assert [ax.get_ylabel() for ax in axes] == ["column 7", "column 50", "score"]
    assert [label.split()[0] for ax in axes for label in labels(ax)] == ["spread", "level"]
    assert axes[0].get_title("left") == "2 of 80 columns"
    assert [ax.get_ylabel() for ax in plot.changes(algo, columns=[3])] == ["column 3", "score"]


def test_categories_are_shares_and_gaps_are_marked():
    rng = np.random.default_rng(0)
    shop = np.r_[rng.choice(list("abc"), 300), rng.choice(list("abceee"), 300)]
    table = pd.DataFrame({"shop": shop, "age": np.where(rng.random(600) < 0.1, np.nan, noise())})
    shares, ages, _ = plot.changes(ScanB(alpha=0.001, missing="watch").fit(table))
    moved = shares.lines[0].get_ydata()
    assert (moved[:280].max(), moved[320:].mean()) == (0, pytest.approx(0.5, abs=0.1))
    (rug,) = (line for line in ages.lines if line.get_marker() == "|")
    assert list(rug.get_xdata()) == list(np.flatnonzero(table.age.isna()))


def test_alarms_are_labelled_and_shaded_back_to_their_change():
    stream = pd.DataFrame(noise((600, 2)) + 50, HOURS, ["cpu", "latency"])
    stream.loc[HOURS[400] :, "latency"] += 3
    detector = ScanBDrift(arl=1e6)
    (index,) = detector.update_many(stream)
    cpu, latency = plot.alarms(stream, [detector.alarm])
    assert (labels(cpu), labels(latency)[0].split()[0]) == ([], "level")
    assert [line.get_xdata()[0] for line in lines(latency, "tab:red")] == [HOURS[index]]
    assert latency.patches[0].get_width() * 24 == pytest.approx(index - detector.alarm.change_point)
    assert [labels(ax) for ax in plot.alarms(stream, [index])] == [[], []]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.changes([300, 600]), "fitted ScanB"),
        (lambda: plot.changes(ScanB()), "call fit first"),
        (lambda: plot.changes(ScanB().fit(noise()), columns=["x"]), "'x'"),
        (lambda: plot.alarms(noise(), [600]), "past the stream's end"),
        (lambda: plot.alarms(noise(), ScanBDrift()), "list of Alarm"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert not pyplot.get_fignums()
