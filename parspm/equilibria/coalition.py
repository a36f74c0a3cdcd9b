"""The system for a coalition of a few traits: at each, fitness vanishes and is at a maximum."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.atoms.model import AtomRates
from parspm.discretisations.atoms.traits import Atom, TraitSpace
from parspm.discretisations.atoms.windows import Interval
from parspm.discretisations.balance import Population
from parspm.equilibria.community import Invasion
from parspm.equilibria.linear import GROWTH_RATE, growth_spectrum
from parspm.equilibria.sampling import Group
from parspm.equilibria.system import BRANCHING, CORNER, INVASION, Junction, System, TestFunction
from parspm.equilibria.variables import Variables, variable_groups
from parspm.measures import Measure
from parspm.numerics.branches import along_parameter
from parspm.numerics.continuation import Departure
from parspm.numerics.pencils import eliminated
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum, matrix_spectrum

# In a symmetric model several traits invade at once, which means within this share of the range of fitness.
# Several atoms split or meet an end at once within the second, since curvatures are less accurate.
_INVADE_TOGETHER, _CHANGE_TOGETHER = 1e-7, 1e-5
# A new atom first gets this share of the total mass. One that splits puts its halves this share of the window away.
_FIRST_MASS, _FIRST_SPLIT = 0.005, 0.015
# A peak of fitness is known to this share of the range of fitness.
_FITNESS_ROUNDING = 1e-10


def coalition_of(
    traits: TraitSpace, variables: Variables, atoms: Sequence[Atom], like: Floats
) -> tuple["Coalition", Floats]:
    """Return the system for these atoms, and their point, which has the scalars and the parameter of `like`."""
    atoms = sorted(atoms, key=lambda atom: (atom.species, atom.position))
    scalars = like[: len(traits.model.inputs.unknown)]
    point = np.concatenate([scalars, [atom.mass for atom in atoms], [atom.position for atom in atoms], like[-1:]])
    point[variables.zeros] = 0.0
    return Coalition(traits, variables, [atom.species for atom in atoms], [atom.end for atom in atoms]), point


class Coalition(System):
    """Atoms of the species `owners`, some held at `ends`, beside some environment variables.

    `atom_amounts` gives the masses and then the gaps between neighbours. `amounts` adds the resident variables'.
    A state that a trait can invade does not count, while one that a variable can invade is merely unstable.
    """

    ends_at_tests = True

    def __init__(
        self, traits: TraitSpace, variables: Variables, owners: Sequence[int], ends: Sequence[int | None]
    ) -> None:
        self.traits, self.model, self.owners, self._ends = traits, traits.model, np.array(owners, np.int64), ends
        self.pattern, self._first = (tuple(owners), tuple(ends), variables.pattern), len(traits.model.inputs.unknown)
        self.variables, self.residents, self.invaders = variables, variables.residents, variables.invaders
        self.is_linear = GROWTH_RATE in self.model.equation.environment
        self._pairs = [k for k, (one, other) in enumerate(itertools.pairwise(owners)) if one == other]
        self._size = self._first + 2 * len(owners) + 1
        masses, positions = np.split(np.eye(self._size)[self._first : -1], 2)
        self.atom_amounts = np.vstack([masses, *(positions[k + 1] - positions[k] for k in self._pairs)])
        self.amounts = np.vstack([self.atom_amounts, *map(self.amount_weights, self.residents)])
        #: Which of the scalars and masses have a rate of change. The others follow them at once.
        self.has_inertia = np.arange(self._first + len(owners)) >= self._first
        self.has_inertia[: len(variables.names)] = True
        self.has_inertia[variables.imbalances] = False

    def atoms(self, point: Floats) -> list[Atom]:
        masses, positions = self.model.split(point)
        return list(map(Atom, self.owners.tolist(), positions.tolist(), masses.tolist(), self._ends))

    def with_atoms(self, atoms: Sequence[Atom], like: Floats) -> tuple["Coalition", Floats]:
        """Return another coalition beside the same variables, as `coalition_of` does."""
        return coalition_of(self.traits, self.variables, atoms, like)

    def lacking(self, absent: frozenset[Group], point: Floats) -> tuple["Coalition", Floats]:
        """Return the same atoms with these groups of variables absent, and their point."""
        return coalition_of(self.traits, self.variables.lacking(absent), self.atoms(point), point)

    def rows(self, group: Group) -> Integers:
        """Return the indices of a group's unknowns."""
        return self.variables.rows(group)

    def amount_weights(self, group: Group) -> Floats:
        """Return the weights that sum a group's amount."""
        return self.variables.amount_weights(group, self._size)

    def rates(self, point: Floats) -> AtomRates:
        return self.traits.rates(point, self.owners)

    def equations(self, point: Floats) -> Linearised:
        return self.variables.per_head(self.traits.conditions(point, self.owners, self._ends), point)

    def is_admissible(self, point: Floats) -> bool:
        return self.variables.presence.keeps_signs(point, self.linearise(point).sizes) and super().is_admissible(point)

    def _rare_block(self, point: Floats, group: Group) -> Floats:
        return self.variables.rare_block(self.rates(point).scalars[:, 1:], group)

    def invasion(self, point: Floats, group: Group) -> Invasion:
        """Find how fast an absent group of variables would grow when rare, and in what composition."""
        roots, vectors = np.linalg.eig(self._rare_block(point, group))
        leading, rows, direction = roots.real.argmax(), self.rows(group), np.zeros(len(point))
        direction[rows] = (vectors[:, leading] / (self.amount_weights(group)[rows] @ vectors[:, leading] or 1.0)).real
        return Invasion(float(roots[leading].real), direction)

    def _invasion_test(self, group: Group) -> TestFunction:
        return TestFunction(INVASION, self.variables.presence.groups.index(group), ends=False)

    def _atom_tests(self, point: Floats, scale: float) -> tuple[Floats, Floats]:
        """Return the test functions of each atom: for branching, and for reaching or leaving an end of the domain.

        The first is the curvature of fitness at a free atom. Both are negative while the atom can stay as it is.
        """
        curvatures, corners = np.full((2, len(self.owners)), -1.0)
        values, widths = self.model.inputs.values(point, self.traits.parameters), self.traits.widths(point[-1])
        for k, atom in enumerate(self.atoms(point)):
            (low, high), width = self.traits.domain(atom.species, point[-1]), widths[atom.species]
            at = np.array([atom.position])
            _, slope, curvature = self.model.landscape(values, point, self.owners, atom.species, at)[:, 0] / scale
            if atom.end is None:
                curvatures[k] = curvature * width**2
                corners[k] = max((low - atom.position) / width, (atom.position - high) / width, -1.0)
            else:
                corners[k] = max((-slope if atom.end else slope) * width, -1.0)
        return curvatures, corners

    def tests(self, point: Floats) -> dict[TestFunction, float]:
        landscape = self.traits.landscape(point, self.owners)
        curvatures, corners = self._atom_tests(point, landscape.scale)
        found = {
            TestFunction(INVASION): max(landscape.heights, default=-landscape.scale) / landscape.scale,
            TestFunction(BRANCHING): float(curvatures.max(initial=-1.0)),
            TestFunction(CORNER): float(corners.max(initial=-1.0)),
        }
        found |= {self._invasion_test(group): self.invasion(point, group).gain for group in self.invaders}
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
            gap = share * _FIRST_SPLIT * self.traits.widths(point[-1])[atom.species]
            end = int(high - atom.position < atom.position - low)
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
            groups = [group for group in self.invaders if test == self._invasion_test(group)]
            return [arrival for group in groups for arrival in self.arrivals(point, group)]
        system, origin = self.with_atoms(self.changed(point, test, 0.0), point)
        direction = self.with_atoms(self.changed(point, test, 1.0), point)[1] - origin
        sizes = system.linearise(origin).sizes
        directions = [direction] if direction.any() else [sign * along_parameter(len(origin)) for sign in (1, -1)]
        return [Departure(system, origin, one, one, sizes) for one in directions]

    def arrivals(self, point: Floats, group: Group) -> list[Departure["Coalition"]]:
        """List the ways for an absent group of variables to appear."""
        direction, sizes = self.invasion(point, group).direction, self.linearise(point).sizes
        found = []
        for side, variables in self.variables.sides_of(group).items():
            after = Coalition(self.traits, variables, self.owners.tolist(), self._ends)
            found.append(Departure(after, point, side * direction, after.amount_weights(group), sizes))
        return found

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
        of_atoms = [row for row in vanishing if row < len(self.atom_amounts)]
        lost = [group for row, group in enumerate(self.residents, len(self.atom_amounts)) if row in vanishing]
        if of_atoms:
            test = TestFunction(INVASION if of_atoms[-1] < len(self.owners) else BRANCHING)
        else:
            test = self._invasion_test(lost[0])
        variables = self.variables.lacking(self.variables.absent.union(lost))
        rest, point = coalition_of(self.traits, variables, self.without(point, of_atoms), point)
        for group in variable_groups(variables.presence):  # those that only the lost ones kept going
            if group in rest.residents and group not in self.residents:
                fewer, emptied = rest.lacking(rest.variables.absent | {group}, point)
                if fewer.invasion(emptied, group).gain < 0:
                    rest, point = fewer, emptied
        return Junction(rest, point, test)

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        """Judge the residents' masses and the environment. Other traits die out, the nearest ones ever more slowly."""
        if self.is_linear:
            return growth_spectrum(point[0], self.linearise(point).sizes[0])
        rates, count = self.rates(point), len(self.has_inertia)
        matrix = np.vstack([rates.scalars, rates.fitness * self.model.split(point)[0][:, None]])[:, 1 : 1 + count]
        varying = np.setdiff1d(np.arange(count), [*self.variables.zeros, *self.variables.imbalances])
        matrix = eliminated(matrix[np.ix_(varying, varying)], self.has_inertia[varying])
        found = matrix_spectrum(matrix, zeros=len(self.variables.imbalances))
        if not len(self.owners):
            found = self._spectrum_of_nobody(point, found.roots)
        # An absent group's other eigenvalues would need negative numbers of it.
        blocks = [matrix_spectrum(self._rare_block(point, group)) for group in self.invaders]
        return found.joined([Spectrum.of([complex(block.leading.real)], block.error) for block in blocks])

    def _spectrum_of_nobody(self, point: Floats, roots: Sequence[complex]) -> Spectrum:
        """Add the best fitness to the environment's roots. If it is neutral, the trait's effect on itself decides."""
        landscape = self.traits.landscape(point, self.owners)
        best = int(np.argmax(landscape.heights))
        found = Spectrum.of([*roots, complex(landscape.heights[best])], _FITNESS_ROUNDING * landscape.scale)
        if found.is_neutral and all(root.real < -found.error for root in roots):
            system, rare = self.with_atoms([landscape.peaks[best]], point)
            matrix = system.linearise(rare).jacobian[: self._first + 1, : self._first + 1]
            hinders_itself = eliminated(matrix, np.arange(self._first + 1) == self._first)[0, 0] < 0
            return dataclasses.replace(found, is_neutral=not hinders_itself)
        return found

    def _measures(self, point: Floats, interval: Callable[[int, float], Interval]) -> list[Measure]:
        masses, positions = self.model.split(point)
        measures = []
        for index in range(len(self.model.equation.species)):
            own = (self.owners == index) & (masses > 0)
            measures.append(Measure(positions[own], masses[own], interval(index, point[-1]), atomic=True))
        return measures

    def population(self, point: Floats) -> Population:
        """Return the atoms with their windows as domains, since those set the scale of a position's error."""
        scalars = self.model.inputs.named(point, self.traits.parameters)
        return Population(self._measures(point, self.traits.window), scalars)

    def measures(self, point: Floats) -> Sequence[Measure]:
        return self._measures(point, self.traits.domain)
