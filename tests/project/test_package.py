import ast
import shutil
import sys
from pathlib import Path

from support import ROOT, execute

import parspm

LAYERS = ["native", "measures", "model", "solver", "study", "store", "engine", "report", "cli"]


def test_imports_run_one_way():
    for layer in LAYERS:
        for path in (ROOT / "parspm" / layer).rglob("*.py"):
            modules = [
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            used = {module.split(".")[1] for module in modules if module.startswith("parspm.")}
            assert used.isdisjoint(LAYERS[LAYERS.index(layer) + 1 :]), path


def test_every_public_name_exists():
    assert all(getattr(parspm, name) for name in dir(parspm))


def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    shutil.copytree(ROOT / "parspm", "source/parspm")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    execute(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-index",
            "--no-deps",
            "--no-build-isolation",
            "--target",
            "site",
            "./source",
        ]
    )
    env = {"PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path) in execute([sys.executable, "-c", "import parspm; print(parspm.__file__)"], env=env).stdout
    execute(["site/bin/parspm", "run", "example2-scan", "--set", "sweep.A.count=3"], env=env)
    execute(["site/bin/parspm", "plot", "example2-scan.h5"], env=env)
    assert Path("example2-scan.png").stat().st_size > 10000
