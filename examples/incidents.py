"""Drift detectors from a cold start on the real streams of the Numenta Anomaly Benchmark (github.com/numenta/NAB).

Prints the share of the labelled incidents that each finds, and its alarms a year outside them. Not every real change
is labelled, so not all of those are false. A year is counted in samples, at each stream's median step.
"""

import argparse
import json
from collections import Counter, defaultdict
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
    "ScanBDrift, `min_size=1`": lambda year: ScanBDrift(arl=year, min_size=1),
    "ADWIN": lambda year: drift.ADWIN(),
    "PageHinkley": lambda year: drift.PageHinkley(),
}


def replay(path: Path, windows: list[list[str]]) -> compare.Table:
    """Every detector on one stream, whose length outside the windows is given in years."""
    stream = pd.read_csv(path, index_col="timestamp", parse_dates=True)["value"]
    incidents = [(datetime.fromisoformat(start), datetime.fromisoformat(end)) for start, end in windows]
    step = stream.index.diff().median()
    year = round(YEAR / step)
    unscored = min(int(UNSCORED_SHARE * len(stream)), UNSCORED_MOST)
    detectors = {name: make(year) for name, make in DETECTORS.items()}
    return compare.replay(detectors, stream, changes=incidents, per=year, score_from=unscored)


def report(totals: dict[str, Counter[str]], streams: int) -> None:
    """Print the detectors' sums over all streams as a Markdown table."""
    shared = next(iter(totals.values()))
    incidents = shared["found"] + shared["missed"]
    years = shared["outside"]
    print(f"{streams} streams, {incidents} incidents, {years:.2f} years outside them.\n")
    print("| Detector | Incidents found | Alarms a year outside them |")
    print("|---|---|---|")
    for name, total in totals.items():
        found = f"{total['found'] / incidents:.0%}" if incidents else "-"
        rate = f"{total['false_alarms'] / years:,.1f}" if years else "-"
        print(f"| {name} | {found} | {rate} |")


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

    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for name, path in paths.items():
        try:
            table = replay(path, labels[name])
        except Exception as error:
            error.add_note(f"The stream was {path}.")
            raise
        for row in table:
            totals[row["detector"]].update({key: row[key] for key in ("found", "missed", "false_alarms", "outside")})
    report(totals, len(paths))


if __name__ == "__main__":
    main()
