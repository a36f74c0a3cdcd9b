"""Newton's method on a system and one linear constraint, in units of the unknowns' own sizes."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.system import Linearised, System, Unsolved

#: The scale of an unknown that is exactly zero.
TINY = 1e-100
# The error after a step is about the square of the step. A step that no longer shrinks is rounding.
_CONVERGED, _NOISE = 1e-9, 1e-7


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged point. `scales` are its units, and `last_step` is what the last iteration changed."""

    system: System
    point: Floats
    jacobian: Floats
    scales: Floats
    last_step: Floats

    @property
    def parameter(self) -> float:
        return float(self.point[-1])

    def tangent(self, gauge: Floats) -> Floats:
        """The branch's direction in which `gauge` rises, of length 1 in the point's units."""
        tangent = _solve(np.vstack([self.jacobian, gauge]), along_parameter(len(gauge)), self.scales)
        return tangent / np.linalg.norm(tangent / self.scales)


def along_parameter(size: int) -> Floats:
    return np.append(np.zeros(size - 1), 1.0)


def widened(linear: Linearised, variables: Iterable[int]) -> Linearised:
    """A variable may pass through zero, and is then measured by a change in it that would matter."""
    sizes, slopes = linear.sizes.copy(), np.abs(linear.jacobian[:, :-1])
    for k in variables:
        terms = np.maximum((slopes * sizes).max(axis=1), linear.gross)
        if (felt := (slopes[:, k] > 1e-200) & (terms > 0)).any():
            sizes[k] = max(sizes[k], 1e-3 * (terms[felt] / slopes[felt, k]).min())
    return dataclasses.replace(linear, sizes=sizes)


def rounding_share(solution: Solution) -> float:
    """The largest share of its size by which rounding may have moved an unknown. It grows near a special point."""
    linear = solution.system.linearise(solution.point)
    scales = np.append(np.maximum(linear.sizes, TINY), abs(solution.parameter))
    matrix = linear.jacobian * scales
    noise = 4e-16 * np.abs(matrix).sum(axis=1) + 2e-13 * linear.gross
    try:
        moved = np.abs(np.linalg.inv(matrix[:, :-1] / noise[:, None])).sum(axis=1)
    except np.linalg.LinAlgError:
        raise Unsolved("the conditions do not single out one state") from None
    return float(moved[linear.sizes > 0].max(initial=0.0))


def _solve(matrix: Floats, right: Floats, scales: Floats) -> Floats:
    matrix = matrix * scales
    rows = np.abs(matrix).max(axis=1, initial=0.0)
    if not (np.isfinite(rows).all() and np.isfinite(right).all()):
        raise Unsolved("a rate or its derivative is not finite")
    try:
        with np.errstate(divide="raise", invalid="raise"):
            solution = np.linalg.solve(matrix / rows[:, None], right / rows) * scales
    except (np.linalg.LinAlgError, FloatingPointError):
        solution = np.full(len(right), np.nan)
    if not np.isfinite(solution).all():
        raise Unsolved("the conditions do not single out one state")
    return solution


def _step(jacobian: Floats, residual: Floats, gauge: Floats | None, scales: Floats) -> Floats:
    if gauge is None:
        return np.append(_solve(jacobian[:, :-1], -residual, scales[:-1]), 0.0)
    return _solve(np.vstack([jacobian, gauge]), np.append(-residual, 0.0), scales)


def _scales(linear: Linearised, floors: Floats | float) -> Floats:
    return np.maximum(np.maximum(np.append(linear.sizes, 0.0), floors), TINY)


def correct(
    system: System, guess: Floats, gauge: Floats | None = None, floors: Floats | float = 0.0, most: int = 10
) -> Solution:
    """The state near a good guess that has the guess's value of `gauge`, or else of the parameter."""
    point, before, seen = guess, np.inf, np.zeros(len(guess))
    for iteration in range(most):
        linear = system.linearise(point)
        scales = _scales(linear, floors)
        step = _step(linear.jacobian, linear.residual, gauge, scales)
        point = point + step
        seen = np.maximum(seen, 1e-3 * scales)  # lets an unknown converge to zero
        size = float(np.abs(step / np.maximum(np.maximum(scales, seen), np.abs(step))).max())
        if size < _CONVERGED or before / 4 < size < _NOISE:
            return Solution(system, point, linear.jacobian, scales, step)
        if iteration > 2 and size > before:
            break
        before = size
    raise Unsolved("Newton's method does not converge")


def converge(system: System, guess: Floats, most: int = 40) -> Solution:
    """A state from a rough guess at the same parameter. Steps are damped, and keep every amount positive."""
    point, linear = guess, system.linearise(guess)
    for _ in range(most):
        step = _step(linear.jacobian, linear.residual, None, _scales(linear, 0.0))
        scales = _scales(linear, 0.1 * np.abs(step))
        size = np.linalg.norm(step / scales)
        if size < 1e-3:
            return correct(system, point + step, floors=1e-6 * scales)
        amounts, changes = system.amounts @ point, system.amounts @ step
        falling = changes < -0.9 * amounts
        share = float((-0.9 * amounts[falling] / changes[falling]).min(initial=1.0))
        for _ in range(12):
            try:
                trial = system.linearise(point + share * step)
                if np.linalg.norm(_step(linear.jacobian, trial.residual, None, scales) / scales) < size:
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
