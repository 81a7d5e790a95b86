"""The data behind the files in `0.1.0/`, and the script that wrote them with that release. Never write them again.

The data comes from integer arithmetic, so that it does not depend on NumPy's generators.
"""

import operator
import pickle
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
from river import linear_model

from scanb_plugins import DriftMonitor, ScanB, ScanBDrift, compare, kernels, scan_test

FOLDER = Path(__file__).with_name("0.1.0")
CHANGE = 400


def noise(n, state=123_456_789):
    draws = []
    for _ in range(n):
        state = state * 48271 % 2147483647
        draws.append(NormalDist().inv_cdf(state / 2147483647))
    return np.array(draws)


NUMBERS = noise(500) + 4 * (np.arange(500) >= CHANGE)
REFERENCE = noise(300, 987_654_321)
PAIRS = np.c_[NUMBERS, noise(500, 555_555_555)]
DICTS = [{"price": x, "city": "ABC"[int(abs(y) * 1000) % 3]} for x, y in PAIRS.tolist()]
WORDS = ["oak" if t >= CHANGE else ("ash", "elm")[y > 0] for t, y in enumerate(PAIRS[:, 1].tolist())]
TWICE = np.r_[noise(200, 777_777_777) - 6, NUMBERS[200:]]
FRAME = pd.DataFrame({"price": TWICE, "load": PAIRS[:, 1]}, index=pd.date_range("2024-01-01", periods=500))
FRAME.iloc[[7, 300], 1] = np.nan

# name: the options, the reference, the stream, and how much of it was taken before saving
DETECTORS = {
    "new": ({}, None, NUMBERS, 0),
    "warming-up": ({}, None, NUMBERS, 60),
    "reference": ({}, REFERENCE, NUMBERS, 350),
    "dicts": ({"missing": "skip"}, None, DICTS, 350),
    "lags": ({"lags": 2}, None, PAIRS, 350),
    "keep": ({"after_alarm": "keep", "direction": "up"}, REFERENCE, NUMBERS, 350),
    "paper": (
        {"n_blocks": 5, "block_size": 20, "calibration": "skewness", "dependence": "none"},
        REFERENCE,
        PAIRS[:, 0],
        350,
    ),
    "kernel": ({"kernel": kernels.RBF(bandwidth=2.0), "standardize": False}, None, PAIRS, 350),
    "alarmed": ({}, None, TWICE, 370),
    "callable": ({"kernel": operator.eq}, None, WORDS, 350),
}
# name: the options, the signal, and the arguments of `predict` if it was called
SEGMENTERS = {
    "fitted": ({"alpha": 0.01}, TWICE, None),
    "predicted": ({"missing": "skip"}, FRAME, {}),
    "one-break": ({"kernel": kernels.Polynomial(degree=2), "jump": 5}, TWICE, {"n_bkps": 1}),
    "penalty": ({"model": "l2"}, TWICE, {"pen": 50}),
    "paper": ({"n_blocks": 3, "max_block_size": 30, "min_size": 10}, TWICE, {"alpha": 0.001}),
    "callable": ({"kernel": operator.eq}, WORDS, {}),
}


def run_query(session, checkpoint):
    """The alarms in the next 350 rows of each of two keys. Key 0 changes at row 400, and key 1 never does."""
    from scanb_plugins import spark

    x = f"pmod(xxhash64(value), 1000) / 1000 + IF(value % 2 = 0 AND value >= {2 * CHANGE}, 2, 0)"
    rows = session.readStream.format("rate-micro-batch").option("rowsPerBatch", 700).load()
    rows = rows.selectExpr("value % 2 AS k", "value DIV 2 AS t", f"{x} AS x")
    alarms, found = spark.monitor(rows, key="k", time="t", values="x", detector=ScanBDrift(arl=1e6)), []
    query = alarms.writeStream.foreachBatch(lambda batch, _: found.extend(batch.collect()))
    query.option("checkpointLocation", str(checkpoint)).trigger(once=True).start().awaitTermination()
    return found


def _save(name, thing):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing))


def _save_objects():
    for name, (options, reference, stream, taken) in DETECTORS.items():
        detector = ScanBDrift(arl=1e6, **options)
        if reference is not None:
            detector.fit(reference)
        for x in stream[:taken]:
            detector.update(x)
        _save(f"drift-{name}", detector)
        if name != "callable":
            (FOLDER / f"drift-{name}.bin").write_bytes(detector.to_bytes())
    pipeline = DriftMonitor(ScanBDrift(arl=1e6), max_alarms=7) | linear_model.LinearRegression()
    for x in TWICE[:370].tolist():
        pipeline.learn_one({"price": x}, 1.0)
    _save("pipeline", pipeline)

    _save("scanb-new", ScanB(alpha=0.01, kernel=kernels.Polynomial(degree=3), min_size=5))
    for name, (options, signal, rule) in SEGMENTERS.items():
        algo = ScanB(**options).fit(signal)
        if rule is not None:
            algo.predict(**rule)
        _save(f"scanb-{name}", algo)
    _save("changes", ScanB(missing="skip").fit(FRAME.set_axis(range(1000, 1500))).changes())
    _save("scan-result", scan_test(REFERENCE, NUMBERS[300:]))
    _save("kernels", [getattr(kernels, name)() for name in kernels.__all__])
    _save("cost", ScanB().fit(TWICE).cost)
    _save(
        "compare",
        {
            "chart": compare.HotellingChart(30, window_size=5).fit(REFERENCE),
            "segmenters": [
                compare.Segmenter(estimator, n_bkps=1)
                for estimator in (compare.Hotelling(), compare.GaussianGLR(), compare.RuLSIF(60, jump=50))
            ],
            "law": compare.Bootstrap(REFERENCE[:50]),
            "table": compare.Table([{"detector": "chart", "delay": compare.Estimate(25.0, 24.0, 26.0, runs=400)}]),
            "trace": compare.trace(compare.HotellingChart(30, 5, 30), NUMBERS[350:420]),
        },
    )


def _save_checkpoint():
    from pyspark.sql import SparkSession

    settings = {"spark.sql.shuffle.partitions": "2", "spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
    session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(FOLDER / "checkpoint.tar.xz", "w:xz") as archive:
        run_query(session, folder)
        archive.add(
            folder,
            "checkpoint",
            filter=lambda item: item.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False),
        )


if __name__ == "__main__":
    _save_checkpoint() if sys.argv[1:] == ["spark"] else _save_objects()
