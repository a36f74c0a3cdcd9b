"""Judge the stability of a diagram's branches, and put their Hopf points in place."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence

from parspm.equilibria.diagram import Branch, SpecialPoint
from parspm.equilibria.system import BRANCHING, FOLD, HOPF, INVASION, System, TestFunction
from parspm.numerics.branches import Node, between
from parspm.numerics.failure import Unsolved
from parspm.numerics.hopf import HopfFinder, Unlocated
from parspm.numerics.special_points import has_branch_point

_Point = Node[System] | SpecialPoint
# Each further node between a branch's last one and its end is this many times nearer to the end.
_APPROACH = 6
# How many eigenvalues cross at each type of special point. At any other, none does.
_CROSSING = {FOLD: 1, INVASION: 1, BRANCHING: 1, HOPF: 2}


class Stability(HopfFinder[System]):
    """The spectra of all states. The `notes` say what may have been missed, with {} for the parameter's name."""

    def __init__(self, poll: Callable[[], None]) -> None:
        super().__init__(poll)
        self.notes: list[str] = []
        #: The nodes between which a note already says that a Hopf point may be missing.
        self._in_doubt: set[Node[System]] = set()

    def add_hopf_points(self, branch: Branch) -> None:
        """Compute the spectrum at each node, insert the Hopf points among the branch's points, and check the counts."""
        before = None
        for node in branch.nodes:
            before = self.spectrum(node.solution, before)
        points, last, missing = list[_Point](), None, list[Unlocated]()
        for point in self._with_turning_points(branch.points):
            if isinstance(point, Node) and point.solution in self.spectra:
                if last:
                    found = list(self._hopf_points(last, point, missing))
                    if found:
                        start = points.index(last) + 1
                        points[start:] = _in_order(last, [*points[start:], *found])
                last = point
            points.append(point)
        if len(points) > 1:
            opening = self._towards_junction(points[0], points[1], missing)
            closing = self._towards_junction(points[-1], points[-2], missing)
            points = [points[0], *reversed(opening), *points[1:-1], *closing, points[-1]]
        branch.points = points
        self._note_missing(missing)
        self._check_counts(points)

    def _with_turning_points(self, given: Sequence[_Point]) -> list[_Point]:
        """Add nodes wherever a pair comes so near to crossing that it may do so twice between two of them."""
        points = list(given)
        for _ in range(self.settings.most_halvings):
            nodes, count = [p for p in points if isinstance(p, Node) and p.solution in self.spectra], len(points)
            for three in zip(nodes, nodes[1:], nodes[2:], strict=False):
                if place := self.turning_point(three):
                    first, second = three[1:] if place > 0 else three[:2]
                    with contextlib.suppress(Unsolved):  # then the pair is judged by the nodes that there are
                        node = between(first, second, place % 1)
                        self.spectrum(node.solution, self.spectra[three[1].solution])
                        start = points.index(first) + 1
                        stop = points.index(second, start)
                        points[start:stop] = _in_order(first, [*points[start:stop], node])
            if len(points) == count:
                break
        return points

    def _towards_junction(self, junction: _Point, node: _Point, missing: list[Unlocated]) -> list[_Point]:
        """Add points from a branch's last node towards its end, until as many pairs are unstable as they are there."""
        if not (isinstance(junction, SpecialPoint) and isinstance(node, Node) and node.solution in self.spectra):
            return []
        end, points = junction.node.solution, list[_Point]()
        if end.point.shape != node.point.shape or not (there := self.spectrum(end, self.spectra[node.solution])):
            return []
        try:
            for _ in range(self.settings.most_halvings):
                if len(self.pairs(self.spectra[node.solution])) == len(self.pairs(there)):
                    return points
                guess = end.point + (node.point - end.point) / _APPROACH
                nearer = node.neighbour(guess, node.normal, node.solution.scales / _APPROACH)
                if not self.spectrum(nearer.solution, self.spectra[node.solution]):
                    break
                points += [*self._hopf_points(node, nearer, missing), nearer]
                node = nearer
        except Unsolved:
            pass  # the note says so
        self.notes.append(f"A Hopf point very near {{}} = {end.parameter:.6g} may be missing.")
        return points

    def _hopf_points(self, first: Node[System], second: Node[System], missing: list[Unlocated]) -> Iterator[_Point]:
        """Yield the Hopf points between two nodes, and add those that cannot be located to `missing`."""
        for found in self.points_between(first, second):
            if isinstance(found, Unlocated):
                missing.append(found)
                self._in_doubt |= {first, second}
            else:
                yield SpecialPoint(TestFunction(HOPF), found.node, found.test, frequency=found.root.imag)

    def _note_missing(self, missing: Sequence[Unlocated]) -> None:
        """Say where a branch may lack Hopf points, in one note for each reason."""
        for reason in dict.fromkeys(one.reason for one in missing):
            values = [one.parameter for one in missing if one.reason == reason]
            where = f"A Hopf point near {{}} = {values[0]:.6g}"
            if len(values) > 1:
                where = f"Hopf points from about {{}} = {min(values):.6g} to {max(values):.6g}"
            self.notes.append(f"{where} may be missing: {reason}.")

    def _has_sure_count(self, point: _Point, specials: Sequence[SpecialPoint]) -> bool:
        """Say whether a point is a node at which no eigenvalue is known to lie on the boundary of stability."""
        if not (isinstance(point, Node) and (spectrum := self.spectra.get(point.solution))):
            return False
        is_critical = any(abs(spectrum.growth(root)) <= spectrum.error for root in spectrum.roots)
        is_special = any(special.node is point for special in specials)
        return spectrum.is_counted and not (spectrum.is_neutral or is_critical or is_special)

    def _check_counts(self, points: Sequence[_Point]) -> None:
        """Check that the number of unstable eigenvalues changes just as the special points between nodes explain."""
        specials = [point for point in points if isinstance(point, SpecialPoint)]
        sure = [(k, p) for k, p in enumerate(points) if isinstance(p, Node) and self._has_sure_count(p, specials)]
        for (start, first), (stop, second) in itertools.pairwise(sure):
            before, after = (self.spectra[node.solution].unstable for node in (first, second))
            kinds = [point.test.kind for point in points[start:stop] if isinstance(point, SpecialPoint)]
            possible = {before}
            for kind in kinds:
                possible = {count + sign * _CROSSING.get(kind, 0) for count in possible for sign in (1, -1)}
            if after in possible or {first, second} <= self._in_doubt:
                continue
            if not kinds and abs(after - before) == 1 and has_branch_point(first, second):
                continue  # the diagram has a note on the branch that crosses
            self.notes.append(
                f"The number of unstable eigenvalues goes from {before} at {{}} = {first.point[-1]:.6g} to {after} at "
                f"{second.point[-1]:.6g}, which does not fit the special points between them "
                f"({', '.join(kinds) or 'none'}). One is missing, or the stability there is wrong."
            )


def _in_order(start: Node[System], points: Sequence[_Point]) -> list[_Point]:
    """Sort the points that follow a node closely by how far along the branch they lie."""
    return sorted(points, key=lambda one: float(start.normal @ (one if isinstance(one, Node) else one.node).point))
