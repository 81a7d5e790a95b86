"""Raising a threshold for a variance that is itself uncertain."""

from scanb_plugins.core.arrays import Floats


def student(uncertainty: Floats | float, log_chance: Floats | float) -> Floats | float:
    """The factor on a squared threshold, at a tail of exp(`log_chance`), when the log variance has this variance.

    It is the first-order term of Student's t against the normal law, with 2 / `uncertainty` degrees of freedom.
    """
    return 1 - log_chance * uncertainty / 2


def for_gain(noise: Floats | float, columns: int, log_chance: Floats | float) -> Floats | float:
    """The factor on the variance of a block's mean residual, when the log of a filter's gain has a variance of `noise`.

    Squaring a noisy gain adds 3 times its variance on average. The errors of several `columns` partly cancel.
    """
    return 3 * noise + student(4 * noise / columns, log_chance)
