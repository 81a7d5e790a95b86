"""The package runs where it cannot write, and from an archive on `sys.path`, as Spark ships it to its workers."""

import ast
import os
import shutil
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import scanb_plugins

PACKAGE = Path(scanb_plugins.__file__).parent
SCRIPT = """
import numpy as np
import scanb_plugins as s

x = np.random.default_rng(0).normal(size=400) + 8 * (np.arange(400) >= 300)
detector = s.ScanBDrift(arl=1e6)
detector.update_many(x)
print(s.__file__)
print(s.ScanB(alpha=0.001).fit_predict(x)[0], 250 + s.scan_test(x[:250], x[250:]).change_point, detector.change_point)
"""


@pytest.mark.parametrize("form", ["folder", "wheel"])
def test_it_runs_with_nowhere_to_write(tmp_path, form):
    """Permissions do not hold root back, so the test also checks that nothing was written."""
    place, home = tmp_path / "site", tmp_path / "home"
    shutil.copytree(PACKAGE, place / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    if form == "wheel":
        place = Path(shutil.make_archive(str(place), "zip", place)).rename(tmp_path / "scanb_plugins.whl")
    home.mkdir()
    paths = {tmp_path, *tmp_path.rglob("*")}
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "NUMBA_"))}
    environment |= {"PYTHONPATH": str(place), "HOME": str(home), "USERPROFILE": str(home)}
    try:
        for path in paths:
            path.chmod(0o555)
        done = subprocess.run(
            [sys.executable, "-Bc", SCRIPT], cwd=home, env=environment, capture_output=True, text=True
        )
    finally:
        for path in paths:
            path.chmod(0o755)
    assert (done.stderr, done.stdout.splitlines()) == ("", [str(place / PACKAGE.name / "__init__.py"), "300 300 300"])
    assert {tmp_path, *tmp_path.rglob("*")} == paths


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
    listed = {line.removeprefix("::: scanb_plugins.") for line in page.splitlines() if line.startswith(":::")}
    assert listed == {*scanb_plugins.__all__, "plot", "spark"}


def test_only_the_public_names_of_numba_are_used():
    import numba.extending

    used = set()
    for node in (node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "numba":
            used.add(node.attr)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            used |= {name.removeprefix("numba.") for name in names if name.startswith("numba.")}
    public = {*numba.__all__, *(f"extending.{name}" for name in dir(numba.extending) if not name.startswith("_"))}
    assert "njit" in used and used <= public


BASE = ["arrays", "errors", "progress", "similarity", "options", "null"]
STAGES = [*BASE, "table", "model", "kernel", "search", "description", "two_sample", "stream"]


def imports():
    """The package's own modules that each one imports. A name that is no module counts for the module that has it."""
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    for name, path in paths.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)]
        pairs = [(f"{node.module}.{alias.name}", node.module) for node in nodes for alias in node.names]
        yield name, {own if own in paths else module for own, module in pairs} & paths.keys()


def test_a_stage_imports_only_those_before_it():
    for name, imported in imports():
        if name.startswith("scanb_plugins.core."):
            earlier = STAGES[: STAGES.index(name.split(".")[2]) + 1]
            assert {".".join(each.split(".")[1:3]) for each in imported} <= {f"core.{s}" for s in earlier}, name


def test_no_imports_go_in_a_circle():
    TopologicalSorter({name: imported for name, imported in imports() if name != "scanb_plugins"}).prepare()


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
