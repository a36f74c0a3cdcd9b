"""Count the roots of a characteristic function to the right of a line, by the argument principle.

Heights are imaginary parts. They are sampled by octaves, of which the first starts at 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.renewal.characteristic import Characteristic
from parspm.numerics.failure import Unsolved
from parspm.numerics.golden_ratio import GOLDEN


@dataclass(frozen=True)
class _ScanSettings:
    #: The first octave reaches up to this multiple of the roots' usual spacing, and each starts with so many samples.
    first_octave: int = 8
    first_samples: int = 12
    #: The count fails beyond this many octaves, or rounds of adding samples.
    most_octaves: int = 24
    most_rounds: int = 40
    #: The most that the function's logarithm may change between samples. Otherwise their gap is cut into `pieces`.
    smoothness: float = 0.7
    pieces: int = 4
    #: The scan ends at an octave whose relative distance from the limit is below `very_near`. If that distance has not
    #: grown, it also ends below `near`, or after an octave below `fairly_near`. Circling the origin needs a distance 1.
    very_near: float = 0.05
    near: float = 0.25
    fairly_near: float = 0.6
    #: The first samples reach this many times as high as the known roots. Later ones add at most so many octaves.
    beyond_known: float = 4.0
    most_added: int = 3


_SETTINGS = _ScanSettings()
# Where in an octave its samples are. They are uneven, so that no delay's oscillation hides between all of them.
_STEPS = np.arange(1.0, _SETTINGS.first_samples + 1)
_STEPS[:-1] += 0.6 * (_STEPS[:-1] ** 2 * GOLDEN % 1 - 0.5)
# The ends of the octaves, and the heights of each one's first samples, as multiples of the roots' usual spacing.
_ENDS = np.append(0.0, _SETTINGS.first_octave * 2.0 ** np.arange(_SETTINGS.most_octaves))
_HEIGHTS = _ENDS[:-1, None] + np.diff(_ENDS)[:, None] * _STEPS / _SETTINGS.first_samples
# At these multiples of a root's distance from the line, the logarithm of its factor takes even, small steps.
_AROUND = np.sinh(0.5 * np.arange(-7, 8))


class TooManyRoots(Unsolved):
    """The roots near a line are too many to count or to list."""


@dataclass(frozen=True, eq=False)
class PhaseScan:
    """The function's `values` at `exponents` along a line, and the `count` of roots to its right."""

    exponents: Any
    values: Any
    count: int


def _first_heights(line: float, octaves: int, known: Sequence[complex]) -> Floats:
    """Sample the first octaves, and more closely where the phase turns past a known root. All is in the spacing."""
    parts = [[0.0], _HEIGHTS[:octaves].ravel()]
    for root in known:
        offsets, gap = abs(root.real - line) * _AROUND, max(root.imag, _ENDS[1]) / _SETTINGS.first_samples
        if abs(root.real - line) < 2 * gap:
            parts.append(root.imag + offsets[(np.abs(offsets) < 2 * gap) & (root.imag + offsets > 0)])
    return np.unique(np.concatenate(parts))


def _octaves_lacking(heights: Floats, ratios: Any, octaves: int) -> int:
    """Say how many more octaves it may take until the function's ratio to its limit cannot circle the origin again."""
    start, middle = heights.searchsorted(_ENDS[octaves - 2 : octaves])
    distances = np.abs(ratios - 1)
    before, last = float(distances[start : middle + 1].max()), float(distances[middle:].max())
    if last < _SETTINGS.very_near or (last <= before and (last < _SETTINGS.near or before < _SETTINGS.fairly_near)):
        return 0
    # The distance about halves in each octave, and octaves that are sampled together cost less.
    return max(1, math.ceil(math.log2(min(last / _SETTINGS.near, 2**_SETTINGS.most_added))))


def _heights_lacking(heights: Floats, changes: Any, most: int) -> Floats:
    """Cut up the gaps across which the logarithm `changes` too much to be followed.

    An octave with such a gap may hide whole turns in its others, so those are cut down to the spacing.
    """
    if not (is_rough := ~(np.abs(changes) < _SETTINGS.smoothness)).any():
        return np.empty(0)
    octaves, gaps = _ENDS.searchsorted(heights[:-1], "right"), np.diff(heights)
    in_doubt = np.bincount(octaves, is_rough)[octaves] > 0
    pieces = np.maximum(np.ceil(gaps) * in_doubt, np.where(is_rough, _SETTINGS.pieces, 1)).astype(np.int64)
    if pieces.sum() > most:
        raise TooManyRoots(f"counting the eigenvalues takes over {most:,} samples")
    which = np.repeat(np.arange(len(gaps)), pieces - 1)
    ranks = 1 + np.arange(len(which)) - which.searchsorted(which)
    return heights[which] + gaps[which] * ranks / pieces[which]


def _turning_beyond(exponent: complex, roots: Sequence[complex]) -> float:
    """Return by how much a polynomial's phase changes from an exponent straight up to infinity."""
    return sum(math.atan2((exponent - root).real, (exponent - root).imag) for root in roots)


def scan_along(function: Characteristic, line: float, known: Sequence[complex], most: int) -> PhaseScan:
    """Follow the phase up a line, until the function is near its limit, with at `most` so many samples.

    The `known` roots say where it turns quickly.
    """
    spacing, fast = 1 / function.longest_delay(line), function.fast_roots.tolist()
    resonances = [2 * root.imag for root in fast if root.imag > abs(root.real - line)]
    least = max([0.0, *resonances, *(_SETTINGS.beyond_known * root.imag for root in known)]) / spacing
    octaves = max(2, int(_ENDS.searchsorted(least)))
    new = _first_heights(line / spacing, octaves, [root / spacing for root in known])
    heights, values = np.empty(0), np.empty(0, complex)
    for _ in range(_SETTINGS.most_rounds):
        if octaves > _SETTINGS.most_octaves:
            raise Unsolved("the characteristic function does not settle at high frequencies")
        heights = np.concatenate([heights, new])
        values = np.concatenate([values, function(line + 1j * spacing * new, is_precise=False)])
        order = heights.argsort(kind="stable")
        heights, values = heights[order], values[order]
        exponents = line + 1j * spacing * heights
        ratios = values / function.limit(exponents)
        changes = np.log(values[1:] / values[:-1])
        new = _heights_lacking(heights, changes, most)
        if more := _octaves_lacking(heights, ratios, octaves):
            new, octaves = _HEIGHTS[octaves : octaves + more].ravel(), octaves + more
        elif not len(new):
            top = complex(exponents[-1])
            phase = changes.imag.sum() - np.angle(ratios[-1])
            phase += _turning_beyond(top, fast) - function.zeros * _turning_beyond(top, [0])
            return PhaseScan(exponents, values, round((len(fast) - function.zeros) / 2 - phase / math.pi))
    raise Unsolved("the characteristic function varies too quickly")
