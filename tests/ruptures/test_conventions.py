"""What a script that is ported from ruptures relies on."""

import numpy as np
import pytest
import ruptures as rpt

from scanb_plugins import ScanB

RNG = np.random.default_rng(0)
TURNING = RNG.normal(5, 0.3, (300, 3)) * np.repeat([[1, 1, 1], [4, 4, 4], [5.2, 4, 4]], 100, axis=0)
"""Only the length changes at 100, and the direction at 200."""
WIDE = RNG.normal(size=(300, 50)) + np.repeat([0, 0.5, 0.2], 100)[:, None]


def test_cosine_does_not_centre_the_data():
    theirs = rpt.KernelCPD("cosine").fit(TURNING).predict(n_bkps=1)
    assert ScanB(kernel="cosine").fit(TURNING).predict(n_bkps=1) == theirs == [200, 300]


@pytest.mark.parametrize(("model", "x"), [("cosine", TURNING), ("rbf", WIDE)], ids=["cosine", "wide rbf"])
def test_pen_and_epsilon_are_on_ruptures_scale(model, x):
    """Just under what the best break saves in ruptures' cost there is a break, and just over there is none."""
    algo, cost = ScanB(model, standardize=False).fit(x), rpt.costs.cost_factory(model).fit(x)
    best, whole = [200 if model == "cosine" else 100, 300], cost.error(0, 300)
    saving = whole - cost.sum_of_costs(best)
    assert algo.cost.error(0, 300) == pytest.approx(whole, rel=0.03)
    if model == "cosine":  # with k(x, x) taken as 0, each break costs 1 in ruptures
        peer = rpt.KernelCPD("cosine").fit(x)
        for pen in (0.9 * (saving + 1), 1.1 * (saving + 1)):
            assert ScanB(kernel="cosine").fit(x).predict(pen=pen) == peer.predict(pen=pen)
        return
    assert algo.predict(pen=0.9 * saving) == pytest.approx(best, abs=2)
    assert algo.predict(pen=1.1 * saving) == [300]
    own = algo.cost.error(0, 300)
    assert algo.predict(epsilon=own - 0.9 * saving) == pytest.approx(best, abs=2)
    assert len(algo.predict(epsilon=own - 1.1 * saving)) > 2


def test_l2_takes_the_columns_in_their_own_units_under_every_rule():
    """The wide column's step is the larger one in raw units, and the smaller one in standard deviations."""
    x = RNG.normal(size=(300, 2)) * [100, 1] + np.repeat([[0, 0], [300, 0], [300, 30]], 100, axis=0)
    algo, theirs = ScanB("l2").fit(x), rpt.KernelCPD("linear").fit(x).predict(n_bkps=1)
    assert algo.predict(n_bkps=1) == algo.predict(pen=1e6) == theirs == pytest.approx([100, 300], abs=3)


def test_a_custom_costs_min_size_is_kept():
    cost, x = rpt.costs.CostL2(), RNG.normal(size=300) + 9 * (abs(np.arange(300) - 150) < 4)
    assert min(np.diff(ScanB(custom_cost=cost).fit(x).predict(n_bkps=2))) == 7
    cost.min_size = 30
    assert min(np.diff([0, *ScanB(custom_cost=cost).fit(x).predict(n_bkps=2)])) >= 30


def test_the_cost_has_its_signal():
    np.testing.assert_array_equal(ScanB().fit(TURNING).cost.signal, TURNING)


def test_a_penalty_in_pelts_place_is_pointed_out():
    with pytest.raises(TypeError, match=r"pen=2\.5.*Pelt"):
        ScanB().fit(TURNING).predict(2.5)
