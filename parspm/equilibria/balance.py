"""A model as a balance of gains and losses, in unknowns whose number does not depend on who is present."""

import abc
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.inputs import Inputs
from parspm.equilibria.system import Linearised, Population, Spectrum
from parspm.measures import Measure
from parspm.model.equation import Equation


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

    @property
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
    def spectrum(self, point: Floats, near: Sequence[complex]) -> Spectrum: ...

    def root_near(self, point: Floats, guess: complex) -> complex:
        return min(self.spectrum(point, ()).roots, key=lambda root: abs(root - guess))

    @abc.abstractmethod
    def population(self, point: Floats) -> Population: ...

    @abc.abstractmethod
    def measures(self, point: Floats) -> Sequence[Measure]: ...

    @abc.abstractmethod
    def finer(self, point: Floats) -> tuple["Balance", Floats]: ...

    def rounding(self, block: Floats) -> float:
        """How far from zero rounding may put an eigenvalue of a species' block of the Jacobian."""
        return 1e-13 * float(np.abs(block).max())
