"""The Spark layer against the local detectors, on real Spark in local mode."""

import copy
import datetime as dt
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from scanb_plugins import ScanB, ScanBDrift, ScanBWarning, segment_many, spark
from scanb_plugins.spark import online
from scanb_plugins.spark.series import KeyRows, Report, Source

pytestmark = pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")

SCHEMA = "k string, t long, x double"
NAMES = {"key": "k", "time": "t", "values": "x"}
SAVED = Path(__file__).parents[1] / "saved"
BIG = 2**62 + 1  # no float holds it


def java_version():
    java = Path(os.environ["JAVA_HOME"], "bin", "java") if os.environ.get("JAVA_HOME") else "java"
    try:
        said = subprocess.run([java, "-version"], capture_output=True, text=True, check=True).stderr
    except (OSError, subprocess.CalledProcessError):
        return 0
    return int(found[1]) if (found := re.search(r'version "(\d+)', said)) else 0


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    if java_version() < 17:
        pytest.skip("Spark needs Java 17 or later, and none was found")
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # quicker for short jobs
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "97",  # every key comes in several chunks
        "spark.sql.session.timeZone": "Europe/Berlin",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.executorEnv.PYTHONWARNINGS": "error:the signal trends,error:arl is too small",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
        yield session
        session.stop()


@contextmanager
def configured(session, settings):
    for name, value in settings.items():
        session.conf.set(name, value)
    try:
        yield
    finally:
        for name in settings:
            session.conf.unset(name)


def signal(seed, n=600):
    """Its level changes at 200 and at 450."""
    x = np.random.default_rng(seed).normal(size=n)
    x[200:450] += 4
    return x


def rows_of(series, start=0, stop=None):
    """The times are ten times the positions."""
    return [(k, 10 * i, float(x[i])) for k, x in series.items() for i in range(len(x))[start:stop]]


def shuffled(session, rows, schema=SCHEMA, seed=0):
    rows = [rows[i] for i in np.random.default_rng(seed).permutation(len(rows))]
    return session.createDataFrame(rows, schema).repartition(3)


def breaks(x, detector=None):
    changes = (detector or ScanB()).fit(x).changes()
    assert changes
    return [(c.index, pytest.approx(c.statistic), pytest.approx(c.pvalue, rel=1e-4, abs=0)) for c in changes]


def alarms(samples, detector=None, t=None):
    detector, found = copy.deepcopy(detector or ScanBDrift()), []
    for index, sample in enumerate(samples):
        detector.update(sample, t=None if t is None else t[index])
        if detector.drift_detected:
            found.append((index, pytest.approx(detector.statistic), detector.change_point))
    assert found
    return found


def found(rows, *key):
    return sorted(tuple(row[-4:-1]) for row in rows if row.error is None and row[: len(key)] == key)


def errors(rows):
    assert all(row[-4:-1] == (None, None, None) for row in rows if row.error)
    return sorted((row[0], row.error, row[-5]) for row in rows if row.error)


class Feed:
    """A directory of JSON files as a stream, a micro-batch each, with a file sink and a checkpoint."""

    def __init__(self, session, path, schema=SCHEMA):
        self.session, self.path, self.schema, self.files = session, path, schema, 0
        (path / "in").mkdir()

    def add(self, rows):
        names = [column.split()[0] for column in self.schema.split(",")]
        frame = pd.DataFrame(rows, columns=names, dtype=object).sample(frac=1, random_state=0)
        draft = self.path / "draft"
        draft.write_text("\n".join(map(json.dumps, frame.to_dict("records"))))
        self.files += 1
        os.utime(draft, (time.time(), time.time() - 100 + self.files))  # Spark takes files by age
        draft.rename(self.path / "in" / f"{self.files}.json")

    def writer(self, **arguments):
        stream = self.session.readStream.schema(self.schema).option("maxFilesPerTrigger", 1).json(str(self.path / "in"))
        writer = spark.monitor(stream, **NAMES | arguments).writeStream.format("parquet")
        return writer.options(path=str(self.path / "out"), checkpointLocation=str(self.path / "checkpoint"))

    def run(self, **arguments):
        query = self.writer(**arguments).trigger(availableNow=True).start()
        try:
            assert query.awaitTermination(120)
        finally:
            query.stop()
        return self.session.read.parquet(str(self.path / "out")).collect()

    def state(self):
        return self.session.read.format("statestore").load(str(self.path / "checkpoint"))


