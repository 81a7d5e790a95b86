"""The scripts that reproduce the paper: their quick modes, their readers, and the way that they score."""

import gzip
import importlib
import json
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy.io import savemat, wavfile

from scanb_plugins import ScanBDrift, compare

matplotlib.use("agg")

PAPER = Path(__file__).parents[2] / "examples" / "paper"
LOUDER = np.random.default_rng(0).normal(size=2000) * np.repeat([1, 30], [1500, 500])


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(PAPER)


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, "--quick", *arguments])
        runpy.run_path(str(PAPER / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def row(output, start):
    return next(line for line in output.splitlines() if line.startswith(start)).removeprefix(start).split()


def test_thresholds(run):
    output = run("thresholds.py")
    assert row(output, "50     0.05")[1] == "2.68"
    assert row(output, "50  Laplace  5000")[1] == "3.16"


def test_power(run):
    assert row(run("power.py"), "2: mean 0.2")[1] == "1"


def test_delay(run):
    assert row(run("delay.py"), "1: mean 0.3  Hotelling")[1] == "1"


def test_parameters(run):
    assert float(row(run("parameters.py"), "10 ")[2]) <= 10  # a shift of 2 sd, within one block


def test_emergence(run):
    assert float(row(run("emergence.py", "--picture", "a.png"), "community of 20      defaults")[0]) < 30
    assert Path("a.png").stat().st_size > 5000


def test_peers(run):
    assert run("../peers.py").count("sd doubles") == 4
    assert Path("peers.png").stat().st_size > 5000


def test_earthquake(run):
    np.savetxt("quake.txt", LOUDER)
    output = run("earthquake.py", "quake.txt", "--picture", "a.png")
    assert "arrives at 150" in output and 1500 <= int(row(output, "paper, 1 × median")[0]) < 1550


def test_speech(run):
    for i, rate in enumerate((8000, 16_000, 44_100)):
        tone = np.r_[np.zeros(rate // 10), np.sin(np.arange(rate // 5) * 2000 / rate)]
        wavfile.write(f"{i}.wav", rate, (9000 * np.c_[tone, tone]).astype(np.int16))
    assert min(map(float, row(run("speech.py", "."), "white, 20 dB")[1:])) > 0.9


def test_activity(run):
    savemat("walk.mat", {"Y": 100 + LOUDER[600:, None], "L": np.arange(1400)[:, None] % 1150 == 950})
    with pytest.raises(SystemExit):  # one pair of activities is too few
        run("activity.py", "walk.mat")
    assert float(row(run("activity.py"), "pairs of segments")[1]) > 0.9


def test_the_scripts_statistic_is_the_detectors():
    common = importlib.import_module("_common")
    trace = compare.trace(ScanBDrift(1e30, block_size=20, **common.PAPER).fit(LOUDER[:1000]), LOUDER[1000:1200])
    assert common.statistic(LOUDER[:1000], LOUDER[1000:1200], 20) == pytest.approx(trace.statistic, 0.02, nan_ok=True)


def test_rulsif_is_scored_without_seeing_the_future():
    score = importlib.import_module("_onsets").rulsif
    whole, cut = (score(LOUDER[:1400], LOUDER[1400:end], lags=9, jump=40) for end in (1600, 1501))
    np.testing.assert_array_equal(whole[:101], cut)
    assert len(whole) == 200 and np.isfinite(cut[-1])


@pytest.mark.parametrize(
    "content",
    [
        b"-1.5\n2\n30",
        "counts\r\n−1.5\r\n2\r\n3e1\r\n\r\n".encode("utf-16"),
        gzip.compress(b"TIMESERIES BW_UH1__SHZ_D, 3 samples, 50 sps, SLIST, FLOAT\n-1.5\t2\n30\n"),
    ],
    ids=["plain", "spreadsheet", "SLIST"],
)
def test_seismograms_in_several_forms(content):
    Path("a").write_bytes(content)
    assert importlib.import_module("_files").read_series(Path("a")).tolist() == [-1.5, 2, 30]


def test_labelled_signals_in_both_forms():
    savemat("a.mat", {"Y": LOUDER[:, None], "L": np.arange(2000)[:, None] == 1500})
    np.savez("a.npz", walk=LOUDER)
    Path("a.json").write_text(json.dumps({"walk": [[1500]]}))
    for name in ("a.mat", "a.npz"):
        ((signal, changes),) = importlib.import_module("_files").read_labelled(Path(name))
        assert signal[:, 0].tolist() == LOUDER.tolist() and changes == [1500]


@pytest.mark.parametrize(
    ("script", "content", "message"),
    [
        ("earthquake.py a.txt", "1\n2,5\n", "a.txt, line 2"),
        ("earthquake.py a.txt", "nan\n1\n", "a.txt, line 1"),
        ("earthquake.py a.txt", "1\n2\n", "has 2 samples"),
        ("activity.py a.mat", "text", "cannot read a labelled signal from a.mat"),
        ("thresholds.py --recording a.wav", "text", "a.wav is not a readable WAV"),
    ],
)
def test_a_bad_file_is_named(run, capsys, script, content, message):
    Path(script.split()[-1]).write_text(content)
    with pytest.raises(SystemExit):
        run(*script.split())
    assert message in capsys.readouterr().err
