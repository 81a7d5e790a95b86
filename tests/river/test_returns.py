"""An incident belongs to the columns that moved, and closes only when they are back."""

import numpy as np
import pytest
from streams import alarms_in, levels, quiet, restored

SEEDS = range(3)


def about(means, seed):
    return np.random.default_rng(seed).normal(means)


def table(seed, *columns):
    return np.column_stack([levels(*stretches, seed=10 * seed + at) for at, stretches in enumerate(columns)])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", ["5 rows", "40 rows", "600 rows", "a fade"])
def test_a_gradual_return_is_one_recovery_and_the_next_outage_is_none(shape, seed):
    back = 80 - 60 * 0.93 ** np.arange(120) if shape == "a fade" else np.linspace(20, 80, int(shape.split()[0]))
    means = np.r_[np.full(700, 80), np.full(30, 20), back, np.full(300, 80), np.full(20, 20)]
    outage, recovery, second = alarms_in(about(means, seed))
    assert (outage.recovers, recovery.recovers, second.recovers) == (None, outage.index, None)
    assert means[recovery.index] > 76 and recovery.index < 730 + len(back) + 30
    assert second.change_point == len(means) - 20


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("short", [300, 70, 56])
def test_a_return_that_settles_short_is_an_alarm_and_leaves_the_incident_open(short, seed):
    first, settled, relapse, recovery = alarms_in(
        levels((50, 600), (900, 100), (short, 300), (900, 40), (50, 30), seed=seed)
    )
    assert (settled.recovers, settled.change_point, settled.after) == (None, 700, pytest.approx(short, abs=1.5))
    assert (relapse.recovers, recovery.recovers) == (None, first.index)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_wide_spread_about_the_old_level_is_not_back_to_normal(seed):
    stream = 50 + levels((0, 900), seed=seed) * np.repeat([1, 25], [600, 300])
    alarms = alarms_in(stream)
    assert alarms and all(alarm.recovers is None for alarm in alarms)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_incident_closes_with_the_last_of_its_columns(seed):
    outage, recovery = alarms_in(
        table(seed, [(0, 500), (30, 40), (0, 200)], [(0, 500), (-20, 120), (0, 120)], [(0, 740)])
    )
    assert [(move.column, round(move.after, -1)) for move in outage.moves] == [(0, 30), (1, -20)]
    assert "1 other column" in str(outage)
    assert (recovery.recovers, recovery.change_point) == (outage.index, pytest.approx(620, abs=80))
    assert 620 < recovery.index < 640


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("size", "within"), [(-40, 5), (2, 120)])
def test_a_new_change_is_not_swallowed_by_the_return_of_another_column(size, within, seed):
    first, *later = alarms_in(table(seed, [(0, 500), (15, 300), (0, 200)], [(0, 800), (size, 200)]))
    assert sorted((alarm.column, alarm.recovers) for alarm in later) == [(0, first.index), (1, None)]
    assert max(alarm.index for alarm in later) < 800 + within


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_jump_on_a_trend_that_was_told_long_ago_is_no_return(sign, seed):
    t = np.arange(2010)
    alarms = alarms_in(about(0.03 * np.maximum(t - 300, 0) + 15 * sign * (t >= 2000), seed))
    assert (alarms[-1].index, alarms[-1].recovers) == (pytest.approx(2002, abs=2), None)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_level_that_has_lasted_is_the_new_normal(seed):
    alarms = alarms_in(levels((10, 300), (40, 6000), (10, 20), seed=seed))
    assert [alarm.recovers for alarm in alarms] == [None, None]


@pytest.mark.parametrize("seed", SEEDS)
def test_an_outage_that_began_in_the_warm_up_is_no_normal(seed):
    (alarm,) = alarms_in(levels((60, 75), (5, 45), (60, 200), (5, 10), seed=seed))
    assert (alarm.change_point, alarm.recovers) == (320, None)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_step_in_the_warm_up_of_one_column_blinds_no_other(seed):
    (alarm,) = alarms_in(table(seed, [(0, 60), (25, 90)], [(0, 115), (-25, 35)]))
    assert (alarm.column, alarm.change_point) == (1, 115)


def test_a_return_that_is_underway_is_saved():
    stream = about(np.r_[np.full(400, 80), np.full(30, 20), np.linspace(20, 80, 60), np.full(60, 80)], 0)
    whole, twin, alarms = quiet(), quiet(), []
    for part in np.array_split(stream, 70):
        alarms += alarms_in(part, twin := restored(twin))
    assert alarms == alarms_in(stream, whole) and alarms[-1].recovers
    assert twin.to_bytes() == whole.to_bytes()
