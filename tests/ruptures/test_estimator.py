"""ScanB as a ruptures estimator: its arguments, its stopping rules and its input."""

import pickle
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
import ruptures as rpt
import ruptures.metrics
from hypothesis import given
from hypothesis import strategies as st
from ruptures.exceptions import BadSegmentationParameters

from scanb_plugins import ScanB, kernels

TRUTH = [133, 291, 400]


@pytest.fixture
def signal():
    return np.random.default_rng(1).normal(size=(400, 2)) + np.repeat([[0, 0], [5, 5], [0, -5]], [133, 158, 109], 0)


def test_the_result_suits_ruptures(signal):
    algo = ScanB()
    found = algo.fit_predict(signal)
    assert isinstance(algo, rpt.base.BaseEstimator)
    assert [type(end) for end in found] == [int] * 3
    assert rpt.metrics.randindex(TRUTH, found) == 1
    assert (algo.n_samples, algo.signal.shape, algo.min_size, algo.jump) == (400, (400, 2), 2, 1)


@pytest.mark.parametrize(
    "options",
    [
        *({"model": model} for model in ("rbf", "l2", "linear", "cosine")),
        *({"kernel": kernel} for kernel in ("rbf", "laplacian", "polynomial", kernels.RBF(bandwidth=3))),
        {"kernel": "rbf", "params": {"gamma": 0.1}},
        {"custom_cost": rpt.costs.CostL2()},
        {"width": 40},
        {"max_block_size": 30},
        {"n_blocks": 3, "kernel": "rbf"},
        {"lags": 2},
        {"lags": 0, "dependence": "none", "standardize": False, "seed": 7},
    ],
)
def test_every_option_finds_plain_steps(signal, options):
    algo = ScanB(alpha=0.001, **options).fit(signal)
    assert algo.predict() == pytest.approx(TRUTH, abs=2)
    assert algo.predict(2) == pytest.approx(TRUTH, abs=2)


def test_options_change_the_evidence(signal):
    """The steps are small, since the evidence for a large one is mostly at its edge."""
    signal = signal / 3 + np.random.default_rng(2).normal(size=signal.shape)

    def first(**options):
        algo = ScanB(**options).fit(signal)
        algo.predict(2)
        return algo.changes()[0]

    plain = first()
    for options in ({"width": 40}, {"max_block_size": 30}):
        assert first(**options).statistic < 0.7 * plain.statistic
    for options in ({"n_blocks": 3}, {"params": {"gamma": 5}}):
        assert first(**options).statistic < 0.9 * first(kernel="rbf").statistic
    weak = {"width": 80, "kernel": "rbf"}
    assert first(calibration="gaussian", **weak).pvalue < first(calibration="skewness", **weak).pvalue
    assert first(calibration="skewness", **weak).pvalue < first(**weak).pvalue


def test_without_standardize_the_wide_column_rules():
    x = np.random.default_rng(2).normal(size=(400, 2)) * [1_000, 1]
    x[200:, 1] += 5
    assert ScanB(alpha=0.001).fit_predict(x) == [200, 400]
    assert ScanB(alpha=0.001, standardize=False).fit_predict(x) == [400]


@pytest.mark.parametrize(("model", "kernel", "pen"), [("l2", "linear", 6), ("rbf", "rbf", 1.5), (None, "rbf", 1.5)])
def test_pen_means_what_it_does_in_ruptures(signal, model, kernel, pen):
    x = signal / signal.std(axis=0) if kernel == "rbf" else signal
    algo, peer = ScanB(model).fit(x), rpt.KernelCPD(kernel).fit(x)
    assert algo.cost.error(50, 300) == pytest.approx(peer.cost.error(50, 300), rel=0.03)
    for factor in (1, 10, 1e4):
        assert algo.predict(None, pen * factor) == peer.predict(pen=pen * factor)


