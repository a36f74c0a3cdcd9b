"""The eigenvalues along a branch, and the Hopf points between its nodes."""

import math
from collections.abc import Callable, Iterator

from parspm.equilibria.continuation import Node, between, locate
from parspm.equilibria.diagram import Branch, Special
from parspm.equilibria.newton import Solution, correct
from parspm.equilibria.system import HOPF, Spectrum, Test, Unsolved

_HALVINGS = 6
# A state with this many unstable oscillations often gains further ones without end. Those are not located.
_MOST_PAIRS = 2


def _swinging(spectrum: Spectrum) -> list[complex]:
    """The unstable roots that oscillate, the least unstable first."""
    return sorted(
        (root for root in spectrum.roots if root.imag and root.real > 0 and spectrum.unstable),
        key=lambda root: root.real,
    )


def _pairs(spectrum: Spectrum) -> int:
    """The unstable oscillations, as far as they are told apart."""
    return min(len(_swinging(spectrum)), _MOST_PAIRS) if spectrum.is_listed else _MOST_PAIRS


class Stability:
    """`notes` have {} for the parameter's name."""

    def __init__(self, pulse: Callable[[], None]) -> None:
        self._pulse = pulse
        self.spectra: dict[Solution, Spectrum] = {}
        self.failures: list[str] = []
        self.notes: list[str] = []

    def of(self, solution: Solution, near: Spectrum | None = None) -> Spectrum | None:
        self._pulse()
        if solution not in self.spectra:
            try:
                self.spectra[solution] = solution.system.spectrum(solution.point, near.roots if near else ())
            except Unsolved as failure:
                self.failures.append(str(failure))
        return self.spectra.get(solution)

    def along(self, branch: Branch) -> None:
        """Judge each node, and put the Hopf points in their places."""
        points: list[Node | Special] = []
        last, before = None, None
        for point in branch.points:
            if isinstance(point, Node):
                spectrum = self.of(point.solution, before)
                if last and before and spectrum:
                    points += self._hopf_points(last, point, _HALVINGS)
                last, before = point, spectrum
            points.append(point)
        if len(points) > 1:
            opening, closing = self._at_junction(*points[:2]), self._at_junction(points[-1], points[-2])
            points = [points[0], *reversed(opening), *points[1:-1], *closing, points[-1]]
        branch.points = points

    def _at_junction(self, junction: Node | Special, node: Node | Special) -> list[Node | Special]:
        """More points from a branch's last node towards its end, until it oscillates as the state there does."""
        if not (isinstance(junction, Special) and isinstance(node, Node) and node.solution in self.spectra):
            return []
        end, points = junction.node.solution, list[Node | Special]()
        if end.point.shape != node.point.shape or not (there := self.of(end)):
            return []
        try:
            for _ in range(_HALVINGS):
                if _pairs(self.spectra[node.solution]) == _pairs(there):
                    return points
                guess, scales = end.point + (node.point - end.point) / 6, node.solution.scales
                solution = correct(node.solution.system, guess, node.gauge, scales / 6)
                nearer = Node(solution, solution.tangent(node.gauge))
                if not self.of(solution, self.spectra[node.solution]):
                    break
                points += [*self._hopf_points(node, nearer, _HALVINGS), nearer]
                node = nearer
        except Unsolved:
            pass  # the note says so
        self.notes.append(f"A Hopf point very near {{}} = {end.parameter:.6g} may be missing.")
        return points

    def _hopf_points(self, first: Node, second: Node, halvings: int) -> Iterator[Special]:
        """Halve the stretch until one pair of roots can be followed across it. A pair may also turn real."""
        one, other = self.spectra[first.solution], self.spectra[second.solution]
        before, after = (len(_swinging(found)) if found.is_listed else _MOST_PAIRS + 1 for found in (one, other))
        change = after - before
        if not change or min(before, after) >= _MOST_PAIRS or one.unstable == other.unstable:
            return
        try:
            if abs(change) == 1 and other.unstable - one.unstable == 2 * change and one.is_listed and other.is_listed:
                yield self._hopf(first, second, _swinging(other if change > 0 else one)[0])
                return
        except Unsolved:
            pass  # it is easier on half the stretch
        try:
            middle = between(first, second, 0.5)
            if not halvings or not self.of(middle.solution, one):
                raise Unsolved("the eigenvalues could not be followed")
        except Unsolved as failure:
            self.notes.append(f"A Hopf point near {{}} = {first.point[-1]:.6g} may be missing: {failure}.")
            return
        yield from self._hopf_points(first, middle, halvings - 1)
        yield from self._hopf_points(middle, second, halvings - 1)

    def _hopf(self, first: Node, second: Node, guess: complex) -> Special:
        def root_at(node: Node) -> complex:
            return node.solution.system.root_near(node.point, guess)

        _, node = locate(first, second, lambda node: root_at(node).real)
        root = root_at(node)
        if not (abs(root.real) < 1e-7 * root.imag and math.isclose(root.imag, guess.imag, rel_tol=0.3)):
            raise Unsolved("another eigenvalue was followed")
        return Special(Test(HOPF), node, lambda node: root_at(node).real, frequency=root.imag)
