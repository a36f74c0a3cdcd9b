"""Detect and locate folds, branch points and other special points, at each of which a test function changes sign."""

import functools
import math
from collections.abc import Callable

import numpy as np

from parspm.numerics.bracketing import root_between
from parspm.numerics.branches import Node, between
from parspm.numerics.continuation import ContinuationSettings, Departure
from parspm.numerics.failure import Unsolved
from parspm.numerics.golden_ratio import GOLDEN_SECTION
from parspm.numerics.linear_solvers import Factorisation
from parspm.numerics.matrices import bordered, largest_terms
from parspm.numerics.newton import P, Solution, length

# On a branch that stands at one value of the parameter, rounding gives the tangent's last entry up to this size.
_VERTICAL = 1e-8
# A branch point is bracketed this closely, in the point's scales. The error of interpolation is then about the
# square of this, and the nearly singular corrector magnifies rounding by about its inverse.
_BRACKET = 1e-5
# The secant method converges in a few steps from a good start, or not at all. Its second point is this share of the
# parameter's scale from its first, and it may stray by ten times as much beyond twice the expected distance.
_MOST_SECANT_STEPS, _SECANT_OFFSET = 20, 1e-4
_NO_ZERO = "the branch's end is not found"


def locate(
    first: Node[P], second: Node[P], test: Callable[[Node[P]], float], within: float = 1e-12
) -> tuple[float, Node[P]]:
    """Find the zero of a test function whose sign differs at two nodes. Returns the share of the way, and the node."""
    node_at = functools.cache(functools.partial(between, first, second))
    share = root_between(lambda share: test(node_at(share)), 0, 1, within)
    return share, node_at(share)


def fold_test(node: Node[P]) -> float:
    """Return the parameter's share of the tangent, which changes its sign at a fold."""
    return float(node.tangent[-1] / node.solution.scales[-1])


def turns_back(first: Node[P], second: Node[P]) -> bool:
    """Say whether the parameter turns back between two nodes, as it does at a fold and on the arms of a pitchfork."""
    before, after = fold_test(first), fold_test(second)
    return before * after < 0 and max(abs(before), abs(after)) > _VERTICAL


def has_branch_point(first: Node[P], second: Node[P]) -> bool:
    """Say whether another branch crosses between two nodes."""
    return first.determinant[0] * second.determinant[0] < 0


def locate_branch_point(first: Node[P], second: Node[P]) -> Departure[P]:
    """Find where another branch crosses, and a direction across this branch from which `switch_branch` reaches it.

    The corrector is singular at the point itself, so the point is interpolated within a narrow bracket.
    """
    if not has_branch_point(first, second):
        raise Unsolved("no other branch crosses there")
    scales = first.solution.scales
    while length((second.point - first.point) / scales) > _BRACKET:
        inner = between(first, second, GOLDEN_SECTION)
        first, second = (first, inner) if has_branch_point(first, inner) else (inner, second)
    share = 1 / (1 + math.exp(second.determinant[1] - first.determinant[1]))
    # One step of inverse iteration gives the null vector of the bordered Jacobian, from almost any start.
    linear = first.solution.linear
    matrix = bordered(linear.jacobian, first.normal)
    start = np.append(np.random.default_rng(0).normal(size=len(linear.residual)), 0.0)
    direction = Factorisation(matrix, scales).solve(start * largest_terms(matrix, scales))
    direction /= length(direction / scales)
    point = first.point + share * (second.point - first.point)
    return Departure(first.problem, point, direction, direction / scales**2, scales[:-1])


def locate_near(
    solution: Solution[P], test: Callable[[Solution[P]], float], distance: float, settings: ContinuationSettings
) -> Solution[P]:
    """Find the zero of a test function at about `distance` from a solution, by the secant method in the parameter."""
    from scipy.optimize import newton

    start, unit = solution.parameter, settings.unit(solution.parameter)

    def move_to(value: float) -> Solution[P]:
        nonlocal solution
        if not abs(value - start) <= 2 * distance + 10 * _SECANT_OFFSET * unit:
            raise Unsolved(_NO_ZERO)
        if value != solution.parameter:
            solution = solution.neighbour(np.append(solution.point[:-1], settings.snapped(value)))
        return solution

    second, within = start + _SECANT_OFFSET * unit * (1 if start < settings.high else -1), settings.resolution * unit
    try:
        zero = newton(lambda value: test(move_to(value)), start, x1=second, tol=within, maxiter=_MOST_SECANT_STEPS)
    except RuntimeError:  # how SciPy reports that it has not converged
        raise Unsolved(_NO_ZERO) from None
    return move_to(zero)
