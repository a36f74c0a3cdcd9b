"""The contract for a discretised model: its gains and losses, in unknowns that do not depend on who is present.

A point is one vector: the unknowns, and last the value of the parameter that is followed.
"""

import abc
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.inputs import Inputs
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.numerics.pencils import Pencil
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum

#: Some species, by their indices, and environment variables, by their names.
Part = frozenset[int | str]


def species_in(part: Part) -> Part:
    """Return a part without its environment variables."""
    return frozenset(member for member in part if isinstance(member, int))


@dataclass(frozen=True, eq=False)
class Population:
    """For each species a measure whose sums are its integrals, and the `scalars` that rates see, by their symbols."""

    measures: Sequence[Measure]
    scalars: Mapping[str, float]


class Balance(abc.ABC):
    """The unknowns are the scalars of `inputs`, and then the amounts of each species at the indices in `members`.

    The residual of an environment variable is its rate, and that of an integral is its value less the unknown.
    A species' residual rises with its gains, and is linear in its amounts while all that rates see stays the same.
    """

    equation: Equation
    inputs: Inputs
    parameters: Mapping[str, float]
    members: Sequence[Integers]
    #: The share of a species' amounts that may be negative through approximation.
    undershoot = 1e-9
    #: The gains and losses per head that cancel in a species' residual without showing in its Jacobian.
    turnover = 0.0

    @functools.cached_property
    def size(self) -> int:
        """The length of a point."""
        return len(self.inputs.unknown) + sum(map(len, self.members)) + 1

    @abc.abstractmethod
    def conditions(self, point: Floats) -> Linearised:
        """Evaluate the residual and its Jacobian. The caller sets the sizes of the environment."""

    @abc.abstractmethod
    def first_guess(self, value: float, factor: float) -> Floats:
        """Return a first guess like `factor` times the initial data, at this value of the followed parameter."""

    @abc.abstractmethod
    def spectrum(self, point: Floats, part: Part, near: Sequence[complex], zeros: int = 0) -> Spectrum:
        """Find the eigenvalues for changes of a part that is present. `near` are those of a state close by.

        Each conserved total has an eigenvalue at zero, and so many `zeros` are left out.
        """

    @abc.abstractmethod
    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        """Find the one eigenvalue of a part that is nearest to a guess."""

    @abc.abstractmethod
    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        """Find the rightmost eigenvalue alone, for a part that is absent."""

    @functools.cached_property
    def _places(self) -> dict[Part, tuple[Integers, Integers]]:
        return {}

    def _places_of(self, part: Part) -> tuple[Integers, Integers]:
        """Return a part's `rows` and `integrals`, which are found once."""
        if part not in self._places:
            seen, unknown = self.equation.observables, self.inputs.unknown
            rows = [self.members[m] if isinstance(m, int) else [unknown.index(m)] for m in part]
            own = {member for member in part if isinstance(member, str)}
            for name, observable in seen.items():
                if observable.species in part or not own.isdisjoint(observable.formula.names):
                    own.add(name)
            integrals = [k for k, name in enumerate(unknown) if name in seen and name in own]
            self._places[part] = np.sort(np.concatenate([[], *rows])).astype(np.int64), np.array(integrals, np.int64)
        return self._places[part]

    def rows(self, part: Part) -> Integers:
        """Return the indices of the unknowns that belong to a part's species and variables."""
        return self._places_of(part)[0]

    def integrals(self, part: Part) -> Integers:
        """Return the indices of the integrals over a part's species, and of those whose weights depend on the part."""
        return self._places_of(part)[1]

    def pencil(self, point: Floats, part: Part) -> Pencil:
        """Linearise the equations of a part and of its integrals, with everyone else held."""
        linear, rows = self.conditions(point), self.rows(part)
        places = np.append(rows, self.integrals(part))
        return Pencil(linear.jacobian[places[:, None], places], len(rows), linear.sizes[rows])

    def leading_mode(self, point: Floats, part: Part, pencil: Pencil) -> tuple[complex, Floats]:
        """Return the rightmost eigenvalue of the part's `pencil` at a point, with its eigenvector."""
        block = pencil.dense()
        roots, vectors = np.linalg.eig(block) if len(block) > 1 else (block[0], np.ones((1, 1)))
        leading = roots.real.argmax()
        return roots[leading], vectors[:, leading]

    def lumped(self, point: Floats, index: int) -> Floats:
        """Return a species' amounts, summed into blocks so large that a true state has no negative one."""
        return point[self.members[index]]

    def is_viable(self, point: Floats, part: Part) -> bool:
        """Say whether a solution approximates a true state, and is no artefact of the discretisation."""
        return True

    def defect(self, point: Floats, part: Part) -> float:
        """Indicate the discretisation error where the part neither grows nor declines. This is 0 if exact."""
        return 0.0

    def obstacle(self, point: Floats, part: Part) -> str:
        """Say why this discretisation may fail to hold the state that an absent part would lead to, if known."""
        return ""

    @abc.abstractmethod
    def population(self, point: Floats) -> Population:
        """Return the state in the form from which its scalar results are computed."""

    @abc.abstractmethod
    def measures(self, point: Floats) -> Sequence[Measure]:
        """Return each species as particles that can be read as a density."""

    @abc.abstractmethod
    def finer(self, point: Floats) -> tuple["Balance", Floats]:
        """Return a more accurate discretisation, and the same state in it."""

    def intermediate(self, point: Floats) -> list[tuple["Balance", Floats]]:
        """List discretisations between this and the finer one that check the error too, each with the same state."""
        return []

    def rounding(self, pencil: Pencil) -> float:
        """Say how far from zero rounding may put an eigenvalue of a species' pencil."""
        return 1e-13 * float(pencil.rates.max())
