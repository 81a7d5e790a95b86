"""Drift detectors on real tables of a server's metrics: labelled incidents, planted outages, and time.

Each CSV file in the folder is one server, with a header, a row every five minutes, and a last column that is 1 in an
incident. The first 30 days are a history, which is not scored. River's detectors get a copy for each column.
"""

import argparse
import copy
import time
from pathlib import Path

import numpy as np
import pandas as pd
from river import drift

from scanb_plugins import ScanBDrift, compare

DAY = 288
SOON, OUTAGE = 6, 36
"""An alarm counts until half an hour after an incident, or after the start of an outage, which lasts three hours."""


def simulated(rng):
    """What stands in for a server in a quick run."""
    metrics = rng.normal(size=(5 * DAY, 3)) + np.sin(2 * np.pi * np.arange(5 * DAY) / DAY)[:, None]
    label = np.arange(5 * DAY) // 20 == 70
    return pd.DataFrame(metrics + 9 * label[:, None]).assign(label=label)


def windows(label):
    inside = np.convolve(label, np.ones(1 + SOON))[: len(label)] > 0
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
    return [(start, end - 1) for start, end in edges.tolist()]


def planted(rng, detector, table, history, count):
    """For each outage: whether it was paged soon and by its column, and whether that page was closed in the hour after.

    One column moves by three times what holds 199 in 200 of its history's differences from the day before.
    """
    sizes = 3 * np.quantile(np.abs(table[DAY:history] - table[: history - DAY]), 0.995, axis=0)
    detector, now = copy.deepcopy(detector), history
    for start in np.sort(rng.integers(history, len(table) - OUTAGE - 2 * SOON, count)):
        detector.update_many(table[now:start])
        now, column, rows = start, rng.choice(np.flatnonzero(sizes)), table[start : start + OUTAGE + 2 * SOON].copy()
        rows[:OUTAGE, column] += rng.choice([-1, 1]) * sizes[column]
        twin, page, closed = copy.deepcopy(detector), None, False
        for age, row in enumerate(rows):
            twin.update(row)
            if twin.drift_detected and age < SOON and twin.alarm.column == column and twin.alarm.recovers is None:
                page = twin.alarm.index
            elif twin.drift_detected and page is not None and twin.alarm.recovers == page:
                closed = age >= OUTAGE
        yield page is not None, closed


def seconds(detector, rows):
    for row in rows:
        start = time.process_time()
        detector.update(row)
        yield time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("folder", type=Path, nargs="?")
    source.add_argument("--quick", action="store_true", help="a smoke test, on simulated metrics")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    history, count = (4 * DAY, 1) if args.quick else (30 * DAY, 15)
    frames = [simulated(rng)] if args.quick else [pd.read_csv(path) for path in sorted(args.folder.glob("*.csv"))]
    if min(map(len, frames), default=0) < history + DAY:
        parser.error(f"{args.folder} needs CSV files, each of {history + DAY:,} rows or more")
    tables = {name: frame.iloc[:, :-1].to_numpy(float) for name, frame in enumerate(frames)}
    incidents = {name: windows(frame.iloc[:, -1].to_numpy(int)) for name, frame in enumerate(frames)}

    detectors = {"ScanBDrift": ScanBDrift(365 * DAY), "ADWIN": drift.ADWIN(), "PageHinkley": drift.PageHinkley()}
    print(compare.replay_many(detectors, tables, changes=incidents, history=history, per=30 * DAY).to_markdown())

    fitted = [(ScanBDrift(365 * DAY).fit(table[:history]), table) for table in tables.values()]
    paged, closed = np.mean([each for pair in fitted for each in planted(rng, *pair, history, count)], axis=0)
    peer = np.mean([*seconds(drift.KSWIN(seed=0), rng.normal(size=history).tolist())])
    own = np.array([each for detector, table in fitted for each in seconds(detector, table[history:])]) / peer
    print("\n| Outages | Paged | Closed | Mean update, in KSWIN's | Slowest |\n|---|---|---|---|---|")
    print(f"| {count * len(tables)} | {paged:.0%} | {closed:.0%} | {own.mean():.1f} | {own.max():,.0f} |")


if __name__ == "__main__":
    main()
