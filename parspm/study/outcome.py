"""What solving a task yields, in a form that can be stored without knowing the model."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.measures import Measure

STATUSES = ("pending", "done", "failed")
PENDING, DONE, FAILED = range(3)
STATES = ("stationary", "exponential", "periodic", "extinct", "unsettled")

#: The tables of varying length that a task has, in stored order.
GROUPS = ("final", "snapshots", "series", "peaks", "species")


@dataclass(frozen=True)
class Layout:
    """The shape of a job's outcomes.

    `scalars` are the numbers that a task yields; those in `integers` are whole, and `state` indexes
    STATES. `times` are those of the snapshots. `ladder` holds the settings for relating levels.
    """

    scalars: Sequence[str]
    integers: Sequence[str]
    series: Sequence[str]
    species: Sequence[str]
    times: Sequence[float]
    ladder: Mapping[str, Any] | None

    def columns(self, group: str) -> Sequence[str]:
        return {"series": self.series, "species": ("low", "high", "atomic")}.get(group, ("position", "mass"))

    def parts(self, group: str) -> int:
        """How many tables of the group a task has: one for each species, and each time before that."""
        return {"series": 1, "species": 1, "snapshots": len(self.times) * len(self.species)}.get(
            group, len(self.species)
        )

    @functools.cached_property
    def shape(self) -> list[tuple[str, int, int]]:
        """Each group with its number of parts and of columns."""
        return [(group, self.parts(group), len(self.columns(group))) for group in GROUPS]

    @functools.cached_property
    def all_parts(self) -> int:
        return sum(map(self.parts, GROUPS))

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


@dataclass(frozen=True)
class Outcome:
    """`tables` has, for each group that is not empty, `Layout.parts` arrays of rows by columns."""

    status: int
    message: str = ""
    scalars: Floats | None = None
    tables: Mapping[str, Sequence[Floats]] = field(default_factory=dict)

    def measures(self, group: str = "final") -> list[Measure]:
        """The group's parts as measures."""
        (species,) = self.tables["species"]
        return [
            Measure.trusted(part[:, 0].copy(), part[:, 1].copy(), (float(low), float(high)), bool(atomic))
            for k, part in enumerate(self.tables.get(group, ()))
            for low, high, atomic in [species[k % len(species)]]
        ]

    def snapshots(self, layout: Layout, species: str | None) -> dict[float, Measure]:
        """The state at each of the layout's times that the task reached."""
        measures, count = self.measures("snapshots"), len(layout.species)
        assert self.scalars is not None
        end = self.scalars[list(layout.scalars).index("t")] * (1 + 1e-12)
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
    return Measure(positions, masses, domain, all(m.atomic for m in measures)).sorted()


def as_table(measure: Measure) -> Floats:
    table = np.empty((len(measure.positions), 2))
    table[:, 0], table[:, 1] = measure.positions, measure.masses
    return table
