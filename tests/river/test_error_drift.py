import pickle
from functools import cache

import numpy as np
import pytest
from river import datasets, drift, naive_bayes

from scanb_plugins import ErrorDrift


def drifts(values, detector):
    return [t for t, x in enumerate(values) if detector.update(x) or detector.drift_detected]


LAWS = {
    "rare errors": lambda rng, n: rng.random(n) < 0.02,
    "common errors": lambda rng, n: rng.random(n) < 0.45,
    "residuals": lambda rng, n: 1e9 * rng.standard_cauchy(n),
    "counts": lambda rng, n: rng.poisson(1.5, n),
}
UNSPENT = pytest.mark.xfail(strict=True, reason="Steady losses are tested only for a doubling, so they raise fewer")


@cache
def false_drifts(law, arl):
    """60 are due, with a standard error of 8. The formula is good to a factor of two."""
    return len(drifts(LAWS[law](np.random.default_rng(0), 60 * arl).tolist(), ErrorDrift(arl)))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("arl", [300, 3_000])
def test_the_rate_holds_on_independent_errors(law, arl):
    assert false_drifts(law, arl) <= 95


@pytest.mark.parametrize("law", [pytest.param(law, marks=[UNSPENT] * (law == "counts")) for law in LAWS])
def test_the_rate_is_spent(law):
    assert min(false_drifts(law, 300), false_drifts(law, 3_000)) >= 20


@pytest.mark.parametrize("loss", [0, 0.25, 1, 7])
def test_a_constant_loss_drifts_only_once_it_has_grown(loss):
    assert 2_001 <= drifts([loss] * 2_000 + [10 * loss + 3] * 50, ErrorDrift())[0] < 2_015


def test_errors_that_become_large_losses_are_found_at_once():
    rng = np.random.default_rng(0)
    assert 500 < drifts([*rng.integers(2, size=500), *rng.uniform(3, 6, 50)], ErrorDrift(10_000))[0] < 515


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_rise_in_losses_is_found_at_any_scale_and_a_fall_is_not(scale):
    losses = scale * np.random.default_rng(0).exponential(np.repeat([1, 0.1, 10], 300))
    assert 600 < drifts(losses, ErrorDrift(10_000))[0] < 640


def test_the_warning_comes_first_and_is_off_at_the_drift():
    detector, states = ErrorDrift(), []
    for error in ([0] * 9 + [1]) * 20 + [1] * 8:
        detector.update(error)
        states.append((detector.warning_detected, detector.drift_detected))
    at = states.index((False, True))
    assert at > 200 and states[at - 1] == (True, False) and states[at + 1] == (False, False)


@pytest.mark.parametrize("bad", [None, float("nan"), "1"])
def test_a_bad_error_is_refused_and_changes_nothing(bad):
    detector = ErrorDrift()
    saved = pickle.dumps(detector)
    with pytest.raises((TypeError, ValueError), match="x "):
        detector.update(bad)
    assert pickle.dumps(detector) == saved


def test_it_keeps_rivers_conventions():
    detector = ErrorDrift(50)
    detector.mutate({"arl": 70})
    assert (detector.clone().arl, detector.clone({"arl": 9}).arl) == (70, 9)


def test_a_learner_recovers_with_it():
    rows = [row for rule in range(3) for row in datasets.synth.STAGGER(rule, seed=rule).take(500)]

    def accuracy(model):
        return np.mean([(model.predict_one(x) == y, model.learn_one(x, y))[0] for x, y in rows])

    retrained = drift.DriftRetrainingClassifier(naive_bayes.GaussianNB(), ErrorDrift())
    assert accuracy(retrained) > accuracy(naive_bayes.GaussianNB()) + 0.1
