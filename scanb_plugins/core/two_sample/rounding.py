"""Values that differ only by rounding to float32, which ranks would tell apart."""

import numpy as np

from scanb_plugins.core.arrays import Floats

_SINGLE = np.finfo(np.float32)


def reconciled(values: Floats, cut: int) -> Floats:
    """Both batches, with float32's digits where some of a column has passed through it. The first `cut` rows are one.

    That shows as a batch with no further digits, or as values that each come in just two forms. Any other column may
    need all its digits, as a large count does, and keeps them.
    """
    sizes = np.abs(values)
    in_range = (sizes >= _SINGLE.tiny) & (sizes <= _SINGLE.max)
    rounded = np.where(in_range, np.where(in_range, values, 0).astype(np.float32), values)
    finer = in_range & (rounded != values)
    result = values.copy()
    for column in np.flatnonzero(finer.any(axis=0) & (in_range & ~finer).any(axis=0)):
        own, coarse, rows = values[:, column], rounded[:, column], finer[:, column]
        if rows[:cut].any() and rows[cut:].any():
            rows = rows & np.isin(coarse, own)
            if len(np.unique(own[rows])) > len(np.unique(coarse[rows])):
                continue
        result[rows, column] = coarse[rows]
    return result
