"""Compute spectra along a branch, and locate the Hopf points between its nodes.

A Hopf point is where a conjugate pair crosses the boundary of stability. For a map that is a Neimark–Sacker point.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

from parspm.numerics.branches import Node, between
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import P, Solution
from parspm.numerics.special_points import locate
from parspm.numerics.spectra import Criterion, Spectrum


@dataclass(frozen=True)
class HopfSettings:
    #: How often a stretch may be halved in search of one that a single pair crosses.
    most_halvings: int = 6
    #: Crossings beyond this many unstable pairs are not located, since delay equations often have no end of them.
    most_pairs: float = 2
    #: At a located point, the root's growth is at most this share of its imaginary part.
    residual_growth: float = 1e-7
    #: If the imaginary part differs from the guess by more than this share, another root has been followed.
    frequency_change: float = 0.3


@dataclass(frozen=True, eq=False)
class HopfPoint(Generic[P]):
    """A Hopf point with its critical `root`. `test` gives that root's growth at any node close by."""

    node: Node[P]
    root: complex
    test: Callable[[Node[P]], float]


@dataclass(frozen=True)
class Unlocated:
    """There may be a Hopf point near this value of the parameter, which could not be located."""

    parameter: float
    reason: str


class HopfFinder(Generic[P]):
    """Keeps the `spectra` that it computes, and the reasons for its `failures`. It calls `poll` before each."""

    def __init__(self, poll: Callable[[], None] = lambda: None, settings: HopfSettings | None = None) -> None:
        self._poll, self.settings = poll, settings or HopfSettings()
        self.spectra: dict[Solution[P], Spectrum] = {}
        self.failures: list[str] = []

    def spectrum(self, solution: Solution[P], near: Spectrum | None = None) -> Spectrum | None:
        """Return a solution's spectrum, or None if it cannot be found. One from close by may speed that up."""
        self._poll()
        if solution not in self.spectra:
            try:
                self.spectra[solution] = solution.problem.spectrum(solution.point, near.roots if near else ())
            except Unsolved as failure:
                self.failures.append(str(failure))
        return self.spectra.get(solution)

    def pairs(self, spectrum: Spectrum) -> float:
        """Count the unstable pairs, up to the most that are told apart."""
        return min(len(spectrum.unstable_pairs) if spectrum.is_listed else math.inf, self.settings.most_pairs)

    def points_between(self, first: Node[P], second: Node[P], halvings: int = 0) -> Iterator[HopfPoint[P] | Unlocated]:
        """Yield the Hopf points between two nodes in order, after `spectrum` has succeeded at both.

        The stretch is halved until one pair can be followed across it. A pair may also just turn real.
        """
        one, other = self.spectra[first.solution], self.spectra[second.solution]
        if self.pairs(one) == self.pairs(other) or one.unstable == other.unstable:
            return
        change = len(other.unstable_pairs) - len(one.unstable_pairs)
        try:
            if abs(change) == 1 and other.unstable - one.unstable == 2 * change and one.is_listed and other.is_listed:
                yield self._located(first, second, (other if change > 0 else one).unstable_pairs[0], one.growth)
                return
        except Unsolved:
            pass  # it is easier on half the stretch
        try:
            middle = between(first, second, 0.5)
            if halvings == self.settings.most_halvings or not self.spectrum(middle.solution, one):
                raise Unsolved("the eigenvalues could not be followed")
        except Unsolved as failure:
            yield Unlocated(first.solution.parameter, str(failure))
            return
        yield from self.points_between(first, middle, halvings + 1)
        yield from self.points_between(middle, second, halvings + 1)

    def _located(self, first: Node[P], second: Node[P], guess: complex, growth: Criterion) -> HopfPoint[P]:
        def test(node: Node[P]) -> float:
            return growth(node.problem.root_near(node.point, guess))

        _, node = locate(first, second, test)
        root = node.problem.root_near(node.point, guess)
        is_critical = abs(growth(root)) < self.settings.residual_growth * root.imag
        if not (is_critical and math.isclose(root.imag, guess.imag, rel_tol=self.settings.frequency_change)):
            raise Unsolved("another eigenvalue was followed")
        return HopfPoint(node, root, test)
