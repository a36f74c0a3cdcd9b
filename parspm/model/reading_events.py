"""Read a species' births, transfers and pulses from the job's tables, into the records that `terms` defines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from parspm.errors import excerpt
from parspm.inputs.section import Section, is_list
from parspm.inputs.text import canonical
from parspm.model.crossing import as_test
from parspm.model.expression import Expr, named, substitute, total
from parspm.model.reading_states import by_state, checked_region, read_point, read_support
from parspm.model.scope import Scope, Uses
from parspm.model.states import STATE, StateSpace
from parspm.model.terms import Birth, Effect, Pulse, Threshold, Transfer

MOST_KERNEL_POINTS = 10_000  # each point makes a particle for every parent in every step

_PLACE_KEYS = ("at", "kernel", "support", "points")
_AT_OR_KERNEL = "give either 'at', the offspring's state, or 'kernel', its distribution"


@dataclass(frozen=True)
class EventReader:
    """This reads the events of the species `name`. `spaces` holds the state spaces of all species."""

    name: str
    spaces: Mapping[str, StateSpace]
    scope: Scope

    @property
    def index(self) -> int:
        return list(self.spaces).index(self.name)

    @property
    def space(self) -> StateSpace:
        return self.spaces[self.name]

    def read(self, section: Section, key: str, uses: Uses, default: float | None = None) -> Expr:
        with self.scope.among(self.space.axes):
            return self.scope.read(section, key, uses, default)

    def birth(self, section: Section) -> Birth:
        self._allow(section, "rate", "name")
        return self._offspring(section, named("birth_rate", self.read(section, "rate", Uses.RATE)))

    def transfer(self, section: Section) -> Transfer:
        self._allow(section, "rate", "count", "name")
        rate = named("transfer_rate", self.read(section, "rate", Uses.RATE))
        return Transfer(section.path, rate, self._with_place(section, self._count(section, Uses.RATE)))

    def threshold(self, section: Section) -> Threshold:
        if "rate" in section:
            raise section.error("", "give either 'rate' or 'when', not both")
        self._allow(section, "when", "count", "name")
        test = as_test(self.read(section, "when", Uses.LOCAL))
        if test is None:
            raise section.error(
                "when",
                'expected comparisons such as "x >= 1", joined by and, or and not. To use a Python function, name it '
                "under define and compare that.",
            )
        birth = self._with_place(section, self._count(section, Uses.LOCAL))
        if birth.keeps_state and birth.into == self.index:
            raise section.error("", "give 'at' or 'into', or the individual would stay where 'when' holds")
        return Threshold(section.path, test, birth, flux_name(section, "name"))

    def effect(self, section: Section) -> Effect:
        births = []
        for entry in section.sections("births"):
            self._allow(entry, "count")
            births.append(self._offspring(entry, self._count(entry, Uses.RATE)))
        with self.scope.among(self.space.axes):
            place = read_point(section, self.space, self.space, self.scope, Uses.LOCAL)
        survival = named("survival", self.read(section, "survival", Uses.RATE, 1))
        copies = [birth for birth in births if birth.keeps_state and birth.place == place and birth.into == self.index]
        others = tuple(birth for birth in births if birth not in copies)
        return Effect(self.index, survival, total(birth.rate for birth in copies), place, others)

    def _allow(self, section: Section, *keys: str) -> None:
        section.allow(*keys, *_PLACE_KEYS, *(["into"] if self.name else []))

    def _count(self, section: Section, uses: Uses) -> Expr:
        return named("count", self.read(section, "count", uses, 1))

    def _offspring(self, section: Section, rate: Expr) -> Birth:
        """Read a true birth. Unlike a transfer, it must say where the newcomers are put."""
        if "at" not in section and "kernel" not in section:
            raise section.error("", _AT_OR_KERNEL)
        return self._with_place(section, rate)

    def _with_place(self, section: Section, rate: Expr) -> Birth:
        into = section.choice("into", list(self.spaces), self.name)
        target, index = self.spaces[into], list(self.spaces).index(into)
        if "at" in section and "kernel" in section and len(target.axes) == 1:
            raise section.error("", _AT_OR_KERNEL)
        with self.scope.among(self.space.axes, target.axes):
            if "kernel" in section:
                return self._with_kernel(section, rate, index, target)
            section.allow(*(key for key in section if key not in _PLACE_KEYS), "at")
            point = read_point(section, target, self.space, self.scope, Uses.LOCAL)
        return Birth(section.path, rate, index, point)

    def _with_kernel(self, section: Section, rate: Expr, into: int, target: StateSpace) -> Birth:
        """Read a birth that is spread over the states that its kernel or support names. `at` gives the others."""
        if into != self.index:
            section.get("support")  # raises if it is missing
        kernel = self.scope.read(section, "kernel", Uses.PAIR)
        points, placed = section.integer("points", 0, most=MOST_KERNEL_POINTS), by_state(section, "at", target)
        given = read_support(section, target, self.scope, Uses.LOCAL)
        if both := [target.states[axis].name for axis in given if axis in placed]:
            raise section.error("", f"{both[0]} has both an 'at' and a 'support'")
        for axis in set(target.axes.values()) - set(placed):
            if STATE.partners[axis] in kernel.names or len(target.axes) == 1:
                given.setdefault(axis, target.states[axis].domain)
        point = read_point(section, target, self.space, self.scope, Uses.LOCAL, list(given))
        place = checked_region(section, [given.get(axis, part) for axis, part in enumerate(point)])
        known = {STATE.partners[axis]: part for axis, part in enumerate(place) if isinstance(part, Expr)}
        return Birth(section.path, rate, into, place, named("kernel", substitute(kernel, known)), points)


def flux_name(section: Section, key: str) -> str:
    """Read the name of the result column that reports this flow of individuals, or "" if it has none."""
    return section.note(key, canonical(section.text(key, "")), "")


def read_pulse(section: Section, populations: Sequence[EventReader], variables: Sequence[str], scope: Scope) -> Pulse:
    """Read a pulse that acts on each of the `populations`."""
    section.allow("times", "survival", "at", "births", "environment")
    affects_individuals = any(key in section for key in ("survival", "at", "births"))
    if not affects_individuals and "environment" not in section:
        raise section.error("", "say what the pulse does, with survival, at, births or environment")
    changed = section.section("environment").allow(*variables)
    environment = tuple((name, scope.read(changed, name, Uses.SCALAR)) for name in changed)
    effects = tuple(parents.effect(section) for parents in populations if affects_individuals)
    if is_list(section.get("times")):
        return Pulse(section.path, scope.read_list(section, "times", Uses.PARAMETERS), None, None, effects, environment)
    if not isinstance(section.get("times"), Mapping):
        raise section.error("times", f"expected a list or {{ start, every }}, not {excerpt(section.get('times'))}")
    rhythm = section.section("times").allow("start", "every", "stop")
    start, every = (scope.read(rhythm, key, Uses.PARAMETERS) for key in ("start", "every"))
    stop = scope.read(rhythm, "stop", Uses.PARAMETERS) if "stop" in rhythm else None
    return Pulse(section.path, (start,), every, stop, effects, environment)
