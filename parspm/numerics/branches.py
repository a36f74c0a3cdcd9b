"""Points on a branch of solutions, with their tangents, and the stretch of the branch between two of them.

The problem has one parameter here, which is the last entry of a point.
"""

import functools
import math
from dataclasses import dataclass
from typing import Generic

import numpy as np

from parspm.arrays import Floats
from parspm.numerics.failure import Unsolved
from parspm.numerics.linear_solvers import Factorisation
from parspm.numerics.matrices import bordered
from parspm.numerics.newton import P, P_co, Solution, length

#: Between neighbouring nodes, a branch stays within this share of their distance from a straight line.
MOST_DEVIATION = 0.3
# A solution that is found twice may lie beyond the end of a chord by this share of it.
_OVERHANG = 1e-6


def along_parameter(size: int) -> Floats:
    """Return the unit vector of the parameter, among points of this size."""
    direction = np.zeros(size)
    direction[-1] = 1.0
    return direction


@dataclass(frozen=True, eq=False)
class Node(Generic[P_co]):
    """A point of a branch, and the direction in which the branch goes on, which has length 1 in the point's scales."""

    solution: Solution[P_co]
    tangent: Floats
    #: The sign and the logarithm of the determinant of the Jacobian bordered by the normal, in the point's scales.
    #: The sign changes where another branch crosses, but not at a fold (Allgower and Georg, 1990).
    determinant: tuple[float, float]

    @staticmethod
    def at(solution: Solution[P], forwards: Floats) -> "Node[P]":
        """Find the tangent whose product with `forwards` is positive."""
        scales = solution.scales
        factors = Factorisation(bordered(solution.linear.jacobian, forwards), scales)
        tangent = factors.solve(along_parameter(len(scales)))
        # By Cramer's rule, bordering by the normal instead multiplies the determinant by the tangent's length.
        (sign, logarithm), size = factors.slogdet(), length(tangent / scales)
        return Node(solution, tangent / size, (sign, logarithm + math.log(size)))

    @property
    def problem(self) -> P_co:
        return self.solution.problem

    @property
    def point(self) -> Floats:
        return self.solution.point

    @functools.cached_property
    def normal(self) -> Floats:
        """The normal of planes across the branch. Its product with a displacement is the pseudo-arclength."""
        return self.tangent / self.solution.scales**2

    def neighbour(self, guess: Floats, normal: Floats, floors: Floats) -> "Node[P_co]":
        """Find the node in the plane through `guess`, with its tangent on the side of `normal`."""
        return Node.at(self.solution.neighbour(guess, normal, floors), normal)


def hermite_correction(node: Node[P], other: Node[P], normal: Floats, rise: float) -> Floats:
    """Return how far the cubic through two nodes lies from the first one's tangent, after a `rise` along `normal`.

    It is zero where the cubic cannot be trusted: if the nodes' rates of rise differ twofold, or it would bend far.
    """
    chord = other.point - node.point
    span, own, others = float(normal.dot(chord)), float(normal.dot(node.tangent)), float(normal.dot(other.tangent))
    if not (span and 0.5 * own * own < own * others < 2 * own * own):
        return np.zeros(len(chord))
    share, ahead = rise / span, span / own * node.tangent
    offset, turn = chord - ahead, span / others * other.tangent - ahead
    bend = share**2 * (3 - 2 * share) * offset + share**2 * (share - 1) * turn
    return bend if length(bend / node.solution.scales) < MOST_DEVIATION * abs(rise / own) else np.zeros(len(chord))


def between(first: Node[P], second: Node[P], share: float) -> Node[P]:
    """Find the point of the branch that lies this share of the way along the chord."""
    if share in (0, 1):
        return second if share else first
    chord, scales = second.point - first.point, first.solution.scales
    normal = chord / scales**2
    rise = share * float(normal.dot(chord))
    bend = hermite_correction(first, second, normal, rise)
    guess = first.point + (rise / normal.dot(first.tangent) * first.tangent + bend if bend.any() else share * chord)
    return first.neighbour(guess, normal, scales)


def passes_through(first: Node[P], second: Node[P], solution: Solution[P]) -> bool:
    """Say whether the branch goes through a solution between two neighbouring nodes."""
    scales = first.solution.scales
    chord, offset = (second.point - first.point) / scales, (solution.point - first.point) / scales
    share = float(offset.dot(chord) / chord.dot(chord))
    if not (-_OVERHANG <= share <= 1 + _OVERHANG and length(offset - share * chord) <= MOST_DEVIATION * length(chord)):
        return False
    try:
        return between(first, second, share).solution.is_close_to(solution)
    except Unsolved:
        return False
