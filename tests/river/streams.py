"""Streams and helpers that the tests of the online detector share."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from scanb_plugins import ScanBDrift


def quiet(**options):
    return ScanBDrift(arl=1e6, **options)


def restored(detector):
    return ScanBDrift.from_bytes(detector.to_bytes())


def loop(detector, samples, times=None):
    alarms = []
    for index, x in enumerate(samples):
        detector.update(x, None if times is None else times[index])
        alarms += [index] * detector.drift_detected
    return alarms


def soon_after(alarms, *changes, within=40):
    return len(alarms) == len(changes) and all(0 <= a - c < within for a, c in zip(alarms, changes, strict=True))


def traffic(days, step="30min", seed=0):
    """Requests with a daily hump that is lower at weekends, and noise of 5%. The clocks go forward on day 27."""
    times = pd.date_range("2025-03-03", periods=pd.Timedelta(days=days) // pd.Timedelta(step), freq=step, tz="CET")
    hump = np.exp(2 * np.cos((times.hour + times.minute / 60 - 14) * np.pi / 12) - 2)
    expected = 200 + 300 * np.asarray(hump) * np.where(times.day_of_week < 5, 1, 0.4)
    return pd.Series(expected * np.random.default_rng(seed).lognormal(0, 0.05, len(times)), times, name="requests")


def levels(*stretches, seed=0, noise=1.0, memory=0.0):
    """Noise about each (level, length)."""
    means = np.repeat(*zip(*stretches, strict=True))
    return means + noise * lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=len(means)))


def alarms_in(stream, detector=None, **options):
    detector, alarms = detector or quiet(**options), []
    times = stream.index if isinstance(stream, pd.Series) else [None] * len(stream)
    for x, t in zip(stream.tolist(), times, strict=True):
        detector.update(x, t)
        alarms += [detector.alarm] * detector.drift_detected
    return alarms
