"""The paper's baselines, each against an independent calculation."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import ruptures as rpt
from ruptures.exceptions import BadSegmentationParameters
from scipy import integrate, stats
from scipy.spatial.distance import cdist, mahalanobis, pdist

from scanb_plugins.compare import GaussianGLR, Hotelling, HotellingChart, RuLSIF

X = np.random.default_rng(0).normal(size=(60, 3)) @ [[1, 2, 0], [0, 1, 0], [1, 0, 5]] + np.repeat([[0], [1]], 30, 0)
STEPS = np.random.default_rng(1).normal(size=(150, 2)) + np.repeat([[0], [8], [2]], 50, axis=0)
OFFLINE = [Hotelling, lambda: GaussianGLR(min_size=10), lambda: RuLSIF(20, jump=10)]


def test_hotelling_is_the_papers_formula():
    def t2(a, b):
        pooled = (len(a) * np.cov(a.T, bias=True) + len(b) * np.cov(b.T, bias=True)) / 58
        return len(a) * len(b) / 60 * mahalanobis(a.mean(0), b.mean(0), np.linalg.inv(pooled)) ** 2

    assert Hotelling().fit(X).score[2:59] == pytest.approx([t2(X[:t], X[t:]) for t in range(2, 59)])


def test_hotelling_on_one_column_is_students_t_squared():
    assert Hotelling().fit(X[:, 0]).score[25] == pytest.approx(stats.ttest_ind(X[:25, 0], X[25:, 0]).statistic ** 2)


@pytest.mark.parametrize("x", [X, np.random.default_rng(0).normal(size=(800, 40))], ids=["small", "in chunks"])
def test_glr_is_twice_the_gain_in_log_likelihood(x):
    def fit(part):
        return stats.multivariate_normal(part.mean(0), np.cov(part.T, bias=True)).logpdf(part).sum()

    splits = [len(x) // 10, len(x) // 2, len(x) * 9 // 10]
    assert GaussianGLR().fit(x).score[splits] == pytest.approx([2 * (fit(x[:t]) + fit(x[t:]) - fit(x)) for t in splits])


def test_glr_segments_like_ruptures_normal_cost():
    theirs = rpt.Binseg(custom_cost=rpt.costs.CostNormal(add_small_diag=False), min_size=10, jump=1).fit(STEPS)
    assert GaussianGLR(min_size=10).fit_predict(STEPS, 3) == theirs.predict(3)


def test_the_chart_is_the_papers_formula_for_arrays_and_dicts():
    chart = HotellingChart(1e9, window_size=5).fit(X[:30])
    named = HotellingChart(1e9, window_size=5).fit(pd.DataFrame(X[:30], columns=list("abc")))
    learner = HotellingChart(1e9, window_size=5, reference_size=30)
    for x in X[:30]:
        learner.update(x)
    for x in X[30:]:
        chart.update(x)
        learner.update(x)
        named.update(dict(zip("cba", x[::-1], strict=True)))
    expected = 5 * mahalanobis(X[-5:].mean(0), X[:30].mean(0), np.linalg.inv(np.cov(X[:30].T))) ** 2
    assert [chart.statistic, named.statistic, learner.statistic] == pytest.approx([expected] * 3)


def test_the_chart_starts_again_after_an_alarm_and_survives_a_refused_sample():
    chart, alarms = HotellingChart(60, window_size=3, reference_size=30).clone(), []
    for i, x in enumerate(STEPS):
        chart.update(x)
        alarms += [i] * chart.drift_detected
        for bad in ([1, np.nan], [1, 2, 3], ["a", 1]):
            with pytest.raises((TypeError, ValueError), match="the sample"):
                chart.update(bad)
        chart = pickle.loads(pickle.dumps(chart))
    assert [alarm // 2 for alarm in alarms] == [25, 50]


def test_rulsif_is_a_cross_validated_least_squares_fit():
    alpha, scales, ridges = 0.2, (0.3, 1, 3), (0.001, 0.1, 10)
    x = np.hstack([X[:-1], X[1:]])[9:49]  # the window around sample 30, with one lag

    def loss(p, q, train, test, sigma, ridge):
        kp, kq = (np.exp(-cdist(part, p, "sqeuclidean") / (2 * sigma**2)) for part in (p, q))
        second = np.mean([alpha * np.outer(kp[i], kp[i]) + (1 - alpha) * np.outer(kq[i], kq[i]) for i in train], 0)
        theta = np.linalg.inv(second + ridge * np.eye(20)) @ kp[train].mean(0)
        gp, gq = kp[test] @ theta, kq[test] @ theta
        return alpha / 2 * np.mean(gp**2) + (1 - alpha) / 2 * np.mean(gq**2) - np.mean(gp)

    def divergence(p, q):
        rows = np.arange(20)
        grid = product(np.median(pdist(x)) * np.array(scales), ridges)
        best = min(
            grid, key=lambda c: sum(loss(p, q, rows[rows // 5 != k], rows[rows // 5 == k], *c) for k in range(4))
        )
        return -loss(p, q, rows, rows, *best) - 0.5

    score = RuLSIF(40, jump=30, alpha=alpha, lags=1, scales=scales, ridges=ridges, folds=4).fit(X).score
    assert score[30] == pytest.approx(divergence(x[:20], x[20:]) + divergence(x[20:], x[:20]))


def test_rulsif_estimates_the_true_divergence():
    p, q = stats.norm(0, 1), stats.norm(1.5, 1)
    one_way = integrate.quad(lambda x: p.pdf(x) ** 2 / (0.5 * p.pdf(x) + 0.5 * q.pdf(x)), -9, 9)[0] / 2 - 0.5
    x = np.concatenate([law.ppf((np.random.default_rng(0).permutation(150) + 0.5) / 150) for law in (p, q)])
    assert RuLSIF(300, alpha=0.5).fit(x).score[150] == pytest.approx(2 * one_way, rel=0.05)


@pytest.mark.parametrize("make", OFFLINE)
def test_offline_baselines_follow_ruptures(make):
    algo = make().fit(STEPS)
    assert isinstance(algo, rpt.base.BaseEstimator)
    assert algo.predict(2) == [50, 100, 150] and algo.predict(pen=1e9) == algo.predict(0) == [150]
    for form in (pd.DataFrame(STEPS), STEPS * 1e150, STEPS * 1e-150, STEPS + 1e9, np.c_[STEPS, np.ones(150)]):
        assert make().fit_predict(form, n_bkps=2) == [50, 100, 150]
    assert make().fit_predict([0.1] * 50, pen=0.01) == [50] and make().fit_predict([1, 2], pen=0) == [2]
    assert make().fit_predict([0] * 30 + [1] * 30, n_bkps=1) == [30, 60]
    with pytest.raises(TypeError, match="either n_bkps or pen"):
        algo.predict(1, 1)
    with pytest.raises(ValueError, match="row 3"):
        algo.fit([0, 1, 2, np.inf])


def test_impossible_settings():
    with pytest.raises(BadSegmentationParameters):
        Hotelling(min_size=25).fit_predict(X, n_bkps=2)
    with pytest.raises(ValueError, match="min_size must be at least 4"):
        GaussianGLR(min_size=2).fit(X)
    with pytest.raises(ValueError, match="above the number of columns"):
        HotellingChart(9).fit(X[:3])
