"""The code of the README and the manual, and the examples that no other test runs."""

import math
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
TINY = re.compile(r"p [=<] (\de-\d+|0\.000\d)")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(monkeypatch, capsys):
    def example(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return example


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_is_shown(page, capsys):
    """A text block right after the code is its output. A p-value under 0.001 may differ by a power of ten or two."""
    names = {"__name__": "manual"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if shown:
            assert TINY.sub("p < 0.001", printed) == TINY.sub("p < 0.001", shown)
            assert powers(printed) == pytest.approx(powers(shown), abs=2)


def powers(text):
    return [math.log10(float(pvalue)) for pvalue in TINY.findall(text)]


def test_the_quickstart_finds_september_2001_both_ways(run):
    offline, online = run("quickstart.py").split("Online")
    assert "2001-09-01: traffic's level fell" in offline and "a yearly season" in offline
    assert re.search(r"2001-(09|10)-01: traffic's level fell", online)
    assert Path("quickstart.png").stat().st_size > 10_000


def test_the_fleet_of_benchmarks_flags_the_large_changes_only(run):
    printed = run("benchmarks.py", "--size", "30")
    assert re.findall(r"truly (\S+)\)", printed) == ["+8%", "+12%", "+30%", "-15%", "+20%"]
    assert "broken failed" in printed


@pytest.mark.parametrize(
    "name",
    [
        "learners.py",
        "drivers.py",
        "run_lengths.py",
        "speed_online.py",
        "levels_offline.py",
        "speed_offline.py",
        "segmentation.py",
        "servers.py",
        "tables.py",
    ],
)
def test_a_benchmark_prints_its_table(run, name):
    printed = run(name, "--quick")
    assert len(re.findall(r"^\|.*[\d%] \|$", printed, re.MULTILINE)) >= 2
    assert not re.search(r"\bnan\b", printed)


def test_the_specialists_are_compared_or_said_to_be_missing(run):
    printed = run("specialists.py", "--quick")
    assert printed.count("| ScanB |") == 8
    assert all(f"| {name} |" in printed or f"{name} is not installed" in printed for name in ("Rbeast", "ClaSP"))
