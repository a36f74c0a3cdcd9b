"""What solving a task yields, in a form that can be stored without knowing the model."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.job.layout import Layout
from parspm.measures import Measure

STATUSES = ("pending", "done", "failed")
PENDING, DONE, FAILED = range(3)
#: For a table of particles, the table that lists which of them are observed cohorts.
ATOMS = {"final": "final_atoms", "snapshots": "snapshots_atoms"}


@dataclass(frozen=True)
class Outcome:
    """`values` has the columns by name, and `tables` the parts of each table that is not empty.

    A task that is done has a `message` only as a warning. `effort` is its work in particle-steps, and is not stored.
    """

    status: int
    message: str = ""
    values: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, Sequence[Floats]] = field(default_factory=dict)
    effort: float = 0.0

    def adding(self, values: Mapping[str, Any], warning: str = "") -> "Outcome":
        message = f"{self.message} {warning}".strip()
        return dataclasses.replace(self, message=message, values={**self.values, **values})

    def measures(self, group: str = "final") -> list[Measure]:
        """The group's parts as measures."""
        (species,) = self.tables["species"]
        found, atoms = [], self.tables.get(ATOMS.get(group, ""))
        for k, part in enumerate(self.tables.get(group, ())):
            (low, high, atomic), marks = species[k % len(species)].tolist(), None
            if atoms and len(atoms[k]):
                marks = np.zeros(len(part), bool)
                marks[atoms[k][:, 0].astype(int)] = True
            found.append(Measure.trusted(part[:, 0].copy(), part[:, 1].copy(), (low, high), bool(atomic), marks))
        return found

    def snapshots(self, layout: Layout, species: str | None) -> dict[float, Measure]:
        """The state at each of the layout's times that the task reached."""
        measures, count = self.measures("snapshots"), len(layout.species)
        end = self.values["t"] + 1e-12 * max(abs(self.values["t"]), abs(self.tables["series"][0][0, 0]))
        reached = [(k * count, time) for k, time in enumerate(layout.times) if time <= end]
        return {time: pooled(measures[k : k + count], layout.species, species) for k, time in reached}


def species_index(names: Sequence[str], species: str) -> int:
    if species not in names:
        raise InputError(f"there is no species {species!r}.{suggestion(species, filter(None, names))}")
    return names.index(species)


def pooled(measures: Sequence[Measure], names: Sequence[str], species: str | None) -> Measure:
    """The measure of the named species or, without a name, of all together."""
    if species is not None:
        return measures[species_index(names, species)]
    if len(measures) == 1:
        return measures[0]
    positions, masses = (np.concatenate([getattr(m, part) for m in measures]) for part in ("positions", "masses"))
    domain = min(m.domain[0] for m in measures), max(m.domain[1] for m in measures)
    atoms = np.concatenate([m.known_atoms for m in measures])
    return Measure(positions, masses, domain, all(m.atomic for m in measures), atoms).sorted()


def as_table(measure: Measure) -> Floats:
    table = np.empty((len(measure.positions), 2))
    table[:, 0], table[:, 1] = measure.positions, measure.masses
    return table


def atoms_table(measure: Measure) -> Floats:
    return np.empty((0, 1)) if measure.atoms is None else np.flatnonzero(measure.atoms).astype(float)[:, None]
