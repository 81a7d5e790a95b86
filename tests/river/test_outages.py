"""Incidents: an outage is never missed, a return closes its alarm, and the sentence is true."""

import numpy as np
import pytest
from streams import alarms_in, levels, quiet, restored, soon_after

SEEDS = range(3)


def positions(alarms):
    return [alarm.index for alarm in alarms]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("after_alarm", ["relearn", "keep"])
@pytest.mark.parametrize("gap", [15, 60])
def test_an_outage_just_after_an_alarm_is_reported(gap, after_alarm, seed):
    first, outage = alarms_in(levels((100, 500), (106, gap), (0, 10), seed=seed), after_alarm=after_alarm)
    assert 500 <= first.index < 500 + gap <= outage.index < 500 + gap + 4
    assert (outage.kind, outage.change_point, outage.recovers) == ("level", 500 + gap, None)
    assert outage.after == pytest.approx(0, abs=3)


@pytest.mark.parametrize("seed", SEEDS)
def test_old_glitches_do_not_delay_a_halving(seed):
    stream = levels((100, 1500), (50, 30), seed=seed)
    stream[[300, 700, 1100]] = 0
    assert soon_after(quiet().update_many(stream), 1500, within=5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("length", [50, 400])
def test_a_slow_outage_pages_once_it_passes_min_effect(length, seed):
    stream = levels((100, 600 + length), seed=seed) - np.r_[np.zeros(600), np.linspace(0, 100, length)]
    first = alarms_in(stream, min_effect="20%")[0]
    assert 18 < 100 * (first.index - 600) / length < 50  # how far it has fallen


@pytest.mark.parametrize("seed", SEEDS)
def test_an_outage_just_after_a_change_that_was_set_aside_is_reported(seed):
    (alarm,) = alarms_in(levels((100, 500), (94, 20), (0, 10), seed=seed), min_effect="20%")
    assert 520 <= alarm.index < 524
    assert alarm.before == pytest.approx(100, abs=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_lone_spike_is_an_alarm_only_with_a_min_size_of_1(seed):
    stream = levels((100, 500), (160, 1), (100, 200), seed=seed)
    assert quiet().update_many(stream) == []
    assert quiet(min_size=1).update_many(stream)[0] == 500


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("min_size", "short", "memory"), [(3, 2, 0), (5, 4, 0), (20, 12, 0), (20, 19, 0), (20, 12, 0.9), (60, 40, 0.9)]
)
def test_a_burst_needs_min_size_samples(min_size, short, memory, seed):
    stretches = ([(100, 500), (160, length), (100, 150)] for length in (short, min_size + 5))
    brief, long = (levels(*each, seed=seed, memory=memory) for each in stretches)
    assert quiet().update_many(brief)
    assert quiet(min_size=min_size).update_many(brief) == []
    assert 499 + min_size <= quiet(min_size=min_size).update_many(long)[0] < 505 + min_size


@pytest.mark.parametrize("seed", SEEDS)
def test_a_lasting_change_of_spread_is_reported_after_min_size(seed):
    stream = levels((0, 600), seed=seed) * np.repeat([1, 10], [500, 100])
    assert soon_after(quiet(min_size=40).update_many(stream), 539, within=15)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("options", [{}, {"min_effect": "20%"}], ids=str)
@pytest.mark.parametrize("memory", [0, 0.7])
@pytest.mark.parametrize("length", [30, 300])
def test_a_return_closes_its_alarm(length, memory, options, seed):
    alarm, recovery = alarms_in(levels((100, 600), (40, length), (100, 250), seed=seed, memory=memory), **options)
    assert soon_after(positions([alarm, recovery]), 600, 600 + length, within=5)
    assert (alarm.recovers, alarm.lasted, recovery.recovers, recovery.lasted) == (None, None, alarm.index, length)
    assert (recovery.before, recovery.after) == pytest.approx((40, 100), abs=4)
    assert "normal" not in str(alarm)
    assert "level rose" in str(recovery)
    assert str(recovery).endswith(f"back to normal after {length} samples")


def test_a_return_closes_the_first_of_two_steps_and_nothing_is_closed_twice():
    alarms = alarms_in(levels((100, 500), (70, 150), (20, 150), (100, 150), (70, 20)))
    assert [alarm.recovers for alarm in alarms] == [None, None, alarms[0].index, None]
    assert alarms[2].lasted == 300


def test_a_partial_return_closes_nothing():
    alarms = alarms_in(levels((100, 500), (20, 50), (60, 50), (100, 20)))
    assert [alarm.recovers for alarm in alarms] == [None, None, alarms[0].index]


def test_an_incident_stays_open_in_saved_state():
    stream, detector = levels((100, 500), (40, 50), (100, 20)), quiet()
    (alarm,) = detector.update_many(stream[:530])
    (recovery,) = alarms_in(stream[530:], restored(detector))
    assert (recovery.recovers, recovery.lasted) == (alarm, 50)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("options", [{"after_alarm": "keep"}, {"direction": "down"}], ids=str)
@pytest.mark.parametrize("length", [30, 300])
def test_a_return_raises_nothing_with_keep_or_against_the_direction(length, options, seed):
    alarms = alarms_in(levels((100, 600), (40, length), (100, 300), seed=seed), **options)
    assert 600 <= alarms[0].index < 605
    assert alarms[-1].index < 600 + length
    assert all(alarm.recovers is None for alarm in alarms)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("start", [602, 610, 622])
def test_the_levels_in_a_sentence_were_reached(start, seed):
    """A CPU with a daily swing is pinned at 100. With the swing taken out, it would seem to be above that."""
    stream = levels((60, start + 40), seed=seed, noise=2) + 25 * np.sin(np.pi * np.arange(start + 40) / 12)
    stream[start:] = 100
    alarms = alarms_in(stream)
    assert (alarms[0].kind, alarms[0].after) == ("level", 100)
    assert " to 100 " in str(alarms[0])
    for alarm in alarms:
        assert (
            alarm.kind != "level"
            or stream.min() <= min(alarm.before, alarm.after) <= max(alarm.before, alarm.after) <= 100
        )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("law", ["normal", "counts", "skewed"])
def test_a_drop_to_zero_is_a_level(law, seed):
    rng = np.random.default_rng(seed)
    usual = {"normal": rng.normal(50, 5, 600), "counts": rng.poisson(8, 600), "skewed": rng.lognormal(4, 0.6, 600)}[law]
    (alarm,) = alarms_in(np.r_[usual, np.zeros(60)])
    assert (alarm.kind, alarm.after) == ("level", 0)
    assert " to 0 (-100%)" in str(alarm)


@pytest.mark.parametrize("values", [[0.1], [0.1, 0.7], [19.99, 4.35, 0.3, 120.1]], ids=str)
@pytest.mark.parametrize("order", [(float, np.float32), (np.float32, float)], ids=["narrowed", "widened"])
def test_rounding_to_float32_is_no_change(values, order):
    halves = np.random.default_rng(0).choice(values, (2, 500))
    stream = np.concatenate([half.astype(kind).astype(float) for half, kind in zip(halves, order, strict=True)])
    detector = quiet()
    assert detector.update_many(stream) == []
    assert detector.update_many(stream[-60:] + 0.01 * max(values) + 5)


def test_lags_on_a_constant_stream():
    stream = np.repeat([7.0, 9.0, 7.0], [400, 300, 20])
    alarm, recovery = alarms_in(stream, lags=1)
    assert soon_after(positions([alarm, recovery]), 400, 700, within=10)
    assert (alarm.before, alarm.after, recovery.recovers) == (7, 9, alarm.index)


def test_warmup_left_counts_down_to_a_new_reference():
    stream, detector = levels((100, 500), (40, 120)), quiet()
    left = [(detector.update(x), detector.warmup_left)[1] for x in stream.tolist()]
    alarm = detector.alarm.index
    assert left[:alarm] == [*range(99, 0, -1), *[0] * (alarm - 99)]
    assert left[alarm:] == [*range(599 - alarm, 0, -1), *[0] * 21]
