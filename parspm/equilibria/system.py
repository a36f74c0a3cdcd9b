"""The contract between a kind of model and the methods that search, follow and judge its stationary states.

A point is one vector: the system's unknowns, and last the value of the parameter that is followed.
"""

import abc
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.measures import Measure

FOLD, HOPF, INVASION, BRANCHING = SPECIAL_POINTS = ("fold", "hopf", "invasion", "branching")
#: An atom meets an end of its domain, or leaves it. The branch turns a corner there, which is not reported.
CORNER = "corner"
#: The selection gradient changes its sign.
STRATEGY = "strategy"


class Unsolved(Exception):
    """The conditions could not be evaluated or met. The text says why."""


@dataclass(frozen=True, eq=False)
class Linearised:
    """`jacobian` has a last column for the parameter. `sizes` are the magnitudes to judge the unknowns by.

    `gross` is the size of any terms in each residual that cancel, and so do not show in the Jacobian. `source` is
    whatever it was made from that is worth keeping for as long as it is.
    """

    residual: Floats
    jacobian: Floats
    sizes: Floats
    gross: Floats | float = 0.0
    source: object = None


@dataclass(frozen=True)
class Test:
    """A number that changes its sign at a special point of this `kind`.

    In a system that ends at tests, a state does not count while a test that `ends` is positive.
    """

    kind: str
    index: int = 0
    ends: bool = True


@dataclass(frozen=True)
class Spectrum:
    """`roots` are all of the residents' eigenvalues to the right of some line, one of each conjugate pair.

    `leading` is the rightmost point of the spectrum, whose real part is at most `ceiling`. It is NaN if no more than
    that is known. The state `is_neutral` if that point cannot be told from the imaginary axis. Unless it
    `is_listed`, some unstable eigenvalues are not among the roots, and unless it `is_counted`, not in `unstable`.
    """

    roots: tuple[complex, ...]
    unstable: int
    leading: complex
    ceiling: float
    is_neutral: bool = False
    is_listed: bool = True
    is_counted: bool = True

    @property
    def error(self) -> float:
        return self.ceiling - self.leading.real

    @property
    def modulus(self) -> float:
        """That of `leading`. For a complex NaN, `abs` raises if the C library's last call overflowed."""
        return math.hypot(self.leading.real, self.leading.imag)

    @classmethod
    def of(cls, roots: Sequence[complex], error: float) -> "Spectrum":
        if not roots:
            return cls((), 0, complex(math.nan), -math.inf)
        leading = max(roots, key=lambda root: root.real)
        unstable = sum(2 if root.imag else 1 for root in roots if root.real > error)
        return cls(tuple(roots), unstable, leading, leading.real + error, abs(leading.real) <= error)

    def with_invaders(self, others: Sequence["Spectrum"]) -> "Spectrum":
        """An absent group counts once, by its growth rate. Its other eigenvalues would need negative numbers of it."""
        parts = [self, *others]
        top = max(parts, key=lambda part: part.ceiling if math.isnan(part.leading.real) else part.leading.real)
        unstable, ceiling = sum(part.unstable for part in parts), max(part.ceiling for part in parts)
        is_neutral = not unstable and any(part.is_neutral for part in parts)
        return Spectrum(self.roots, unstable, top.leading, ceiling, is_neutral, self.is_listed, self.is_counted)


def eliminated(matrix: Floats, kept: Flags) -> Floats:
    """The block of the kept unknowns, with the others following them at once."""
    rest = ~kept
    own, others = matrix[kept], matrix[rest]
    try:
        through = np.linalg.solve(others[:, rest], others[:, kept])
    except np.linalg.LinAlgError:
        raise Unsolved("the integrals do not determine one another") from None
    return own[:, kept] - own[:, rest] @ through


def eigenvalues(matrix: Floats) -> Any:
    """As complex numbers. Many blocks are of a single unknown, for which LAPACK's overhead would be all the work."""
    return (matrix[0] if len(matrix) == 1 else np.linalg.eigvals(matrix)).astype(complex)


def matrix_spectrum(matrix: Floats) -> Spectrum:
    if not np.isfinite(matrix).all():
        raise Unsolved("a rate has no derivative at this state")
    roots = eigenvalues(matrix)
    return Spectrum.of(roots[roots.imag >= 0].tolist(), 1e-12 * float(np.abs(roots).max(initial=0.0)))


@dataclass(frozen=True, eq=False)
class Population:
    """For each species a measure whose sums are its integrals, and the `scalars` that rates see, by their symbols."""

    measures: Sequence[Measure]
    scalars: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Departure:
    """Another system's branch leaves `point` in about this `direction`. `gauge` measures how far it has come.

    `sizes` are those of the unknowns at the point, and 0 for the newcomer's.
    """

    system: "System"
    point: Floats
    direction: Floats
    gauge: Floats
    sizes: Floats


@dataclass(frozen=True, eq=False)
class Landing:
    """A branch ends on that of a simpler system, near `point`, where `test` vanishes."""

    system: "System"
    point: Floats
    test: Test


class System(abc.ABC):
    """The conditions for a stationary state in which it is settled who is present."""

    #: Equal for systems with the same unknowns and conditions.
    pattern: Hashable
    #: Each row gives an amount, such as a species' birth rate, that is positive in a true state.
    amounts: Floats
    #: Whether its states stop counting once a test is positive.
    ends_at_tests = False
    #: Whether its states only lead to those of another system, and so need not be exact.
    is_guide = False

    @abc.abstractmethod
    def linearise(self, point: Floats) -> Linearised:
        """Raises Unsolved, as may all other methods."""

    def is_admissible(self, point: Floats) -> bool:
        return bool((self.amounts @ point > 0).all())

    @abc.abstractmethod
    def tests(self, point: Floats) -> dict[Test, float]: ...

    @abc.abstractmethod
    def departures(self, point: Floats, test: Test) -> list[Departure]:
        """The branches that begin where the test vanishes."""

    @abc.abstractmethod
    def landing(self, point: Floats, vanishing: Sequence[int]) -> Landing:
        """Where the branch ends as these rows of `amounts` reach zero."""

    @abc.abstractmethod
    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        """`near` are the eigenvalues of a state close by."""

    def root_near(self, point: Floats, guess: complex) -> complex:
        return min(self.spectrum(point).roots, key=lambda root: abs(root - guess))

    @abc.abstractmethod
    def population(self, point: Floats) -> Population: ...

    def measures(self, point: Floats) -> Sequence[Measure]:
        """The population as particles that can be read as a density."""
        return self.population(point).measures

    def defect(self, point: Floats, test: Test | None = None) -> float:
        """A number that only the approximation makes positive, in a state or at the special point of a test."""
        return 0.0

    def finer(self, point: Floats) -> tuple["System", Floats]:
        """The same state in a more accurate system, whose difference from this one gives the error."""
        return self, point
