"""Questions about a stream's rows that are asked only at a calibration or an alarm."""

import math

import numpy as np

from scanb_plugins.core.arrays import Floats, Points
from scanb_plugins.core.description.contributions import contributions
from scanb_plugins.core.errors import SHORT_REFERENCE
from scanb_plugins.core.features.scaling import mid_ranks
from scanb_plugins.core.null import dependence
from scanb_plugins.core.scan.encoding import Encoding
from scanb_plugins.core.scan.settings import Settings

STREAK = 4
_COMPARED = 1_000
_SIGNS = {"both": 0, "up": 1, "down": -1}


def shares(reference: Points, block: Points, categorical: Points | None) -> Floats:
    """Each column's share in the change from `reference` to `block`. Objects have no columns."""
    if reference.ndim == 1 or reference.shape[1] == 1:
        return np.ones(reference.ndim - 1)
    reference = reference[:: -(-len(reference) // _COMPARED)]
    if categorical is None:
        return contributions(reference, block)
    encoding = Encoding.fit(np.r_[reference, block], categorical)
    columns = contributions(encoding.apply(reference), encoding.apply(block))[:-1]
    keys = np.repeat(np.arange(len(categorical)), np.diff(encoding.bounds))
    totals = np.bincount(keys, columns / np.sqrt(np.diff(encoding.bounds))[keys], len(categorical))
    return np.asarray(totals / (totals.sum() or 1))


def heads(reference: Points, block: Points, direction: str) -> bool:
    """Whether a change of one number goes in `direction`: by its level if that clearly moved, else by its spread."""
    if direction == "both":
        return True
    values = np.nan_to_num(np.r_[reference[:, :1], block[:, :1]], nan=-np.inf)
    ranks = mid_ranks(values)[:, 0] - 0.5
    move = ranks[len(reference) :].mean()
    if abs(move) < 2.5 * ranks.std() * math.sqrt(1 / len(block) - 1 / len(ranks)):
        spread = np.mean(ranks[len(reference) :] ** 2) - np.mean(ranks**2)
        move = spread if len(np.unique(ranks)) > 2 else move
    return bool(move * _SIGNS[direction] > 0)


def wandering(reference: Points, categorical: Points | None, settings: Settings) -> int | None:
    """A column of the reference with a trend or a random walk. A move that `direction` ignores is none."""
    if reference.ndim == 1:
        return None
    column = dependence.wandering(reference if categorical is None else np.where(categorical, 0, reference))
    if column is None or np.sign(reference[-1, column] - reference[0, column]) * _SIGNS[settings.direction] < 0:
        return None
    return column


def trend(rows: Points, categorical: Points | None, settings: Settings) -> int:
    """The sign of an evident trend in a run that ended early, or 0. A noisy trend ends every run so."""
    if rows.ndim == 1 or not SHORT_REFERENCE <= len(rows) < min(settings.run / 4, _COMPARED):
        return 0
    ranks = mid_ranks(np.nan_to_num(rows if categorical is None else np.where(categorical, 0, rows))) - 0.5
    spearman = np.linspace(-0.5, 0.5, len(rows)) @ ranks * 12 / math.sqrt(len(rows))
    strongest = spearman[np.abs(spearman).argmax()]
    evident = strongest**2 > 2**2 + 2 * math.log(rows.shape[1]) and strongest * _SIGNS[settings.direction] >= 0
    return int(np.sign(strongest)) if evident else 0
