"""Newton's method, in which every unknown is measured against its own size."""

import functools
import math
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from parspm.arrays import Floats
from parspm.numerics.failure import Unsolved
from parspm.numerics.linear_solvers import Factorisation
from parspm.numerics.matrices import Matrix, bordered
from parspm.numerics.problem import Linearised, Problem

P = TypeVar("P", bound=Problem)
P_co = TypeVar("P_co", bound=Problem, covariant=True)

#: The scale of an unknown that is exactly zero.
LEAST_SCALE = 1e-100
# Two solutions that differ by less than this share of their scales are one, found twice.
_SAME = 1e-6
# The relative rounding of a residual's terms, and that of terms which cancel after a long computation.
_TERM_ROUNDING, _GROSS_ROUNDING = 4e-16, 2e-13
_DIVERGES = "Newton's method does not converge"


def length(vector: Floats) -> float:
    """Return the Euclidean norm, faster than `np.linalg.norm` does for short vectors."""
    return math.sqrt(vector.dot(vector))


@dataclass(frozen=True, eq=False)
class Solution(Generic[P_co]):
    """A point that solves a problem. `scales` are the units of its entries, and `newton` is what found it."""

    problem: P_co
    point: Floats
    linear: Linearised
    scales: Floats
    newton: "Newton"

    @property
    def parameter(self) -> float:
        """The value of the last parameter, which in continuation is the only one."""
        return float(self.point[-1])

    def neighbour(self, guess: Floats, normal: Floats | None = None, floors: Floats | float = 0.0) -> "Solution[P_co]":
        """Find another solution of the same problem in the same way. The arguments are those of `Newton.correct`."""
        return self.newton.correct(self.problem, guess, normal, floors)

    def is_close_to(self, other: "Solution[Problem]") -> bool:
        return bool((np.abs(self.point - other.point) <= _SAME * np.maximum(self.scales, other.scales)).all())

    def rounding_error(self) -> float:
        """Bound the share of its size by which rounding may have moved any unknown.

        This is a componentwise condition number times the rounding of the residual, so it grows near a special point.
        """
        linear, count = self.linear, len(self.linear.sizes)
        magnitudes = np.append(self.problem.magnitudes(self.point, linear.sizes), np.abs(self.point[count:]))
        noise = _TERM_ROUNDING * (abs(linear.jacobian) @ magnitudes) + _GROSS_ROUNDING * linear.gross
        factors = Factorisation(linear.jacobian[:, :count], np.maximum(linear.sizes, LEAST_SCALE))
        return factors.largest_response(noise, linear.sizes > 0)


