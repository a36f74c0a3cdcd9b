"""What solving a task yields, in a form that can be stored without knowing the model."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.job.layout import Layout, species_index
from parspm.measures import JointMeasure, Measure
from parspm.model.scales import TIME_ROUNDING

#: A population with one state is a `Measure`, and one with several a `JointMeasure`.
Population = Measure | JointMeasure

STATUSES = ("pending", "done", "failed")
PENDING, DONE, FAILED = range(3)
#: For a table of particles, the table that lists which of them are known to be atoms.
ATOMS = {"final": "final_atoms", "snapshots": "snapshots_atoms"}
_NO_ATOMS = np.empty((0, 1))
_Record = TypeVar("_Record")


@dataclass(frozen=True)
class Outcome:
    """Holds a task's results: `values` by column, and in `tables` each table's parts, such as one for each species.

    A task that is done has a `message` only as a warning. `effort` is its work in particle-steps where the steps
    were chosen, and is not stored.
    """

    status: int
    message: str = ""
    values: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, Sequence[Floats]] = field(default_factory=dict)
    effort: float = 0.0

    def adding(self, values: Mapping[str, Any], warning: str = "") -> "Outcome":
        """Return a copy with further or replaced values, and with one more warning."""
        message = f"{self.message} {warning}".strip()
        return dataclasses.replace(self, message=message, values={**self.values, **values})

    def record(self, kind: type[_Record]) -> _Record:
        """Return the one value of this type, which a tracker or an inner study has put in `values` for an outer one."""
        (found,) = (value for value in self.values.values() if isinstance(value, kind))
        return found

    def without(self, kind: type) -> "Outcome":
        """Return a copy without the record of this type, for when no outer study needs it."""
        return dataclasses.replace(self, values={k: v for k, v in self.values.items() if not isinstance(v, kind)})

    def measures(self, group: str = "final") -> list[Measure]:
        """Return the parts of a table of particles as measures."""
        (species,) = self.tables["species"]
        found, atoms = [], self.tables.get(ATOMS.get(group, ""))
        for k, part in enumerate(self.tables.get(group, ())):
            (low, high, atomic, *ends), marks = species[k % len(species)].tolist(), None
            if atoms and len(atoms[k]):
                marks = np.zeros(len(part), bool)
                marks[atoms[k][:, 0].astype(int)] = True
            x, *further, m = (column.copy() for column in part.T)
            others = tuple((column, (ends[2 * axis], ends[2 * axis + 1])) for axis, column in enumerate(further))
            found.append(Measure.trusted(x, m, (low, high), bool(atomic), marks, others))
        return found

    def measures_over_time(self, layout: Layout) -> dict[float, list[Measure]]:
        """Return each species' measure at each of the layout's times that the task reached."""
        measures, count = self.measures("snapshots"), len(layout.species)
        end = self.values["t"] + TIME_ROUNDING * max(abs(self.values["t"]), abs(self.tables["series"][0][0, 0]))
        return {time: measures[k * count : (k + 1) * count] for k, time in enumerate(layout.times) if time <= end}

    def snapshots(self, layout: Layout, species: str | None) -> dict[float, Population]:
        return {time: population(own, layout, species) for time, own in self.measures_over_time(layout).items()}


def pooled(measures: Sequence[Measure], names: Sequence[str], species: str | None) -> Measure:
    """Return the measure of the named species or, without a name, of all together."""
    if species is not None:
        return measures[species_index(names, species)]
    if len(measures) == 1:
        return measures[0]
    positions, masses = (np.concatenate([getattr(m, part) for m in measures]) for part in ("positions", "masses"))
    domain = min(m.domain[0] for m in measures), max(m.domain[1] for m in measures)
    atoms = np.concatenate([m.known_atoms for m in measures])
    return Measure(positions, masses, domain, all(m.atomic for m in measures), atoms).sorted()


def population(measures: Sequence[Measure], layout: Layout, species: str | None) -> Population:
    """Pool like `pooled`, but into a `JointMeasure` if the species share more than one state."""
    if not measures[0].others:
        return pooled(measures, layout.species, species)
    chosen = range(len(measures)) if species is None else [species_index(layout.species, species)]
    names = [own[0] if len(set(own)) == 1 else "" for own in zip(*(layout.states[k] for k in chosen), strict=True)]
    if not any(names):
        raise InputError(f"the species have no state in common. Name one of {', '.join(layout.species)}.")
    parts = [JointMeasure.of(measures[k], names) for k in chosen]
    ends = np.array([part.domains for part in parts])
    joint = JointMeasure(
        parts[0].states,
        np.concatenate([part.positions for part in parts]),
        np.concatenate([part.masses for part in parts]),
        tuple(zip(ends[:, :, 0].min(axis=0).tolist(), ends[:, :, 1].max(axis=0).tolist(), strict=True)),
        all(part.atomic for part in parts),
        np.concatenate([measures[k].known_atoms for k in chosen]),
    )
    return joint if len(joint.states) > 1 else joint.marginal(joint.states[0])


def as_table(measure: Measure) -> Floats:
    """Return a row for each particle: its position along each axis, then its mass."""
    table = np.empty((len(measure.positions), 2 + len(measure.others)))
    table[:, 0], table[:, -1] = measure.positions, measure.masses
    for axis, (positions, _) in enumerate(measure.others, 1):
        table[:, axis] = positions
    return table


def species_row(measure: Measure) -> list[float]:
    """Return a measure's domain and whether it is all atoms, in the order of `species_columns`."""
    return [*measure.domain, measure.atomic, *[end for _, domain in measure.others for end in domain]]


def particle_columns(axis_names: Sequence[str]) -> tuple[str, ...]:
    return ("position", "mass") if len(axis_names) == 1 else (*(f"position_{name}" for name in axis_names), "mass")


def species_columns(axis_names: Sequence[str]) -> tuple[str, ...]:
    """Return the columns of the table of species: the ends of the first axis, and then those of the others."""
    return "low", "high", "atomic", *(f"{end}_{name}" for name in axis_names[1:] for end in ("low", "high"))


def atoms_table(measure: Measure) -> Floats:
    """Return the indices of the particles that are marked as atoms, as a table of one column."""
    return _NO_ATOMS if measure.atoms is None else np.flatnonzero(measure.atoms).astype(float)[:, None]
