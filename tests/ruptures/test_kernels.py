"""Changes that are the kernels' to find: in tables, and of spread, correlation and rhythm.

Each count of draws is one that a method right nine times in ten misses about once in a hundred runs.
"""

import tracemalloc

import numpy as np
import pytest
import ruptures as rpt
from scipy import sparse
from scipy.signal import lfilter
from scipy.stats import binom

from scanb_plugins import ScanB, scan_test
from scanb_plugins.core.search import models


def breaks(x, model=None, **options):
    return ScanB(model, **options).fit_predict(x)[:-1]


def after(n, row):
    return (np.arange(n) >= row)[:, None]


def loosened(rng):
    x = rng.normal(size=(700, 16))
    x[:400, 11] = 0.85 * x[:400, 2] + 0.53 * x[:400, 11]
    return x


def follower(rng):
    """The second column begins to follow the first, a row later."""
    x = rng.normal(size=(500, 4))
    x[300:, 1] = 0.8 * x[299:-1, 0] + 0.6 * x[300:, 1]
    return x


def pitched(rng):
    return 2 * np.sin(np.cumsum(np.repeat([0.5, 0.8, 0.35], [250, 300, 250]))) + rng.normal(0, 0.5, 800)


def subjects(rng):
    return np.repeat(rng.normal(0, 0.6, (8, 384)), [7, 9, 6, 11, 8, 7, 10, 8], axis=0) + rng.normal(size=(66, 384))


