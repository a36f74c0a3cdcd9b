"""The system for a few atoms: at each, fitness vanishes and is at a maximum."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.atoms.traits import Atom, Traits
from parspm.equilibria.linear import GROWTH_RATE, growth_spectrum
from parspm.equilibria.newton import along_parameter, widened
from parspm.equilibria.system import (
    BRANCHING,
    CORNER,
    INVASION,
    Departure,
    Landing,
    Linearised,
    Population,
    Spectrum,
    System,
    Test,
    eliminated,
    matrix_spectrum,
)
from parspm.measures import Measure

# In a symmetric model several traits invade at once, which means within this share of the range of fitness.
_TOGETHER = 1e-7
#: How far from a peak that splits its halves are first put, as a share of the domain.
FIRST_SPLIT = 0.015


def coalition_of(traits: Traits, atoms: Sequence[Atom], like: Floats) -> tuple["Coalition", Floats]:
    """The system for these atoms, and their point with the scalars and the parameter of another."""
    atoms = sorted(atoms, key=lambda atom: (atom.species, atom.position))
    scalars = like[: len(traits.model.inputs.unknown)]
    point = np.concatenate([scalars, [atom.mass for atom in atoms], [atom.position for atom in atoms], like[-1:]])
    return Coalition(traits, [atom.species for atom in atoms], [atom.end for atom in atoms]), point


class Coalition(System):
    """The amounts are the masses, and then the gaps between neighbours."""

    ends_at_tests = True

    def __init__(self, traits: Traits, owners: Sequence[int], ends: Sequence[int | None]) -> None:
        self.traits, self.model, self.owners, self._ends = traits, traits.model, np.array(owners, np.int64), ends
        self.pattern, self._first = (tuple(owners), tuple(ends)), len(traits.model.inputs.unknown)
        self._last: tuple[bytes, Linearised] | None = None
        self.is_linear = GROWTH_RATE in self.model.equation.environment
        self._pairs = [k for k, (one, other) in enumerate(itertools.pairwise(owners)) if one == other]
        unit = np.eye(self._first + 2 * len(owners) + 1)
        self._masses, self._positions = np.split(unit[self._first : -1], 2)
        self.amounts = np.vstack([self._masses, *(self._positions[k + 1] - self._positions[k] for k in self._pairs)])

    def atoms(self, point: Floats) -> list[Atom]:
        masses, positions = self.model.split(point)
        return list(map(Atom, self.owners.tolist(), positions.tolist(), masses.tolist(), self._ends))

    def linearise(self, point: Floats) -> Linearised:
        if not self._last or self._last[0] != point.tobytes():
            self._last = point.tobytes(), self._linearised(point)
        return self._last[1]

    def _linearised(self, point: Floats) -> Linearised:
        rates, sizes = self.model.rates(point, self.owners, self.traits.parameters)
        masses, positions = self.model.split(point)
        for k, end in enumerate(self._ends):
            if end is not None:
                rates.slope[k] = np.append(positions[k], self._positions[k]) - rates.ends[self.owners[k], end]
        rows, amounts = np.vstack([rates.scalars, rates.fitness, rates.slope]), np.abs(masses)
        widths = (rates.ends[:, 1, 0] - rates.ends[:, 0, 0])[self.owners]
        sizes = np.concatenate([sizes, np.maximum(amounts, 0.1 * amounts.sum()), widths / 4])
        gross, is_free = np.zeros(len(rows)), [end is None for end in self._ends]
        curvatures = np.abs(rates.slope[:, 1:] * self._positions).sum(axis=1) * is_free
        gross[self._first : self._first + len(masses)] = 1e-2 * curvatures * (widths / 4) ** 2
        return widened(Linearised(rows[:, 0], rows[:, 1:], sizes, gross), range(len(self.model.equation.environment)))

    def is_admissible(self, point: Floats) -> bool:
        presence, unknown = self.traits.presence, self.model.inputs.unknown
        sizes, places = self.linearise(point).sizes, {name: unknown.index(name) for name in presence.signed}
        if any(presence.signs[name] * point[k] < -1e-9 * sizes[k] for name, k in places.items()):
            return False
        return super().is_admissible(point)

    def _strains(self, point: Floats, scale: float) -> tuple[Floats, Floats]:
        """For each atom: how fitness curves at a free one, and how far any is past changing its hold on an end."""
        curvatures, corners = np.full((2, len(self.owners)), -1.0)
        values = self.model.inputs.values(point, self.traits.parameters)
        for k, atom in enumerate(self.atoms(point)):
            low, high = self.traits.domain(atom.species, point[-1])
            at = np.array([atom.position])
            _, slope, curvature = self.model.landscape(values, point, self.owners, atom.species, at)[:, 0] / scale
            if atom.end is None:
                curvatures[k] = curvature * (high - low) ** 2
                corners[k] = max(low - atom.position, atom.position - high) / (high - low)
            else:
                corners[k] = max((-slope if atom.end else slope) * (high - low), -1.0)
        return curvatures, corners

    def tests(self, point: Floats) -> dict[Test, float]:
        landscape = self.traits.landscape(point, self.owners)
        curvatures, corners = self._strains(point, landscape.scale)
        found = {
            Test(INVASION): max(landscape.heights, default=-landscape.scale) / landscape.scale,
            Test(BRANCHING): float(curvatures.max(initial=-1.0)),
            Test(CORNER): float(corners.max(initial=-1.0)),
        }
        return found | ({Test(INVASION, -1, ends=False): float(point[0])} if self.is_linear else {})

    def changed(self, point: Floats, test: Test, share: float) -> list[Atom]:
        """The atoms once those for which the test is highest have joined, split or met an end.

        Newcomers have this share of the mass, and halves are this share of their first distance apart.
        """
        landscape, atoms = self.traits.landscape(point, self.owners), self.atoms(point)
        if test.kind == INVASION:
            mass, least = sum(atom.mass for atom in atoms) or 1.0, max(landscape.heights) - _TOGETHER * landscape.scale
            joining = [peak for peak, height in zip(landscape.peaks, landscape.heights, strict=True) if height >= least]
            return [*atoms, *(dataclasses.replace(peak, mass=0.005 * share * mass) for peak in joining)]
        strains = self._strains(point, landscape.scale)[test.kind == CORNER]
        found = []
        for atom, is_strained in zip(atoms, strains >= strains.max() - 100 * _TOGETHER, strict=True):
            low, high = self.traits.domain(atom.species, point[-1])
            gap, end = share * FIRST_SPLIT * (high - low), int(atom.position > (low + high) / 2)
            if not is_strained:
                found.append(atom)
            elif test.kind == BRANCHING:
                found += [Atom(atom.species, atom.position + shift, atom.mass / 2) for shift in (-gap, gap)]
            elif atom.end is None:
                found.append(Atom(atom.species, (low, high)[end], atom.mass, end))
            else:
                found.append(Atom(atom.species, atom.position + (-gap if end else gap), atom.mass))
        return found

    def departures(self, point: Floats, test: Test) -> list[Departure]:
        if not test.ends:
            return []
        system, origin = coalition_of(self.traits, self.changed(point, test, 0.0), point)
        direction = coalition_of(self.traits, self.changed(point, test, 1.0), point)[1] - origin
        sizes = system.linearise(origin).sizes
        directions = [direction] if direction.any() else [sign * along_parameter(len(origin)) for sign in (1, -1)]
        return [Departure(system, origin, one, one, sizes) for one in directions]

    def without(self, point: Floats, vanishing: Sequence[int]) -> list[Atom]:
        """The atoms once these amounts are zero."""
        atoms: list[Atom | None] = [None if k in vanishing else atom for k, atom in enumerate(self.atoms(point))]
        for row, k in enumerate(self._pairs, len(atoms)):
            one, other = atoms[k : k + 2]
            if row in vanishing and one and other:
                position = (one.position + other.position) / 2
                atoms[k : k + 2] = None, Atom(one.species, position, one.mass + other.mass)
        return [atom for atom in atoms if atom]

    def landing(self, point: Floats, vanishing: Sequence[int]) -> Landing:
        kind = INVASION if vanishing[-1] < len(self.owners) else BRANCHING
        return Landing(*coalition_of(self.traits, self.without(point, vanishing), point), Test(kind))

    def dynamics(self, point: Floats) -> Floats:
        """The Jacobian of the scalars and of the atoms' fitness, by the scalars and the masses."""
        rates, count = self.model.rates(point, self.owners, self.traits.parameters)[0], self._first + len(self.owners)
        return np.vstack([rates.scalars, rates.fitness])[:, 1 : 1 + count]

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        """Of the residents' masses and the environment. Other traits die out, the nearest ones ever more slowly."""
        if self.is_linear:
            return growth_spectrum(point[0], self.linearise(point).sizes[0])
        matrix, places = self.dynamics(point), np.arange(self._first + len(self.owners))
        matrix[self._first :] *= self.model.split(point)[0][:, None]
        matrix = eliminated(matrix, (places < len(self.model.equation.environment)) | (places >= self._first))
        return matrix_spectrum(matrix) if len(self.owners) else self._spectrum_of_nobody(point, matrix)

    def _spectrum_of_nobody(self, point: Floats, environment: Floats) -> Spectrum:
        landscape = self.traits.landscape(point, self.owners)
        best, roots = int(np.argmax(landscape.heights)), matrix_spectrum(environment).roots if environment.size else ()
        found = Spectrum.of([*roots, complex(landscape.heights[best])], 1e-10 * landscape.scale)
        if found.is_neutral and all(root.real < -found.error for root in roots):
            system, rare = coalition_of(self.traits, [landscape.peaks[best]], point)
            hinders_itself = eliminated(system.dynamics(rare), np.arange(self._first + 1) == self._first)[0, 0] < 0
            return dataclasses.replace(found, is_neutral=not hinders_itself)
        return found

    def population(self, point: Floats) -> Population:
        masses, positions = self.model.split(point)
        measures = []
        for index in range(len(self.model.equation.species)):
            own = (self.owners == index) & (masses > 0)
            measures.append(Measure(positions[own], masses[own], self.traits.domain(index, point[-1]), atomic=True))
        return Population(measures, self.model.inputs.named(point, self.traits.parameters))
