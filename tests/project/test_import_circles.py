"""No files of the package import one another in a circle."""

import ast
import graphlib
import importlib.util

import pytest
from support import ROOT


def module_name(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


def imported_modules(text, package, modules):
    """Yield each module that a file imports anywhere, even in a function or only for type checking."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{origin}.{alias.name}"
                yield submodule if submodule in modules else origin


def import_graph(folder):
    """Map each module of the package in `folder` to the modules of that package which it imports."""
    paths = {module_name(path.relative_to(folder.parent)): path for path in sorted(folder.rglob("*.py"))}
    graph = {}
    for name, path in paths.items():
        package = ".".join(path.parent.relative_to(folder.parent).parts)
        graph[name] = sorted(paths.keys() & imported_modules(path.read_text("utf-8"), package, paths))
    return graph


def circles_in(folder):
    """Return circles as "a -> b -> a", where a imports b. Each is cut once it is found, so that the next shows."""
    graph, circles = import_graph(folder), []
    while True:
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]  # graphlib lists each module before the one that imports it
            circles.append(" -> ".join(circle))
            graph[circle[0]].remove(circle[1])
        else:
            return circles


def test_no_files_import_one_another_in_a_circle():
    circles = circles_in(ROOT / "parspm")
    assert not circles, "these files import one another in a circle:\n" + "\n".join(circles)


@pytest.mark.parametrize(
    "closing_import",
    [
        "import toy.a",
        "from toy import a",
        "from toy.a import name",
        "from . import a",
        "from .a import name",
        "def f():\n    import toy.a",
        "if TYPE_CHECKING:\n    from toy.a import Name",
    ],
)
def test_a_circle_is_listed_however_it_is_closed(closing_import, tmp_path):
    folder = tmp_path / "toy"
    (folder / "b").mkdir(parents=True)
    (folder / "__init__.py").write_text("from toy.a import name")
    (folder / "a.py").write_text("from toy.b import name")
    (folder / "b" / "__init__.py").write_text("from ..c import name")
    (folder / "c.py").write_text("import os")
    assert circles_in(folder) == []
    (folder / "c.py").write_text(closing_import)
    assert circles_in(folder) == ["toy.a -> toy.b -> toy.c -> toy.a"]
