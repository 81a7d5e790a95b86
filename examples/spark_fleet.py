"""What the Spark layer costs: a fleet of series, beside a plain loop and a Spark job that does nothing with its groups.

Needs the spark extra, psutil and Java 17. Every tenth series changes half way. `stream` takes the rows in two
micro-batches, so every key's detector is saved and restored; its plain loop does neither.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from joblib import Parallel, delayed
from pyspark.sql import SparkSession

from scanb_plugins import ScanB, ScanBDrift, ScanBWarning, spark

NAMES = {"key": "sensor", "time": "tick", "values": "reading"}
SCHEMA = "sensor long, tick long, reading double"
ALPHA, ARL = 0.001, 1_000_000


def fleet(keys, rows):
    readings = np.random.default_rng(0).normal(size=(keys, rows))
    readings[::10, rows // 2 :] += 1.5
    return readings


def write(readings, folder):
    """Two Parquet files, the earlier and the later half, each with its rows shuffled."""
    folder.mkdir()
    sensor, tick = np.indices(readings.shape)
    frame = pd.DataFrame({"sensor": sensor.ravel(), "tick": tick.ravel(), "reading": readings.ravel()})
    for half, part in frame.groupby(2 * frame.tick // readings.shape[1]):
        part.sample(frac=1, random_state=0).to_parquet(path := folder / f"{half}.parquet", index=False)
        os.utime(path, (time.time(), time.time() - 10 + half))  # a stream takes files by age
    return str(folder)


def plain(job, readings):
    with warnings.catch_warnings(action="ignore", category=ScanBWarning):
        if job == "segment":
            return [[change.index for change in ScanB(alpha=ALPHA).fit(x).changes()] for x in readings]
        return [ScanBDrift(arl=ARL).update_many(x) for x in readings]


def loop(job, readings, cores):
    """The local detectors on arrays in memory, shared out among `cores` processes."""
    parts = Parallel(cores)(delayed(plain)(job, part) for part in np.array_split(readings, cores))
    return [(key, index) for key, found in enumerate(found for part in parts for found in part) for index in found]


def read(session, job, source):
    if job == "stream":
        return session.readStream.schema(SCHEMA).option("maxFilesPerTrigger", 1).parquet(source)
    return session.read.schema(SCHEMA).parquet(source)


def collect(result):
    if not result.isStreaming:
        return result.collect()
    with tempfile.TemporaryDirectory() as checkpoint:
        writer = result.writeStream.format("memory").queryName("fleet").option("checkpointLocation", checkpoint)
        writer.trigger(availableNow=True).start().awaitTermination()
    return result.sparkSession.table("fleet").collect()


def idle(df):
    """Spark's own part: read, shuffle, and hand each group to Python."""

    def drain(key, chunks, state):
        for _ in chunks:
            pass
        yield pd.DataFrame()

    groups = df.groupBy("sensor")
    if df.isStreaming:
        return collect(groups.applyInPandasWithState(drain, SCHEMA, "state binary", "append", "NoTimeout"))
    return collect(groups.applyInPandas(lambda rows: pd.DataFrame(), SCHEMA))


def ours(job, df):
    if job == "segment":
        result = spark.segment(df, **NAMES, detector=ScanB(alpha=ALPHA))
    else:
        result = spark.monitor(df, **NAMES, detector=ScanBDrift(arl=ARL))
    return sorted((row.sensor, row["index"]) for row in collect(result))


def processor_time():
    """The seconds used so far by this process, Java and all the workers, including those that have ended."""
    total, parent = 0.0, psutil.Process()
    for process in [parent, *parent.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


def timed(clock, function, *arguments):
    start = clock()
    result = function(*arguments)
    return clock() - start, result


def measure(session, job, readings, source, cores, clock):
    """Seconds for the plain loop, the idle job and the layer, and the number of breaks or alarms."""
    local, expected = timed(clock, loop, job, readings, cores)
    empty, _ = timed(clock, idle, read(session, job, source))
    layer, found = timed(clock, ours, job, read(session, job, source))
    if found != expected:
        raise SystemExit(f"{job}: Spark and the plain loop disagree")
    return local, empty, layer, len(found)


def run(cores, keys, rows, repeats, warm, clock):
    """Print a line for each job, with this process, Java and the workers all held to `cores` cores."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.sql.shuffle.partitions": str(cores),
        "spark.sql.adaptive.coalescePartitions.enabled": "false",  # so that the small warm-up starts every worker
    }
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    session = SparkSession.builder.master(f"local[{cores}]").config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("ERROR")
    readings = fleet(keys, rows)
    with tempfile.TemporaryDirectory() as folder:
        source, few = write(readings, Path(folder, "all")), write(readings[: keys // 10], Path(folder, "few"))
        for job in ("segment", "replay", "stream"):
            if warm:  # start the workers, and let Java and numba compile
                measure(session, job, readings[: keys // 10], few, cores, clock)
            runs = [measure(session, job, readings, source, cores, clock) for _ in range(repeats)]
            local, empty, layer, found = np.median(runs, axis=0)
            added = layer / (local + empty) - 1
            print(f"{job:8}{cores:6}{local:9.1f}{empty:9.1f}{layer:9.1f}{added:+8.0%}{found:7.0f}", flush=True)
    session.stop()


def state(columns, rows):
    """One key's largest state in bytes over a long stream, and the seconds to restore, feed and save it at the end."""
    detector, largest = ScanBDrift(arl=1e12), 0
    samples = pd.DataFrame(np.random.default_rng(0).normal(size=(rows + 10, columns)))
    for start in range(0, rows, 100):
        detector.update_many(samples[start : start + 100])
        largest = max(largest, len(saved := detector.to_bytes()))

    def micro_batch():
        restored = ScanBDrift.from_bytes(saved)
        restored.update_many(samples[rows:])
        restored.to_bytes()

    return largest, np.median([timed(time.process_time, micro_batch)[0] for _ in range(9)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 keys of 400 rows, whose times are mostly start-up")
    parser.add_argument("--repeats", type=int, default=1, help="report the median of this many runs")
    parser.add_argument("--cores", type=int, help="only the timings, on this many cores")
    parser.add_argument("--cpu", action="store_true", help="processor time in place of wall time, for a busy machine")
    arguments = parser.parse_args()
    keys, rows = (10, 400) if arguments.quick else (1_000, 2_000)
    os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if arguments.cores:
        clock = processor_time if arguments.cpu else time.perf_counter
        run(arguments.cores, keys, rows, arguments.repeats, not arguments.quick, clock)
        return

    print(f"{keys:,} keys of {rows:,} rows, in seconds; added is layer / (loop + idle) - 1")
    print(f"{'job':8}{'cores':>6}{'loop':>9}{'idle':>9}{'layer':>9}{'added':>8}{'found':>7}", flush=True)
    for cores in (2,) if arguments.quick else (1, 2):  # a new process each, since Java counts the cores as it starts
        subprocess.run([sys.executable, __file__, *sys.argv[1:], f"--cores={cores}"], check=True)

    print(f"\n{'columns':8}{'rows':>7}{'state, kB':>11}{'restore, feed 10 rows and save, ms':>36}")
    for columns, length in [(1, rows)] if arguments.quick else [(1, rows), (1, 20_000), (10, 20_000)]:
        size, seconds = state(columns, length)
        print(f"{columns:<8}{length:7}{size / 1e3:11.0f}{seconds * 1e3:36.1f}")


if __name__ == "__main__":
    main()
