"""The names of a model, and which of them a formula may use where."""

import enum
import graphlib
import math
from collections.abc import Mapping
from typing import Any

from parspm.errors import InputError, excerpt, suggestion
from parspm.inputs.section import Section, as_float, is_list, is_number
from parspm.inputs.text import canonical
from parspm.model import formula
from parspm.model.expression import Expr, External, T, constant, external, symbol, walk
from parspm.model.python_rate import PythonRate
from parspm.model.states import STATE, Interval, X, Y

MOST_OPERATIONS = 20_000
_ALSO_NOUNS = {"floor", "ceil"}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf}


class Uses(enum.Flag):
    """What a formula may depend on. The parameters are always allowed."""

    PARAMETERS = 0
    X = enum.auto()
    Y = enum.auto()
    TIME = enum.auto()
    TOTALS = enum.auto()  # integrals and the environment
    FIELDS = enum.auto()  # interactions and hierarchies

    SCALAR = TIME | TOTALS
    LOCAL = SCALAR | X
    PAIR = LOCAL | Y
    RATE = LOCAL | FIELDS
    ANY = RATE | Y


class Scope:
    """Reads formulas against the names declared so far."""

    def __init__(self) -> None:
        self.meanings: dict[str, Expr] = STATE.bind(X, Y) | {"t": T}
        self.meanings |= {name: constant(value) for name, value in _CONSTANTS.items()}
        self.tables: dict[str, External] = {}
        self._kinds = STATE.bind(Uses.X, Uses.Y) | {"t": Uses.TIME}
        self._declared: dict[str, str] = {}
        self.has_functions = False

    def declare(self, section: Section, name: str) -> None:
        """Reserve a name, which `bind` or `tables` will give its meaning."""
        spelt = canonical(name)
        if not formula.is_name(name) or len(name) > 64:
            raise section.error(name, "a name has up to 64 letters, digits and '_', and starts with no digit")
        if spelt in self._declared:
            raise section.error(name, f"{name!r} is already defined at {self._declared[spelt]}")
        if spelt in (*STATE.both, "t", *_CONSTANTS, *formula.WORDS) or spelt in formula.FUNCTION_NAMES - _ALSO_NOUNS:
            raise section.error(name, f"{name!r} has a fixed meaning in formulas. Choose another name.")
        self._declared[spelt] = section.name(name)

    def new_symbol(self, name: str, kind: Uses) -> Expr:
        self._kinds[name] = kind
        return symbol(name)

    def bind(self, name: str, meaning: Expr) -> None:
        self.meanings[canonical(name)] = meaning

    def resolve(self, name: str) -> Expr:
        if name in self.meanings:
            return self.meanings[name]
        if name in self.tables or name in formula.FUNCTION_NAMES:
            raise InputError(f"{name!r} is a function. Give it an argument, as in {name}(x).")
        hint = (
            " For Euler's number write exp(1)." if name == "e" else suggestion(name, [*self._declared, STATE.own, "t"])
        )
        raise InputError(f"unknown name {name!r}.{hint}")

    def read(self, section: Section, key: str, uses: Uses, default: float | None = None) -> Expr:
        """The formula, number or Python function at a key."""
        value = section.get(key) if default is None else section.get(key, default)
        expr = self._checked(section, key, value, uses)
        section.note(key, _written_form(value, expr), None if default is None else repr(float(default)))
        return expr

    def read_list(self, section: Section, key: str, uses: Uses) -> tuple[Expr, ...]:
        expressions = tuple(self._checked(section, key, item, uses) for item in section.items(key))
        section.note(key, list(map(_written_form, section.items(key), expressions)))
        return expressions

    def _checked(self, section: Section, key: str, value: Any, uses: Uses) -> Expr:
        with section.at(key):
            expr = self._expression(value, section.name(key))
            for name in sorted(expr.names):
                if self._kinds[name] not in uses:
                    raise InputError(f"this formula cannot depend on {name.partition('@')[0]!r}")
            if expr.op == "constant" and math.isnan(expr.value):
                raise InputError(f"{excerpt(value)} is not a number")
            if len(walk(expr)) > MOST_OPERATIONS:
                raise InputError(f"with its definitions the formula has over {MOST_OPERATIONS:,} operations")
        return expr

    def interval(self, section: Section, key: str, uses: Uses) -> Interval:
        ends = section.get(key)
        if not is_list(ends) or len(ends) != 2:
            raise section.error(key, f"expected [low, high], not {excerpt(ends)}")
        low, high = self.read_list(section, key, uses)
        if low.op == high.op == "constant" and not low.value < high.value:
            raise section.error(key, f"the low end must be below the high end, not [{low.value:g}, {high.value:g}]")
        return low, high

    def _expression(self, value: Any, key: str) -> Expr:
        if is_number(value):
            return constant(as_float(value))
        if isinstance(value, str):
            return formula.parse(value, self.resolve, self.tables)
        if not callable(value):
            raise InputError(f"expected a formula in quotes or a number, not {excerpt(value)}")
        rate, self.has_functions = PythonRate(value, key), True
        arguments = [
            constant(a.default) if a.name not in self.meanings and is_number(a.default) else self.resolve(a.name)
            for a in rate.arguments
        ]
        return external(rate, *arguments)


def _written_form(value: Any, expr: Expr) -> str:
    """A number is written as the formula that spells it."""
    if callable(value):
        return f"python/{expr.value.digest}"
    return formula.written_form(value if isinstance(value, str) else repr(as_float(value)))


def mentions(section: Section, key: str) -> list[str]:
    """The names that the formula at a key refers to."""
    value = section.get(key)
    with section.at(key):
        if callable(value):
            return [argument.name for argument in PythonRate(value, key).arguments]
        return formula.names_in(value) if isinstance(value, str) else []


def dependency_order(definitions: Mapping[str, Section]) -> list[str]:
    """The names, each after those that its formula mentions."""
    written = {canonical(name): name for name in definitions}
    graph = {
        name: [written[other] for other in mentions(section, name) if other in written]
        for name, section in sorted(definitions.items(), key=lambda item: item[0])
    }
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise definitions[cycle[0]].error(cycle[0], f"circular definition: {' -> '.join(cycle)}") from None
