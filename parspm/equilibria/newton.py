"""Newton's method on a system and one linear constraint, in units of the unknowns' own sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.system import Linearised, System, Unsolved

#: The scale of an unknown that is exactly zero.
TINY = 1e-100
# The error after a step is about the square of the step. A step that no longer shrinks is rounding.
_CONVERGED, _NOISE = 1e-9, 1e-7
# A step that is not worth taking, and the last one where a point only has to show the way.
_ROUNDING, _ROUGHLY = 1e-13, 2e-3


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged point. `scales` are its units, and `linear` are the conditions there."""

    system: System
    point: Floats
    linear: Linearised
    scales: Floats

    @property
    def parameter(self) -> float:
        return float(self.point[-1])

    def tangent(self, gauge: Floats) -> Floats:
        """The branch's direction in which `gauge` rises, of length 1 in the point's units."""
        tangent = _solve(_bordered(self.linear.jacobian, gauge), along_parameter(len(gauge)), self.scales)
        return tangent / length(tangent / self.scales)


def length(vector: Floats) -> float:
    return math.sqrt(vector.dot(vector))


def along_parameter(size: int) -> Floats:
    direction = np.zeros(size)
    direction[-1] = 1.0
    return direction


def widened(linear: Linearised, variables: Sequence[int]) -> Linearised:
    """A variable may pass through zero, and is then measured by a change in it that would matter."""
    if not variables:
        return linear
    sizes, slopes = linear.sizes.copy(), np.abs(linear.jacobian[:, :-1])
    for k in variables:
        rows = zip(np.maximum((slopes * sizes).max(axis=1), linear.gross).tolist(), slopes[:, k].tolist(), strict=True)
        felt = [term / slope for term, slope in rows if slope > 1e-200 and term > 0]
        sizes[k] = max(sizes[k], 1e-3 * min(felt, default=0.0))
    return Linearised(linear.residual, linear.jacobian, sizes, linear.gross, linear.source)


def rounding_share(solution: Solution) -> float:
    """The largest share of its size by which rounding may have moved an unknown. It grows near a special point."""
    linear = solution.linear
    scales = np.append(np.maximum(linear.sizes, TINY), abs(solution.parameter))
    matrix = linear.jacobian * scales
    noise = 4e-16 * np.abs(matrix).sum(axis=1) + 2e-13 * linear.gross
    try:
        moved = np.abs(np.linalg.inv(matrix[:, :-1] / noise[:, None])).sum(axis=1)
    except np.linalg.LinAlgError:
        raise Unsolved("the conditions do not single out one state") from None
    return float(moved[linear.sizes > 0].max(initial=0.0))


def _bordered(jacobian: Floats, gauge: Floats) -> Floats:
    return np.concatenate((jacobian, gauge[None]))


def _solve(matrix: Floats, right: Floats, scales: Floats) -> Floats:
    matrix = matrix * scales
    rows = np.abs(matrix).max(axis=1, initial=0.0)
    try:
        solution = np.linalg.solve(matrix / rows[:, None], right / rows)
        if math.isfinite(solution.dot(rows)):
            return solution * scales
    except np.linalg.LinAlgError:
        pass
    if not (np.isfinite(rows).all() and np.isfinite(right).all()):
        raise Unsolved("a rate or its derivative is not finite")
    raise Unsolved("the conditions do not single out one state")


def _step(jacobian: Floats, residual: Floats, gauge: Floats | None, scales: Floats) -> Floats:
    vector = np.zeros(len(scales))
    if gauge is None:
        vector[:-1] = _solve(jacobian[:, :-1], -residual, scales[:-1])
        return vector
    vector[:-1] = -residual
    return _solve(_bordered(jacobian, gauge), vector, scales)


def _scales(linear: Linearised, floors: Floats | float) -> Floats:
    scales = np.zeros(len(linear.sizes) + 1)
    scales[:-1] = linear.sizes
    return np.maximum(np.maximum(scales, floors), TINY)


def _is_straight(earlier: Linearised, linear: Linearised, scales: Floats) -> bool:
    """Whether the Jacobian has kept its value over a small step. In a very sensitive state, even that may be long."""
    change, rows = np.abs(linear.jacobian - earlier.jacobian) @ scales, np.abs(linear.jacobian) @ scales
    return not np.count_nonzero(change > 1e-5 * rows)


def correct(system: System, guess: Floats, gauge: Floats | None = None, floors: Floats | float = 0.0) -> Solution:
    """The state near a good guess that has the guess's value of `gauge`, or else of the parameter."""
    point, before, seen, earlier = guess, math.inf, np.zeros(len(guess)), None
    for iteration in range(11):
        linear = system.linearise(point)
        scales = _scales(linear, floors)
        if earlier and _is_straight(earlier, linear, scales):
            return Solution(system, point, linear, scales)
        step = _step(linear.jacobian, linear.residual, gauge, scales)
        seen = np.maximum(seen, scales)
        units = np.maximum(scales, 1e-3 * seen) if iteration else scales  # lets an unknown converge to zero
        size = min(float((np.abs(step) / units).max()), 1.0)
        if size < _ROUNDING:
            return Solution(system, point, linear, scales)
        point = point + step
        if system.is_guide and size < _ROUGHLY:
            return Solution(system, point, linear, scales)
        if before / 4 < size < 100 * _ROUNDING:  # on a kink, the Jacobian never comes to rest
            return Solution(system, point, system.linearise(point), scales)
        earlier = linear if size < _CONVERGED or before / 4 < size < _NOISE else None
        if iteration > 2 and size > before and not earlier:
            break
        before = size
    raise Unsolved("Newton's method does not converge")


def converge(system: System, guess: Floats, most: int = 40) -> Solution:
    """A state from a rough guess at the same parameter. Steps are damped, and keep every amount positive."""
    point, linear = guess, system.linearise(guess)
    for _ in range(most):
        step = _step(linear.jacobian, linear.residual, None, _scales(linear, 0.0))
        scales = _scales(linear, 0.1 * np.abs(step))
        size = length(step / scales)
        if size < 1e-3:
            return correct(system, point + step, floors=1e-6 * scales)
        amounts, changes = system.amounts @ point, system.amounts @ step
        falling = changes < -0.9 * amounts
        share = float((-0.9 * amounts[falling] / changes[falling]).min(initial=1.0))
        for _ in range(12):
            try:
                trial = system.linearise(point + share * step)
                if length(_step(linear.jacobian, trial.residual, None, scales) / scales) < size:
                    break
            except Unsolved:
                pass  # a shorter step may stay where the model is defined
            share /= 3
        else:
            break
        point, linear = point + share * step, trial
    raise Unsolved("Newton's method does not converge")


def is_same(one: Solution, other: Solution) -> bool:
    if one.system.pattern != other.system.pattern:
        return False
    return bool((np.abs(one.point - other.point) <= 1e-6 * np.maximum(one.scales, other.scales)).all())
