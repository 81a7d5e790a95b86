"""The data behind the files in `format-2/`, and the script that wrote them at d8b34ed. Never write them again.

That release has format 2 and method 4. The `format-2.*` files and `checkpoint-2.tar.xz` beside the folder are older.
"""

import pickle
import sys
import tarfile
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from released import CHANGE, DICTS, FRAME, NUMBERS, REFERENCE, TWICE, noise

from scanb_plugins import DriftMonitor, ScanB, ScanBDrift, scan_test, segment_many

FOLDER = Path(__file__).with_name("format-2")
TAKEN = CHANGE - 20
DAY = timedelta(days=1)
HOURS = [datetime(2024, 1, 1) + timedelta(hours=t) for t in range(500)]
SWING = 10 * np.sin(np.pi * np.arange(500) / 12)  # larger than any step
STEPS = 100 + TWICE + 16 * (np.arange(500) >= CHANGE)  # up by 6 at 200, and by 20 at 400
SEASONAL = pd.DataFrame({"price": TWICE + SWING, "load": noise(500, 555_555_555)}, index=pd.DatetimeIndex(HOURS))
ORDERS = [row | {"price": price, "at": at} for row, price, at in zip(DICTS, TWICE.tolist(), HOURS, strict=True)]
GAPPY = [row | {"load": None if t % 25 == 7 else SEASONAL["load"].iloc[t].item()} for t, row in enumerate(ORDERS)]

# name: the options, the stream, and its times
DETECTORS = {
    "learned-season": ({}, NUMBERS + SWING, None),
    "named-season": ({"season": DAY, "trend": False}, NUMBERS + SWING, HOURS),
    "min-effect": ({"min_effect": "10%"}, STEPS, None),
    "table": ({"missing": "watch"}, [{name: row[name] for name in ("price", "city")} for row in ORDERS], HOURS),
}
# name: the options, the arguments of `fit`, and those of `predict` if it was called
SEGMENTERS = {
    "fitted": ({"alpha": 0.001, "min_size": 5}, (TWICE,), None),
    "seasonal": ({}, (SEASONAL,), {"alpha": 0.001}),
    "min-effect": ({"min_effect": {"price": "10%"}}, (pd.DataFrame({"price": STEPS}),), {}),
    "one-break": ({"jump": 5}, (STEPS,), {"n_bkps": 1}),
    "penalty": ({"model": "l2"}, (STEPS,), {"pen": 10_000}),
    "named-season": ({"season": DAY, "trend": False}, (TWICE + SWING, HOURS), {}),
    "table": ({"missing": "watch"}, (pd.DataFrame(GAPPY), "at"), {}),
}


def _save(name, thing):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing))


def _save_objects():
    for name, (options, stream, times) in DETECTORS.items():
        detector = ScanBDrift(arl=1e6, **options)
        detector.update_many(stream[:TAKEN], times and times[:TAKEN])
        _save(f"drift-{name}", detector)
        (FOLDER / f"drift-{name}.bin").write_bytes(detector.to_bytes())
    monitor = DriftMonitor(ScanBDrift(arl=1e6), max_alarms=7, time="at")
    for row in ORDERS[:TAKEN]:
        monitor.learn_one({name: row[name] for name in ("price", "at")})
    _save("monitor", monitor)
    _save("alarm", monitor.alarms[0])

    for name, (options, data, rule) in SEGMENTERS.items():
        algo = ScanB(**options).fit(*data)
        if rule is not None:
            algo.predict(**rule)
        _save(f"scanb-{name}", algo)
    cost = ScanB("l2", missing="skip", min_effect="5%").fit(FRAME[180:220]).cost
    _save("cost", cost)
    cost.error(0, 40)
    _save("cost-used", cost)  # it now holds its sums too

    _save("changes", ScanB().fit(SEASONAL).changes())
    prices = pd.DataFrame({"price": NUMBERS}, index=SEASONAL.index)
    _save("scan-result", scan_test(prices[:350], prices[350:]))
    fleet = {"moved": NUMBERS, ("steady", 1): REFERENCE, "broken": FRAME}
    _save("fleet", segment_many(fleet, n_jobs=1, progress=False))


def save_checkpoint(to):
    from checkpoint import run_query
    from pyspark.sql import SparkSession

    settings = {"spark.sql.shuffle.partitions": "2", "spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
    session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(to / "checkpoint.tar.xz", "w:xz") as archive:
        assert not run_query(session, folder)
        anonymous = {"uid": 0, "gid": 0, "uname": "", "gname": "", "mtime": 0, "deep": False}
        archive.add(folder, "checkpoint", filter=lambda item: item.replace(**anonymous))


if __name__ == "__main__":
    save_checkpoint(FOLDER) if sys.argv[1:] == ["spark"] else _save_objects()
