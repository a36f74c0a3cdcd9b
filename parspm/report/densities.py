"""Particles as densities on a common grid, for drawing."""

from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure, Readout

_MOST_TURNS = 12


def common_edges(measures: Sequence[Measure | None], cells: int) -> Floats:
    """Equal cells over the part of the domain where any of the measures has its bulk, with a margin."""
    ends, domains = list[float](), list[float]()
    for measure in measures:
        if measure and measure.mass > 0:
            running = np.cumsum(measure.masses)
            ends += measure.positions[np.searchsorted(running, np.array([1e-5, 1 - 1e-5]) * running[-1])].tolist()
            domains += measure.domain
    if not ends:
        return np.linspace(0, 1, cells + 1)
    margin = 0.12 * (max(ends) - min(ends)) or 0.1 * abs(ends[0]) or 0.1
    return np.linspace(max(min(ends) - margin, min(domains)), min(max(ends) + margin, max(domains)), cells + 1)


def smooth_readout(measure: Measure, edges: Floats) -> Readout:
    """The read-out on these cells. Ripples from births and reconstructions are blurred away."""
    # Without its domain, a newborn on the boundary gets a whole cell and does not show as a spike.
    readout = Measure(measure.positions, measure.masses, atoms=measure.known_atoms).density()
    steps = np.diff(readout.rebinned(edges).cell_masses)
    rises = steps[np.abs(steps) > 1e-3 * np.abs(steps).max()] > 0
    if np.count_nonzero(rises[1:] != rises[:-1]) <= _MOST_TURNS:
        return readout.rebinned(edges)
    cells = np.count_nonzero((readout.centres > edges[0]) & (readout.centres < edges[-1]))
    return readout.blurred(edges, (edges[-1] - edges[0]) * max(2 / cells, 0.01))


def density_image(measures: Sequence[Measure | None], edges: Floats) -> Floats:
    """One column for each measure, scaled to a largest value of 1. An atom fills its cell."""
    image = np.full((len(edges) - 1, len(measures)), np.nan)
    for k, measure in enumerate(measures):
        if measure is not None:
            readout = smooth_readout(measure, edges)
            masses = readout.cell_masses + np.histogram(readout.atom_positions, edges, weights=readout.atom_masses)[0]
            image[:, k] = masses / (masses.max() or 1)
    return image
