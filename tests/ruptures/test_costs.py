"""Every cost of ruptures, and a user's own: the least cost for a count or a penalty, and `alpha` in their place."""

import pickle

import numpy as np
import pytest
import ruptures as rpt
from scipy.signal import lfilter
from sklearn.base import clone

from scanb_plugins import CostScanB, ScanB

pytestmark = pytest.mark.filterwarnings("ignore:New behaviour in v1.1.5")
N, AT = 160, 90
LATE = np.arange(N) >= AT


class Exponential(rpt.base.BaseCost):
    """Waiting times, which it takes as whole numbers in one axis."""

    model, min_size = "waiting times", 2

    def fit(self, signal):
        assert signal.ndim == 1 and signal.dtype.kind == "i"
        self.signal = signal
        return self

    def error(self, start, end):
        return 2 * (end - start) * np.log(self.signal[start:end].mean())


def shifted(rng, size):
    return rng.standard_t(4, (N, 2)) + 2.5 * size * LATE[:, None]


def regressed(rng, size):
    x = rng.normal(size=N)
    return np.c_[(1 + 2 * size * LATE) * x + rng.normal(size=N), x, np.ones(N)]


def remembering(rng, size):
    first, second = (lfilter([1], [1, -weight], rng.normal(size=N)) for weight in (0.7, 0.7 - 1.4 * size))
    return np.where(LATE, second, first)


CASES = {
    "l1": ({"model": "l1"}, shifted),
    "rank": ({"model": "rank"}, shifted),
    "mahalanobis": ({"model": "mahalanobis"}, lambda rng, size: shifted(rng, size) @ [[1, 30], [0, 9]]),
    "normal": ({"model": "normal"}, lambda rng, size: rng.normal(0, 1 + 3 * size * LATE)),
    "ar": ({"model": "ar", "params": {"order": 2}}, remembering),
    "clinear": ({"model": "clinear"}, lambda rng, size: np.cumsum(0.4 * size * LATE) + rng.normal(0, 0.3, N)),
    "regression": ({"custom_cost": rpt.costs.CostLinear()}, regressed),
    "own": ({"custom_cost": Exponential()}, lambda rng, size: 1 + rng.poisson(20 + 30 * size * LATE)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_count_and_a_penalty_give_what_ruptures_gives(name):
    options, draw = CASES[name]
    x, grid = draw(np.random.default_rng(0), 1), {"min_size": 8, "jump": 4}
    algo, exact = ScanB(**options, **grid).fit(x), rpt.Dynp(**options, **grid).fit(x)
    assert algo.predict(n_bkps=2) == exact.predict(2)
    whole, cut = (float(np.sum(exact.cost.sum_of_costs(ends))) for ends in ([N], exact.predict(1)))
    assert algo.predict(pen=(whole - cut) / 2) == rpt.Pelt(**options, **grid).fit(x).predict((whole - cut) / 2)
    assert algo.cost.error(0, N) == pytest.approx(whole)


@pytest.mark.parametrize("name", CASES)
def test_alpha_stands_for_the_penalty(name):
    """Of 20 signals with no change 1 is due a break, and 5 would come one time in 400."""
    options, draw = CASES[name]
    rng = np.random.default_rng(1)
    assert sum(len(ScanB(**options).fit_predict(draw(rng, 0))) > 1 for _ in range(20)) <= 4
    found = [ScanB(**options, alpha=0.01).fit_predict(draw(rng, 1)) for _ in range(5)]
    assert sum(ends == pytest.approx([AT, N], abs=8) for ends in found) >= 4


@pytest.mark.parametrize("options", [{"model": "rank"}, {"custom_cost": rpt.costs.CostMl(np.diag([1.0, 0]))}])
def test_the_cost_says_what_counts(options):
    x = np.random.default_rng(0).normal(size=(N, 2)) * (1 + 2 * LATE[:, None] * [0, 1])
    assert ScanB(alpha=0.01).fit_predict(x) == pytest.approx([AT, N], abs=8)
    assert ScanB(**options, alpha=0.01).fit_predict(x) == [N]


def test_a_regression_is_described_by_its_coefficient():
    (change,) = (
        ScanB(custom_cost=rpt.costs.CostLinear(), alpha=0.001).fit(regressed(np.random.default_rng(0), 1)).changes()
    )
    assert (change.kind, change.column, change.detail) == ("relation", 0, 1)
    assert [change.before, change.after] == pytest.approx([1, 3], abs=0.4)


def test_a_budget_is_met_with_the_fewest_breaks():
    x = np.random.default_rng(0).normal(np.repeat([0, 9, 3, 4], 20), 0.1)
    algo = ScanB("l1").fit(x)
    for ends in [80], [20, 40, 80], [20, 40, 60, 80]:
        assert algo.predict(epsilon=algo.cost.sum_of_costs(ends) + 1e-6) == ends


def test_width_is_that_of_window():
    x = shifted(np.random.default_rng(0), 1)
    assert ScanB("l1", width=40).fit_predict(x, n_bkps=1) == rpt.Window(40, "l1", jump=1).fit(x).predict(n_bkps=1)


def test_a_long_signal_has_its_breaks_at_any_row():
    x = np.random.default_rng(0).normal(np.repeat([0, 9], [203, 220]))
    assert ScanB("l1").fit_predict(x, n_bkps=1) == [203, 423]


@pytest.mark.parametrize("options", [{"model": "rbf"}, {"kernel": "rbf"}])
def test_a_named_rbf_is_in_the_datas_units(options):
    x = np.random.default_rng(0).normal(size=(N, 2))
    x[40:, 0] += 1.5
    x[AT:, 1] += 5
    x *= [100, 1]
    assert ScanB(**options).fit_predict(x, n_bkps=1) == pytest.approx(rpt.KernelCPD("rbf").fit(x).predict(1), abs=2)
    assert ScanB().fit_predict(x, n_bkps=1) == [AT, N]


def test_our_cost_serves_ruptures_searches_and_lending_it_changes_nothing():
    x = shifted(np.random.default_rng(0), 2)
    assert rpt.Binseg("scanb", jump=1).fit(x).predict(pen=10) == [AT, N]
    cost = pickle.loads(pickle.dumps(CostScanB("linear").fit(x)))
    assert cost.error(5, 120) == pytest.approx(rpt.costs.CostL2().fit(x).error(5, 120))
    for algo in ScanB().fit(x), ScanB("l1").fit(x):
        before = algo.cost.error(0, 100)
        rpt.Pelt(custom_cost=algo.cost).fit(x[::-1] * 3)
        assert algo.cost.error(0, 100) == before


def test_scikit_learn_clones_it_and_a_new_setting_takes_effect():
    algo = ScanB(min_size=5).fit(shifted(np.random.default_rng(0), 1))
    assert clone(algo).get_params() == algo.get_params() and clone(algo).n_samples is None
    assert algo.set_params(jump=40).predict(n_bkps=1) == [80, N]
    with pytest.raises(ValueError, match="no parameter 'pen'"):
        algo.set_params(pen=3)


@pytest.mark.parametrize("option", [{"lags": 2}, {"n_blocks": 3}, {"missing": "watch"}, {"exog": 1}])
def test_what_only_a_kernel_takes_is_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.* cannot go with CostL1"):
        ScanB("l1", **option)
