"""Raising a threshold for a variance that is itself uncertain."""

from scanb_plugins.core.arrays import Floats
from scanb_plugins.core.null.dependence import Autoregression


def student(uncertainty: Floats | float, log_chance: float) -> Floats | float:
    """The factor on a squared threshold, at a tail of exp(`log_chance`), when the log variance has this variance.

    It is the first-order term of Student's t against the normal law, with 2 / `uncertainty` degrees of freedom.
    """
    return 1 - log_chance * uncertainty / 2


def for_autoregression(model: Autoregression, columns: int, log_chance: float) -> float:
    """The factor on the variance of a block's mean residual, for the error in the fitted gains of `columns` columns.

    Squaring a noisy gain adds 3 times its variance on average. The errors of several columns partly cancel.
    """
    noise = float(model.noise.sum()) / max(columns, 1)
    return 3 * noise + float(student(4 * noise / max(columns, 1), log_chance))
