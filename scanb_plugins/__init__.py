"""Kernel change-point detection with the Scan B-statistic, for ruptures and river."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scanb_plugins import kernels, theory
from scanb_plugins._pickles import publish
from scanb_plugins.core.description import Move
from scanb_plugins.core.errors import ScanBWarning
from scanb_plugins.core.two_sample import ScanResult, scan_test

if TYPE_CHECKING:
    from scanb_plugins import compare
    from scanb_plugins.river import Alarm, DriftMonitor, ErrorDrift, ScanBDrift
    from scanb_plugins.ruptures import (
        Change,
        CostMahalanobis,
        CostScanB,
        Episode,
        FleetResult,
        ScanB,
        Spike,
        segment_many,
    )

__all__ = [
    "Alarm",
    "Change",
    "CostMahalanobis",
    "CostScanB",
    "DriftMonitor",
    "Episode",
    "ErrorDrift",
    "FleetResult",
    "Move",
    "ScanB",
    "ScanBDrift",
    "ScanBWarning",
    "ScanResult",
    "Spike",
    "compare",
    "kernels",
    "scan_test",
    "segment_many",
    "theory",
]

# Loaded on first use, so that one adapter never imports the other's host.
_LAZY = {
    **dict.fromkeys(("CostMahalanobis", "CostScanB"), "ruptures"),
    **dict.fromkeys(("Change", "Episode", "FleetResult", "ScanB", "Spike", "segment_many"), "ruptures"),
    **dict.fromkeys(("Alarm", "DriftMonitor", "ErrorDrift", "ScanBDrift"), "river"),
}
_MODULES = ("compare", "plot", "spark")


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


publish(__name__)
