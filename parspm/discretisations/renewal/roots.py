"""Find the rightmost roots of a characteristic function. The argument principle checks that none is missed.

A line is a vertical one in the complex plane, and is given by its real part. Lengths there are measured in a `unit`,
which is the inverse of the longest delay.
"""

import cmath
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.discretisations.renewal.characteristic import Characteristic
from parspm.discretisations.renewal.counting import PhaseScan, scan_along
from parspm.numerics.bracketing import root_between
from parspm.numerics.failure import Unsolved
from parspm.numerics.spectra import Spectrum


@dataclass(frozen=True)
class _RootSettings:
    #: Lines come no closer to the abscissa than this share of its distance, since lives must be traced ever further.
    closest: float = 0.1
    #: Without an abscissa, they go this many units to the left, where old ages outweigh young ones by exp(30).
    furthest: float = 30.0
    #: Halley's method takes differences over a gap between these shares of the unit.
    least_gap: float = 1e-7
    most_gap: float = 1e-4
    #: It ends once the predicted error, or the step itself, is below these shares of the root, or else gives up.
    converged_error: float = 1e-12
    converged_step: float = 1e-11
    most_iterations: int = 30
    #: A root is real if its imaginary part is below this share of its size, and is reported with the second as error.
    real_within: float = 1e-7
    accuracy: float = 1e-9
    #: Bracketing narrows to these shares of the bracket, for a guess and for a growth rate.
    guess_within: float = 1e-4
    growth_within: float = 1e-12
    #: Guesses come from so many dips of the phase's slope, and then from so many of the smallest values.
    dips: int = 8
    smallest_values: int = 6
    #: A line is given up once this many roots in a row have turned out to lie to its left.
    most_misses: int = 6
    #: How often a line is moved after a failure, and how many lines are tried among too many unstable roots.
    most_failures: int = 3
    most_lines: int = 12


_SETTINGS = _RootSettings()
_STENCIL = np.arange(3, dtype=complex)


@dataclass(frozen=True)
class _Effort:
    """The most `roots` to locate beyond one line, and the most `samples` in an octave."""

    roots: int
    samples: int


# Less is spent on a state that is already known to be unstable.
_IN_DOUBT, _UNSTABLE = _Effort(60, 2048), _Effort(10, 200)


def _deflated(values: Any, exponents: Any, known: Sequence[complex]) -> Any:
    """Divide the known roots and their conjugates out of the function's values."""
    for root in known:
        values = values / (exponents - root) / (exponents - root.conjugate() if root.imag else 1)
    return values


def _unit(function: Characteristic) -> float:
    return 1 / function.longest_delay(function.safe_line)


def _leftmost(function: Characteristic) -> float:
    """Return the line beyond which no root is sought."""
    if math.isfinite(function.abscissa):
        return function.abscissa + _SETTINGS.closest * (function.safe_line - function.abscissa)
    return -_SETTINGS.furthest / function.longest_delay(0.0)


def _halley(function: Characteristic, root: complex, gap: float, known: Sequence[complex]) -> tuple[complex, float]:
    """Return Halley's step, which may be NaN, and how sharply the function bends, from values `gap` apart."""
    exponents = root + gap * _STENCIL
    value, second, third = _deflated(function(exponents), exponents, known)
    slope = (4 * second - 3 * value - third) / (2 * gap)
    step, bend = -value / slope, (value - 2 * second + third) / (2 * gap**2 * slope)
    return complex(step / (1 + step * bend) if abs(step * bend) < 0.5 else step), float(abs(bend))


