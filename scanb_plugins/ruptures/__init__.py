"""The offline detector, as a ruptures estimator."""

from scanb_plugins._pickles import publish
from scanb_plugins.ruptures.change import Change
from scanb_plugins.ruptures.estimator import ScanB

__all__ = ["Change", "ScanB"]

publish(__name__, home="scanb_plugins")
