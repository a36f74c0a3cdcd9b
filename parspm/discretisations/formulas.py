"""Compile lists of formulas into routines that evaluate them at many points."""

import ctypes
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.codegen.externals import Externals
from parspm.codegen.loading import RoutineModule, imports_from, python_rate_name
from parspm.codegen.spelling import Names, Spelling
from parspm.model.expression import ZERO, Expr
from parspm.native import jit

#: A routine's `work` has the addresses of the fixed values, the tabulated functions, the points and `_NOTE`.
VALUES, TABLES, POINTS, NOTE = range(4)
# A Python rate that raises leaves its number and up to 256 arguments here. They are not read, since its NaN suffices.
_NOTE = np.zeros(257)

_IMPORTS = {
    "math": "import math",
    "np": "import numpy as np",
    # These loops are too short to vectorise, so the C library's functions are the quicker ones.
    "power": "from math import pow as power",
    **imports_from("math", "exp", "log", "tanh"),
    **imports_from("parspm.codegen.lookup", "lookup"),
    **imports_from("parspm.native.elementary", "exprel"),
    **imports_from("parspm.native.intrinsics", "clamp", "fma", "maximum", "minimum", "offset", "reals", "select"),
    **imports_from("parspm.native.jit", "routine"),
}
_LOCALS = "work start stop results values points i point result"


def address_in(array: Any) -> int:
    """Return `array.ctypes.data` more quickly, since that takes longer than most routines do."""
    if array.size and array.flags.carray:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


@dataclass(frozen=True, eq=False)
class Formulas:
    """A list of `results` to compile. The symbols in `varying` have a value at each point, and all others are fixed."""

    name: str
    varying: Sequence[str]
    results: Sequence[Expr]


@dataclass(frozen=True, eq=False)
class CompiledFormulas:
    """A routine that evaluates `width` formulas at each of many points. It skips those that are always zero."""

    compiled: jit.Routine
    width: int
    tables: Floats

    @property
    def address(self) -> int:
        return self.compiled.address

    @functools.cached_property
    def _fixed_addresses(self) -> tuple[int, int]:
        return self.tables.ctypes.data, _NOTE.ctypes.data

    def work(self, values: Floats) -> Integers:
        """Return the addresses that the routine is called with, apart from that of the points."""
        tables, note = self._fixed_addresses
        return np.array([address_in(values), tables, 0, note], np.int64)

    def __call__(self, values: Floats, points: Floats) -> Floats:
        """Return a row of results for each row of `points`."""
        points, work = np.ascontiguousarray(points, float), self.work(values)
        results = np.zeros((len(points), self.width))
        work[POINTS] = address_in(points)
        self.compiled.c_function(address_in(work), 0, len(points), address_in(results))
        return results

    def once(self, values: Floats) -> Floats:
        """Evaluate formulas in which nothing varies."""
        return self(values, np.empty((1, 0)))[0]


def compile_formulas(scalars: Sequence[str], listed: Sequence[Formulas]) -> dict[str, CompiledFormulas]:
    """Compile each list, and return the routines by name. They take the values of `scalars` in that order."""
    externals = Externals(f"work[{TABLES}]", f"work[{NOTE}]")
    modules = [_module(formulas, list(scalars), externals) for formulas in listed]
    tables = externals.packed_tables()
    return {
        formulas.name: CompiledFormulas(module.compiled(), len(formulas.results), tables)
        for formulas, module in zip(listed, modules, strict=True)
    }


def _module(formulas: Formulas, scalars: Sequence[str], externals: Externals) -> RoutineModule:
    """Write the source of one routine, with all that does not vary computed before its loop."""

    def load(name: str) -> tuple[int, str]:
        """Return a symbol's depth, which is 1 inside the loop and 0 before it, and the code that reads it."""
        if name in formulas.varying:
            return 1, f"point[{formulas.varying.index(name)}]"
        return 0, f"values[{scalars.index(name)}]"

    wanted = {k: expr for k, expr in enumerate(formulas.results) if expr is not ZERO}
    names = Names([*_LOCALS.split(), *_IMPORTS, *map(python_rate_name, range(256))])
    spelt = Spelling(list(wanted.values()), names, load, externals.call, 1)
    loop = [
        f"point = offset(points, {len(formulas.varying)} * i)",
        f"result = offset(results, {len(formulas.results)} * i)",
        *spelt.lines[1],
        *(f"result[{k}] = {spelt[expr]}" for k, expr in wanted.items()),
    ]
    lines = [
        f"values, points = reals(work[{VALUES}]), reals(work[{POINTS}])",
        *spelt.lines[0],
        "for i in range(start, stop):",
        *(f"    {line}" for line in loop),
        "return 0",
    ]
    body = "\n".join(f"    {line}" for line in lines)
    function = f"@routine\ndef {formulas.name}(work, start, stop, results):\n{body}"
    return RoutineModule.around(formulas.name, function, _IMPORTS, externals.python_rates)
