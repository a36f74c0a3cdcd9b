"""Count the roots of a characteristic function to the right of a line, by the argument principle."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.equilibria.histories.characteristic import Characteristic
from parspm.equilibria.system import Unsolved

_FIRST_SAMPLES, _MOST_OCTAVES = 12, 24
# The most that the function's logarithm may change from one sample to the next.
_SMOOTH = 0.7
# Where in an octave its samples are. They are uneven, so that no delay's oscillation hides between all of them.
_STEPS = np.arange(_FIRST_SAMPLES + 1.0)
_STEPS[1:-1] += 0.6 * (_STEPS[1:-1] ** 2 * (math.sqrt(5) - 1) / 2 % 1 - 0.5)


@dataclass(frozen=True, eq=False)
class Scan:
    """The function's `values` at `exponents` along a line, and the `count` of roots to its right."""

    exponents: Any
    values: Any
    count: int


def _jumps(values: Any) -> Any:
    return ~(np.abs(np.log(values[1:] / values[:-1])) < _SMOOTH)


def _octaves(function: Characteristic, line: float, low: float, high: float, count: int) -> list[tuple[Any, Any, Any]]:
    """The first samples of some octaves, from that between `low` and `high`: exponents, values and limits."""
    ends = [low, *(high * 2**k for k in range(count))]
    heights = [one + (other - one) / _FIRST_SAMPLES * _STEPS[1:] for one, other in itertools.pairwise(ends)]
    exponents = line + 1j * np.concatenate([[low], *heights])
    values, limits = function(exponents, is_precise=False), function.limit(exponents)
    parts = [slice(k * _FIRST_SAMPLES, (k + 1) * _FIRST_SAMPLES + 1) for k in range(count)]
    return [(exponents[part], values[part], limits[part]) for part in parts]


def _band(function: Characteristic, line: float, exponents: Any, values: Any, most: int) -> tuple[Any, Any]:
    """An octave with enough samples to follow the phase."""
    spacing = 1 / function.memory(line)
    for _ in range(30):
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
    """By how much a polynomial's phase changes from there straight up to infinity."""
    angles = np.angle(exponent - roots)
    return float(np.where(angles < -math.pi / 2, -3 * math.pi / 2 - angles, math.pi / 2 - angles).sum())


def scan_along(function: Characteristic, line: float, most: int) -> Scan:
    """Upwards by octaves, until the function is so near its limit that it cannot circle the origin again."""
    spacing, fast = 1 / function.memory(line), function.fast_roots
    resonance = 2 * np.abs(fast.imag)[np.abs(fast.imag) > np.abs(fast.real - line)].max(initial=0.0)
    low, high, bands, before = 0.0, 8 * spacing, [], math.inf
    ahead = _octaves(function, line, low, high, 2)
    for _ in range(_MOST_OCTAVES):
        # The distance from the limit about halves in each octave, and octaves that are sampled together cost less.
        ahead = ahead or _octaves(function, line, low, high, 1 + (before > 0.7) + (before > 1.4))
        exponents, values, limits = ahead.pop(0)
        bands.append(_band(function, line, exponents, values, most))
        ratios = bands[-1][1] / (limits if len(bands[-1][0]) == len(limits) else function.limit(bands[-1][0]))
        distance = float(np.abs(ratios - 1).max())
        is_quiet = distance < 0.05 or (distance <= before and (distance < 0.25 or before < 0.6))
        if low and high > resonance and is_quiet:
            exponents, values = (np.concatenate(parts) for parts in zip(*bands, strict=True))
            phase = np.angle(values[1:] / values[:-1]).sum() - np.angle(ratios[-1])
            phase += _turning_beyond(exponents[-1], fast)
            return Scan(exponents, values, round(len(fast) / 2 - phase / math.pi))
        low, high, before = high, 2 * high, distance
    raise Unsolved("the characteristic function does not settle at high frequencies")
