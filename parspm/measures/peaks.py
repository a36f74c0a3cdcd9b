"""The peaks of a population's profile."""

import numpy as np

from parspm.arrays import Floats
from parspm.measures.measure import Measure

_MOST_CELLS = 200


def find_peaks(measure: Measure, prominence: float = 0.1, share: float = 1e-3) -> Measure:
    """The peaks, as particles that hold each one's mass at its centre of mass.

    Two maxima are separate peaks when the profile between them dips below the lower one by the
    fraction `prominence` of its height. A peak holds at least the fraction `share` of the mass;
    lighter ones join their neighbour.
    """
    total = measure.mass
    if not total > 0:
        return Measure([], [], measure.domain, atomic=True)
    measure = measure.sorted()
    edges, heights = _profile(measure)
    cuts = [(edges[valley] + edges[valley + 1]) / 2 for valley in _valleys(heights, prominence)]
    basin = np.searchsorted(cuts, measure.positions)
    masses = np.bincount(basin, measure.masses).tolist()
    moments = np.bincount(basin, measure.masses * measure.positions).tolist()
    while len(masses) > 1 and (min(masses) < share * total or min(masses) == 0):
        lightest = masses.index(min(masses))
        mass, moment = masses.pop(lightest), moments.pop(lightest)
        nearest = np.argmin([abs(q * mass - moment * m) / m if m else np.inf for q, m in zip(moments, masses, strict=True)])
        masses[nearest] += mass
        moments[nearest] += moment
    return Measure(np.divide(moments, masses), masses, measure.domain, atomic=True)


def _profile(measure: Measure) -> tuple[Floats, Floats]:
    """Masses on equal cells over the bulk of the population, coarse enough to hide the particles."""
    running = np.cumsum(measure.masses)
    first, last = np.searchsorted(running, np.array([1e-6, 1 - 1e-6]) * running[-1])
    low, high = measure.positions[first], measure.positions[last]
    if low == high:
        return np.array([low, high]), running[-1:]
    readout = measure.density()
    cells = _MOST_CELLS
    if len(readout.cell_masses):
        # Interleaved generations make neighbouring particles unequal; a cell then spans several.
        rises = np.diff(readout.values[(readout.centres >= low) & (readout.centres <= high)]) > 0
        turns = np.count_nonzero(rises[1:] != rises[:-1])
        if turns > 16:
            cells = min(cells, max(turns // 4, 8))
    edges = np.linspace(low, high, cells + 1)
    atoms, _ = np.histogram(readout.atom_positions, edges, weights=readout.atom_masses)
    return edges, readout.rebinned(edges).cell_masses + atoms


def _valleys(heights: Floats, prominence: float) -> list[int]:
    """The lowest cell between each pair of neighbouring peaks."""
    valleys: list[int] = []
    top, bottom = heights[0], 0
    for cell, height in enumerate(heights):
        if heights[bottom] < (1 - prominence) * min(top, height):
            valleys.append(bottom)
            top, bottom = height, cell
        elif height >= top:
            top, bottom = height, cell
        elif height < heights[bottom]:
            bottom = cell
    return valleys
