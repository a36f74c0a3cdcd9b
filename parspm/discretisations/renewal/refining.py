"""Converge from guesses to roots of a characteristic function.

Cauchy's method (Traub, 1964) steps to the nearer root of the function's Taylor parabola, so it is of third order and
can leave the real axis. Similar species give clusters of roots or multiple ones, among which it is slow or lost. The
method of successive linear problems (Ruhe, 1973) tells those apart, since it works on the matrix.
"""

import cmath
import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parspm.discretisations.renewal.characteristic import Characteristic
from parspm.numerics.failure import Unsolved


@dataclass(frozen=True)
class _RefiningSettings:
    #: Differences are taken over a gap between these shares of the function's unit.
    least_gap: float = 1e-7
    most_gap: float = 1e-4
    #: A root is found once the predicted error, or the step itself, is below these shares of its size.
    converged_error: float = 1e-12
    converged_step: float = 1e-11
    #: A guess is given up after so many steps, or this many units from the leftmost line when it heads beyond that.
    most_iterations: int = 30
    least_room: float = 0.05
    #: It is also given up once it has grown by this factor, since high frequencies cost dearly.
    most_growth: float = 5.0
    #: Roots are one if they differ by less than this share of their size, and so a root is real if near its conjugate.
    same_within: float = 1e-7
    #: Linear problems converge quadratically, so a step below this share of the root's size is their last.
    last_linear_step: float = 1e-6
    most_linear_problems: int = 12


_SETTINGS = _RefiningSettings()
_STENCIL = np.arange(3.0)


class _Iterate(NamedTuple):
    """An estimate of a root, the `gap` for its differences, and the modulus that it must stay `within`."""

    root: complex
    gap: float
    within: float


def with_conjugates(roots: Sequence[complex]) -> Any:
    return np.array([*roots, *(root.conjugate() for root in roots if root.imag)], complex)


def _first_iterate(guess: complex, unit: float) -> _Iterate:
    """Start just beside a guess, which may be a known root."""
    within = _SETTINGS.most_growth * (abs(guess) + 3 * unit)
    return _Iterate(guess + _SETTINGS.least_gap * unit, _SETTINGS.most_gap * unit, within)


def _upper(root: complex, unit: float) -> complex:
    """Return the one of a pair that lies above the real axis, or a real root without its rounding."""
    return complex(root.real, abs(root.imag) if abs(root.imag) > _SETTINGS.same_within * max(abs(root), unit) else 0.0)


def _cauchy_step(values: Sequence[complex], gap: float) -> tuple[complex, float]:
    """Return the step, which may be NaN, and how sharply the function bends, from three values `gap` apart."""
    value, second, third = values
    if not (slope := (4 * second - 3 * value - third) / (2 * gap)):
        return complex(cmath.nan), 0.0
    step, bend = -value / slope, (value - 2 * second + third) / (2 * gap**2 * slope)
    return 2 * step / (1 + cmath.sqrt(1 + 4 * step * bend)), abs(bend)


def _has_converged(iterate: _Iterate, step: complex, bend: float, unit: float) -> bool:
    """Predict the error after a step. The method is of third order, and the differences of second."""
    size, shrinking = max(abs(iterate.root), unit), (abs(step) + iterate.gap) * max(2 * bend, 1 / unit)
    error = abs(step) * min(shrinking, 1.0) ** 2
    return error < _SETTINGS.converged_error * size or abs(step) < _SETTINGS.converged_step * size


def _moved(function: Characteristic, iterate: _Iterate, step: complex) -> _Iterate | None:
    """Take a step that stays near the size of the root, and goes only half of the way to the leftmost line."""
    unit, leftmost, before = function.unit, function.leftmost, iterate.root
    step *= min(1.0, (abs(before) + 2 * unit) / abs(step))
    root = before + step
    if root.real <= leftmost:
        if before.real - leftmost < _SETTINGS.least_room * unit:
            return None
        root = complex((before.real + leftmost) / 2, root.imag)
    gap = min(max(abs(step) / 10, _SETTINGS.least_gap * unit), _SETTINGS.most_gap * unit)
    return _Iterate(root, gap, iterate.within) if abs(root) < iterate.within else None


