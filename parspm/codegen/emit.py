"""Write the routines of a program as Python functions, for numba to compile."""

import collections
from collections.abc import Container, Iterable, Mapping, Sequence

from parspm.codegen import work
from parspm.codegen.externals import Externals
from parspm.codegen.loading import RESERVED_RATE_NAMES, RoutineModule, imports_from
from parspm.codegen.program import Assign, Cause, Code, Loop, Operand, Program, Require, Routine, Statement, rows_in
from parspm.codegen.reuse import KnownTerms, scalar_terms
from parspm.codegen.spelling import Names, Spelling
from parspm.model.expression import Expr, walk
from parspm.model.states import STATE
from parspm.model.structure import transcendental_depth

_IMPORTS = {
    "math": "import math",
    "np": "import numpy as np",
    "w": "from parspm.codegen import work as w",
    **imports_from("parspm.codegen.lookup", "lookup"),
    **imports_from("parspm.codegen.team", "BLOCK", "run_blocks"),
    **imports_from("parspm.native.elementary", "exp", "exprel", "log", "power", "tanh"),
    **imports_from("parspm.native.intrinsics", "accumulate", "clamp", "fma", "maximum", "minimum", "select"),
    **imports_from("parspm.native.intrinsics", "integers", "offset", "reals"),
    **imports_from("parspm.native.jit", "deep_routine", "routine"),
}
_LOCALS = "work start stop sums values rows stride routines totals i j point generation sound total"
# A loop that nests more functions such as exp than this waits on their latency, and is interleaved.
_SHALLOW = 2
_FIXED_REGISTERS = {
    getattr(work, name): name for name in ("CELLS", "ARRIVALS", "DUE", "LATTICE", "NODES", "POINTS", "COHORTS")
}
_PREAMBLE = "values, rows, stride = reals(work[w.VALUES]), reals(work[w.ROWS]), work[w.STRIDE]"


