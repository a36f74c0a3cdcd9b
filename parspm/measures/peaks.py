"""The peaks of a population's profile."""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.measures.measure import Measure
from parspm.measures.readout import Readout, coalesced, spread_cells

# The profile is judged on at most this many cells, none finer than this fraction of the domain.
_MOST_CELLS, _FINEST = 256, 1e-4
# With fewer particles there is no profile, and those that lie well apart are separate peaks.
_FEWEST_FOR_A_PROFILE = 8
_BLUR = 0.02


def find_peaks(
    measure: Measure, prominence: float = 0.1, share: float = 1e-3, blur: bool = True, grain: int = 1
) -> Measure:
    """The peaks, as particles that hold each one's mass at its centre of mass.

    Two maxima are separate peaks when the profile between them dips below the lower one by the
    fraction `prominence` of its height. A peak holds at least the fraction `share` of the mass;
    lighter ones join their neighbour. With `blur`, the profile is first smoothed over 2% of its range,
    or the room of `grain` particles if that is more, which hides the ripples that births and reconstructions
    leave.
    """
    total = measure.mass
    if not total > 0:
        return Measure([], [], measure.domain, atomic=True)
    basin = np.searchsorted(_cuts(measure, prominence, grain * blur), measure.positions)
    masses = np.bincount(basin, measure.masses).tolist()
    moments = np.bincount(basin, measure.masses * measure.positions).tolist()
    while len(masses) > 1 and (min(masses) < share * total or min(masses) == 0):
        lightest = masses.index(min(masses))
        mass, moment = masses.pop(lightest), moments.pop(lightest)
        nearest = np.argmin(
            [abs(q * mass - moment * m) / m if m else np.inf for q, m in zip(moments, masses, strict=True)]
        )
        masses[nearest] += mass
        moments[nearest] += moment
    return Measure(np.divide(moments, masses), masses, measure.domain, atomic=True)


def _cuts(measure: Measure, prominence: float, blur: int) -> Floats:
    """The points between peaks, after smoothing over at least `blur` particles."""
    x, m = coalesced(measure.positions, measure.masses)
    running = np.cumsum(m)
    low, high = x[np.searchsorted(running, np.array([1e-6, 1 - 1e-6]) * running[-1])]
    extent = measure.domain[1] - measure.domain[0]
    if not measure.fills_domain:
        extent = max(abs(low), abs(high), 1e-300)
    if len(x) < _FEWEST_FOR_A_PROFILE:
        return ((x[1:] + x[:-1]) / 2)[np.diff(x) > extent / (2 * _FEWEST_FOR_A_PROFILE)]
    profile = Readout(*spread_cells(x, m), np.empty(0), np.empty(0))
    edges = np.linspace(low, high, min(_MOST_CELLS, math.ceil((high - low) / (_FINEST * extent))) + 1)
    spacing = (high - low) / np.count_nonzero((x >= low) & (x <= high))
    profile = profile.blurred(edges, max(_BLUR * (high - low), blur * spacing)) if blur else profile.rebinned(edges)
    return profile.centres[_valleys(profile.cell_masses, prominence)]


def _valleys(heights: Floats, prominence: float) -> list[int]:
    """The lowest cell between each pair of neighbouring peaks."""
    valleys: list[int] = []
    top, bottom = 0.0, 0
    for cell, height in enumerate(heights.tolist()):
        if heights[bottom] < (1 - prominence) * min(top, height):
            valleys.append(bottom)
            top, bottom = height, cell
        elif height >= top:
            top, bottom = height, cell
        elif height < heights[bottom]:
            bottom = cell
    return valleys