@dataclass(frozen=True)
class Newton:
    """Newton's method with its settings. A step's size is relative to the unknowns' scales."""

    #: A step below this is the last, without any check. It is positive only where a rough solution will do.
    rough_step: float = 0.0
    #: The error after a step is about its square, so a step below this leaves only rounding.
    converged_step: float = 1e-9
    #: A step below this that has not shrunk fourfold consists of rounding.
    noisy_step: float = 1e-7
    #: A step below this is not worth taking. One below 100 times this is the last if it is a chord step or has stalled.
    negligible_step: float = 1e-13
    #: The last step may change the Jacobian by at most this share, since in a sensitive problem a tiny step matters.
    #: After a step below this that changes it as little, its LU factors are used again (the chord method).
    jacobian_change: float = 1e-5
    #: An unknown's scale stays above this share of its earlier ones, so that it can converge to zero.
    scale_memory: float = 1e-3
    #: Quadratic convergence from a good guess needs far fewer iterations.
    most_iterations: int = 11
    #: Damping ends at a step below this, from which plain iterations converge.
    undamped_step: float = 1e-3
    #: A damped step goes at most this share of the way to a constraint.
    fraction_to_boundary: float = 0.9
    #: The most damped steps, and how often each may be cut to a third.
    most_damped_steps: int = 40
    most_cuts: int = 12

    def correct(
        self, problem: P, guess: Floats, normal: Floats | None = None, floors: Floats | float = 0.0
    ) -> Solution[P]:
        """Solve from a good guess, at its parameters. No entry's scale is less than its entry of `floors`.

        With a `normal`, the problem's one parameter varies too, within the plane through the guess with that normal.
        """
        point, previous_size, largest_scales = guess, math.inf, np.zeros(len(guess))
        before_last_step: Linearised | None = None
        factorised: tuple[Linearised, Factorisation] | None = None
        for iteration in range(self.most_iterations):
            linear = problem.linearise(point)
            scales = _scales(linear, floors)
            if before_last_step and self._has_same_jacobian(before_last_step, linear, scales):
                return Solution(problem, point, linear, scales, self)
            is_short = previous_size < self.jacobian_change
            is_chord = factorised and is_short and self._has_same_jacobian(factorised[0], linear, scales)
            if not (factorised and is_chord):
                factorised = linear, _factorised(linear.jacobian, normal, scales)
            step = _step(factorised[1], linear.residual, normal, len(point))
            largest_scales = np.maximum(largest_scales, scales)
            units = np.maximum(scales, self.scale_memory * largest_scales) if iteration else scales
            size = min(float((np.abs(step) / units).max()), 1.0)
            if size < self.negligible_step:
                return Solution(problem, point, linear, scales, self)
            point = point + step
            if size < self.rough_step or (is_chord and size < 100 * self.negligible_step):
                return Solution(problem, point, linear, scales, self)
            has_stalled = size > previous_size / 4
            if has_stalled and size < 100 * self.negligible_step:  # on a kink, the Jacobian never comes to rest
                return Solution(problem, point, problem.linearise(point), scales, self)
            is_last = size < self.converged_step or (has_stalled and size < self.noisy_step)
            if iteration > 2 and size > previous_size and not is_last:
                break
            previous_size, before_last_step = size, linear if is_last else None
        raise Unsolved(_DIVERGES)

    def converge(self, problem: P, guess: Floats) -> Solution[P]:
        """Solve from a rough guess, at its parameters, by damped steps that keep the constraints positive.

        A step is cut until it passes the natural monotonicity test (Deuflhard, 2004).
        """
        point, linear = guess, problem.linearise(guess)
        for _ in range(self.most_damped_steps):
            factors = _factorised(linear.jacobian, None, _scales(linear, 0.0))
            step = _step(factors, linear.residual, None, len(point))
            scales = _scales(linear, 0.1 * np.abs(step))  # an unknown that starts at zero has no size of its own
            size = length(step / scales)
            if size < self.undamped_step:
                return self.correct(problem, point + step, floors=_SAME * scales)
            room, changes = -self.fraction_to_boundary * problem.constraints(point), problem.constraints(step)
            too_far = changes < room
            damping = float((room[too_far] / changes[too_far]).min(initial=1.0))
            for _ in range(self.most_cuts):
                try:
                    trial = problem.linearise(point + damping * step)
                    if length(_step(factors, trial.residual, None, len(point)) / scales) < size:
                        break
                except Unsolved:
                    pass  # a shorter step may stay where the problem is defined
                damping /= 3
            else:
                break
            point, linear = point + damping * step, trial
        raise Unsolved(_DIVERGES)

    def _has_same_jacobian(self, earlier: Linearised, linear: Linearised, scales: Floats) -> bool:
        probe = _probe(len(scales)) * scales
        change, rows = np.abs(linear.jacobian @ probe - earlier.jacobian @ probe), abs(linear.jacobian) @ scales
        return not np.count_nonzero(change > self.jacobian_change * rows)


def _factorised(jacobian: Matrix, normal: Floats | None, scales: Floats) -> Factorisation:
    if normal is None:
        count = jacobian.shape[0]
        return Factorisation(jacobian[:, :count], scales[:count])
    return Factorisation(bordered(jacobian, normal), scales)


def _step(factors: Factorisation, residual: Floats, normal: Floats | None, size: int) -> Floats:
    vector, count = np.zeros(size), len(residual)
    if normal is None:
        vector[:count] = factors.solve(-residual)
        return vector
    vector[:count] = -residual
    return np.asarray(factors.solve(vector))


@functools.lru_cache(maxsize=64)
def _probe(size: int) -> Floats:
    """Return irregular numbers of about 1, whose product with a matrix shows a change in any of its entries."""
    random = np.random.default_rng(0)
    return random.uniform(1, 2, size) * random.choice([-1.0, 1.0], size)


def _scales(linear: Linearised, floors: Floats | float) -> Floats:
    scales = np.zeros(linear.jacobian.shape[1])
    scales[: len(linear.sizes)] = linear.sizes
    return np.maximum(np.maximum(scales, floors), LEAST_SCALE)


#: The method with its usual settings.
NEWTON = Newton()
