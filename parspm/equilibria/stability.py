"""Judge the stability of a diagram's branches, and put their Hopf points in place."""

from collections.abc import Callable, Iterator

from parspm.equilibria.diagram import Branch, SpecialPoint
from parspm.equilibria.system import HOPF, System, TestFunction
from parspm.numerics.branches import Node
from parspm.numerics.failure import Unsolved
from parspm.numerics.hopf import HopfFinder, Unlocated

_Point = Node[System] | SpecialPoint
# Each further node between a branch's last one and its end is this many times nearer to the end.
_APPROACH = 6


class Stability(HopfFinder[System]):
    """The spectra of all states. The `notes` say what may have been missed, with {} for the parameter's name."""

    def __init__(self, poll: Callable[[], None]) -> None:
        super().__init__(poll)
        self.notes: list[str] = []

    def add_hopf_points(self, branch: Branch) -> None:
        """Compute the spectrum at each node, and insert the Hopf points among the branch's points."""
        points: list[_Point] = []
        last, before = None, None
        for point in branch.points:
            if isinstance(point, Node):
                spectrum = self.spectrum(point.solution, before)
                if last and before and spectrum:
                    points += self._hopf_points(last, point)
                last, before = point, spectrum
            points.append(point)
        if len(points) > 1:
            opening, closing = self._towards_junction(*points[:2]), self._towards_junction(points[-1], points[-2])
            points = [points[0], *reversed(opening), *points[1:-1], *closing, points[-1]]
        branch.points = points

    def _towards_junction(self, junction: _Point, node: _Point) -> list[_Point]:
        """Add points from a branch's last node towards its end, until as many pairs are unstable as they are there."""
        if not (isinstance(junction, SpecialPoint) and isinstance(node, Node) and node.solution in self.spectra):
            return []
        end, points = junction.node.solution, list[_Point]()
        if end.point.shape != node.point.shape or not (there := self.spectrum(end)):
            return []
        try:
            for _ in range(self.settings.most_halvings):
                if self.pairs(self.spectra[node.solution]) == self.pairs(there):
                    return points
                guess = end.point + (node.point - end.point) / _APPROACH
                nearer = node.neighbour(guess, node.normal, node.solution.scales / _APPROACH)
                if not self.spectrum(nearer.solution, self.spectra[node.solution]):
                    break
                points += [*self._hopf_points(node, nearer), nearer]
                node = nearer
        except Unsolved:
            pass  # the note says so
        self.notes.append(f"A Hopf point very near {{}} = {end.parameter:.6g} may be missing.")
        return points

    def _hopf_points(self, first: Node[System], second: Node[System]) -> Iterator[SpecialPoint]:
        for found in self.points_between(first, second):
            if isinstance(found, Unlocated):
                self.notes.append(f"A Hopf point near {{}} = {found.parameter:.6g} may be missing: {found.reason}.")
            else:
                yield SpecialPoint(TestFunction(HOPF), found.node, found.test, frequency=found.root.imag)
