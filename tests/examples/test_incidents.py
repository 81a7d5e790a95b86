"""The script that replays NAB, on a made-up folder in its layout."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "incidents.py"


class Spikes:
    """Alarms on any number above 5."""

    drift_detected = False

    def update(self, x):
        self.drift_detected = x > 5


@pytest.fixture
def folder(tmp_path):
    streams = {
        # 150 samples are not scored, and 730 are outside the windows: two years.
        "realDaily/short.csv": ("D", 1000, [20, 149, 150, 310, 320], [(10, 29), (300, 359), (600, 659)]),
        # 750 are not scored, and 8,760 are outside: one year.
        "realHourly/long.csv": ("h", 9520, [749, 750, 2009, 5000], [(2000, 2009)]),
        "artificialNoAnomaly/flat.csv": ("h", 100, [50], []),
    }
    labels = {}
    for name, (step, length, spikes, windows) in streams.items():
        times = pd.date_range("2014-01-01", periods=length, freq=step)
        values = np.isin(np.arange(length), spikes) * 9.0
        path = tmp_path / "data" / name
        path.parent.mkdir(parents=True)
        pd.DataFrame({"timestamp": times, "value": values}).to_csv(path, index=False)
        labels[name] = [[f"{times[i]}.000000" for i in window] for window in windows]
    (tmp_path / "labels").mkdir()
    (tmp_path / "labels" / "combined_windows.json").write_text(json.dumps(labels))
    return tmp_path


@pytest.fixture
def run(monkeypatch, capsys):
    def script(folder, detectors):
        names = runpy.run_path(str(SCRIPT))
        names["DETECTORS"].clear()
        names["DETECTORS"].update(detectors)
        monkeypatch.setattr(sys, "argv", [SCRIPT.name, str(folder)])
        names["main"]()
        return capsys.readouterr().out

    return script


def test_the_real_streams_are_pooled_after_their_warm_ups(folder, run):
    years = []

    def spikes(year):
        years.append(year)
        return Spikes()

    header, _, row = (
        [cell.strip() for cell in line.split("|")] for line in run(folder, {"spikes": spikes}).splitlines()
    )
    cells = {name.replace("\\", ""): cell.split(" (")[0] for name, cell in zip(header, row, strict=True)}
    wanted = {
        "detector": "spikes",
        "found": "2",
        "missed": "1",
        "found_share": "0.667",
        "outside": "3",
        "false_rate": "1",
    }
    assert {name: cells[name] for name in wanted} == wanted
    assert years == [365, 8760]


def test_a_wrong_folder_is_named(folder, run, capsys):
    with pytest.raises(SystemExit):
        run(folder / "data", {})
    assert "is not a checkout of NAB" in capsys.readouterr().err


def test_a_stream_with_no_labels_is_named(folder, run, capsys):
    (folder / "data" / "realDaily" / "short.csv").rename(folder / "data" / "realDaily" / "new.csv")
    with pytest.raises(SystemExit):
        run(folder, {})
    assert "no entry for realDaily/new.csv" in capsys.readouterr().err
