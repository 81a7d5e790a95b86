"""A setting that is changed on a running detector is in force at once, as it is after a restore."""

import numpy as np
import pytest

from scanb_plugins import ScanBDrift

NOISE = np.random.default_rng(0).normal(size=400)


def assigned(detector, settings):
    for name, value in settings.items():
        setattr(detector, name, value)
    return detector


def mutated(detector, settings):
    detector.mutate(settings)
    return detector


def cloned(detector, settings):
    return detector.clone(settings, include_attributes=True)


@pytest.mark.parametrize("change", [assigned, mutated, cloned])
@pytest.mark.parametrize("settings", [{"arl": 1e12}, {"direction": "down"}, {"min_effect": 10}])
def test_a_new_setting_is_in_force(change, settings):
    stream = NOISE[300:] + 3 * (np.arange(100) >= 30)
    detector = change(ScanBDrift(arl=1_000).fit(NOISE[:300]), settings)
    restored = ScanBDrift.from_bytes(detector.to_bytes())
    expected = ScanBDrift(**{"arl": 1_000} | settings).fit(NOISE[:300]).update_many(stream)
    assert detector.update_many(stream) == restored.update_many(stream) == expected
    assert expected != ScanBDrift(arl=1_000).fit(NOISE[:300]).update_many(stream)


def test_a_bad_setting_is_refused_and_changes_nothing():
    detector = ScanBDrift().fit(NOISE)
    before = detector.to_bytes()
    with pytest.raises(ValueError, match="arl"):
        detector.arl = -1
    assert detector.to_bytes() == before
