"""The offline detector, as a ruptures estimator."""

from scanb_plugins._pickles import publish
from scanb_plugins.core.description.incidents import Episode, Spike
from scanb_plugins.ruptures.change import Change
from scanb_plugins.ruptures.cost import CostScanB
from scanb_plugins.ruptures.estimator import ScanB
from scanb_plugins.ruptures.fleet import segment_many
from scanb_plugins.ruptures.fleet_result import FleetResult
from scanb_plugins.ruptures.searches import CostMahalanobis

__all__ = ["Change", "CostMahalanobis", "CostScanB", "Episode", "FleetResult", "ScanB", "Spike", "segment_many"]

publish(__name__, home="scanb_plugins")
