"""Compute spectra along a branch, and locate the Hopf points between its nodes.

A Hopf point is where a conjugate pair crosses the boundary of stability. For a map that is a Neimark–Sacker point.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

from parspm.numerics.branches import Node, between
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import P, Solution, length
from parspm.numerics.special_points import locate
from parspm.numerics.spectra import Spectrum

_LOST = "the eigenvalues could not be followed"


@dataclass(frozen=True)
class HopfSettings:
    #: How often a stretch may be halved in search of one across which all pairs can be followed.
    most_halvings: int = 6
    #: A pair may cross and return between nodes if a parabola takes it to this share of its least distance at them.
    near_miss: float = 0.5
    #: A root is on the boundary of stability if its growth is at most this share of its imaginary part.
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
    """Keeps its `spectra`, and the reasons for its `failures`. Before each it calls `poll`, which may raise to stop."""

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

    def pairs(self, spectrum: Spectrum) -> list[complex]:
        """List one root of each pair that is unstable by more than rounding."""
        least = self.settings.residual_growth
        return [root for root in spectrum.unstable_pairs if spectrum.growth(root) > least * root.imag]

    def points_between(self, first: Node[P], second: Node[P], halvings: int = 0) -> Iterator[HopfPoint[P] | Unlocated]:
        """Yield the Hopf points between two nodes in order, after `spectrum` has succeeded at both.

        The stretch is halved until the points that are found explain the change in unstable roots.
        """
        one, other = self.spectra[first.solution], self.spectra[second.solution]
        is_listed = one.is_listed and other.is_listed
        if is_listed and (found := self._explaining(first, second)) is not None:
            yield from found
            return
        if not is_listed and one.is_counted and other.is_counted and one.unstable == other.unstable:
            return
        try:
            if halvings == self.settings.most_halvings or not (one.is_listed or other.is_listed):
                raise Unsolved(_LOST if is_listed else "too many eigenvalues are unstable to be listed")
            middle = between(first, second, 0.5)
            if not self.spectrum(middle.solution, one if one.is_listed else other):
                raise Unsolved(_LOST)
        except Unsolved as failure:
            if not is_listed or self._unmatched(one, other) or self._unmatched(other, one):
                yield Unlocated(first.solution.parameter, str(failure))
            return
        yield from self.points_between(first, middle, halvings + 1)
        yield from self.points_between(middle, second, halvings + 1)

    def _explaining(self, first: Node[P], second: Node[P]) -> list[HopfPoint[P]] | None:
        """Return Hopf points that explain the change in unstable roots between two nodes, or None if that fails.

        Each unstable pair that has no unstable counterpart at the other node is followed across. It may also have
        moved far, or turned real.
        """
        one, other = self.spectra[first.solution], self.spectra[second.solution]
        leaving, coming = self._unmatched(one, other), self._unmatched(other, one)
        try:
            left, come = self._crossings(first, second, leaving), self._crossings(first, second, coming)
        except Unsolved:
            return None
        rest = abs(self._unstable_roots(other) - self._unstable_roots(one) - 2 * (len(come) - len(left)))
        if rest == 0 or (rest == 1 and len(left + come) == len(leaving + coming)):  # a real root crosses at a fold
            return [point for _, point in sorted(left + come, key=lambda crossing: crossing[0])]
        return None

    def turning_point(self, nodes: Sequence[Node[P]]) -> float | None:
        """Say where a pair that has the same stability at three successive nodes may cross and return between them.

        That is at the vertex of the parabola through its growth. The place counts from -1 at the first node to 1.
        """
        spectra, middle = [self.spectra[node.solution] for node in nodes], nodes[1]
        growth, pairs = spectra[1].growth, [root for root in spectra[1].roots if root.imag]
        if not (pairs and spectra[0].roots and spectra[2].roots):
            return None
        root = min(pairs, key=lambda root: abs(growth(root)))
        if abs(growth(root)) <= self.settings.residual_growth * root.imag:
            return None
        rises = [growth(spectrum.nearest(root)) / growth(root) - 1 for spectrum in spectra[::2]]
        if min(rises) <= 0:
            return None
        behind, ahead = (length((node.point - middle.point) / middle.solution.scales) for node in nodes[::2])
        bend = (rises[0] / behind + rises[1] / ahead) / (behind + ahead)
        vertex = (ahead - rises[1] / ahead / bend) / 2
        if 1 - bend * vertex**2 > self.settings.near_miss:
            return None
        return vertex / (ahead if vertex > 0 else behind)

    def _unstable_roots(self, spectrum: Spectrum) -> int:
        """Count the unstable roots that are listed, and so not those of other blocks."""
        reals = sum(not root.imag and spectrum.growth(root) > 0 for root in spectrum.roots) if spectrum.unstable else 0
        return reals + 2 * len(self.pairs(spectrum))

    def _unmatched(self, own: Spectrum, other: Spectrum) -> list[complex]:
        """List the unstable pairs without a counterpart in another spectrum. Counterparts are each other's nearest."""
        if not (pairs := self.pairs(own)):
            return []
        matched = {mine for root in self.pairs(other) if other.nearest(mine := own.nearest(root)) == root}
        return [root for root in pairs if root not in matched]

    def _crossings(
        self, first: Node[P], second: Node[P], guesses: Sequence[complex]
    ) -> list[tuple[float, HopfPoint[P]]]:
        """Locate where each of these roots crosses between two nodes, if it does, with the share of the way."""
        growth, found = self.spectra[first.solution].growth, list[tuple[float, HopfPoint[P]]]()
        for guess in guesses:

            @functools.cache
            def test(node: Node[P], guess: complex = guess) -> float:
                return growth(node.problem.root_near(node.point, guess))

            if test(first) * test(second) > 0:
                continue
            share, node = locate(first, second, test)
            root, least = node.problem.root_near(node.point, guess), self.settings.residual_growth
            is_critical = abs(growth(root)) < least * root.imag
            is_near = math.isclose(root.imag, guess.imag, rel_tol=self.settings.frequency_change)
            if not (is_critical and is_near) or any(abs(root - one.root) < least * root.imag for _, one in found):
                raise Unsolved("another eigenvalue was followed")
            found.append((share, HopfPoint(node, root, test)))
        return found
