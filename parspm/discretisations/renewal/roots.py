"""Find the rightmost roots of a characteristic function. The argument principle checks that none is missed."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.discretisations.renewal.characteristic import Characteristic
from parspm.discretisations.renewal.counting import PhaseScan, TooManyRoots, scan_along
from parspm.discretisations.renewal.refining import nearest_root, refined_roots, with_conjugates
from parspm.numerics.bracketing import root_between
from parspm.numerics.failure import Unsolved
from parspm.numerics.spectra import Spectrum


@dataclass(frozen=True)
class _RootSettings:
    #: A root is reported with this share of its size as its error.
    accuracy: float = 1e-9
    #: Bracketing narrows to these shares of the bracket, for a guess and for a growth rate.
    guess_within: float = 1e-4
    growth_within: float = 1e-12
    #: Guesses come from so many more dips of the phase's slope than pairs are missing, and so many smallest values.
    spare_dips: int = 8
    smallest_values: int = 6
    #: A line is given up once this many rounds in a row have found roots only to its left.
    most_misses: int = 6
    #: How often a line is moved after a failure, and how many lines are tried among too many unstable roots.
    most_failures: int = 3
    most_lines: int = 12


_SETTINGS = _RootSettings()


@dataclass(frozen=True)
class _Effort:
    """The most `roots` to locate beyond one line, and the most `samples` along it."""

    roots: int
    samples: int


# Less is spent on a state that is already known to be unstable, since delay equations can have no end of such roots.
_IN_DOUBT, _UNSTABLE = _Effort(400, 20_000), _Effort(48, 1500)


def _real_root(function: Characteristic, line: float, known: Sequence[complex]) -> float:
    """Bracket the real root that there must be if an odd number is missing, and return a guess at it."""

    def value(exponent: float) -> float:
        found = float(function(np.array([complex(exponent)]), is_precise=False)[0].real)
        return found / math.prod(exponent - root.real for root in known if not root.imag and root.real > line)

    low, step, sign = line, 1 / function.longest_delay(line), value(line) > 0
    while (value(low + step) > 0) == sign:
        low, step = low + step, 2 * step  # the function raises before this goes on for ever
    return root_between(value, low, low + step, _SETTINGS.guess_within * step)


def _attempts(
    function: Characteristic, scan: PhaseScan, known: Sequence[complex], missing: int
) -> Iterator[list[complex]]:
    """Yield the new roots that ever less likely guesses lead to.

    A root to the right of the line turns the phase back, the faster the nearer it is.
    """
    line, exponents = float(scan.exponents[0].real), scan.exponents
    if known:  # the rightmost may be one of a cluster
        yield nearest_root(function, max(known, key=lambda root: root.real), known)
    if missing % 2:
        yield refined_roots(function, [complex(_real_root(function, line, known))], known)
    changes, gaps = np.log(scan.values[1:] / scan.values[:-1]), np.diff(exponents.imag)
    for root in with_conjugates(known):
        changes -= np.log((exponents[1:] - root) / (exponents[:-1] - root))
    middles, turning = ((exponents[1:] + exponents[:-1]) / 2)[gaps > 0], changes.imag[gaps > 0] / gaps[gaps > 0]
    padded = np.concatenate([[np.inf], turning, [-np.inf]])
    dips = np.flatnonzero((turning <= padded[:-2]) & (turning <= padded[2:]))
    unit, pairs = 1 / function.longest_delay(line), (missing + 1) // 2
    dips = dips[np.argsort(turning[dips], kind="stable")][: pairs + _SETTINGS.spare_dips]
    guesses = [
        complex(middles[k] + (min(-1 / turning[k], abs(middles[k]) + unit) if turning[k] < 0 else 0.0)) for k in dips
    ]
    likely = min(pairs, int(np.count_nonzero(turning[dips] < 0)))
    yield refined_roots(function, guesses[:likely], known)
    yield nearest_root(function, guesses[0] if guesses else complex(line), known)
    yield refined_roots(function, guesses[likely:], known)
    yield refined_roots(function, [root for root in function.fast_roots.tolist() if root.imag >= 0], known)
    smallest = 1 + np.argsort(changes.real.cumsum(), kind="stable")[: _SETTINGS.smallest_values]
    yield refined_roots(function, (exponents[smallest] + (1 + 0.3j) * unit).tolist(), known)


def _count(roots: Sequence[complex], line: float) -> int:
    return sum(2 if root.imag else 1 for root in roots if root.real > line)


def _complete(function: Characteristic, line: float, known: list[complex], effort: _Effort) -> None:
    """Add to `known` until it has all the roots to the right of the line."""
    scan, misses = scan_along(function, line, known, effort.samples), 0
    if scan.count > effort.roots:
        raise TooManyRoots(f"{scan.count} eigenvalues are too many to list")
    while (missing := scan.count - _count(known, line)) > 0 and misses < _SETTINGS.most_misses:
        if not (roots := next(filter(None, _attempts(function, scan, known, missing)), None)):
            break
        known += roots
        misses = 0 if _count(roots, line) else misses + 1
    if missing:
        raise Unsolved(f"{scan.count} eigenvalues were counted, but {_count(known, line)} were found")


def _without_roots(function: Characteristic, cleared: float) -> Spectrum:
    """Return the spectrum with no root to the right of the line `cleared`. The oldest cohorts' decay then leads."""
    rate = function.old_age_rate
    return Spectrum((), int(rate > 0), complex(rate), cleared, is_neutral=function.abscissa >= 0 and not rate > 0)


