"""Drift detectors from a cold start on the real streams of the Numenta Anomaly Benchmark (github.com/numenta/NAB).

Prints the share of the labelled incidents that each finds, and its alarms a year outside them. Not every real change
is labelled, so not all of those are false. A year is counted in samples, at each stream's median step.
"""

import argparse
import json
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
from river import drift

from scanb_plugins import ScanBDrift, compare

YEAR = timedelta(days=365)
LABELS = Path("labels", "combined_windows.json")
STREAMS = "data/real*/*.csv"
UNSCORED_SHARE = 0.15
UNSCORED_MOST = 750

# Each is made from the number of samples in a year. River's have no rate to ask for, and keep their defaults.
DETECTORS: dict[str, Callable[[int], Any]] = {
    "ScanBDrift": lambda year: ScanBDrift(arl=year),
    "ScanBDrift, lone spikes too": lambda year: ScanBDrift(arl=year, min_size=1),
    "ADWIN": lambda year: drift.ADWIN(),
    "PageHinkley": lambda year: drift.PageHinkley(),
}


def read(path: Path) -> pd.Series:
    return pd.read_csv(path, index_col="timestamp", parse_dates=True)["value"]


def compared(streams: dict[str, pd.Series], windows: dict[str, list[Any]]) -> compare.Table:
    """Every detector on every stream, with false alarms by the year."""
    year = {name: round(YEAR / stream.index.diff().median()) for name, stream in streams.items()}
    unscored = {name: min(int(UNSCORED_SHARE * len(stream)), UNSCORED_MOST) for name, stream in streams.items()}
    detectors = {name: lambda stream, make=make: make(year[stream]) for name, make in DETECTORS.items()}
    return compare.replay_many(detectors, streams, changes=windows, per=year, score_from=unscored)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of NAB")
    folder = parser.parse_args().folder
    paths = {f"{path.parent.name}/{path.name}": path for path in sorted(folder.glob(STREAMS))}
    if not paths or not (folder / LABELS).is_file():
        parser.error(f"{folder} is not a checkout of NAB: it needs {STREAMS} and {LABELS}")
    labels = json.loads((folder / LABELS).read_text("utf-8"))
    unlabelled = [name for name in paths if name not in labels]
    if unlabelled:
        parser.error(f"{LABELS} has no entry for {', '.join(unlabelled)}")

    windows = {name: [tuple(map(datetime.fromisoformat, window)) for window in labels[name]] for name in paths}
    print(compared({name: read(path) for name, path in paths.items()}, windows).to_markdown())


if __name__ == "__main__":
    main()
