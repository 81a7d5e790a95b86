"""The measures, against detectors whose rates are known exactly."""

import math
import random

import numpy as np
import pandas as pd
import polars as pl
import pytest
import ruptures as rpt
from river import drift
from scipy import signal, stats

from scanb_plugins import ScanBWarning, compare


class Limit:
    """Alarms on any sample above a limit, so its run length is geometric."""

    def __init__(self, limit):
        self.limit, self.drift_detected = limit, False

    def update(self, x):
        self.drift_detected = (x["size"] if isinstance(x, dict) else x) > self.limit


class Coin:
    """Alarms at random, from a generator of its own."""

    def __init__(self, rng):
        self.rng, self.drift_detected = rng, False

    def update(self, x):
        self.drift_detected = self.rng.random() < 0.05


def normal(mean=0.0):
    return lambda rng, n: rng.normal(mean, 1, n)


def autoregressive(rng, n):
    return signal.lfilter([0.6], [1, -0.8], rng.normal(size=n + 100))[100:]


def z_test(limit):
    """Finds a break in the middle if the second half's mean is high."""
    return lambda x: [len(x) // 2, len(x)] if x[len(x) // 2 :].sum() / math.sqrt(len(x) / 2) > limit else [len(x)]


NOISE, ONE_IN_50 = normal(), stats.norm.isf(1 / 50)


@pytest.mark.parametrize("max_length", [20, 20_000])
def test_run_length_intervals_cover_the_truth(max_length):
    results = [compare.run_length(Limit(ONE_IN_50), NOISE, runs=100, max_length=max_length, seed=s) for s in range(60)]
    assert sum(r.low <= 50 <= r.high for r in results) >= 52  # fewer has a chance of 0.003
    assert np.mean([r.mean for r in results]) == pytest.approx(50, rel=0.1)
    assert np.median([r.high / r.low for r in results]) < 2.2


@pytest.mark.parametrize("law", [NOISE, lambda rng, n: rng.normal(size=n) * rng.choice([1, 2], n)])
def test_run_length_counts_the_alarming_sample_across_draws(law):
    assert compare.run_length(drift.DummyDriftDetector(t_0=5000), law, runs=2).mean == 5000


def test_a_run_is_one_draw_with_no_seam():
    for law in (lambda rng, n: np.arange(n), lambda rng, n: np.arange(n) - n + 20_000):
        assert compare.run_length(Limit(5998.5), law, runs=2).mean == 6000


def test_detectors_that_never_or_always_alarm():
    never = compare.run_length(drift.NoDrift(), NOISE)
    assert never.mean == never.high == math.inf and 20_000 < never.low < math.inf
    assert str(never).startswith("over ")
    assert compare.run_length(Limit(-99), NOISE) == compare.Estimate(1, 1, 1, 400)
    assert compare.delay(drift.NoDrift(), NOISE, NOISE, runs=5) == compare.Estimate(500, 500, 500, 5, cut_off=5)
    assert math.isnan(compare.delay(Limit(-99), NOISE, NOISE, runs=5).mean)


def test_delay_leaves_out_false_alarms():
    result = compare.delay(Limit(ONE_IN_50), NOISE, normal(ONE_IN_50), change_at=35, runs=2000)
    assert result.mean == pytest.approx(2, abs=0.16)  # geometric with p = 1/2: 3.5 standard errors
    assert result.runs / 2000 == pytest.approx(0.98**35, abs=0.04)


@pytest.mark.parametrize("make", [random.Random, np.random.default_rng, np.random.RandomState])
def test_a_detectors_own_randomness_is_seeded_and_differs_between_runs(make):
    result = compare.run_length(Coin(make()), NOISE)
    assert result == compare.run_length(Coin(make(1)), NOISE)
    assert result.mean == pytest.approx(20, rel=0.18) and result.low < 0.95 * result.mean


def test_a_fitted_reference_is_kept_and_the_detector_is_not_touched():
    chart = compare.HotellingChart(30, window_size=5).fit(np.random.default_rng(0).normal(size=100))
    assert compare.run_length(chart, normal(10), runs=5).mean == 5
    assert chart.statistic is None


def test_each_run_can_fit_its_own_reference():
    chart = compare.HotellingChart(100, window_size=5)
    assert compare.delay(chart, NOISE, normal(10), change_at=0, reference=100, runs=5).mean == 5
    assert compare.run_length(compare.HotellingChart(1e-12, window_size=5), NOISE, reference=3000, runs=5).mean == 5


@pytest.mark.parametrize(
    ("make", "bounds", "true_arl"),
    [
        (Limit, (-50, 1000), lambda v: 1 / stats.norm.sf(v)),
        (lambda p: Limit(stats.norm.isf(p)), (1e-12, 0.99), lambda p: 1 / p),
        (lambda p: Limit(stats.norm.isf(p)), (0, 1), lambda p: 1 / p),
        (lambda v: drift.DummyDriftDetector(t_0=round(v)), (1, 10_000), round),
    ],
)
def test_tune_in_either_direction_and_on_any_scale(make, bounds, true_arl):
    assert true_arl(compare.tune(make, NOISE, arl=100, bounds=bounds)) == pytest.approx(100, rel=0.18)  # 3.5 errors


def test_tune_accepts_a_plateau_near_the_target():
    tried = []

    def make(v):
        tried.append(v)
        return drift.DummyDriftDetector(t_0=105 if v > 1.5 else 50)

    assert compare.tune(make, NOISE, arl=100, bounds=(1, 9), runs=100) > 1.5
    assert len(tried) == 3


def test_tune_a_binary_detector():
    def errors(rng, n):
        return rng.random(n) < 0.2

    def make(v):
        return drift.binary.FHDDM(sliding_window_size=50, confidence_level=v)

    value = compare.tune(make, errors, arl=200, bounds=(1e-9, 0.9), runs=100)
    assert compare.run_length(make(value), errors, runs=100).mean == pytest.approx(200, rel=0.4)


def test_tune_says_when_the_target_cannot_be_reached():
    with pytest.raises(ValueError, match=r"cannot reach an ARL of 100: the bounds give .* widen"):
        compare.tune(Limit, NOISE, arl=100, bounds=(0, 1))
    with pytest.warns(ScanBWarning, match="jumps over it"):
        value = compare.tune(lambda v: Limit(round(v)), NOISE, arl=100, bounds=(0, 6))
    assert round(value) == 2  # ARLs of 44 and 741 are on offer


def test_level_power_and_tuning_of_a_z_test():
    limit = stats.norm.isf(0.1)  # the tolerances are 3.5 standard errors
    assert compare.level(z_test(limit), NOISE, n=50).mean == pytest.approx(0.1, abs=0.033)
    assert compare.power(z_test(limit), NOISE, normal(limit / 5), n=50).mean == pytest.approx(0.5, abs=0.055)
    assert compare.power(z_test(-9), NOISE, NOISE, n=50, change_at=20, margin=4, runs=9).mean == 0
    assert compare.power(z_test(-9), NOISE, NOISE, n=50, change_at=20, margin=5, runs=9).mean == 1
    tuned = compare.tune(z_test, NOISE, alpha=0.1, n=50, bounds=(0.1, 50))
    assert stats.norm.sf(tuned) == pytest.approx(0.1, abs=0.035)


def test_tuning_is_not_misled_by_a_quiet_start():
    values = [compare.tune(z_test, NOISE, alpha=0.05, n=2, bounds=(0, 9), runs=400, seed=seed) for seed in range(15)]
    assert stats.norm.sf(values) == pytest.approx(0.05, abs=0.045)  # 4 standard errors


@pytest.mark.parametrize("search", [rpt.Pelt, rpt.Binseg, rpt.BottomUp, rpt.KernelCPD, lambda: rpt.Window(20)])
def test_ruptures_estimators(search):
    segmenter = compare.Segmenter(search(), pen=30)
    assert compare.level(segmenter, NOISE, n=60, runs=4).mean == 0
    assert compare.power(segmenter, NOISE, normal(9), n=60, margin=0, runs=4).mean == 1
    with pytest.raises(TypeError, match="needs a stopping rule"):
        compare.level(search(), NOISE, n=60)


def test_the_bootstrap_keeps_serial_dependence():
    data, detector = autoregressive(np.random.default_rng(0), 20_000), drift.PageHinkley(threshold=40)
    truth = compare.run_length(detector, autoregressive).mean
    assert compare.run_length(detector, data).mean == pytest.approx(truth, rel=0.25)
    assert compare.run_length(detector, compare.Bootstrap(data, block_length=1), runs=50).mean > 3 * truth


def test_the_block_length_follows_the_data():
    rng = np.random.default_rng(0)
    volatile = rng.normal(size=4000) * np.repeat(rng.choice([1, 4], 80), 50)
    assert compare.Bootstrap(rng.normal(size=4000)).block_length <= 10
    assert compare.Bootstrap(np.ones(50)).block_length == 1
    assert compare.Bootstrap(np.column_stack([rng.normal(size=4000), volatile])).block_length > 100


def test_own_data_in_any_form():
    x = np.random.default_rng(0).normal(size=200)
    table = {"size": x, "kind": ["a"] * 200}
    forms = [x.tolist(), x[:, None], pd.Series(x, index=np.arange(200)[::-1]), pl.Series(x), pd.DataFrame({"a": x})]
    forms += [pd.DataFrame(table), pl.DataFrame(table), [{"size": value} for value in x]]
    assert {compare.run_length(Limit(1), form, runs=20) for form in forms} == {compare.run_length(Limit(1), x, runs=20)}


DETECTORS = {
    "limit": (Limit, (0, 9)),
    "steps": (lambda v: Limit(round(v)), (0, 9)),
    "narrow": (Limit, (0, 1)),
    "never": drift.NoDrift(),
    "always": Limit(-99),
}
SCENARIOS = {"small": (NOISE, normal(1)), "large": (NOISE, normal(9))}


def test_delay_table(capsys):
    table = compare.delay_table(DETECTORS, SCENARIOS, arl=100, runs=200, horizon=100, max_length=2000)
    assert "limit, small (row 1 of 10)" in capsys.readouterr().err
    frame = table.to_frame().set_index(["scenario", "detector"])
    assert frame.matched.tolist() == [True, False, False, False, False] * 2
    row = frame.loc["small", "limit"]
    assert row.arl == pytest.approx(1 / stats.norm.sf(row.setting), rel=0.25)
    assert row.delay == pytest.approx(1 / stats.norm.sf(row.setting - 1), rel=0.3)
    assert row.delay_low < row.delay < row.delay_high
    assert frame.loc["large"].detected.tolist()[:2] == [1, 1] and frame.detected["large", "never"] == 0
    assert str(table).count("steps: cannot reach an ARL of 100") == 1
    assert pl.DataFrame(list(table)).shape == (10, frame.shape[1] + 2)


def test_results_depend_on_the_seed_and_not_on_the_cores(capsys):
    def table(**options):
        detectors = {"PH": (lambda v: drift.PageHinkley(threshold=v), (1, 99))}
        scenarios = {"mean": (lambda rng, n: rng.normal(size=n), lambda rng, n: rng.normal(1, 1, n))}
        return list(compare.delay_table(detectors, scenarios, arl=[60, 99], runs=20, progress=False, **options))

    assert table() == table(n_jobs=2) != table(seed=1)
    assert capsys.readouterr().err == ""


def test_power_table():
    estimators = {"tuned": (z_test, (0, 9)), "loose": z_test(0)}
    tuned, loose = compare.power_table(estimators, {"mean": (NOISE, normal(0.33))}, n=50, progress=False)
    assert tuned["matched"] and tuned["level"] == pytest.approx(0.05, abs=0.033)
    assert tuned["power"] == pytest.approx(stats.norm.sf(tuned["setting"] - 1.65), abs=0.055)
    assert not loose["matched"] and "not a level of 0.05" in loose["note"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare.run_length(drift.ADWIN, NOISE), "expected a drift detector"),
        (lambda: compare.run_length(Limit(1), NOISE, runs=1), "runs must be at least 2"),
        (lambda: compare.run_length(Limit(1), NOISE, n_jobs=0), "n_jobs"),
        (lambda: compare.run_length(Limit(1), NOISE, reference=9), "needs a detector with a fit"),
        (lambda: compare.run_length(Limit(1), lambda rng, n: rng.normal(size=7)), "must return n samples"),
        (lambda: compare.run_length(Limit(1), lambda rng, n: 1.0), "one sample a row"),
        (lambda: compare.run_length(Limit(1), [0.0] * 30 + [math.nan]), "row 30"),
        (lambda: compare.run_length(Limit(1), [0.0] * 30 + [None]), "row 30"),
        (lambda: compare.run_length(Limit(1), [1, 2]), "at least 20 samples"),
        (
            lambda: compare.run_length(drift.ADWIN(), lambda _, n: [{"a": 1}] * n),
            "ADWIN failed on a sample of several columns",
        ),
        (lambda: compare.delay(Limit(1), NOISE, np.ones((30, 2))), "before the change"),
        (lambda: compare.power(z_test(1), NOISE, NOISE, n=10, change_at=10), "change_at must be below"),
        (lambda: compare.tune(Limit, NOISE, bounds=(0, 9)), "give one target"),
        (lambda: compare.tune(Limit, NOISE, bounds=(9, 0), arl=9), "low below high"),
        (lambda: compare.tune(Limit, NOISE, bounds=(0, 9), arl=-1), "arl must be"),
        (lambda: compare.tune(Limit, NOISE, bounds=(0, 9), arl=9, n=9), "goes with alpha"),
        (lambda: compare.tune(Limit(1), NOISE, bounds=(0, 9), arl=9), "a function of one value"),
        (lambda: compare.delay_table(DETECTORS, {"a": NOISE}, arl=9), r"pair \(before, after\)"),
        (lambda: compare.delay_table({"odd": 3}, SCENARIOS, arl=9), "'odd' on 'small'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