SUBJECTS = [7, 16, 22, 33, 41, 48, 58]
SPELLS = np.cumsum([35, 48, 31, 42, 50, 33, 44, 38])
# name: a table, its breaks, and how near they must be
CASES = {
    "one pair": (loosened, [400], 20),
    "a lead": (follower, [300], 20),
    "pitch": (pitched, [250, 550], 30),
    "short subjects": (subjects, SUBJECTS, 1),
    "every spread a little": (lambda rng: rng.normal(size=(400, 40)) * (1 + 0.15 * after(400, 150)), [150], 20),
    "spells of spread": (
        lambda rng: rng.normal(0, 5.0 ** (np.searchsorted(SPELLS, np.arange(SPELLS[-1]), "right") % 2)),
        SPELLS[:-1],
        8,
    ),
    "a brief spell in a long table": (
        lambda rng: rng.normal(size=(20_000, 2)) * (1 + 5 * (after(20_000, 9_003) & ~after(20_000, 9_064))),
        [9_003, 9_064],
        4,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_just_the_true_breaks(name):
    (draw, truth, within), rng = CASES[name], np.random.default_rng(0)
    assert sum(breaks(draw(rng)) == pytest.approx(truth, abs=within) for _ in range(8)) >= 5


def test_the_waves_that_ship_with_ruptures():
    signals = (rpt.pw_wavy(800, 2, noise_std=0.4, seed=seed) for seed in range(20, 28))
    assert sum(breaks(x) == pytest.approx(ends[:-1], abs=40) for x, ends in signals) >= 5


def test_a_pair_is_named_in_a_series_and_in_two_batches():
    x = loosened(np.random.default_rng(0))
    (change,), whole = ScanB(alpha=0.001).fit(x).changes(), scan_test(x[:400], x[400:], scan=False)
    for found in change, whole, scan_test(x[:300], x[300:]):
        assert (found.pvalue < 1e-6, found.kind, {found.column, found.detail}) == (True, "correlation", {2, 11})


def test_the_papers_shift_in_twenty_columns():
    rng = np.random.default_rng(0)
    found = sum(bool(breaks(rng.normal(size=(200, 20)) + 0.2 * after(200, 100))) for _ in range(30))
    assert found >= binom.ppf(0.01, 30, 0.85)


def test_alpha_is_kept_and_partly_spent_on_tables():
    """It is at most alpha, and over a quarter of it. A true level at either bound would pass 99 times in 100."""
    rng = np.random.default_rng(0)
    tables = (rng.normal(size=(150, 6)) + rng.normal(size=(150, 1)) for _ in range(120))
    count = sum(bool(breaks(x, alpha=0.3)) for x in tables)
    assert binom.ppf(0.01, 120, 0.3 / 4) <= count <= binom.isf(0.01, 120, 0.3)


def test_volatility_clusters_are_no_change():
    """Taken as independent, over half of these have a break. A rate of 0.12 passes 99 times in 100."""
    rng = np.random.default_rng(0)
    sizes = (np.exp(lfilter([0.15], [1, -0.85], rng.normal(size=(600, 1)), axis=0)) for _ in range(40))
    tables = [size * rng.normal(size=(600, 3)) for size in sizes]
    assert sum(bool(breaks(x)) for x in tables) <= binom.isf(0.01, 40, 0.12)
    assert sum(bool(breaks(x, dependence="none")) for x in tables[:10]) >= 5


def test_a_wide_table_has_few_columns_fitted_and_misses_no_step(monkeypatch):
    fitted, column = [], models.Column
    monkeypatch.setattr(models, "Column", lambda *given: fitted.append(1) or column(*given))
    x = np.random.default_rng(0).normal(size=(200, 600))
    x[130:, 417] += 4
    algo = ScanB(alpha=0.01).fit(x)
    assert [(change.index, change.column) for change in algo.changes()] == [(130, 417)]
    assert "column 417's level rose" in algo.summary() and len(fitted) <= 12


@pytest.mark.parametrize("model", ["cosine", "l2", "rbf"])
def test_a_named_model_finds_short_subjects_and_calls_none_a_walk(model):
    rng = np.random.default_rng(1)
    assert sum(breaks(subjects(rng), model) == pytest.approx(SUBJECTS, abs=1) for _ in range(4)) >= 3


def test_the_ar_model_sees_large_steps():
    rng = np.random.default_rng(0)
    signals = (rng.normal(np.repeat([0, 8, -3, 6], 110)) for _ in range(8))
    assert sum(breaks(x, "ar") == pytest.approx([110, 220, 330], abs=2) for x in signals) >= 5


class Absolute(rpt.base.BaseCost):
    model, min_size = "absolute deviations", 2

    def fit(self, signal):
        self.signal = signal
        return self

    def error(self, start, end):
        return np.abs(self.signal[start:end] - self.signal[start:end].mean()).sum()


def test_a_cost_of_ones_own_on_a_long_signal():
    x = np.random.default_rng(0).normal(np.repeat([0, 1], [5_000, 3_000]))
    assert breaks(x, custom_cost=Absolute(), alpha=0.01) == pytest.approx([5_000], abs=24)


def test_mahalanobis_needs_no_square_matrix():
    """One would take 160 kB for each of these samples."""
    x = np.random.default_rng(0).normal(size=(20_000, 2)) @ [[1, 9], [0, 1]] + [0, 12] * after(20_000, 12_345)
    tracemalloc.start()
    found = ScanB("mahalanobis").fit_predict(x, n_bkps=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == [12_345, 20_000] and peak < 2_000 * len(x)


def test_a_count_in_a_long_signal_finds_a_brief_segment():
    x = np.random.default_rng(0).normal(np.repeat([0, 9, 0, 3], [1_003, 12, 1_500, 485]))
    assert ScanB("l1").fit_predict(x, n_bkps=3) == pytest.approx([1_003, 1_015, 2_515, 3_000], abs=1)


@pytest.mark.parametrize("model", ["l1", "normal", "l2"])
def test_a_width_gives_as_many_breaks_as_were_asked_for(model):
    x = np.random.default_rng(0).normal(np.repeat([0, 5], 100))
    assert len(ScanB(model, width=120).fit_predict(x, n_bkps=9)) == 10


def test_a_penalty_means_the_same_as_in_ruptures_in_many_columns():
    """Ruptures clips k(x, x) to exp(−0.01), which takes that much off what each break saves."""
    x, params = np.random.default_rng(0).normal(size=(350, 40)), {"gamma": 0.02}
    theirs = rpt.KernelCPD("rbf", params=params).fit(x).predict(pen=0.93)
    assert len(theirs) > 5 and ScanB("rbf", params=params).fit_predict(x, pen=1.93 - np.exp(-0.01)) == theirs


def test_a_budget_is_negative_where_the_cost_is():
    x = np.random.default_rng(0).normal(np.repeat([0, 2], 60), 0.05)
    assert ScanB("normal").fit_predict(x, epsilon=-300) == [60, 120]


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array])
def test_a_sparse_matrix_is_taken_up_to_a_size(form):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.exponential(0.4, (3, 80)).repeat(25, axis=0))
    assert breaks(form(counts), "cosine") == breaks(counts, "cosine") == [25, 50]
    with pytest.raises(ValueError, match="100,000,000 values"):
        ScanB().fit(form((10**6, 1_000)))


def test_a_law_with_sharp_edges_keeps_its_shape_under_a_chance_trend():
    """These have a line or a curve fitted by chance, and one in three had a break when it was taken out."""
    signals = (np.random.default_rng(seed).beta(0.5, 0.5, 300) for seed in range(2_000))
    sloped = [x for x in signals if abs(np.corrcoef(x, np.arange(300))[0, 1]) > 0.15][:16]
    kinds = [change.kind for x in sloped for change in ScanB().fit(x).changes()]
    assert len(sloped) == 16 and len([kind for kind in kinds if kind != "level"]) <= 1
