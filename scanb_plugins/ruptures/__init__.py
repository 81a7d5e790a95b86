"""The offline detector, as a ruptures estimator."""

from scanb_plugins._pickles import publish
from scanb_plugins.ruptures.estimator import Change, ScanB

__all__ = ["Change", "ScanB"]

publish(__name__, home="scanb_plugins")
