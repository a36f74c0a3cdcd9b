"""A model as a balance of gains and losses, in unknowns whose number does not depend on who is present."""

import abc
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.inputs import Inputs
from parspm.equilibria.system import Linearised, Population, Spectrum
from parspm.measures import Measure
from parspm.model.equation import Equation

#: Some species, by their indices, and environment variables, by their names.
Part = frozenset[int | str]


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
        """That of a point."""
        return len(self.inputs.unknown) + sum(map(len, self.members)) + 1

    @abc.abstractmethod
    def conditions(self, point: Floats) -> Linearised:
        """The sizes of the environment are left for the caller to set."""

    @abc.abstractmethod
    def hint(self, value: float, factor: float) -> Floats:
        """A point like `factor` times the initial data, at this value of the followed parameter."""

    @abc.abstractmethod
    def spectrum(self, point: Floats, part: Part, near: Sequence[complex]) -> Spectrum:
        """For changes of a part that is present."""

    @abc.abstractmethod
    def root_near(self, point: Floats, part: Part, guess: complex) -> complex: ...

    @abc.abstractmethod
    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        """The rightmost eigenvalue alone, for a part that is absent."""

    @functools.cached_property
    def _places(self) -> dict[Part, tuple[Integers, Integers]]:
        return {}

    def _places_of(self, part: Part) -> tuple[Integers, Integers]:
        if part not in self._places:
            seen, unknown = self.equation.observables, self.inputs.unknown
            rows = [self.members[m] if isinstance(m, int) else [unknown.index(m)] for m in part]
            integrals = [k for k, name in enumerate(unknown) if name in seen and seen[name].species in part]
            self._places[part] = np.sort(np.concatenate([[], *rows])).astype(np.int64), np.array(integrals, np.int64)
        return self._places[part]

    def rows(self, part: Part) -> Integers:
        """The unknowns of its species and variables."""
        return self._places_of(part)[0]

    def integrals(self, part: Part) -> Integers:
        """The unknowns that are sums over its species."""
        return self._places_of(part)[1]

    def lumped(self, point: Floats, index: int) -> Floats:
        """A species' amounts, summed as far as it takes for their signs to mean something."""
        return point[self.members[index]]

    def is_viable(self, point: Floats, part: Part) -> bool:
        """False for a solution that only the approximation has."""
        return True

    def defect(self, point: Floats, part: Part) -> float:
        """As for a system, where the part neither grows nor declines."""
        return 0.0

    def obstacle(self, point: Floats, part: Part) -> str:
        """Why the state that an absent part would lead to may be beyond this balance, if a reason is known."""
        return ""

    @abc.abstractmethod
    def population(self, point: Floats) -> Population: ...

    @abc.abstractmethod
    def measures(self, point: Floats) -> Sequence[Measure]: ...

    @abc.abstractmethod
    def finer(self, point: Floats) -> tuple["Balance", Floats]: ...

    def rounding(self, block: Floats) -> float:
        """How far from zero rounding may put an eigenvalue of a species' block of the Jacobian."""
        return 1e-13 * float(np.abs(block).max())
