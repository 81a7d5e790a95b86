"""A cheap screen for the columns that need no model."""

import math

import numpy as np
from scipy.fft import prev_fast_len

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.table.scaling import winsorised


def is_white(values: Floats, level: float = 0.01) -> bool:
    """Whether no frequency stands out, by Fisher's test. A trend, a season and slow noise all make one.

    About a share `level` of independent series fail it.
    """
    tame = winsorised(values[-prev_fast_len(len(values), real=True) :, None])[:, 0]
    tame = (tame - np.median(tame)) / (np.ptp(tame) or 1)
    power = np.abs(np.fft.rfft(tame - tame.mean())[1:]) ** 2
    return bool(power.max() <= power.mean() * math.log(len(power) / level))