def test_pen_for_l2_is_in_raw_units(signal):
    for unit in (1e-150, 1e150):
        algo = ScanB("l2").fit(signal * unit)
        assert (algo.predict(pen=50 * unit**2), algo.predict(pen=1e5 * unit**2)) == (TRUTH, [400])


def test_epsilon_is_a_budget(signal):
    x = np.r_[signal, signal]
    algo, cost = ScanB("l2").fit(x), rpt.costs.CostL2().fit(x)
    assert algo.predict(epsilon=1e9) == [800]
    assert algo.predict(epsilon=1.01 * cost.sum_of_costs([133, 291, 400, 533, 691, 800])) == [
        133,
        291,
        400,
        533,
        691,
        800,
    ]
    assert 900 < cost.sum_of_costs(algo.predict(None, None, 1_000)) <= 1_000


def test_n_bkps_is_the_exact_optimum_on_a_short_signal():
    x = np.random.default_rng(3).normal(size=(24, 1))
    cost = rpt.costs.CostL2().fit(x)
    allowed = ([*b, 24] for b in combinations(range(1, 24), 3) if min(np.diff([0, *b, 24])) >= 3)
    assert ScanB("l2", min_size=3, dependence="none").fit_predict(x, 3) == min(allowed, key=cost.sum_of_costs)


@given(st.integers(1, 900), st.integers(1, 30), st.integers(1, 30), st.integers(1, 40))
def test_n_bkps_is_met_exactly_when_ruptures_allows_it(n, min_size, jump, count):
    algo = ScanB(min_size=min_size, jump=jump).fit(np.random.default_rng(n).normal(size=n))
    if not rpt.utils.sanity_check(n, count, jump, min_size):
        with pytest.raises(BadSegmentationParameters, match="min_size"):
            algo.predict(count)
        return
    found = algo.predict(count)
    assert (len(found), found[-1]) == (count + 1, n)
    assert all(end % jump == 0 for end in found[:-1])
    assert min(np.diff([0, *found])) >= min_size


@given(st.integers(1, 60), st.integers(1, 12), st.integers(0, 99))
def test_other_rules_keep_min_size_and_jump_on_the_input_positions(min_size, jump, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=500) + 6 * rng.permutation(5).repeat(100)
    x[rng.choice(500, 30)] = np.nan
    algo = ScanB(min_size=min_size, jump=jump, missing="skip", dependence="none").fit(x)
    for found in (algo.predict(), algo.predict(pen=0.3)):
        assert (len(found) > 1, found[-1]) == (True, 500)
        assert all(end % jump == 0 for end in found[:-1])
        assert all(np.isfinite(x[a:b]).sum() >= min_size for a, b in pairwise([0, *found]))


def test_predict_again_and_fit_again(signal):
    algo = ScanB().fit(-1e3 * signal[::-1])
    algo.predict(5)
    assert [change.index for change in algo.fit(signal).changes()] == TRUTH[:-1]
    assert (algo.predict(0), algo.changes()) == ([400], [])
    assert algo.predict(alpha=1e-200) == [400]
    assert pickle.loads(pickle.dumps(algo)).predict() == algo.predict() == TRUTH


def test_changes_name_the_label_and_the_columns():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(rng.normal(size=(900, 4)), pd.date_range("2020", periods=900), list("abcd"))
    frame.iloc[300:, 2] += 4
    frame.iloc[600:, 1] = 0.95 * frame.iloc[600:, 0] + 0.31 * frame.iloc[600:, 1]
    frame.iloc[10:50] = np.nan
    level, link = ScanB(alpha=0.01, missing="skip").fit(frame).changes()
    assert (level.index, level.label) == (300, frame.index[300])
    assert level.contributions["c"] > 0.9
    assert link.contributions["a"] + link.contributions["b"] > 0.9
    assert sum(link.contributions.values()) == pytest.approx(1)
    assert level.pvalue < link.pvalue <= 0.01


