"""A program holds a computation as particle loops and scalar statements, before it becomes source code.

In a program's expressions, a symbol that starts with `#` is a row, with one value for each particle.
Any other is a slot of `values`; those of the solver's own start with `@`. A register is an integer in `work`.
A check is a test that must hold at run time. If it fails, the routine ends with a fault, which a `Cause` explains.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from parspm.codegen import work
from parspm.measures.reduction import SPARE_ROWS
from parspm.model.expression import Expr, constant, evaluate, folded, substitute, symbol

USUAL = symbol("@usual")  # see `Loop`


def rows_in(expr: Expr) -> list[str]:
    """List the rows that an expression reads. Without any, it is the same for all particles."""
    return [name for name in expr.names if name.startswith("#")]


class Averaging(Protocol):
    def averaged(self, rate: Expr, otherwise: Expr) -> Expr:
        """Return the mean of a formula where it jumps within the path or cell, and `otherwise` where it does not."""


@dataclass(frozen=True)
class Group:
    """A group is some particles of one species: their rows, and the register that holds their number.

    The rows of the `states` lie one after another, so kernels need only the first. With a `passage`, their rates stand
    for a span of time or for a cell, and not for a point.
    """

    name: str
    states: tuple[Expr, ...]
    m: Expr
    count: int
    passage: Averaging | None = None

    @property
    def x(self) -> Expr:
        return self.states[0]


@dataclass(frozen=True)
class Cause:
    """A cause is one explanation of a failed check. It applies where `bad` holds, among `group` if there is one.

    `message` may use {key}, {value}, {place} and {limit}, the largest stable step `bound`/|value|.
    """

    key: str
    value: Expr
    bad: Expr
    message: str
    group: Group | None = None
    bound: float = 1.0


@dataclass(frozen=True)
class Sum:
    """The sum Σ weight·mass is stored in a slot or, with `add`, added to it."""

    slot: str
    weight: Expr
    mass: Expr
    add: bool = False


@dataclass
class Loop:
    """A loop is one pass over `count` particles. All expressions see the rows as they were before it.

    With a `usual` test, the loop is written twice: with USUAL at 1 for when it holds, and at 0.
    """

    name: str
    count: int
    stores: dict[str, Expr] = field(default_factory=dict)
    sums: list[Sum] = field(default_factory=list)
    checks: list[Expr] = field(default_factory=list)
    causes: list[Cause] = field(default_factory=list)
    usual: Expr | None = None

    def expressions(self) -> list[Expr]:
        return [*self.stores.values(), *(e for s in self.sums for e in (s.weight, s.mass)), *self.checks]

    def can_absorb(self, later: "Loop") -> bool:
        """Tell whether `later` needs none of this loop's sums, and overwrites no row that explains its faults."""
        needed = set().union(*(expr.names for expr in later.expressions()))
        evidence = set().union(*(e.names for s in self.causes for e in (s.bad, *(s.group.states if s.group else ()))))
        return (
            later.count == self.count
            and needed.isdisjoint(s.slot for s in self.sums)
            and evidence.isdisjoint(later.stores)
        )

    def version(self, usual: bool) -> "Loop":
        """Return the loop for one outcome of the `usual` test, without what that makes needless."""

        def fixed(expr: Expr) -> Expr:
            return substitute(expr, {USUAL.value: constant(usual)})

        stores = {row: new for row, expr in self.stores.items() if (new := fixed(expr)) is not symbol(row)}
        sums = [dataclasses.replace(s, weight=fixed(s.weight), mass=fixed(s.mass)) for s in self.sums]
        checks = [check for check in map(fixed, self.checks) if check.names or not evaluate(check, {})]
        return Loop(self.name, self.count, stores, sums, list(dict.fromkeys(checks)))

    def absorb(self, later: "Loop") -> None:
        """Fuse a later loop into this one. Where it read a row that this one stores, it gets the stored expression."""

        def after(expr: Expr) -> Expr:
            return substitute(expr, self.stores)

        self.name += f"_{later.name}"
        self.sums += [dataclasses.replace(s, weight=after(s.weight), mass=after(s.mass)) for s in later.sums]
        self.checks += map(after, later.checks)
        self.causes += later.causes
        self.usual = self.usual & later.usual if self.usual and later.usual else self.usual or later.usual
        self.stores = self.stores | {row: after(expr) for row, expr in later.stores.items()}


@dataclass(frozen=True)
class Assign:
    """Set slots, all at once."""

    values: Mapping[str, Expr]