def refined_roots(function: Characteristic, guesses: Sequence[complex], known: Sequence[complex] = ()) -> list[complex]:
    """Return the distinct roots that the guesses lead to, one of each conjugate pair. The `known` are divided out.

    All guesses step together, since one evaluation at many exponents costs little more than at one.
    """
    unit, divisors, found = function.unit, with_conjugates(known), list[complex]()
    iterates = [_first_iterate(guess, unit) for guess in guesses if guess.real > function.leftmost]
    for _ in range(_SETTINGS.most_iterations):
        if not iterates:
            break
        exponents = np.array([one.root + one.gap * _STENCIL for one in iterates], complex)
        try:
            values = function(exponents.ravel()).reshape(exponents.shape)
        except Unsolved:  # the lives cannot be traced for one of them, most likely the largest
            iterates.remove(max(iterates, key=lambda one: abs(one.root)))
            continue
        if known:  # each factor is taken relative to its first value, so that the product cannot overflow
            factors = exponents[:, :, None] - divisors
            values /= (factors / factors[:, :1]).prod(axis=2)
        stepping, iterates = iterates, []
        for iterate, own in zip(stepping, values.tolist(), strict=True):
            step, bend = _cauchy_step(own, iterate.gap)
            if not cmath.isfinite(step):
                continue
            if _has_converged(iterate, step, bend, unit):
                root = _upper(iterate.root + step, unit)
                if all(abs(root - other) > _SETTINGS.same_within * max(abs(root), unit) for other in found):
                    found.append(root)
            elif moved := _moved(function, iterate, step):
                iterates.append(moved)
    return found


def _linear_steps(function: Characteristic, start: complex, known: Sequence[complex]) -> Any:
    """Return the steps to the roots of the matrix's tangent, shortest first, less those that lead to known roots."""
    gap = _SETTINGS.least_gap * function.unit
    matrix, beside = function.matrices(np.array([start, start + gap], complex))
    steps: Any = gap / np.linalg.eigvals(np.linalg.solve(matrix, matrix - beside))
    steps = steps[np.isfinite(steps)]
    if math.isfinite(function.abscissa):  # towards that, the matrix is more nearly linear in 1/(λ − abscissa)
        steps = np.where(steps.real < 0, steps / (1 - steps / (start - function.abscissa)), steps)
    for root in (*with_conjugates(known).tolist(), *[0.0] * function.zeros):
        misses, size = np.abs(start + steps - root), max(abs(root), function.unit)
        if misses.min(initial=np.inf) < abs(root - start) / 2 + _SETTINGS.last_linear_step * size:
            steps = np.delete(steps, misses.argmin())
    return steps[np.abs(steps).argsort(kind="stable")]


def nearest_root(function: Characteristic, guess: complex, known: Sequence[complex] = ()) -> list[complex]:
    """Find the root nearest to a guess that is not known, by linear problems. It is listed as often as it counts."""
    iterate: _Iterate | None = _first_iterate(guess, function.unit)
    with contextlib.suppress(Unsolved, np.linalg.LinAlgError):
        for _ in range(_SETTINGS.most_linear_problems):
            if not (iterate and len(steps := _linear_steps(function, iterate.root, known))):
                break
            step, size = complex(steps[0]), max(abs(iterate.root), function.unit)
            if abs(step) < _SETTINGS.last_linear_step * size:
                copies = int(np.count_nonzero(np.abs(steps - step) < _SETTINGS.same_within * size))
                return [_upper(iterate.root + step, function.unit)] * copies
            iterate = _moved(function, iterate, step + _SETTINGS.least_gap * function.unit)
    return []