def test_segment_equals_scanb_and_bad_keys_do_not_stop_the_others(session):
    series = {"a": signal(0), "b": signal(1), None: signal(2), "nan": signal(3), "inf": signal(4), "untimed": signal(5)}
    series["nan"][7], series["inf"][9] = np.nan, np.inf
    others = [("untimed", None, 0.0), ("null", 0, None), *rows_of({"flat": np.ones(300), "short": [1.0]})]
    detector = ScanB(alpha=0.01, min_size=5).fit(signal(9, 300))
    before = dict(vars(detector))
    result = spark.segment(shuffled(session, rows_of(series) + others), **NAMES, detector=detector)
    assert result.schema.simpleString() == (
        "struct<k:string,t:bigint,index:bigint,statistic:double,pvalue:double,error:string>"
    )
    rows = result.collect()
    assert vars(detector).keys() == before.keys() and all(vars(detector)[name] is before[name] for name in before)
    for key in ("a", "b", None):
        assert found(rows, key) == breaks(series[key], ScanB(alpha=0.01, min_size=5))
    assert {row.k for row in rows if row.error is None} == {"a", "b", None}
    assert all(row.t == 10 * row["index"] for row in rows if row.error is None)
    keys, messages, _ = zip(*errors(rows), strict=True)
    assert keys == ("inf", "nan", "null", "untimed")
    causes = ("infinite value at row 9, column 'x'", "at row 7, column 'x'", "missing value", "missing in 1 row")
    assert all(cause in message for cause, message in zip(causes, messages, strict=True))


def test_replay_equals_a_loop_of_update_that_passes_over_bad_rows(session):
    series = {"a": signal(0), None: signal(1), "bad": signal(2), "void": np.full(3, np.inf)}
    series["bad"][[300, 310]] = np.nan, -np.inf
    detector = ScanBDrift(arl=5_000)
    before = detector.to_bytes()
    result = spark.monitor(shuffled(session, [*rows_of(series), ("a", None, 1.0)]), **NAMES, detector=detector)
    assert result.schema.simpleString() == (
        "struct<k:string,t:bigint,index:bigint,statistic:double,change_point:bigint,error:string>"
    )
    rows = result.collect()
    assert detector.to_bytes() == before
    for key in ("a", None, "bad"):
        kept = np.flatnonzero(np.isfinite(series[key]))
        assert found(rows, key) == alarms(series[key][kept], detector)
        assert all(row.t == 10 * kept[row["index"]] for row in rows if row.k == key and row.error is None)
    untimed, bad, void = errors(rows)
    assert untimed == ("a", "left out 1 row with a missing time", None)
    assert bad[::2] == ("bad", 3_000) and re.search("2 rows.*'x' is missing", bad[1])
    assert void[::2] == ("void", 0) and re.search("3 rows.*'x' is infinite", void[1])


def test_skipped_rows_keep_their_positions(session):
    x = signal(0)
    x[::7] = np.nan
    df = shuffled(session, [(k, t, None if t % 20 and np.isnan(v) else v) for k, t, v in rows_of({"a": x})])
    algo, drift = ScanB(missing="skip"), ScanBDrift(missing="skip")
    for rows, expected in (
        (spark.segment(df, **NAMES, detector=algo).collect(), breaks(x, algo)),
        (spark.monitor(df, **NAMES, detector=drift).collect(), alarms(x, drift)),
    ):
        assert found(rows) == expected and all(row.t == 10 * row["index"] for row in rows)


def test_odd_names_and_several_columns_of_every_type(session):
    x, rng = signal(0), np.random.default_rng(1)
    local = pd.DataFrame(
        {
            "index": np.round(10 * x).astype(int),
            "a.b": [Decimal(f"{v:.3f}") for v in rng.normal(size=600)],
            "time": rng.random(600) < 0.3,
            "it's {0}": rng.normal(size=600).astype(np.float32).astype(float),
            "key0": rng.choice(["red", "green"], 600).astype(object),
        }
    )
    keys = [(BIG, "é"), (BIG + 2, "é"), (None, None)]
    rows = [(*key, BIG + t, *row, 0) for key in keys for t, row in enumerate(local.to_numpy().tolist())]
    schema = "a long, b string, c long, d int, e decimal(9,3), f boolean, g float, h string, i int"
    df = shuffled(session, rows, schema).toDF("the id", "x`y", "t.1", *local.columns, "THE ID")
    names, numbers = {"key": ("the id", "x`y"), "time": "T.1"}, list(local.columns[:-1])
    for result, expected in (
        (spark.segment(df, **names, values=numbers), breaks(local[numbers])),
        (spark.monitor(df, **names, values=list(local.columns)), alarms(local.to_dict("records"))),
    ):
        assert result.columns[:4] == ["the id", "x`y", "t.1", "index"]
        rows = result.collect()
        assert all(found(rows, *key) == expected for key in keys)
        assert all(row[2] == BIG + row["index"] for row in rows)


