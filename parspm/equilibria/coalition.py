"""The system for a coalition of a few traits: at each, fitness vanishes and is at a maximum."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.atoms.traits import Atom, TraitSpace
from parspm.discretisations.balance import Population
from parspm.equilibria.linear import GROWTH_RATE, growth_spectrum
from parspm.equilibria.presence import Presence
from parspm.equilibria.system import BRANCHING, CORNER, INVASION, Junction, System, TestFunction
from parspm.measures import Measure
from parspm.numerics.branches import along_parameter
from parspm.numerics.continuation import Departure
from parspm.numerics.pencils import eliminated
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum, matrix_spectrum

# In a symmetric model several traits invade at once, which means within this share of the range of fitness.
# Several atoms split or meet an end at once within the second, since curvatures are less accurate.
_INVADE_TOGETHER, _CHANGE_TOGETHER = 1e-7, 1e-5
# A newcomer first gets this share of the total mass. A peak's halves are first put this share of the domain from it.
_FIRST_MASS, _FIRST_SPLIT = 0.005, 0.015
# A peak of fitness is known to this share of the range of fitness.
_FITNESS_ROUNDING = 1e-10


def coalition_of(
    traits: TraitSpace, presence: Presence, atoms: Sequence[Atom], like: Floats
) -> tuple["Coalition", Floats]:
    """Return the system for these atoms, and their point, which has the scalars and the parameter of `like`."""
    atoms = sorted(atoms, key=lambda atom: (atom.species, atom.position))
    scalars = like[: len(traits.model.inputs.unknown)]
    point = np.concatenate([scalars, [atom.mass for atom in atoms], [atom.position for atom in atoms], like[-1:]])
    return Coalition(traits, presence, [atom.species for atom in atoms], [atom.end for atom in atoms]), point


class Coalition(System):
    """Atoms of the species `owners`, some held at `ends`. The amounts are their masses, and then their gaps."""

    ends_at_tests = True

    def __init__(
        self, traits: TraitSpace, presence: Presence, owners: Sequence[int], ends: Sequence[int | None]
    ) -> None:
        self.traits, self.model, self.owners, self._ends = traits, traits.model, np.array(owners, np.int64), ends
        self.pattern, self._first = (tuple(owners), tuple(ends)), len(traits.model.inputs.unknown)
        self.presence = presence
        self.is_linear = GROWTH_RATE in self.model.equation.environment
        self._pairs = [k for k, (one, other) in enumerate(itertools.pairwise(owners)) if one == other]
        unit = np.eye(self._first + 2 * len(owners) + 1)
        self._masses, self._positions = np.split(unit[self._first : -1], 2)
        self.amounts = np.vstack([self._masses, *(self._positions[k + 1] - self._positions[k] for k in self._pairs)])

    def atoms(self, point: Floats) -> list[Atom]:
        masses, positions = self.model.split(point)
        return list(map(Atom, self.owners.tolist(), positions.tolist(), masses.tolist(), self._ends))

    def with_atoms(self, atoms: Sequence[Atom], like: Floats) -> tuple["Coalition", Floats]:
        """Return another coalition of the same model, as `coalition_of` does."""
        return coalition_of(self.traits, self.presence, atoms, like)

    def equations(self, point: Floats) -> Linearised:
        return self.traits.conditions(point, self.owners, self._ends)

    def is_admissible(self, point: Floats) -> bool:
        return self.presence.keeps_signs(point, self.linearise(point).sizes) and super().is_admissible(point)

    def _atom_tests(self, point: Floats, scale: float) -> tuple[Floats, Floats]:
        """Return the test functions of each atom: for branching, and for reaching or leaving an end of the domain.

        The first is the curvature of fitness at a free atom. Both are negative while the atom can stay as it is.
        """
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

    def tests(self, point: Floats) -> dict[TestFunction, float]:
        landscape = self.traits.landscape(point, self.owners)
        curvatures, corners = self._atom_tests(point, landscape.scale)
        found = {
            TestFunction(INVASION): max(landscape.heights, default=-landscape.scale) / landscape.scale,
            TestFunction(BRANCHING): float(curvatures.max(initial=-1.0)),
            TestFunction(CORNER): float(corners.max(initial=-1.0)),
        }
        return found | ({TestFunction(INVASION, -1, ends=False): float(point[0])} if self.is_linear else {})

    def changed(self, point: Floats, test: TestFunction, share: float) -> list[Atom]:
        """Return the atoms after those with the highest test function have joined, split, or met or left an end.

        Newcomers have this share of their first mass, and halves are this share of their first distance apart.
        """
        landscape, atoms = self.traits.landscape(point, self.owners), self.atoms(point)
        if test.kind == INVASION:
            mass, least = (
                sum(atom.mass for atom in atoms) or 1.0,
                max(landscape.heights) - _INVADE_TOGETHER * landscape.scale,
            )
            joining = [peak for peak, height in zip(landscape.peaks, landscape.heights, strict=True) if height >= least]
            return [*atoms, *(dataclasses.replace(peak, mass=_FIRST_MASS * share * mass) for peak in joining)]
        values = self._atom_tests(point, landscape.scale)[test.kind == CORNER]
        found = []
        for atom, changes in zip(atoms, values >= values.max() - _CHANGE_TOGETHER, strict=True):
            low, high = self.traits.domain(atom.species, point[-1])
            gap, end = share * _FIRST_SPLIT * (high - low), int(atom.position > (low + high) / 2)
            if not changes:
                found.append(atom)
            elif test.kind == BRANCHING:
                found += [Atom(atom.species, atom.position + shift, atom.mass / 2) for shift in (-gap, gap)]
            elif atom.end is None:
                found.append(Atom(atom.species, (low, high)[end], atom.mass, end))
            else:
                found.append(Atom(atom.species, atom.position + (-gap if end else gap), atom.mass))
        return found

    def departures(self, point: Floats, test: TestFunction) -> list[Departure[System]]:
        if not test.ends:
            return []
        system, origin = self.with_atoms(self.changed(point, test, 0.0), point)
        direction = self.with_atoms(self.changed(point, test, 1.0), point)[1] - origin
        sizes = system.linearise(origin).sizes
        directions = [direction] if direction.any() else [sign * along_parameter(len(origin)) for sign in (1, -1)]
        return [Departure(system, origin, one, one, sizes) for one in directions]

    def without(self, point: Floats, vanishing: Sequence[int]) -> list[Atom]:
        """Return the atoms that are left once these amounts are zero. A gap of zero merges two."""
        atoms: list[Atom | None] = [None if k in vanishing else atom for k, atom in enumerate(self.atoms(point))]
        for row, k in enumerate(self._pairs, len(atoms)):
            one, other = atoms[k : k + 2]
            if row in vanishing and one and other:
                position = (one.position + other.position) / 2
                atoms[k : k + 2] = None, Atom(one.species, position, one.mass + other.mass)
        return [atom for atom in atoms if atom]

    def junction(self, point: Floats, vanishing: Sequence[int]) -> Junction:
        kind = INVASION if vanishing[-1] < len(self.owners) else BRANCHING
        return Junction(*self.with_atoms(self.without(point, vanishing), point), TestFunction(kind))

    def dynamics(self, point: Floats) -> Floats:
        """Return the Jacobian of the scalars and of the atoms' fitness, by the scalars and the masses."""
        rates, count = self.model.rates(point, self.owners, self.traits.parameters)[0], self._first + len(self.owners)
        return np.vstack([rates.scalars, rates.fitness])[:, 1 : 1 + count]

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        """Judge the residents' masses and the environment. Other traits die out, the nearest ones ever more slowly."""
        if self.is_linear:
            return growth_spectrum(point[0], self.linearise(point).sizes[0])
        matrix, places = self.dynamics(point), np.arange(self._first + len(self.owners))
        matrix[self._first :] *= self.model.split(point)[0][:, None]
        matrix = eliminated(matrix, (places < len(self.model.equation.environment)) | (places >= self._first))
        return matrix_spectrum(matrix) if len(self.owners) else self._spectrum_of_nobody(point, matrix)

    def _spectrum_of_nobody(self, point: Floats, environment: Floats) -> Spectrum:
        """Judge the empty state. If the best trait is neutral, its effect on its own fitness decides."""
        landscape = self.traits.landscape(point, self.owners)
        best, roots = int(np.argmax(landscape.heights)), matrix_spectrum(environment).roots if environment.size else ()
        found = Spectrum.of([*roots, complex(landscape.heights[best])], _FITNESS_ROUNDING * landscape.scale)
        if found.is_neutral and all(root.real < -found.error for root in roots):
            system, rare = self.with_atoms([landscape.peaks[best]], point)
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