def test_a_forced_break_has_a_large_pvalue(signal):
    algo = ScanB().fit(signal)
    algo.predict(3)
    assert [change.pvalue < 0.05 for change in algo.changes()] == [c.index in TRUTH for c in algo.changes()]


@pytest.mark.parametrize(
    "form",
    [list, pl.DataFrame, np.asfortranarray, lambda x: x * [1e-150, 1e150] - [0, 1e151], lambda x: np.c_[0 * x, x]],
)
def test_other_forms_give_the_same_breaks(signal, form):
    before = signal.copy()
    assert ScanB().fit_predict(form(signal)) == TRUTH
    np.testing.assert_array_equal(signal, before)


@pytest.mark.parametrize("model", [None, "l2", "cosine"])
def test_constant_and_tiny_signals_have_no_change(model):
    for x in (np.zeros(150), np.full((150, 2), 0.1), [3], [1, 2], [5, 1, 2]):
        algo = ScanB(model).fit(x)
        assert algo.predict() == algo.predict(pen=1) == [len(x)]
    algo = ScanB(model).fit(np.ones(150))
    assert len(algo.predict(2)) == 3
    assert [change.pvalue for change in algo.changes()] == [1, 1]


def test_graphs_and_strings():
    rng = np.random.default_rng(6)
    graphs = [rng.random((12, 12)) < p for p in np.repeat([0.2, 0.5], 50)]
    assert ScanB(kernel="graph", alpha=0.01).fit_predict(graphs) == [50, 100]
    words = ["".join(rng.choice(list(letters), 5)) for letters in ["abcd"] * 40 + ["defg"] * 50]
    (change,) = ScanB(kernel=lambda a, b: len(set(a) & set(b)), alpha=0.01).fit(words).changes()
    assert (change.index, change.contributions) == (40, {})


def test_progress(signal, capsys):
    ScanB().fit_predict(signal)
    assert capsys.readouterr().err == ""
    ScanB(progress=True).fit_predict(signal)
    assert "400/400" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "l3"}, "must be one of"),
        ({"model": 100}, "width"),
        ({"model": "rbf", "kernel": "rbf"}, "model and kernel"),
        ({"custom_cost": rpt.costs.CostNormal}, "custom_cost"),
        ({"model": "l2", "params": {"gamma": 1}}, "params"),
        ({"params": {"order": 2}}, "order"),
        ({"params": {"gamma": -1}}, "gamma"),
        ({"width": 10, "min_size": 6}, "width"),
        ({"n_blocks": 2, "max_block_size": 10**6}, "4,096"),
        *(({name: 0}, name) for name in ("alpha", "min_size", "jump", "width", "max_block_size", "progress")),
        ({"lags": "yes"}, "lags"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ScanB(**options)


@pytest.mark.parametrize(
    "rule",
    [{"n_bkps": 1, "pen": 1}, {"epsilon": 1, "alpha": 0.1}, {"n_bkps": -1}, {"n_bkps": 1.5}, {"pen": -1}, {"alpha": 1}],
)
def test_bad_stopping_rules_are_named(signal, rule):
    with pytest.raises((TypeError, ValueError), match=next(iter(rule))):
        ScanB().fit(signal).predict(**rule)


def test_bad_input_leaves_the_last_fit(signal):
    algo = ScanB()
    for call in (algo.predict, algo.changes):
        with pytest.raises(ValueError, match="call fit"):
            call()
    algo.fit(signal)
    signal[17, 1] = np.inf
    with pytest.raises(ValueError, match="row 17, column 1"):
        algo.fit(signal)
    assert algo.predict() == TRUTH


def test_limits_of_size_are_named():
    with pytest.raises(ValueError, match="lags=256"):
        ScanB(lags=256).fit(np.zeros((11_000, 100)))
    with pytest.raises(ValueError, match="2,000"):
        ScanB().fit(np.zeros(5_000)).predict(2_001)
