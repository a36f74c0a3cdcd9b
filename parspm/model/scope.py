"""A scope holds the names of a model, and checks which of them a formula may use where."""

import contextlib
import enum
import graphlib
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from parspm.errors import InputError, excerpt, suggestion
from parspm.inputs.section import Section, as_float, is_list, is_number
from parspm.inputs.text import canonical
from parspm.model import formula
from parspm.model.expression import Expr, External, T, constant, external, substitute, symbol, walk
from parspm.model.python_rate import PythonRate
from parspm.model.states import OWN, PARTNER, STATE, Interval, of_partner

MOST_OPERATIONS = 20_000  # nested definitions could otherwise make a formula that never finishes compiling
_LONGEST_NAME = 64  # names become those of columns and of variables in generated code
_ALSO_NOUNS = {"floor", "ceil"}  # these functions' names are free for parameters too
_CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf}


class Uses(enum.Flag):
    """These flags say what a formula may depend on. X is the individual's state, and Y its partner's or offspring's."""

    PARAMETERS = 0
    X = enum.auto()
    Y = enum.auto()
    TIME = enum.auto()
    TOTALS = enum.auto()  # integrals and the environment
    FIELDS = enum.auto()  # functions of the state that sum over others: interactions, `larger` and `smaller`

    SCALAR = TIME | TOTALS
    LOCAL = SCALAR | X
    PAIR = LOCAL | Y
    RATE = LOCAL | FIELDS
    ANY = RATE | Y  # a partner's field is both Y and FIELDS