def _indented(lines: Iterable[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line for line in lines]


class Source:
    """This is the source code of a program. `modules` has one for each routine, in the order of their indices.

    `sites[k]` explains check k, and `externals` has the tables and Python rates that the code calls.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        imports = _IMPORTS | {name: f"from {module} import {name}" for name, module in program.kernels.items()}
        self._reserved = [*_LOCALS.split(), *imports, *program.routines, *RESERVED_RATE_NAMES]
        self._globals = Names(self._reserved)
        self._slots: dict[str, str] = {}
        self._registers = {index: self._globals.new(name, "_register") for name, index in program.registers.items()}
        self.sites: list[list[Cause]] = []
        self.externals = Externals("work[w.TABLES]", "work[w.RAISED]")
        self.widest_sums = 1
        self._bodies: dict[str, str] = {}
        self._deep: set[str] = set()
        self._routines = list(program.routines)
        for name, formula in program.pairs.items():  # `Program.pair_routine` has already given out their indices
            self._define(f"{name} pairs", self._pairs(formula), is_shared=False)
        bodies = {name: self._routine(routine) for name, routine in program.routines.items()} | self._bodies
        definitions = imports | {name: f"{name} = {program.slots[slot]}" for slot, name in self._slots.items()}
        definitions |= {name: f"{name} = {index}" for index, name in self._registers.items()}
        self.modules = []
        for name in self._routines:
            decorator = "deep_routine" if name in self._deep else "routine"
            function = f"@{decorator}\ndef {name}(work, start, stop, sums):\n{bodies[name]}"
            self.modules.append(RoutineModule.around(name, function, definitions, self.externals.python_rates))

    def _define(self, hint: str, lines: list[str], is_shared: bool = True) -> int:
        """Return the index of the routine with this body. Equal bodies share one, unless `is_shared` is false."""
        body = "\n".join(_indented(lines))
        name = next((name for name, known in self._bodies.items() if is_shared and known == body), None)
        if name is None:
            name = self._globals.new(f"{hint} loop")
            self._bodies[name] = body
            self._routines.append(name)
        return self._routines.index(name)

    def _names(self) -> Names:
        return Names(self._reserved, avoiding=("_slot", "_register"))

    def _scalar(self, name: str) -> tuple[int, str]:
        """Return the depth of the loop in which a slot is read, which is 0, and the code that reads it."""
        if name not in self._slots:
            self._program.slot(name)
            self._slots[name] = self._globals.new(name, "_slot")
        return 0, f"values[{self._slots[name]}]"

    def _register(self, index: int) -> str:
        return f"work[w.{_FIXED_REGISTERS[index]}]" if index in _FIXED_REGISTERS else f"work[{self._registers[index]}]"

    def _pointers(self, names: Names, rows: Iterable[str]) -> tuple[dict[str, str], list[str]]:
        """Return the name of a pointer to each of these rows, and the lines that define them."""
        order = self._program.rows
        pointers = {row: names.new(f"{row} row") for row in sorted(set(rows), key=order.__getitem__)}
        return pointers, [f"{name} = offset(rows, {order[row]} * stride)" for row, name in pointers.items()]

    def _loop(self, loop: Loop) -> list[str]:
        """Write the body of a loop's routine, with a quicker branch for when its `usual` test holds."""
        names = self._names()
        read = [name for expr in loop.expressions() for name in rows_in(expr)]
        pointers, lines = self._pointers(names, [*read, *loop.stores])
        general = loop.version(False)
        if not (loop.usual and self._program.fast_paths):
            return [_PREAMBLE, *lines, *self._pass(general, pointers, names, {})]
        usual = loop.version(True)
        # The largest scalar terms that both versions need are computed once, before the branch.
        in_usual, in_general = walk(*usual.expressions()), set(walk(*general.expressions()))
        in_both = [term for term in in_usual if term in in_general and not rows_in(term)]
        inner = {argument for term in in_both for argument in term.args}
        before = [loop.usual, *(term for term in in_both if term not in inner)]
        spelt = self._scalars(before, names, {}, in_general.union(in_usual))
        return [
            _PREAMBLE,
            *lines,
            *spelt.lines[0],
            f"if {spelt[loop.usual]}:",
            *_indented(self._pass(usual, pointers, names, spelt.variables)),
            *self._pass(general, pointers, names, spelt.variables),
        ]

    def _pass(self, loop: Loop, pointers: dict[str, str], names: Names, known: Mapping[Expr, str]) -> list[str]:
        """Write one pass over the particles. `known` names the terms that are already computed."""

        def load(name: str) -> tuple[int, str]:
            return (1, f"{pointers[name]}[i]") if name in pointers else self._scalar(name)

        spelt = Spelling(loop.expressions(), names, load, self.externals.call, 1, known)
        totals = [names.new(f"sum {term.slot}") for term in loop.sums]
        body = spelt.lines[1] + [f"sound &= {spelt[check]}" for check in loop.checks]
        for name, term in zip(totals, loop.sums, strict=True):
            body.append(f"{name} = accumulate({name}, {spelt[term.weight]}, {spelt[term.mass]})")
        body += [f"{pointers[row]}[i] = {spelt[expr]}" for row, expr in loop.stores.items()]
        lines = [*spelt.lines[0], *(f"{name} = 0.0" for name in totals)]
        lines += ["sound = True"] if loop.checks else []
        lines += ["for i in range(start, stop):", *_indented(body)] if body else []
        lines += [f"sums[{k}] = {name}" for k, name in enumerate(totals)]
        return [*lines, "return sound" if loop.checks else "return w.DONE"]

    def _pairs(self, kernel: Expr) -> list[str]:
        """Write the double loop that sums the kernel over all sources, weighted by their mass, at each target."""
        names = self._names()
        targets, results, sources, masses = map(names.new, ("targets", "results", "sources", "masses"))
        shifts = [f" + {axis} * stride" if axis else "" for axis in range(self._program.axes)]
        loads = STATE.bind(
            *(tuple((d, f"{row}{s}]") for s in shifts) for d, row in ((1, f"{targets}[i"), (2, f"{sources}[j")))
        )
        pointers, lines = self._pointers(names, rows_in(kernel))
        for row, pointer in pointers.items():
            loads[row] = (2, f"{pointer}[j]") if row in self._program.source_rows else (1, f"{pointer}[i]")
        spelt = Spelling([kernel], names, lambda name: loads.get(name) or self._scalar(name), self.externals.call, 2)
        inner = [*spelt.lines[2], f"total = accumulate(total, {spelt[kernel]}, {masses}[j])"]
        outer = [*spelt.lines[1], "total = 0.0", "for j in range(work[w.SOURCE_COUNT]):", *_indented(inner)]
        return [
            _PREAMBLE if pointers else "values, stride = reals(work[w.VALUES]), work[w.STRIDE]",
            *lines,
            f"{targets}, {results} = reals(work[w.TARGETS]), reals(work[w.RESULTS])",
            f"{sources}, {masses} = reals(work[w.SOURCES]), reals(work[w.SOURCE_MASSES])",
            *spelt.lines[0],
            "for i in range(start, stop):",
            *_indented([*outer, f"{results}[i] = total"]),
            "return w.DONE",
        ]

    def _routine(self, routine: Routine) -> str:
        names = self._names()
        operands = [o for _, s in routine.statements if isinstance(s, Code) for o in s.operands]
        pointers, lines = self._pointers(names, [o.value for o in operands if isinstance(o, Expr) and rows_in(o)])
        lines = [_PREAMBLE, "routines, totals = integers(work[w.ROUTINES]), reals(work[w.SUMS])", *lines]
        counts = collections.Counter(term for _, s in routine.statements for term in walk(*scalar_terms(s)))
        repeated, known = {term for term, count in counts.items() if count > 1}, KnownTerms()
        for depth, statement in routine.statements:
            spelt = self._scalars(scalar_terms(statement), names, known.at_depth(depth), repeated)
            lines += _indented([*spelt.lines[0], *self._statement(statement, spelt, pointers)], depth)
            known.after(statement, spelt.variables)
        return "\n".join(_indented([*lines, "return w.DONE"]))

    def _statement(self, statement: Statement, spelt: Spelling, pointers: dict[str, str]) -> list[str]:
        match statement:
            case Loop():
                return self._run_loop(statement)
            case Assign(values):
                return [f"{self._scalar(name)[1]} = {spelt[expr]}" for name, expr in values.items()]
            case Require(causes):
                return [f"if {spelt[statement.fails]}:", *self._fault(causes)]
            case Code(template, operands):
                return [template.format(*(self._operand(operand, spelt, pointers) for operand in operands))]

    def _scalars(
        self, roots: Sequence[Expr], names: Names, known: Mapping[Expr, str], needed_later: Container[Expr]
    ) -> Spelling:
        return Spelling(roots, names, self._scalar, self.externals.call, 0, known, needed_later)

    def _fault(self, causes: list[Cause]) -> list[str]:
        """Write the lines that end the routine after a failed check, and record its possible causes."""
        self.sites.append(causes)
        return _indented([f"work[w.SITE] = {len(self.sites) - 1}", "return w.FAULT"])

    def _run_loop(self, loop: Loop) -> list[str]:
        """Give the loop a routine of its own, and write the lines that call it and store its sums."""
        index = self._define(loop.name, self._loop(loop))
        if transcendental_depth(loop.expressions(), self._program.rows.keys()) > _SHALLOW:
            self._deep.add(self._routines[index])
        self.widest_sums = max(self.widest_sums, len(loop.sums))
        arguments = f"routines[{index}], {self._register(loop.count)}, BLOCK, {len(loop.sums)}"
        lines = [f"if not run_blocks(work, {arguments}):  # {self._routines[index]}", *self._fault(loop.causes)]
        for k, term in enumerate(loop.sums):
            lines.append(f"{self._scalar(term.slot)[1]} {'+=' if term.add else '='} totals[{k}]")
        return lines

    def _operand(self, operand: Operand, spelt: Spelling, pointers: dict[str, str]) -> str:
        if isinstance(operand, str):
            return operand
        if isinstance(operand, int):
            return self._register(operand)
        if operand.op != "symbol":
            return spelt[operand]
        return pointers.get(operand.value) or self._scalar(operand.value)[1]
