"""The names that pickles use: public ones from now on, and the private ones of earlier releases, which still open."""

import sys
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, NamedTuple, Self

from scanb_plugins.core.arrays import Ints, Points

_ROOT = "scanb_plugins"
_UNNAMED = "Custom=core.similarity.kernels:Custom Multiscale=core.similarity.kernels:Multiscale"

# By the public module that must be imported first. A name that it exports stands for that object, `old=path:new` for an
# object that has moved, and any other for a `_Record`.
_OLD_NAMES = {
    "": {
        "core.errors": "ScanBWarning",
        "core.features": "Features",
        "core.features.kernels": _UNNAMED,
        "core.kernels": _UNNAMED,
        "core.inputs": "Table",
        "core.null": "Spectrum",
        "core.offline": "ScanResult scan_test",
        "core.options": "Options",
        "core.similarity": "Called Compiled",
        "core.table.read": "Table=core.table.read:Signal",
    },
    "kernels": {"core.kernels": "Cosine Graph Laplacian Linear Polynomial RBF"},
    "river": {"river.detector": "Alarm ScanBDrift", "river.monitor": "DriftMonitor", "core.scan.cusum": "Rises"},
    "ruptures": {
        "core.search.analysis": "Request=core.search.request:Request",
        "ruptures.analysis": "Analysis",
        "ruptures.cost": "KernelCost=ruptures.cost:CostScanB _Fitted",
        "ruptures.estimator": "Change ScanB",
        "ruptures.evidence": "Test _Sides",
        "ruptures.jury": "Jury",
        "ruptures.search": "Cuts Search",
        "ruptures.settings": "Settings",
        "ruptures.views": "Embedding Recipe View",
    },
    "compare": {
        "compare.chart": "HotellingChart",
        "compare.estimate": "Estimate",
        "compare.gaussian": "GaussianGLR Hotelling",
        "compare.laws": "Bootstrap",
        "compare.offline": "Segmenter",
        "compare.online": "Trace",
        "compare.rulsif": "RuLSIF",
        "compare.table": "Table",
    },
}
_SCANB_ARGUMENTS = (
    *("model", "alpha", "kernel", "params", "custom_cost", "min_size", "jump", "width", "max_block_size", "n_blocks"),
    *("lags", "calibration", "dependence", "standardize", "missing", "seed", "progress"),
)


class _Record:
    """Holds the attributes of an object whose class is gone, and does nothing."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls)


def publish(module: str, *, home: str | None = None) -> None:
    """Make pickles name `home`, by default the public `module` itself, for the classes that `module` exports.

    The private modules that earlier releases named for them are made to answer too.
    """
    public = vars(sys.modules[module])
    exports = {name: public[name] for name in public["__all__"] if name in public}
    for export in exports.values():
        if isinstance(export, type):
            export.__module__ = home or module
    for path, names in _OLD_NAMES[module.removeprefix(_ROOT).lstrip(".")].items():
        old = _module(f"{_ROOT}.{path}")
        for name, _, new in (each.partition("=") for each in names.split()):
            vars(old).setdefault(name, resolve_name(f"{_ROOT}.{new}") if new else exports.get(name, _Record))


def _module(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if not name.startswith(str(error.name)):
            raise
        return sys.modules.setdefault(name, ModuleType(name))


class SavedSignal(NamedTuple):
    """What a `ScanB` was fitted on: the kept rows' `values`, and their positions among `length` rows of input."""

    values: Points
    columns: tuple[Any, ...]
    rows: Ints
    length: int
    named: bool
    labels: Any
    """A pandas input's index, or None."""


class SavedScanB(NamedTuple):
    """A `ScanB` as plain data. `breaks` is what the last `predict` returned, and None if there was none."""

    arguments: dict[str, Any]
    signal: SavedSignal | None
    breaks: list[int] | None


def released_scanb(state: dict[str, Any]) -> SavedScanB:
    """What the `__dict__` of a `ScanB` of release 0.1.0 holds. Only those have the key "_analysis" and no "trend"."""
    arguments = {name: state[name] for name in _SCANB_ARGUMENTS} | {"trend": False, "season": False}
    if state["_analysis"] is None:
        return SavedScanB(arguments, None, None)
    table, bounds = state["_table"], state["_bounds"]
    signal = SavedSignal(table.values, table.columns, table.rows, table.length, table.named, table.index)
    return SavedScanB(arguments, signal, None if bounds is None else state["_positions"][bounds[1:]].tolist())