class Scope:
    """A scope reads formulas against the names that have been declared so far."""

    def __init__(self) -> None:
        self.meanings: dict[str, Expr] = {"t": T} | {name: constant(value) for name, value in _CONSTANTS.items()}
        self.tables: dict[str, External] = {}
        #: The axis of each state, by its name; see the module `states`.
        self.axes: dict[str, int] = {}
        self.has_functions = self.has_plain_state = False
        self._kinds = {"t": Uses.TIME}
        self._declared: dict[str, str] = {}
        self._on_axes: dict[str, Expr] = {}  # each named state has its own symbol, until `on_axes` replaces it
        self._partners: dict[str, Expr] = {}  # for the symbol of each state and field, that of the partner's
        self._states: dict[str, Collection[str]] = {}  # the states that an individual needs to use each symbol
        self._present: tuple[Collection[str], Collection[str]] = (self.axes, self.axes)  # see `among`

    def declare(self, section: Section, name: str) -> None:
        """Reserve a name, which `bind` or `tables` will give its meaning."""
        spelt = canonical(name)
        if not formula.is_name(name) or len(name) > _LONGEST_NAME:
            raise section.error(
                name, f"a name has up to {_LONGEST_NAME} letters, digits and '_', and starts with no digit"
            )
        if spelt in self._declared:
            raise section.error(name, f"{name!r} is already defined at {self._declared[spelt]}")
        is_axis = spelt in STATE.both and not section.path.endswith("states")
        if is_axis or spelt in (*self.meanings, *formula.WORDS, *(formula.FUNCTION_NAMES - _ALSO_NOUNS)):
            raise section.error(name, f"{name!r} has a fixed meaning in formulas. Choose another name.")
        self._declared[spelt] = section.name(name)

    def declare_plain_state(self) -> None:
        """Add the state x, and its partner y, of a species that does not name its states."""
        self.has_plain_state = True
        self._add_state(STATE.own, 0, [STATE.partner])

    def declare_state(self, section: Section, name: str, axis: int) -> None:
        self.declare(section, name)
        self._add_state(name, axis, [f"other_{name}", f"new_{name}"])

    def _add_state(self, name: str, axis: int, partner_names: list[str]) -> None:
        self.axes[name] = axis
        for kind, spellings, target in ((Uses.X, [name], OWN[axis]), (Uses.Y, partner_names, PARTNER[axis])):
            for spelling in spellings:
                self.meanings[spelling] = self.new_symbol(f"{spelling}@state", kind, [name])
                self._on_axes[f"{spelling}@state"] = target
        self._partners[f"{name}@state"] = self.meanings[partner_names[0]]

    @contextlib.contextmanager
    def among(self, own: Collection[str], partner: Collection[str] = ()) -> Iterator[None]:
        """Let an individual and its partner have only these states inside the block."""
        before, self._present = self._present, (own, partner)
        try:
            yield
        finally:
            self._present = before

    def new_symbol(self, name: str, kind: Uses, states: Collection[str] = ()) -> Expr:
        """Make a symbol that only individuals with all of the `states` can use."""
        self._kinds[name], self._states[name] = kind, states
        return symbol(name)

    def new_field(self, name: str, states: Collection[str]) -> Expr:
        """Make the symbol of an interaction or a hierarchy, and that of a partner's value of it."""
        self._partners[name] = self.new_symbol(of_partner(name), Uses.Y | Uses.FIELDS, states)
        return self.new_symbol(name, Uses.FIELDS, states)

    def own_states(self, expr: Expr) -> set[str]:
        """Return the individual's states that a formula needs, before it is put on the axes."""
        return {state for name in expr.names if Uses.Y not in self._kinds[name] for state in self._states.get(name, ())}

    def on_axes(self, expr: Expr) -> Expr:
        """Replace the symbol of each named state by that of its axis."""
        return substitute(expr, self._on_axes)

    def bind(self, name: str, meaning: Expr) -> None:
        self.meanings[canonical(name)] = meaning

    def resolve(self, name: str) -> Expr:
        if name in self.meanings:
            return self.meanings[name]
        if name in self.tables or name in formula.FUNCTION_NAMES:
            raise InputError(f"{name!r} is a function. Give it an argument, as in {name}(x).")
        if own := self.meanings.get(self._without_prefix(name)):
            return self._for_partner(name, own)
        hint = suggestion(name, [*self._declared, *self.axes, "t"])
        if name == "e":
            hint = " For Euler's number write exp(1)."
        elif name in STATE.both:
            hint = f" The states are {', '.join(self.axes)}, and a partner's is other_{next(iter(self.axes))}."
        raise InputError(f"unknown name {name!r}.{hint}")

    def _without_prefix(self, name: str) -> str:
        """Return NAME for `other_NAME`, unless the job has given that whole name a meaning of its own."""
        return name if name in self._declared or name in self.meanings else name.removeprefix("other_")

    def _for_partner(self, name: str, own: Expr) -> Expr:
        """Return the partner's value of a field, or of a definition in the individual's states and fields."""
        if own.names.isdisjoint(self._partners) or any(Uses.Y in self._kinds[part] for part in own.names):
            raise InputError(f"unknown name {name!r}. A partner has its own value only of what varies by individual.")
        return substitute(own, self._partners)

    def mentions(self, section: Section, key: str) -> list[str]:
        """List the names that the formula at a key refers to, whether for the individual or for its partner."""
        value = section.get(key)
        with section.at(key):
            if callable(value):
                arguments = PythonRate(value, key).arguments
                return [one.name if is_number(one.default) else self._without_prefix(one.name) for one in arguments]
            return list(map(self._without_prefix, formula.names_in(value))) if isinstance(value, str) else []

    def read(self, section: Section, key: str, uses: Uses, default: float | None = None) -> Expr:
        """Read the formula, number or Python function at a key."""
        return self.on_axes(self.read_as_written(section, key, uses, default))

    def read_as_written(self, section: Section, key: str, uses: Uses, default: float | None = None) -> Expr:
        """Read as `read` does, but leave each state under its own symbol."""
        value = section.get(key) if default is None else section.get(key, default)
        expr = self._checked(section, key, value, uses)
        section.note(key, _written_form(value, expr), None if default is None else repr(float(default)))
        return expr

    def read_list(self, section: Section, key: str, uses: Uses) -> tuple[Expr, ...]:
        expressions = tuple(self._checked(section, key, item, uses) for item in section.items(key))
        section.note(key, list(map(_written_form, section.items(key), expressions)))
        return tuple(map(self.on_axes, expressions))

    def _checked(self, section: Section, key: str, value: Any, uses: Uses) -> Expr:
        with section.at(key):
            expr = self._expression(value, section.name(key))
            for name in sorted(expr.names):
                if self._kinds[name] not in uses:
                    raise InputError(f"this formula cannot depend on {name.partition('@')[0]!r}")
                present = self._present[1] if Uses.Y in self._kinds[name] else self._present[0]
                if lacking := [state for state in self._states.get(name, ()) if state not in present]:
                    raise InputError(f"this formula needs the state {lacking[0]!r}, which its species does not have")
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
    """Return the text that stands for a value in a task's name. A number is written as a formula."""
    if callable(value):
        return f"python/{expr.value.digest}"
    return formula.written_form(value if isinstance(value, str) else repr(as_float(value)))


def dependency_order(definitions: Mapping[str, tuple[Section, str]], scope: Scope) -> list[str]:
    """Sort the names topologically, so that each comes after those that its formula mentions."""
    written = {canonical(name): name for name in definitions}
    graph = {
        name: [written[other] for other in scope.mentions(*place) if other in written]
        for name, place in sorted(definitions.items(), key=lambda item: item[0])
    }
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        section, key = definitions[cycle[0]]
        raise section.error(key, f"circular definition: {' -> '.join(cycle)}") from None
