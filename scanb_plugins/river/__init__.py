"""The online detector and the pipeline step, for river."""

from scanb_plugins._pickles import publish
from scanb_plugins.river.detector import Alarm, ScanBDrift
from scanb_plugins.river.error_drift import ErrorDrift
from scanb_plugins.river.monitor import DriftMonitor

__all__ = ["Alarm", "DriftMonitor", "ErrorDrift", "ScanBDrift"]

publish(__name__, home="scanb_plugins")