@pytest.mark.parametrize(
    "clock",
    [
        "timestamp_micros(1729990800000001 + (id - 190) * 10000000)",  # the break is in Berlin's repeated hour
        "TIMESTAMP_NTZ '2024-03-31 02:00:00.000001' + INTERVAL '10' SECOND * (id - 190)",  # and in its lost hour
        "date_add(DATE '1969-01-01', int(id))",
        "float(id / 8 - 30)",
    ],
)
def test_times_and_keys_come_back_exactly(session, clock):
    df = session.range(400).selectExpr("id", f"{clock} AS t", "int(id >= 200) AS x")
    keys = {
        "stamp": "timestamp_micros(1729990800000001)",
        "naive": "TIMESTAMP_NTZ '9999-03-31 02:30:00.000001'",
        "day": "DATE '2024-02-29'",
        "nan": "double('nan')",
        "nothing": "double(null)",
        "zero": "if(id % 2 = 0, double('-0.0'), double('0.0'))",
        "tenth": "float(0.1)",
        "money": "12345678901234567890.12",
        "flag": "true",
        "raw": "X'00ff'",
        "tiny": "tinyint(null)",
    }
    df = df.withColumns({name: F.expr(sql) for name, sql in keys.items()})
    result = spark.segment(df, key=list(keys), time="t", values="x").select(*keys, "t", F.col("index").alias("id"))
    expected = df.where("id = 200").select(*result.columns).withColumn("zero", F.lit(0.0))
    assert result.dtypes == expected.dtypes
    as_text = F.to_json(F.struct("*"), {"timestampFormat": "yyyy-MM-dd HH:mm:ss.SSSSSSXXX"}), F.col("t").cast("string")
    assert result.select(*as_text).collect() == expected.select(*as_text).collect()