def refined_root(function: Characteristic, guess: complex, known: Sequence[complex]) -> complex | None:
    """Converge from a guess to a root other than the known ones, or return None."""
    unit, leftmost = _unit(function), _leftmost(function)
    root, gap = guess + _SETTINGS.least_gap * unit, _SETTINGS.most_gap * unit
    if not guess.real > leftmost:
        return None
    for _ in range(_SETTINGS.most_iterations):
        try:
            step, bend = _halley(function, root, gap, known)
        except Unsolved:
            return None
        if not cmath.isfinite(step):
            return None
        # The method is of third order, and the differences of second.
        size, shrinking = max(abs(root), unit), (abs(step) + gap) * max(2 * bend, 1 / unit)
        error = abs(step) * min(shrinking, 1.0) ** 2
        if error < _SETTINGS.converged_error * size or abs(step) < _SETTINGS.converged_step * size:
            root += step
            return complex(root.real, abs(root.imag) if abs(root.imag) > _SETTINGS.real_within * size else 0.0)
        # A step stays near the size of the root, and goes only half of the way to the leftmost line.
        step *= min(1.0, (abs(root) + 2 * unit) / abs(step))
        before, root = root, root + step
        gap = min(max(abs(step) / 10, _SETTINGS.least_gap * unit), _SETTINGS.most_gap * unit)
        if root.real <= leftmost:
            if before.real - leftmost < 0.05 * unit:
                return None
            root = complex((before.real + leftmost) / 2, root.imag)
    return None


def _real_root(function: Characteristic, line: float, known: Sequence[complex]) -> float:
    """Bracket the real root that there must be if an odd number is missing, and return a guess at it."""

    def value(exponent: float) -> float:
        return float(_deflated(function(np.array([complex(exponent)]), is_precise=False), exponent, known)[0].real)

    low, step, sign = line, 1 / function.longest_delay(line), value(line) > 0
    while (value(low + step) > 0) == sign:
        low, step = low + step, 2 * step  # the function raises before this goes on for ever
    return root_between(value, low, low + step, _SETTINGS.guess_within * step)


def _guesses(function: Characteristic, scan: PhaseScan, known: Sequence[complex], missing: int) -> Iterator[complex]:
    """Guess at missing roots. One to the right of the line turns the phase back, the faster the nearer it is."""
    line = float(scan.exponents[0].real)
    if missing % 2:
        yield _real_root(function, line, known)
    values, gaps = _deflated(scan.values, scan.exponents, known), np.diff(scan.exponents.imag)
    logs = np.log(values[1:] / values[:-1])[gaps > 0] / gaps[gaps > 0]
    middles, turning = ((scan.exponents[1:] + scan.exponents[:-1]) / 2)[gaps > 0], logs.imag
    padded = np.pad(turning, 1, constant_values=np.inf)
    dips = np.flatnonzero((turning <= padded[:-2]) & (turning <= padded[2:]))
    unit = 1 / function.longest_delay(line)
    for k in dips[np.argsort(turning[dips], kind="stable")][: _SETTINGS.dips]:
        yield complex(middles[k] + (min(-1 / turning[k], abs(middles[k]) + unit) if turning[k] < 0 else 0.0))
    for k in np.argsort(np.abs(values), kind="stable")[: _SETTINGS.smallest_values]:
        yield complex(scan.exponents[k] + (1 + 0.3j) * unit)


def _count(roots: Sequence[complex], line: float) -> int:
    return sum(2 if root.imag else 1 for root in roots if root.real > line)


def _complete(function: Characteristic, line: float, known: list[complex], effort: _Effort) -> None:
    """Add to `known` until it has all the roots to the right of the line."""
    scan, misses = scan_along(function, line, effort.samples), 0
    is_affordable = scan.count <= effort.roots
    while (missing := scan.count - _count(known, line)) > 0 and is_affordable and misses < _SETTINGS.most_misses:
        found = (refined_root(function, guess, known) for guess in _guesses(function, scan, known, missing))
        root = next((root for root in found if root is not None), None)
        if root is None:
            break
        known.append(root)
        misses = 0 if root.real > line else misses + 1
    if missing:
        raise Unsolved(f"{scan.count} eigenvalues were counted, but {_count(known, line)} were found")


def _without_roots(function: Characteristic, cleared: float) -> Spectrum:
    """Return the spectrum with no root to the right of the line `cleared`. Then the oldest cohorts last longest."""
    rate = function.old_age_rate
    return Spectrum((), int(rate > 0), complex(rate), cleared, is_neutral=function.abscissa >= 0 and not rate > 0)