def _spectrum(function: Characteristic, roots: Sequence[complex]) -> Spectrum:
    size = max(function.unit, abs(max(roots, key=lambda root: root.real)))
    return Spectrum.of(roots, _SETTINGS.accuracy * size)


def _next_line(function: Characteristic, reached: float) -> float:
    """Return a line further left, but not so far that the cost jumps."""
    unit, start = function.unit, function.safe_line
    return max(4 * reached - 3 * start - unit, (5 * function.abscissa + reached) / 6, function.leftmost)


def growth_rate(function: Characteristic) -> Spectrum:
    """Find the rightmost root for a group that is absent. It is real, since a rare group's equations are positive."""

    @functools.cache
    def gain(rate: float) -> float:
        """Return the logarithm of the discounted offspring per newborn, which is nearly linear in the rate."""
        return math.log1p(max(function.gain(rate), -1 + 1e-15))

    low = high = function.safe_line
    if gain(low) > 0:
        high = low + 1 / function.longest_delay(low)
        while gain(high) > 0:
            low, high = high, 3 * high
    while gain(low) <= 0:
        if low <= function.leftmost:
            return _without_roots(function, low)
        low, high = _next_line(function, low), low
    return _spectrum(function, [complex(root_between(gain, low, high, _SETTINGS.growth_within * (high - low)))])


def _rightmost_of_many(function: Characteristic, known: list[complex], effort: _Effort) -> Spectrum:
    """Find the leading root when too many are unstable to list. The line moves right while too many are beyond it.

    They are counted if the `effort` allows.
    """
    unit, top = function.unit, max((root.real for root in known), default=0.0)
    low, high = function.safe_line, math.inf
    line = max(0.9 * top, low + unit / 10)
    for _ in range(_SETTINGS.most_lines):
        try:
            _complete(function, line, known, _IN_DOUBT)
        except Unsolved:
            low, line = line, min(2 * line + unit, (line + high) / 2)
            continue
        if roots := [root for root in known if root.real > line]:
            found = dataclasses.replace(_spectrum(function, roots), is_listed=False)
            try:
                count = scan_along(function, function.safe_line, known, effort.samples).count
                return dataclasses.replace(found, unstable=max(count, found.unstable))
            except Unsolved:
                return dataclasses.replace(found, is_counted=False)
        high, line = line, (low + line) / 2
    raise Unsolved("the eigenvalues could not be counted")


def rightmost_roots(function: Characteristic, near: Sequence[complex]) -> Spectrum:
    """Refine the roots that are `near`, and move a line leftwards until some roots, all known, lie to its right.

    An unstable root that is `near` is listed wherever it has gone, so that it can be told from one that has come.
    """
    known = refined_roots(function, near or [root for root in function.fast_roots.tolist() if root.imag >= 0])
    if not near:
        known += nearest_root(function, complex(function.safe_line), known)
    followed = {min(known, key=lambda root: abs(root - guess)) for guess in near if known and guess.real > 0}
    unit, leftmost, start = function.unit, function.leftmost, function.safe_line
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
        effort = _UNSTABLE if _count(known, start) > 2 else _IN_DOUBT
        try:
            _complete(function, line, known, effort)
        except Unsolved as failure:
            failures += 1  # a root may lie on the line itself
            if failures < _SETTINGS.most_failures and not (isinstance(failure, TooManyRoots) and _count(known, start)):
                continue
            if cleared >= 0:
                return _rightmost_of_many(function, known, effort)
            break
        if _count(known, line):
            return _spectrum(function, [root for root in known if root.real > line or root in followed])
        cleared, failures = line, 0
    return _without_roots(function, cleared)