def test_ties_in_time_do_not_depend_on_the_partitions(session):
    rows = [("a", i // 50, float(x)) for i, x in enumerate(signal(0))]
    first, second = (found(spark.segment(shuffled(session, rows, seed=seed), **NAMES).collect()) for seed in (0, 1))
    assert first == second and [index for index, *_ in first] == [200, 450]


@pytest.mark.parametrize("kind", [float, bool, str])
def test_the_order_of_ties_adds_no_pattern_and_ignores_cuts(kind):
    n, rng = 10_000, np.random.default_rng(0)
    x = rng.normal(size=n) if kind is float else (rng.random(n) < 0.5).astype(float)
    rows = pd.DataFrame({"stamp": np.arange(n) // 100, "timed": True, "value0": x.astype(str) if kind is str else x})

    def ordered(rows, seed):
        return KeyRows.of([rows.sample(frac=1, random_state=seed)], Source(("x",)))[0].columns["x"].astype(float)

    whole = ordered(rows, 0)
    assert (whole == np.r_[ordered(rows[:300], 1), ordered(rows[300:], 2)]).all()
    assert (np.sort(whole.reshape(-1, 100)) == np.sort(x.reshape(-1, 100))).all()
    assert all(abs(np.corrcoef(whole[lag:], whole[:-lag])[0, 1]) < 4 / np.sqrt(n) for lag in (1, 2, 100))


def test_time_that_is_not_finite_is_missing(session):
    df = session.createDataFrame([("a", t, 0.0) for t in (0.5, np.nan, np.inf, None)], "k string, t double, x double")
    assert errors(spark.monitor(df, **NAMES).collect()) == [("a", "left out 3 rows with a missing time", None)]


@pytest.mark.parametrize("form", ["array", "frame", "updates"])
def test_every_key_starts_from_the_reference(session, form):
    rng = np.random.default_rng(0)
    reference, detector = rng.normal([0, 50], size=(300, 2)), ScanBDrift(after_alarm="keep")
    if form == "updates":
        detector.update_many(reference)
    else:
        detector.fit(reference if form == "array" else pd.DataFrame(reference[:, ::-1], columns=["y", "x"]))
    series = {key: rng.normal([0, 50], size=(200, 2)) + 3 * (np.arange(200) >= 30)[:, None] for key in "ab"}
    rows = [(key, t, *row) for key, x in series.items() for t, row in enumerate(x.tolist())]
    df = shuffled(session, rows, SCHEMA + ", y double")
    rows = spark.monitor(df, key="k", time="t", values=["x", "y"], detector=detector).collect()
    for key, x in series.items():
        expected = alarms([{"x": a, "y": b} for a, b in x] if form == "frame" else x, detector)
        assert found(rows, key) == [(i, s, point - 300 * (form == "updates")) for i, s, point in expected]
        assert 30 <= expected[0][0] < 50  # sooner than a reference could be learned


def test_one_column_goes_with_a_reference_of_any_form(session):
    reference, x = signal(1, 200), signal(0)[170:400]
    df, expected = shuffled(session, rows_of({"a": x})), alarms(x, ScanBDrift().fit(reference))
    for form in (reference, pd.DataFrame({"x": reference})):
        assert found(spark.monitor(df, **NAMES, detector=ScanBDrift().fit(form)).collect()) == expected


def test_a_callable_kernel_segments_strings(session):
    rng = np.random.default_rng(0)
    words = [*rng.choice(["cat", "car", "cod"], 90).tolist(), *rng.choice(["dog", "dot", "cod"], 90).tolist()]
    detector = ScanB(kernel=lambda a, b: len(set(a) & set(b)))
    df = shuffled(session, [("a", t, word) for t, word in enumerate(words)], "k string, t int, x string")
    assert found(spark.segment(df, **NAMES, detector=detector).collect()) == breaks(words, detector)


def test_a_warning_on_a_worker_is_not_an_error(session):
    """The session's workers turn these two warnings into exceptions."""
    x = signal(0)
    walk = np.cumsum(np.random.default_rng(0).normal(size=600)) + 100 * (np.arange(600) >= 300)
    with pytest.warns(ScanBWarning, match="^the signal trends"):
        offline = breaks(walk, ScanB("l2"))
    with pytest.warns(ScanBWarning, match="^arl is too small"):
        raised = alarms(x, ScanBDrift(arl=30))
    rows = spark.segment(shuffled(session, rows_of({"a": walk})), **NAMES, detector=ScanB("l2")).collect()
    assert found(rows) == offline
    rows = spark.monitor(shuffled(session, rows_of({"a": x})), **NAMES, detector=ScanBDrift(arl=30)).collect()
    assert found(rows) == raised and not errors(rows)


def test_a_warning_is_logged_with_its_key(caplog):
    with Report(("pump", np.int64(7))).logging_warnings():
        ScanBDrift(arl=30).update(0.0)
    assert caplog.messages[0].startswith("key ('pump', 7): ScanBWarning: arl is too small")


def test_an_empty_frame_gives_an_empty_result(session):
    df = session.createDataFrame([], SCHEMA)
    assert spark.segment(df, **NAMES).collect() == spark.monitor(df, **NAMES).collect() == []


def test_a_restarted_stream_loses_and_repeats_no_alarm(session, tmp_path):
    series = {BIG: signal(0), BIG + 2: signal(1), None: signal(2), 7: signal(3)}
    series[7][100] = np.nan
    expected = {k: alarms(x[np.isfinite(x)], t=BIG + 10 * np.flatnonzero(np.isfinite(x))) for k, x in series.items()}
    feed = Feed(session, tmp_path, "k long, t long, x double")

    def part(start, stop):
        return [(k, BIG + t, x) for k, t, x in rows_of(series, start, stop)]

    feed.add(part(0, 60))  # in the warm-up
    feed.add(part(60, 451))  # between the second change and its alarm
    rows = feed.run()
    assert all(found(rows, key) == expected[key][:1] for key in series)

    # As if the driver had died after writing its last batch, before it could record that.
    for commit in (tmp_path / "checkpoint" / "commits").glob("*1*"):
        commit.unlink()
    feed.add([*part(451, None), (BIG, BIG + 4_499, 1e6), (BIG, BIG + 5, 1e6), (BIG + 2, None, 1e6)])
    rows = feed.run()
    assert all(found(rows, key) == expected[key] and len(expected[key]) > 1 for key in series)
    assert all(row.t == BIG + 10 * (row["index"] + (row.k == 7)) for row in rows if row.error is None)
    bad, late, untimed = errors(rows)
    assert bad[::2] == (7, BIG + 1_000)
    assert late == (BIG, "left out 2 late rows, older than the key's last one", BIG + 5)
    assert untimed == (BIG + 2, "left out 1 row with a missing time", None)

    # The stored format, which later releases must open.
    state = feed.state().select("key", "value.groupState.*")
    assert state.schema.simpleString() == (
        "struct<key:struct<key0:bigint>,format:int,last_time:string,origin:bigint,detector:binary>"
    )
    (kept,), local = state.where(f"key.key0 = {BIG}").collect(), ScanBDrift()
    local.update_many(series[BIG], BIG + 10 * np.arange(600))
    assert (kept.format, kept.last_time, kept.origin) == (3, f"[{BIG + 5_990}, null]", 0)
    assert ScanBDrift.from_bytes(kept.detector).statistic == pytest.approx(local.statistic)


@pytest.mark.parametrize("timeout", [0.002, 3_600])
def test_a_key_is_forgotten_after_its_timeout_and_an_equal_time_is_not_late(session, tmp_path, timeout):
    """The idle key is absent from a micro-batch. The other is in each one, where Spark itself never times it out."""
    feed, x = Feed(session, tmp_path), np.r_[np.random.default_rng(1).normal(size=150), signal(0, 300)]
    feed.add(rows_of({"idle": x, "back": x}, 0, 150))
    feed.add([("back", 1_490, float(x[150]))])
    feed.add(rows_of({"idle": x, "back": x}, 151))
    with configured(session, {"spark.sql.streaming.noDataMicroBatches.enabled": "false"}):
        rows = feed.run(timeout=timeout)
    assert not errors(rows)
    for key, taken in {"idle": 150, "back": 151}.items():
        first = min(row for row in rows if row.k == key)
        assert first.t // 10 - 151 == first["index"] - (taken if timeout > 1 else 0)


def test_a_stream_groups_keys_by_their_collation_and_may_be_a_union(session, tmp_path):
    rate = session.readStream.format("rate-micro-batch").option("rowsPerBatch", 400).load()

    def spelled(key, parity, collation="UTF8_LCASE"):
        columns = f"collate('{key}', '{collation}') AS k", f"2 * value + {parity} AS t", "int(value >= 200) AS x"
        return rate.selectExpr(*columns)

    rows = []
    result = spark.monitor(spelled("ΟΔΟΣ", 0).union(spelled("οδοσ", 1)), **NAMES)
    writer = result.writeStream.foreachBatch(lambda batch, _: rows.extend(batch.where("k = 'Οδοσ'").collect()))
    writer.option("checkpointLocation", str(tmp_path)).trigger(once=True).start().awaitTermination()
    assert [row.change_point for row in rows] == [400]
    with pytest.raises(TypeError, match=r"'k'.*UTF8_LCASE"):
        spark.monitor(spelled("a", 0, "UNICODE_CI"), **NAMES)


def rate_of(session):
    return session.readStream.format("rate").load().selectExpr("1 AS k", "value AS t", "1.0 AS x", "timestamp")


def with_state(rate):
    windows = rate.withWatermark("timestamp", "1 minute").groupBy("k", F.window("timestamp", "1 minute"))
    yield windows.agg(F.avg("x").alias("x"), F.max("t").alias("t"))
    yield spark.monitor(rate, **NAMES).selectExpr("k", "t", "statistic AS x")


@pytest.mark.xfail(strict=True, reason="No stable interface shows a stream's plan, so Spark refuses in its own words")
def test_a_stream_that_spark_cannot_keep_state_on_is_told_what_to_do(session):
    for df in with_state(rate_of(session)):
        with pytest.raises(ValueError, match="second stream"):
            spark.monitor(df, **NAMES)


def test_a_stream_that_spark_cannot_keep_state_on_does_not_start(session):
    for df in with_state(rate := rate_of(session)):
        with pytest.raises(AnalysisException, match="applyInPandasWithState"):
            spark.monitor(df, **NAMES).writeStream.format("noop").start().stop()
    spark.monitor(rate.join(session.range(3).selectExpr("id AS k").groupBy("k").count(), "k"), **NAMES)


def test_reserved_words_collations_and_large_integers_in_a_batch(session):
    x = np.round(20 * signal(0)).astype(int) + 1_700_000_000_000_000_000
    rows = [("Aa"[t % 2], t, None if t == 9 else int(v)) for t, v in enumerate(x)]
    df = shuffled(session, rows, "k string collate UNICODE_CI, t long, x long")
    df = df.withColumn("t", F.timestamp_seconds("t"))
    with configured(session, {"spark.sql.ansi.enabled": "true", "spark.sql.ansi.enforceReservedKeywords": "true"}):
        segmented = spark.segment(df, **NAMES, detector=ScanB(missing="skip"), fdr=0.05, details=True).collect()
        replayed = spark.monitor(df, **NAMES, detector=ScanBDrift(missing="skip"), details=True).collect()
    assert sorted(row["index"] for row in segmented) == sorted(row.change_point for row in replayed) == [200, 450]


def test_the_time_gives_the_phase_on_the_sessions_clock(session):
    """Office hours in Berlin, through gaps and the end of daylight saving, and then one step."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-10-10", "2024-11-08", freq="30min", tz="Europe/Berlin")
    times = times[rng.random(len(times)) < 0.9]
    x = rng.normal(size=len(times)) + 12 * times.hour.isin(range(9, 17)) + 4 * (np.arange(len(times)) >= 1_100)
    rows = [("a", int(t.timestamp()), v) for t, v in zip(times, x.tolist(), strict=True)]
    df = shuffled(session, rows).withColumn("t", F.timestamp_seconds("t"))
    algo, drift = ScanB(season=dt.timedelta(days=1)), ScanBDrift(arl=1e6, season=dt.timedelta(days=1))
    segmented = found(spark.segment(df, **NAMES, detector=algo).collect())
    replayed = found(spark.monitor(df, **NAMES, detector=drift).collect())
    assert segmented == breaks(pd.Series(x, times), algo)
    assert replayed == alarms(x, drift, t=times)
    assert [segmented[0][0], replayed[0][2]] == pytest.approx([1_100, 1_100], abs=3)
    assert len(segmented) == len(replayed) == 1


def test_details_with_categories_and_watched_gaps(session):
    rng = np.random.default_rng(0)
    local = pd.DataFrame({"age": rng.normal(40, 5, 900), "shop": rng.choice(["a", "b"], 900).astype(object)})
    local.loc[300:, "age"] = local["age"].where(rng.random(900) < 0.3)
    local.loc[600:, "shop"] = local["shop"].where(rng.random(900) < 0.3, "c")
    rows = [("a", t, *row) for t, row in enumerate(local.to_numpy().tolist())]
    df = shuffled(session, rows, "k string, t long, age double, shop string")
    algo, drift = ScanB(alpha=1e-4, missing="watch"), ScanBDrift(arl=1e6, missing="watch")
    arguments = NAMES | {"values": ["age", "shop"], "details": True}
    records = []
    for t, x in enumerate(local.to_dict("records")):
        drift.update(x, t=t)
        records += [drift.alarm] * drift.drift_detected
    for result, expected, own in (
        (spark.segment(df, **arguments, detector=algo), algo.fit(local, t=range(900)).changes(), ["interval", "state"]),
        (spark.monitor(df, **arguments, detector=drift.clone()), records, ["samples", "recovers"]),
    ):
        assert " ".join(result.columns[5:13]) == "error kind column detail before after contributions description"
        assert result.columns[13:] == own
        rows = sorted(result.collect(), key=lambda row: row.t)
        assert [(row.kind, row.column) for row in rows] == [("missing", "age"), ("distribution", "shop")]
        for row, record in zip(rows, expected, strict=True):
            assert (row.detail, row.description) == (record.detail, str(record))
            assert tuple(row[own[0]]) == getattr(record, own[0])
            assert (row.before, row.after) == pytest.approx((record.before, record.after))
            assert row.contributions == pytest.approx(record.contributions)


def test_a_recovery_names_its_alarm_among_the_keys_rows(session):
    detector, values = ScanBDrift(arl=1e6), np.random.default_rng(0).normal(np.repeat([0, 20, 0], [400, 50, 50]))
    detector.update_many(values[:300])
    df = shuffled(session, rows_of({"a": values[300:]}))
    alarm, recovery = sorted(spark.monitor(df, **NAMES, detector=detector, details=True).collect(), key=lambda r: r.t)
    assert (alarm.change_point, alarm.recovers, recovery.recovers) == (100, None, alarm["index"])
    assert recovery.description.endswith("back to normal after 50 samples")


def test_details_name_the_frames_columns_after_a_reference_with_no_names(session):
    detector = ScanBDrift(arl=1e6).fit(signal(1, 200))
    df = shuffled(session, rows_of({"a": signal(0, 300)}))
    (row,) = spark.monitor(df, **NAMES, detector=detector, details=True).collect()
    assert (row.kind, row.column, row.contributions) == ("level", "x", {"x": 1})


@pytest.mark.filterwarnings("ignore:.*failed")
def test_fdr_flags_the_keys_that_segment_many_flags(session):
    rng = np.random.default_rng(0)
    sizes = np.r_[np.zeros(15), np.linspace(0.3, 1.8, 15)]
    series = {f"s{i}": rng.normal(size=200) + size * (np.arange(200) >= 100) for i, size in enumerate(sizes)}
    series |= {"twin": series["s20"], "bad": np.r_[np.inf, np.zeros(50)]}
    df, flagged = shuffled(session, rows_of(series)), []
    for fdr in (0.002, 0.3):
        rows, local = spark.segment(df, **NAMES, fdr=fdr).collect(), segment_many(series, fdr=fdr, n_jobs=1)
        assert [key for key, *_ in errors(rows)] == list(local.errors) == ["bad"]
        assert {key: [index for index, *_ in found(rows, key)] for key in local} == {
            key: [change.index for change in changes] for key, changes in local.items()
        }
        assert len(rows) == 1 + sum(map(len, local.values()))
        flagged.append(sum(map(bool, local.values())))
    assert 0 < flagged[0] < flagged[1] < 25


def test_the_benchmark_measures_each_job(session, tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "spark_fleet.py"), run_name="__fleet__")
    readings = script["fleet"](2, 400)
    source = script["write"](readings, tmp_path / "fleet")
    for job in ("segment", "replay", "stream"):
        *seconds, count = script["measure"](session, job, readings, source, 1, script["processor_time"])
        assert seconds[0] >= 0 < min(seconds[1:]) and count == 1


def test_a_newer_checkpoint_is_refused():
    with pytest.raises(ValueError, match=r"format 4.*upgrade"):
        online._State.opened(4, "0", 0, b"")


@pytest.fixture(scope="module")
def wide(session):
    schema = SCHEMA + ", y double, s string, list array<double>, day date, Error int, twin int, twin int"
    return session.createDataFrame([], schema)


@pytest.mark.parametrize("function", [spark.segment, spark.monitor])
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"key": "nope"}, ValueError, "key names the column 'nope'.*'k', 't'"),
        ({"time": "nope"}, ValueError, "time names the column 'nope'"),
        ({"values": ["x", "nope"]}, ValueError, "values names the column 'nope'"),
        ({"values": "twin"}, ValueError, "2 of that name"),
        ({"values": []}, ValueError, "at least one"),
        ({"values": ["x", "X"]}, ValueError, "'x' is named twice"),
        ({"key": ["k", "t"]}, ValueError, "'t' is named twice"),
        ({"time": "Error"}, ValueError, "'Error'; rename"),
        ({"key": 0}, TypeError, "key must be the name"),
        ({"time": ["t"]}, TypeError, "time must be the name"),
        ({"key": "list"}, TypeError, "key column 'list' has the type array<double>"),
        ({"time": "s"}, TypeError, "time column 's' has the type string"),
        ({"values": "s"}, TypeError, "values column 's' has the type string"),
        ({"values": ["x", "day"]}, TypeError, "values column 'day' has the type date"),
        ({"detector": ScanB}, TypeError, "detector must be a ScanB"),
        ({"df": pd.DataFrame()}, TypeError, "Spark DataFrame, got pandas"),
    ],
)
def test_wrong_columns_fail_on_the_driver(wide, function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(**{"df": wide} | NAMES | arguments)


def test_unsuitable_detectors_fail_on_the_driver(wide):
    lock, reference = threading.Lock(), np.random.default_rng(0).normal(size=(100, 2))
    named = ScanBDrift().fit(pd.DataFrame(reference, columns=["x", "z"]))
    for function, detector, values, error, message in [
        (spark.segment, ScanBDrift(), "x", TypeError, "must be a ScanB,"),
        (spark.segment, ScanB(kernel=lambda a, b: lock.locked()), "x", TypeError, "cannot be pickled"),
        (spark.segment, ScanB(kernel="graph"), "x", ValueError, "graph kernel"),
        (spark.segment, ScanB(min_effect={"z": 1}), "x", ValueError, "min_effect names the column 'z'"),
        (spark.monitor, ScanBDrift(season=dt.timedelta(days=1)), "x", ValueError, "time='t'"),
        (spark.monitor, ScanB(), "x", TypeError, "must be a ScanBDrift"),
        (spark.monitor, ScanBDrift(kernel=lambda a, b: a * b), "x", TypeError, "cannot be saved"),
        (spark.monitor, ScanBDrift(direction="up"), ["x", "y"], ValueError, "one number"),
        (spark.monitor, ScanBDrift().fit(reference), "x", ValueError, "2 number"),
        (spark.monitor, ScanBDrift().fit(reference), ["x", "s"], TypeError, "'s'"),
        (spark.monitor, named, ["x", "y"], ValueError, "columns 'x', 'z', but values names 'x', 'y'"),
    ]:
        with pytest.raises(error, match=message):
            function(wide, key="k", time="t", values=values, detector=detector)


def test_streams_and_batches_are_told_apart(session, wide, tmp_path):
    stream = session.readStream.schema(SCHEMA).json(str(tmp_path))
    with pytest.raises(ValueError, match="use monitor"):
        spark.segment(stream, **NAMES)
    with pytest.raises(ValueError, match="for streams"):
        spark.monitor(wide, **NAMES, timeout=60)
    for timeout in (0, -1, np.inf, True, "soon", "60", dt.timedelta(0)):
        with pytest.raises((TypeError, ValueError), match="timeout"):
            spark.monitor(stream, **NAMES, timeout=timeout)


@pytest.mark.parametrize("timeout", [7_200, 7_200.0, "2 hours", dt.timedelta(hours=2)])
def test_the_forms_of_a_timeout(timeout):
    assert online._milliseconds(timeout) == 7_200_000


def test_the_extra_is_named_where_pyspark_is_absent(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspark", None)
    with pytest.raises(ImportError, match=r"scanb-plugins\[spark\]"):
        runpy.run_path(spark.__file__)


def test_a_checkpoint_of_the_first_release_goes_on(session, tmp_path):
    """It holds 350 rows of each key. A detector that began afresh there would miss the change at row 400."""
    saved = runpy.run_path(str(SAVED / "released.py"))
    shutil.unpack_archive(saved["FOLDER"] / "checkpoint.tar.xz", tmp_path, filter="data")
    (alarm,) = saved["run_query"](session, tmp_path / "checkpoint")
    assert (alarm.k, alarm.error, alarm.change_point) == (0, None, pytest.approx(400, abs=2))
    assert 400 <= alarm["index"] == alarm.t < 430
    state = session.read.format("statestore").load(str(tmp_path / "checkpoint")).select("value.groupState.*").collect()
    assert [(row.format, ScanBDrift.from_bytes(row.detector).season) for row in state] == [(3, False)] * 2


@pytest.mark.parametrize("archive", ["checkpoint-2.tar.xz", "format-2/checkpoint.tar.xz", "format-3/checkpoint.tar.xz"])
def test_a_later_checkpoint_goes_on_with_its_season(session, tmp_path, archive):
    """It holds 380 rows of each key, and the step at row 400 is a tenth of the daily swing."""
    saved = runpy.run_path(str(SAVED / "checkpoint.py"))
    shutil.unpack_archive(SAVED / archive, tmp_path, filter="data")
    (alarm,) = saved["run_query"](session, tmp_path / "checkpoint")
    assert (alarm.k, alarm.kind, alarm.change_point) == (0, "level", pytest.approx(400, abs=2))
    assert alarm.t == dt.datetime(2024, 1, 1) + dt.timedelta(hours=alarm["index"]) and alarm["index"] < 430


def test_drivers_and_an_exposure_travel_with_the_values(session):
    rng, options = np.random.default_rng(0), {"exog": "day", "exposure": "of"}
    day, of = rng.choice(["dry", "wet"], 500), rng.poisson(np.tile([0, 300, 900, 2_000], 125))
    x = rng.binomial(of, 0.1 + 0.1 * (day == "wet") + 0.05 * (np.arange(500) >= 350))
    table = pd.DataFrame({"x": x, "day": day, "of": of})
    frame = shuffled(
        session,
        [("a", t, *row.values()) for t, row in enumerate(table.to_dict("records"))],
        "k string, t long, x long, day string, of long",
    )
    found = spark.segment(frame, **NAMES, detector=ScanB(**options)).collect()
    assert [(row["index"], row.statistic, row.pvalue) for row in found] == breaks(table, ScanB(**options))
    raised = spark.monitor(frame, **NAMES, detector=ScanBDrift(**options)).orderBy("index").collect()
    expected = alarms(table.to_dict("records"), ScanBDrift(**options), range(500))
    assert [(row["index"], row.statistic, row.change_point) for row in raised] == expected
