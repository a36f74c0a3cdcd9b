"""The contract between a community of residents and the methods that search, follow and judge its stationary states.

A point is one vector: the system's unknowns, and last the value of the parameter that is followed.
"""

import abc
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from parspm.arrays import Floats
from parspm.discretisations.balance import Population
from parspm.measures import Measure
from parspm.numerics.continuation import Departure
from parspm.numerics.newton import Solution
from parspm.numerics.problem import Linearised, Problem
from parspm.numerics.spectra import Spectrum

FOLD, HOPF, INVASION, BRANCHING = SPECIAL_POINTS = ("fold", "hopf", "invasion", "branching")
#: An atom meets an end of its domain, or leaves it. The branch turns a corner there, which is not reported.
CORNER = "corner"
#: The selection gradient changes its sign.
STRATEGY = "strategy"
#: A test function that is scaled to be of order 1 counts as positive only above this.
TEST_ROUNDING = 1e-9


@dataclass(frozen=True)
class TestFunction:
    """Names a number that changes its sign at a special point of this `kind`. `index` says who invades.

    In a system that ends at tests, a state does not count while a test function that `ends` is positive.
    """

    kind: str
    index: int = 0
    ends: bool = True


@dataclass(frozen=True, eq=False)
class Junction:
    """A branch ends on that of a system with fewer residents, near `point`, where `test` vanishes."""

    system: "System"
    point: Floats
    test: TestFunction


class System(Problem):
    """The equations for a stationary state in which it is settled who is present."""

    #: This is equal for systems with the same residents, and so with the same unknowns and equations.
    pattern: Hashable
    #: Each row's product with a point is an amount, such as a species' birth rate, that is positive in a true state.
    amounts: Floats
    #: Whether its states stop counting once a test function is positive.
    ends_at_tests = False
    _last: tuple[bytes, Linearised] | None = None

    @abc.abstractmethod
    def equations(self, point: Floats) -> Linearised:
        """Evaluate the residual and its Jacobian. `linearise` does the same, and remembers the last result."""

    def linearise(self, point: Floats) -> Linearised:
        if not self._last or self._last[0] != point.tobytes():
            self._last = point.tobytes(), self.equations(point)
        return self._last[1]

    def constraints(self, point: Floats) -> Floats:
        return self.amounts @ point

    def is_admissible(self, point: Floats) -> bool:
        """Say whether a solution is a state that a population can be in."""
        return bool((self.constraints(point) > 0).all())

    @abc.abstractmethod
    def tests(self, point: Floats) -> dict[TestFunction, float]:
        """Evaluate the test functions for a change of residents."""

    @abc.abstractmethod
    def departures(self, point: Floats, test: TestFunction) -> list[Departure["System"]]:
        """List the branches that begin at a point where the test function vanishes."""

    @abc.abstractmethod
    def junction(self, point: Floats, vanishing: Sequence[int]) -> Junction:
        """Say what the branch ends on as these rows of `amounts` reach zero."""

    @abc.abstractmethod
    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        """List the residents' eigenvalues. Each absent group counts once too, by its growth rate when rare."""

    @abc.abstractmethod
    def population(self, point: Floats) -> Population:
        """Return the state in the form from which its scalar results are computed."""

    def measures(self, point: Floats) -> Sequence[Measure]:
        """Return each species as particles that can be read as a density."""
        return self.population(point).measures

    def defect(self, point: Floats, test: TestFunction | None = None) -> float:
        """Return an indicator of the discretisation error, in a state or at a special point. It is zero if exact."""
        return 0.0

    def finer(self, point: Floats) -> tuple["System", Floats]:
        """Return the same state in a more accurate system, whose difference from this one gives the error."""
        return self, point

    def intermediate(self, point: Floats) -> list[tuple["System", Floats]]:
        """List the same state in any systems between this and the finer one, whose differences from that count too."""
        return []


def is_same(one: Solution[System], other: Solution[System]) -> bool:
    """Say whether two solutions are one state, with the same residents."""
    return one.problem.pattern == other.problem.pattern and one.is_close_to(other)