@dataclass(frozen=True)
class Require:
    """Stop with a fault if any cause without a group applies. Those with one only help explain it."""

    causes: list[Cause]

    @property
    def fails(self) -> Expr:
        return folded("or", (cause.bad for cause in self.causes if not cause.group))


#: A row's pointer or a scalar's value; a register; or one of the routine's own variables, such as `work`.
Operand = Expr | int | str


@dataclass(frozen=True)
class Code:
    """This is a line of Python in which each {} is an operand. It may set any slot that is one of its operands."""

    template: str
    operands: tuple[Operand, ...]

    @property
    def starts_a_loop(self) -> bool:
        return self.template.startswith(("for ", "while "))

    @property
    def reaches_every_slot(self) -> bool:
        """Tell whether it names one of the routine's variables through which any slot can be set."""
        text = " ".join([self.template, *(operand for operand in self.operands if isinstance(operand, str))])
        return bool(re.search(r"\b(work|values)\b", text))


Statement = Loop | Assign | Require | Code


class Routine:
    """A routine lists statements in order, each with its depth of indentation. Adjacent loops fuse where they can."""

    def __init__(self, program: "Program") -> None:
        self.program = program
        self.statements: list[tuple[int, Statement]] = []
        self._depth = 0

    def loop(self, loop: Loop) -> None:
        if not loop.expressions():
            return
        depth, last = self.statements[-1] if self.statements else (0, None)
        if self.program.fast_paths and depth == self._depth and isinstance(last, Loop) and last.can_absorb(loop):
            last.absorb(loop)
        else:
            self.statements.append((self._depth, loop))

    def assign(self, values: Mapping[str, Expr]) -> None:
        if values:
            self.statements.append((self._depth, Assign(values)))

    def require(self, causes: list[Cause]) -> None:
        if causes:
            self.statements.append((self._depth, Require(causes)))

    def code(self, template: str, *operands: Operand) -> None:
        self.statements.append((self._depth, Code(template, operands)))

    def call(
        self,
        kernel: Callable[..., Any],
        *operands: Operand,
        count: int | None = None,
        results: Sequence[Operand] = (),
    ) -> None:
        """Call a compiled function from any module. What it returns goes to the register `count`, or to `results`."""
        self.program.kernels[kernel.__name__] = kernel.__module__
        line, results = f"{kernel.__name__}({', '.join(['{}'] * len(operands))})", results if count is None else [count]
        if results:
            line = f"{', '.join(['{}'] * len(results))} = {line}"
        self.code(line, *results, *operands)

    @contextlib.contextmanager
    def block(self, template: str, *operands: Operand) -> Iterator[None]:
        self.code(f"{template}:", *operands)
        self._depth += 1
        yield
        self._depth -= 1


class Program:
    """A program holds routines by name, and the storage that they share."""

    def __init__(self, parameters: Sequence[str], fast_paths: bool, axes: int = 1) -> None:
        self.fast_paths, self.axes = fast_paths, axes
        self.slots = {name: i for i, name in enumerate([*work.FIXED_VALUES, *sorted(parameters)])}
        self.rows = {f"#spare {i}": i for i in range(SPARE_ROWS)}
        self.registers: dict[str, int] = {}
        self.routines: dict[str, Routine] = {}
        #: The module of each compiled function that the routines call.
        self.kernels: dict[str, str] = {}
        #: Formulas in two states that get a routine for their direct sum, by name.
        self.pairs: dict[str, Expr] = {}
        #: The rows that those formulas read at the source. They read any other row at the target.
        self.source_rows: set[str] = set()

    def pair_routine(self, name: str, formula: Expr) -> str:
        """Return the address of the routine that sums `formula` over pairs, as an operand."""
        self.pairs[name] = formula
        return f"routines[{len(self.routines) + list(self.pairs).index(name)}]"

    def slot(self, name: str) -> int:
        return self.slots.setdefault(name, len(self.slots))

    def row(self, name: str) -> Expr:
        self.rows.setdefault(f"#{name}", len(self.rows))
        return symbol(f"#{name}")

    def register(self, name: str) -> int:
        return self.registers.setdefault(name, work.COUNTS + len(self.registers))

    def state_rows(self, name: str) -> tuple[Expr, ...]:
        return tuple(self.row(f"x{axis + 1 if axis else ''} {name}") for axis in range(self.axes))

    def group(self, name: str) -> Group:
        return Group(name, self.state_rows(name), self.row(f"m {name}"), self.register(name))


def whole(number: int) -> str:
    """Return a whole number as an operand, where an int would stand for a register."""
    return str(number)
