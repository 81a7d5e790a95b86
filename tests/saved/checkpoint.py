"""The query behind `checkpoint-2.tar.xz`, and its writer. Once the format is released, never write it again.

Its two keys have an hourly row with a daily cycle, and key 0 steps up at row 400 by less than the cycle's swing.
"""

import tarfile
import tempfile
from datetime import timedelta
from pathlib import Path

from pyspark.sql import SparkSession

from scanb_plugins import ScanBDrift, spark

ARCHIVE = Path(__file__).with_name("checkpoint-2.tar.xz")


def run_query(session, checkpoint):
    """The alarms in the next 380 rows of each key."""
    x = "pmod(xxhash64(value), 1000) / 1000 + 5 * sin(pi() * (value DIV 2) / 12) + int(value % 2 = 0 AND value >= 800)"
    rows = session.readStream.format("rate-micro-batch").option("rowsPerBatch", 760).load()
    rows = rows.selectExpr(
        "value % 2 AS k", "TIMESTAMP_NTZ '2024-01-01' + INTERVAL '1' HOUR * (value DIV 2) AS t", f"{x} AS x"
    )
    detector, found = ScanBDrift(arl=1e6, season=timedelta(days=1)), []
    alarms = spark.monitor(rows, key="k", time="t", values="x", detector=detector, details=True)
    query = alarms.writeStream.foreachBatch(lambda batch, _: found.extend(batch.collect()))
    query.option("checkpointLocation", str(checkpoint)).trigger(once=True).start().awaitTermination()
    return found


if __name__ == "__main__":
    settings = {"spark.sql.shuffle.partitions": "2", "spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
    session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(ARCHIVE, "w:xz") as archive:
        assert not run_query(session, folder)
        anonymous = {"uid": 0, "gid": 0, "uname": "", "gname": "", "mtime": 0, "deep": False}
        archive.add(folder, "checkpoint", filter=lambda item: item.replace(**anonymous))
