"""The rightmost roots of a characteristic function. The argument principle checks that none is missed."""

import cmath
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.equilibria.bracketing import root_between
from parspm.equilibria.histories.characteristic import Characteristic
from parspm.equilibria.histories.counting import Scan, scan_along
from parspm.equilibria.system import Spectrum, Unsolved

# Lines come no closer to the edge than this share of its distance, since lives must be traced ever further.
_CLOSEST = 0.1
_STENCIL = np.arange(3, dtype=complex)


@dataclass(frozen=True)
class _Effort:
    """The most `roots` to locate beyond one line, and the most `samples` in an octave."""

    roots: int
    samples: int


# Less is spent on a state that is already known to be unstable.
_IN_DOUBT, _UNSTABLE = _Effort(60, 2048), _Effort(10, 200)


def _deflated(values: Any, exponents: Any, known: Sequence[complex]) -> Any:
    for root in known:
        values = values / (exponents - root) / (exponents - root.conjugate() if root.imag else 1)
    return values


def _leftmost(function: Characteristic) -> float:
    if math.isfinite(function.edge):
        return function.edge + _CLOSEST * (function.start - function.edge)
    return -30 / function.memory(0.0)


def _halley(function: Characteristic, root: complex, gap: float, known: Sequence[complex]) -> tuple[complex, float]:
    """A step towards a root, from values `gap` apart, and how sharply the function bends. The step may be NaN."""
    exponents = root + gap * _STENCIL
    value, second, third = _deflated(function(exponents), exponents, known)
    slope = (4 * second - 3 * value - third) / (2 * gap)
    step, bend = -value / slope, (value - 2 * second + third) / (2 * gap**2 * slope)
    return complex(step / (1 + step * bend) if abs(step * bend) < 0.5 else step), float(abs(bend))


def polished(function: Characteristic, guess: complex, known: Sequence[complex]) -> complex | None:
    """A root other than the known ones."""
    unit, leftmost = 1 / function.memory(function.start), _leftmost(function)
    root, gap = guess + 1e-7 * unit, 1e-4 * unit
    if not guess.real > leftmost:
        return None
    for _ in range(30):
        try:
            step, bend = _halley(function, root, gap, known)
        except Unsolved:
            return None
        if not cmath.isfinite(step):
            return None
        # The method is of third order, and the differences of second.
        size, shrinking = max(abs(root), unit), (abs(step) + gap) * max(2 * bend, 1 / unit)
        if abs(step) * min(shrinking, 1.0) ** 2 < 1e-12 * size or abs(step) < 1e-11 * size:
            root += step
            return complex(root.real, abs(root.imag) if abs(root.imag) > 1e-7 * size else 0.0)
        step *= min(1.0, (abs(root) + 2 * unit) / abs(step))
        before, root, gap = root, root + step, min(max(abs(step) / 10, 1e-7 * unit), 1e-4 * unit)
        if root.real <= leftmost:
            if before.real - leftmost < 0.05 * unit:
                return None
            root = complex((before.real + leftmost) / 2, root.imag)
    return None


def _real_root(function: Characteristic, line: float, known: Sequence[complex]) -> float:
    """A guess at the one that there must be if an odd number is missing."""

    def value(exponent: float) -> float:
        return float(_deflated(function(np.array([complex(exponent)]), is_precise=False), exponent, known)[0].real)

    low, step, sign = line, 1 / function.memory(line), value(line) > 0
    while (value(low + step) > 0) == sign:
        low, step = low + step, 2 * step  # the function raises before this goes on for ever
    return root_between(value, low, low + step, 1e-4 * step)


def _guesses(function: Characteristic, scan: Scan, known: Sequence[complex], missing: int) -> Iterator[complex]:
    """A root to the right of the line turns the phase backwards, the faster the nearer it is."""
    line = float(scan.exponents[0].real)
    if missing % 2:
        yield _real_root(function, line, known)
    values, gaps = _deflated(scan.values, scan.exponents, known), np.diff(scan.exponents.imag)
    logs = np.log(values[1:] / values[:-1])[gaps > 0] / gaps[gaps > 0]
    middles, turning = ((scan.exponents[1:] + scan.exponents[:-1]) / 2)[gaps > 0], logs.imag
    padded = np.pad(turning, 1, constant_values=np.inf)
    dips = np.flatnonzero((turning <= padded[:-2]) & (turning <= padded[2:]))
    unit = 1 / function.memory(line)
    for k in dips[np.argsort(turning[dips], kind="stable")][:8]:
        yield complex(middles[k] + (min(-1 / turning[k], abs(middles[k]) + unit) if turning[k] < 0 else 0.0))
    for k in np.argsort(np.abs(values), kind="stable")[:6]:
        yield complex(scan.exponents[k] + (1 + 0.3j) * unit)


