"""Read the `[output]` table."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Integers
from parspm.errors import InputError
from parspm.inputs.section import Section
from parspm.job.axes import read_values
from parspm.model.clock import T_START
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate
from parspm.model.formula import is_name
from parspm.model.reading_states import by_state
from parspm.model.scope import Scope, Uses
from parspm.model.states import UNUSED, Interval, StateSpace

_MOST_SNAPSHOTS, _MOST_SAMPLES, _DEFAULT_SAMPLES = 10_000, 10**7, 200


@dataclass(frozen=True)
class Count:
    """A count is ∫ weight dμ over the final density of some `species`, `between` two limits along some axes."""

    name: str
    weight: Expr
    between: tuple[tuple[int, Interval], ...]
    species: tuple[int, ...]


@dataclass(frozen=True)
class Output:
    """Holds the `times` of snapshots, the number of `samples` of the scalar results, and the counts."""

    times: tuple[float, ...]
    samples: int
    counts: tuple[Count, ...]

    def marks(self, parameters: Mapping[str, float], t_end: float) -> tuple[tuple[int, float], ...]:
        """Return the axis and the state of each limit of a count."""
        known = {**parameters, "t": t_end}
        limits = [limit for count in self.counts for limit in count.between]
        return tuple((axis, float(evaluate(end, known))) for axis, ends in limits for end in ends)

    def since(self, t_start: float) -> "Output":
        """Return a copy with the times counted from the start of the run."""
        if self.times and self.times[0] < t_start:
            raise InputError(f"output.times: {self.times[0]:g} is before solver.t_start = {t_start:g}")
        return dataclasses.replace(self, times=tuple(time - t_start for time in self.times)) if t_start else self


def even_indices(count: int, most: int) -> Integers:
    """Thin `count` rows to at most `most`, evenly spaced from the first to the last, and return their indices."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def read_output(section: Section, equation: Equation, scope: Scope) -> Output:
    section.allow("times", "samples", "counts")
    times: Sequence[float] = []
    if "times" in section and not (isinstance(section.get("times"), list) and not section.get("times")):
        times = np.unique(read_values("", Section(section.table, section.path, section.files), "times")).tolist()
    if times and ((times[0] < 0 and T_START not in equation.parameters) or len(times) > _MOST_SNAPSHOTS):
        raise section.error("times", f"expected up to {_MOST_SNAPSHOTS:,} times, none of them negative")
    section.note("times", list(times), [])
    counts, listed, species = [], section.section("counts"), [s.name for s in equation.species]
    for name in listed:
        if not is_name(name):
            raise listed.error(name, "a name has letters, digits and '_', and starts with no digit")
        entry = listed.section(name).allow("weight", "between", *(["species"] if species[0] else []))
        chosen = (
            (species.index(entry.choice("species", species)),) if "species" in entry else tuple(range(len(species)))
        )
        spaces = [equation.species[index].space for index in chosen]
        shared = [
            own[0] if len({one.name for one in own}) == 1 else UNUSED
            for own in zip(*(s.states for s in spaces), strict=True)
        ]
        space = StateSpace(tuple(shared)) if equation.axes > 1 else spaces[0]
        with scope.among([state for state in space.axes if all(state in other.axes for other in spaces)]):
            weight = scope.read(entry, "weight", Uses.X | Uses.TIME, 1)
        entry.get("between")  # This raises if the key is missing.
        limits = [
            (axis, scope.interval(*place, Uses.TIME)) for axis, place in by_state(entry, "between", space).items()
        ]
        if not limits:
            raise entry.error("between", "give the limits of at least one state that all the counted species have")
        counts.append(Count(name, weight, tuple(limits), chosen))
    return Output(tuple(times), section.integer("samples", _DEFAULT_SAMPLES, most=_MOST_SAMPLES), tuple(counts))
