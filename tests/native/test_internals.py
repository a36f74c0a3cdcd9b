"""Each name that parspm takes from outside numba's documented interface still means what it did."""

import ast

import numba
import pytest
from numba.experimental import jitclass
from support import ROOT

from parspm.native import internals

DOCUMENTED = {"numba", "numba.extending", "numba.types", "numba.core.event"}
# Those of "Customizing the Compiler".
DOCUMENTED |= {f"numba.core.{name}" for name in ("compiler", "compiler_machinery", "ir", "untyped_passes")}


def test_only_one_file_imports_undocumented_modules():
    for path in (ROOT / "parspm").rglob("*.py"):
        imported = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported |= {f"numba.core.{a.name}" if node.module == "numba.core" else node.module for a in node.names}
        undocumented = {name for name in imported if name.partition(".")[0] == "numba"} - DOCUMENTED
        assert bool(undocumented) == (path.name == "internals.py"), (path, undocumented)


def test_declared_signatures_are_told_from_those_of_calls():
    declared, called = numba.njit("int64(int64)")(lambda x: x), numba.njit(lambda x: x)
    called(1)
    assert internals.jit_arguments(declared)[2] == [numba.int64(numba.int64)]
    assert internals.jit_arguments(called)[2] == []


def _opens_a_file(x):
    return open(x)  # noqa: PTH123


def _imports(x):
    import math

    return math.sin(x)


@pytest.mark.parametrize("function", [_opens_a_file, _imports])
def test_what_numba_raises_for_a_function_that_it_cannot_compile(function):
    with pytest.raises(internals.NOT_COMPILED):
        numba.njit(function)(1.0)


def test_what_the_other_decorators_return():
    def copy(x, out):
        out[0] = x

    class Empty:
        def __init__(self):
            pass

    others = [numba.vectorize(lambda x: x), numba.guvectorize("()->()")(copy), jitclass(Empty)]
    others.append(numba.cfunc("float64(float64)")(lambda x: x))
    assert all(isinstance(other, internals.OTHER_COMPILED_TYPES) for other in others)
    assert not isinstance(numba.njit(copy), internals.OTHER_COMPILED_TYPES)