def _count(roots: Sequence[complex], line: float) -> int:
    return sum(2 if root.imag else 1 for root in roots if root.real > line)


def _complete(function: Characteristic, line: float, known: list[complex], effort: _Effort) -> None:
    """Add to `known` until it has all the roots to the right of the line."""
    scan, idle = scan_along(function, line, effort.samples), 0
    while (missing := scan.count - _count(known, line)) > 0 and scan.count <= effort.roots and idle < 6:
        found = (polished(function, guess, known) for guess in _guesses(function, scan, known, missing))
        root = next((root for root in found if root is not None), None)
        if root is None:
            break
        known.append(root)
        idle = 0 if root.real > line else idle + 1
    if missing:
        raise Unsolved(f"{scan.count} eigenvalues were counted, but {_count(known, line)} were found")


def _without_roots(function: Characteristic, cleared: float) -> Spectrum:
    """With no root to the right of the line `cleared`, what lasts longest is the oldest cohorts."""
    rate = function.old_age_rate
    return Spectrum((), int(rate > 0), complex(rate), cleared, is_neutral=function.edge >= 0 and not rate > 0)


def _spectrum(function: Characteristic, roots: Sequence[complex]) -> Spectrum:
    size = max(1 / function.memory(function.start), abs(max(roots, key=lambda root: root.real)))
    return Spectrum.of(roots, 1e-9 * size)


def _next_line(function: Characteristic, reached: float) -> float:
    """Further left, but not so far that the cost jumps."""
    unit, start = 1 / function.memory(function.start), function.start
    return max(4 * reached - 3 * start - unit, (5 * function.edge + reached) / 6, _leftmost(function))


def growth_rate(function: Characteristic) -> Spectrum:
    """The rightmost root for a group that is absent. It is real, since a rare group's equations are positive."""

    @functools.cache
    def gain(rate: float) -> float:
        """Offspring fall off exponentially with the rate, so their logarithm is nearly straight."""
        return math.log1p(max(function.gain(rate), -1 + 1e-15))

    low = high = function.start
    if gain(low) > 0:
        high = low + 1 / function.memory(low)
        while gain(high) > 0:
            low, high = high, 3 * high
    while gain(low) <= 0:
        if low <= _leftmost(function):
            return _without_roots(function, low)
        low, high = _next_line(function, low), low
    return _spectrum(function, [complex(root_between(gain, low, high, 1e-12 * (high - low)))])


def _rightmost_of_many(function: Characteristic, known: list[complex]) -> Spectrum:
    """With too many unstable roots to list. Lines move right while they have too many beyond them."""
    unit, top = 1 / function.memory(function.start), max((root.real for root in known), default=0.0)
    low, high = function.start, math.inf
    line = max(0.9 * top, low + unit / 10)
    for _ in range(12):
        try:
            _complete(function, line, known, _UNSTABLE)
        except Unsolved:
            low, line = line, min(2 * line + unit, (line + high) / 2)
            continue
        if roots := [root for root in known if root.real > line]:
            found = dataclasses.replace(_spectrum(function, roots), is_listed=False)
            try:
                count = scan_along(function, function.start, _UNSTABLE.samples).count
                return dataclasses.replace(found, unstable=max(count, found.unstable))
            except Unsolved:
                return dataclasses.replace(found, is_counted=False)
        high, line = line, (low + line) / 2
    raise Unsolved("the eigenvalues could not be counted")


def rightmost_roots(function: Characteristic, near: Sequence[complex]) -> Spectrum:
    known: list[complex] = []
    for guess in near or [root for root in function.fast_roots.tolist() if root.imag >= 0]:
        if (root := polished(function, guess, known)) is not None:
            known.append(root)
    unit, leftmost, start = 1 / function.memory(function.start), _leftmost(function), function.start
    cleared, failures = math.inf, 0
    while cleared > leftmost:
        top = min(start, max((root.real for root in known), default=-math.inf))
        line = top - 0.1 * max(unit, start - top)
        if not known or cleared < math.inf:
            line = max(line, _next_line(function, min(cleared, start)))
        line = max(line, (function.edge + top) / 2, leftmost)
        # Guesses are poor for roots that lie far from the line. So after a failure the line moves towards the
        # rightmost known root, or without one towards the nearest line that has no root beyond it.
        retreat = min(cleared, start, max(top, line + 0.1 * unit) if known else math.inf)
        line += 0.3 * failures * (retreat - line)
        try:
            _complete(function, line, known, _UNSTABLE if _count(known, start) > 2 else _IN_DOUBT)
        except Unsolved:
            failures += 1  # a root may lie on the line itself
            if failures < 3 and _count(known, start) <= 2:
                continue
            if cleared >= 0:
                return _rightmost_of_many(function, known)
            break
        if roots := [root for root in known if root.real > line]:
            return _spectrum(function, roots)
        cleared, failures = line, 0
    return _without_roots(function, cleared)
