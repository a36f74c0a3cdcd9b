import ast
import importlib.util
import re
import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, execute

import parspm

# Each package or module may import only from those before it.
LAYERS = [
    *("version", "arrays", "errors", "numerics", "files", "claims", "native", "measures", "inputs", "model", "codegen"),
    *("solver", "discretisations", "equilibria", "job", "studies", "store", "analysis", "api", "engine", "report"),
    *("cli", "__main__"),
]


def layers_imported(path, text):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{origin}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "parspm")


def test_every_module_that_is_imported_exists():
    """mypy lets a missing module pass, and an import inside a function may run only in a rare case."""
    for path in (ROOT / "parspm").rglob("*.py"):
        for name in re.findall(r"^ *from (parspm[\w.]*) import", path.read_text(), re.MULTILINE):
            assert importlib.util.find_spec(name), (path, name)


def test_imports_run_one_way():
    for path in (ROOT / "parspm").rglob("*.py"):
        layer = path.relative_to(ROOT / "parspm").parts[0].removesuffix(".py")
        if layer != "__init__":
            assert layer in LAYERS, f"{layer} has no place among the layers"
            assert set(layers_imported(path, path.read_text())) <= set(LAYERS[: LAYERS.index(layer) + 1]), path


@pytest.mark.parametrize(
    "line", ["import parspm.cli.running", "from parspm import cli", "from ..cli import main", "from .. import cli"]
)
def test_every_form_of_import_is_seen(line):
    assert list(layers_imported(ROOT / "parspm" / "model" / "new.py", f"def f():\n    {line}")) == ["cli"]


def test_the_runner_knows_no_study():
    for path in (ROOT / "parspm" / "engine").rglob("*.py"):
        assert not re.search(r"parspm\.studies\.|stationary|ladder", path.read_text()), path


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
