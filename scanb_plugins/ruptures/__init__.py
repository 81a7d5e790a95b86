"""The offline detector, as a ruptures estimator."""

from scanb_plugins._pickles import publish
from scanb_plugins.ruptures.change import Change
from scanb_plugins.ruptures.estimator import ScanB
from scanb_plugins.ruptures.fleet import FleetResult, segment_many

__all__ = ["Change", "FleetResult", "ScanB", "segment_many"]

publish(__name__, home="scanb_plugins")