def _spectrum(function: Characteristic, roots: Sequence[complex]) -> Spectrum:
    size = max(_unit(function), abs(max(roots, key=lambda root: root.real)))
    return Spectrum.of(roots, _SETTINGS.accuracy * size)


def _next_line(function: Characteristic, reached: float) -> float:
    """Return a line further left, but not so far that the cost jumps."""
    unit, start = _unit(function), function.safe_line
    return max(4 * reached - 3 * start - unit, (5 * function.abscissa + reached) / 6, _leftmost(function))


def growth_rate(function: Characteristic) -> Spectrum:
    """Find the rightmost root for a group that is absent. It is real, since a rare group's equations are positive."""

    @functools.cache
    def gain(rate: float) -> float:
        """Offspring fall off exponentially with the rate, so their logarithm is nearly straight."""
        return math.log1p(max(function.gain(rate), -1 + 1e-15))

    low = high = function.safe_line
    if gain(low) > 0:
        high = low + 1 / function.longest_delay(low)
        while gain(high) > 0:
            low, high = high, 3 * high
    while gain(low) <= 0:
        if low <= _leftmost(function):
            return _without_roots(function, low)
        low, high = _next_line(function, low), low
    return _spectrum(function, [complex(root_between(gain, low, high, _SETTINGS.growth_within * (high - low)))])


def _rightmost_of_many(function: Characteristic, known: list[complex]) -> Spectrum:
    """Find the leading root when too many are unstable to list. The line moves right while too many are beyond it."""
    unit, top = _unit(function), max((root.real for root in known), default=0.0)
    low, high = function.safe_line, math.inf
    line = max(0.9 * top, low + unit / 10)
    for _ in range(_SETTINGS.most_lines):
        try:
            _complete(function, line, known, _UNSTABLE)
        except Unsolved:
            low, line = line, min(2 * line + unit, (line + high) / 2)
            continue
        if roots := [root for root in known if root.real > line]:
            found = dataclasses.replace(_spectrum(function, roots), is_listed=False)
            try:
                count = scan_along(function, function.safe_line, _UNSTABLE.samples).count
                return dataclasses.replace(found, unstable=max(count, found.unstable))
            except Unsolved:
                return dataclasses.replace(found, is_counted=False)
        high, line = line, (low + line) / 2
    raise Unsolved("the eigenvalues could not be counted")


def rightmost_roots(function: Characteristic, near: Sequence[complex]) -> Spectrum:
    """Refine the roots that are `near`, and move a line leftwards until some roots, all known, lie to its right."""
    known: list[complex] = []
    for guess in near or [root for root in function.fast_roots.tolist() if root.imag >= 0]:
        if (root := refined_root(function, guess, known)) is not None:
            known.append(root)
    unit, leftmost, start = _unit(function), _leftmost(function), function.safe_line
    cleared, failures = math.inf, 0
    while cleared > leftmost:
        # The line passes a little to the left of the rightmost known root, if the cost allows that.
        top = min(start, max((root.real for root in known), default=-math.inf))
        line = top - 0.1 * max(unit, start - top)
        if not known or cleared < math.inf:
            line = max(line, _next_line(function, min(cleared, start)))
        line = max(line, (function.abscissa + top) / 2, leftmost)
        # Guesses are poor for roots that lie far from the line. So after a failure the line moves towards the
        # rightmost known root, or without one towards the nearest line that has no root beyond it.
        retreat = min(cleared, start, max(top, line + 0.1 * unit) if known else math.inf)
        line += 0.3 * failures * (retreat - line)
        try:
            _complete(function, line, known, _UNSTABLE if _count(known, start) > 2 else _IN_DOUBT)
        except Unsolved:
            failures += 1  # a root may lie on the line itself
            if failures < _SETTINGS.most_failures and _count(known, start) <= 2:
                continue
            if cleared >= 0:
                return _rightmost_of_many(function, known)
            break
        if roots := [root for root in known if root.real > line]:
            return _spectrum(function, roots)
        cleared, failures = line, 0
    return _without_roots(function, cleared)
