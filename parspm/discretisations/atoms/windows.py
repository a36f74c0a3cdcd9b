"""A window is the part of a domain in which traits matter. It sets their scale, however wide the domain is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.landmarks import jumps_of, landmarks
from parspm.model.expression import Expr
from parspm.model.features import Line
from parspm.model.states import STATE

#: The lowest and the highest trait of a domain or a window.
Interval = tuple[float, float]


@dataclass(frozen=True)
class _WindowSettings:
    #: The number of evenly spaced traits in a window that are tried as invaders.
    grid: int = 401
    #: More are tried this share of the window from each jump, on both sides.
    beside_jump: float = 1e-9
    #: Outside the window the spacing grows by this factor from one trait to the next.
    stretching: float = 1.05
    #: An unbounded domain is tried up to so many windows away. Much further, rounding would spoil a difference of
    #: squares. Narrow features are looked for up to the second number, which keeps a periodic term affordable.
    reach: float = 1e6
    reach_of_landmarks: float = 1e3
    #: A peak is nearly viable if its fitness is above minus this share of the rates that act on it.
    deficit: float = 0.1
    #: Such a peak matters unless those rates are below this share of the largest, as they are in a fading tail.
    least_rates: float = 0.01
    #: A window extends beyond a peak by so many times the distance over which the rates change by half.
    margin: float = 3.0


_SETTINGS = _WindowSettings()


def hull(intervals: Sequence[Interval]) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def first_window(domain: Interval, samples: Floats) -> Interval:
    """Guess a window: the domain if it is bounded, or else the surroundings of some samples of the initial data."""
    if math.isfinite(domain[1] - domain[0]):
        return domain
    margin = float(np.ptp(samples) or abs(samples[0]) or 1.0)
    return slid_into((float(samples.min()) - margin, float(samples.max()) + margin), domain)


def slid_into(window: Interval, domain: Interval) -> Interval:
    """Move a window as little as it takes to lie in the domain, and cut off what does not fit."""
    width = window[1] - window[0]
    if window[0] < domain[0]:
        return domain[0], min(domain[0] + width, domain[1])
    if window[1] > domain[1]:
        return max(domain[1] - width, domain[0]), domain[1]
    return window


def _within(window: Interval, domain: Interval, reach: float) -> Interval:
    """Return the domain, with any infinite end replaced by one that is `reach` windows away."""
    (low, high), distance = domain, reach * (window[1] - window[0])
    return low if math.isfinite(low) else window[0] - distance, high if math.isfinite(high) else window[1] + distance


def features(formula: Expr, window: Interval, domain: Interval, known: dict[str, float]) -> Floats:
    """Return the traits that a regular grid would miss: landmarks that are denser than it, and the sides of jumps."""
    found, width = [], window[1] - window[0]
    for low, high in dict.fromkeys([window, _within(window, domain, _SETTINGS.reach_of_landmarks)]):
        marks, jumps = landmarks([formula], low, high, known), jumps_of([formula], Line(STATE.own, low, high, known))
        distances = np.maximum(window[0] - marks, marks - window[1]).clip(0)
        spacing = width / _SETTINGS.grid + (_SETTINGS.stretching - 1) * distances
        found.append(marks[1:][np.diff(marks) < 2 * spacing[1:]])
        found += [jumps - _SETTINGS.beside_jump * width, jumps + _SETTINGS.beside_jump * width]
    return np.concatenate(found)


def trial_traits(window: Interval, domain: Interval, more: Floats) -> Floats:
    """Return the traits to try as invaders: an even grid in the window, a stretched one outside it, and `more`."""
    (low, high), width, ratio = _within(window, domain, _SETTINGS.reach), window[1] - window[0], _SETTINGS.stretching
    even, spacing = np.linspace(*window, _SETTINGS.grid, retstep=True)
    count = math.log1p((ratio - 1) * max(window[0] - low, high - window[1]) / spacing) / math.log(ratio)
    offsets = spacing * np.cumsum(ratio ** np.arange(math.ceil(count)))
    x, least_gap = np.sort(np.concatenate([even, window[0] - offsets, window[1] + offsets, more])), 1e-10 * width
    is_apart = (np.diff(x, prepend=low) > least_gap) & (x > low + least_gap) & (x < high - least_gap)
    return np.concatenate([[low], x[is_apart], [high]])


def window_around(x: Floats, fitness: Floats, feedback: Floats, summits: Sequence[int]) -> Interval | None:
    """Return the window around the peaks of fitness that matter, or None if the rates single out no trait.

    `feedback` is how strongly the population and the environment act on each trait `x`, as a rate.
    """
    rates = np.abs(fitness) + feedback
    summits = [k for k in summits if 0 < rates[k] < math.inf]
    if not summits:
        return None
    viable = [k for k in summits if fitness[k] > -_SETTINGS.deficit * rates[k]]
    peaks, windows = viable or [max(summits, key=fitness.__getitem__)], []
    for k in (k for k in peaks if rates[k] >= _SETTINGS.least_rates * rates[peaks].max()):
        change = np.nan_to_num(np.abs(fitness - fitness[k]) + np.abs(feedback - feedback[k]), nan=math.inf)
        if not change.any():
            return None
        margin = _SETTINGS.margin * np.abs(x - x[k])[change >= min(rates[k], change.max()) / 2].min()
        windows.append((float(max(x[k] - margin, x[0])), float(min(x[k] + margin, x[-1]))))
    return hull(windows)
