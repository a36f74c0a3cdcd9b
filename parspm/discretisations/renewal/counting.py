"""Count the roots of a characteristic function to the right of a line, by the argument principle."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.discretisations.renewal.characteristic import Characteristic
from parspm.numerics.failure import Unsolved


@dataclass(frozen=True)
class _ScanSettings:
    #: The first octave reaches up to this multiple of the roots' usual spacing, and each starts with so many samples.
    first_octave: int = 8
    first_samples: int = 12
    #: The count fails after this many octaves, or this many rounds of adding samples to one.
    most_octaves: int = 24
    most_rounds: int = 30
    #: The most that the function's logarithm may change from one sample to the next.
    smoothness: float = 0.7
    #: The scan ends at an octave whose relative distance from the limit is below `very_near`. If that distance has not
    #: grown, it also ends below `near`, or after an octave below `fairly_near`. Circling the origin needs a distance 1.
    very_near: float = 0.05
    near: float = 0.25
    fairly_near: float = 0.6


_SETTINGS = _ScanSettings()
# Where in an octave its samples are. They are uneven, so that no delay's oscillation hides between all of them.
_STEPS = np.arange(_SETTINGS.first_samples + 1.0)
_STEPS[1:-1] += 0.6 * (_STEPS[1:-1] ** 2 * (math.sqrt(5) - 1) / 2 % 1 - 0.5)


@dataclass(frozen=True, eq=False)
class PhaseScan:
    """The function's `values` at `exponents` along a line, and the `count` of roots to its right."""

    exponents: Any
    values: Any
    count: int


def _jumps(values: Any) -> Any:
    """Say between which neighbouring samples the function changes too much for its phase to be followed."""
    return ~(np.abs(np.log(values[1:] / values[:-1])) < _SETTINGS.smoothness)


def _octaves(function: Characteristic, line: float, low: float, high: float, count: int) -> list[tuple[Any, Any, Any]]:
    """Sample `count` octaves, from that between `low` and `high`. Returns each one's exponents, values and limits."""
    ends = [low, *(high * 2**k for k in range(count))]
    heights = [one + (other - one) / _SETTINGS.first_samples * _STEPS[1:] for one, other in itertools.pairwise(ends)]
    exponents = line + 1j * np.concatenate([[low], *heights])
    values, limits = function(exponents, is_precise=False), function.limit(exponents)
    parts = [slice(k * _SETTINGS.first_samples, (k + 1) * _SETTINGS.first_samples + 1) for k in range(count)]
    return [(exponents[part], values[part], limits[part]) for part in parts]


def _refined_octave(function: Characteristic, line: float, exponents: Any, values: Any, most: int) -> tuple[Any, Any]:
    """Add samples to an octave until the phase can be followed."""
    spacing = 1 / function.longest_delay(line)
    for _ in range(_SETTINGS.most_rounds):
        if not (rough := _jumps(values)).any():
            return exponents, values
        places = 1 + np.flatnonzero(rough | (np.diff(exponents.imag) > spacing))
        if len(values) + len(places) > most:
            break
        middles = (exponents[places - 1] + exponents[places]) / 2
        found = function(np.append(middles, exponents[-1]), is_precise=False)[:-1]
        exponents, values = np.insert(exponents, places, middles), np.insert(values, places, found)
    raise Unsolved("the characteristic function varies too quickly")


def _turning_beyond(exponent: complex, roots: Any) -> float:
    """Return by how much a polynomial's phase changes from an exponent straight up to infinity."""
    angles = np.angle(exponent - roots)
    return float(np.where(angles < -math.pi / 2, -3 * math.pi / 2 - angles, math.pi / 2 - angles).sum())


def scan_along(function: Characteristic, line: float, most: int) -> PhaseScan:
    """Go up a line by octaves, until the function is so near its limit that it cannot circle the origin again.

    An octave may have at most `most` samples.
    """
    spacing, fast = 1 / function.longest_delay(line), function.fast_roots
    resonance = 2 * np.abs(fast.imag)[np.abs(fast.imag) > np.abs(fast.real - line)].max(initial=0.0)
    low, high, octaves, before = 0.0, _SETTINGS.first_octave * spacing, [], math.inf
    ahead = _octaves(function, line, low, high, 2)
    for _ in range(_SETTINGS.most_octaves):
        # The distance from the limit about halves in each octave, and octaves that are sampled together cost less.
        ahead = ahead or _octaves(function, line, low, high, 1 + (before > 0.7) + (before > 1.4))
        exponents, values, limits = ahead.pop(0)
        octaves.append(_refined_octave(function, line, exponents, values, most))
        ratios = octaves[-1][1] / (limits if len(octaves[-1][0]) == len(limits) else function.limit(octaves[-1][0]))
        distance = float(np.abs(ratios - 1).max())
        is_approaching = distance <= before and (distance < _SETTINGS.near or before < _SETTINGS.fairly_near)
        if low and high > resonance and (is_approaching or distance < _SETTINGS.very_near):
            exponents, values = (np.concatenate(parts) for parts in zip(*octaves, strict=True))
            phase = np.angle(values[1:] / values[:-1]).sum() - np.angle(ratios[-1])
            phase += _turning_beyond(exponents[-1], fast) - _turning_beyond(exponents[-1], np.zeros(function.zeros))
            return PhaseScan(exponents, values, round((len(fast) - function.zeros) / 2 - phase / math.pi))
        low, high, before = high, 2 * high, distance
    raise Unsolved("the characteristic function does not settle at high frequencies")
