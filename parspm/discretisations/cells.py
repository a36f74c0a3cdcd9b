"""Turn a density that is held on Gauss panels into cells of mass, which is how results are stored."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from parspm.arrays import Floats
from parspm.measures.readout import Readout
from parspm.numerics.panels import Rule

# Within this share of the mass at each end, distance does not count in placing cells, so a long tail gets few.
_TAIL = 1e-6
# A cell is mere rounding if it has less than this share of the mass, or is narrower than this share of its position.
_LEAST_MASS, _LEAST_WIDTH = 1e-13, 1e-11


class Cells(NamedTuple):
    """The cells' centres and masses. `density` is known where they follow one another along a single axis."""

    positions: Floats
    masses: Floats
    density: Readout | None = None


def _cuts(rule: Rule, path: Floats, sizes: Floats, count: int) -> Floats:
    """Place the cells' edges, counted in panels, evenly in a sum of the mass and twice the distance along the path."""
    running = sizes.cumsum()
    matters = (running[1:] > _TAIL * running[-1]) & (running[1:] < (1 - _TAIL) * running[-1])
    travelled = (np.abs(path[1:] - path[:-1]) * matters[:, None]).cumsum(axis=0)
    travelled = travelled[:, travelled[-1] > 0]
    progress = (running - sizes / 2) / running[-1]
    progress[1:] += (travelled / travelled[-1]).sum(axis=1) * (2 / max(travelled.shape[1], 1))
    places = (np.arange(len(sizes) // len(rule))[:, None] + rule.nodes).ravel()
    cuts = np.interp(np.arange(count + 1) * (progress[-1] / count), progress, places)
    cuts[0], cuts[-1] = 0, len(sizes) // len(rule)
    return cuts


def _density(edges: Floats, masses: Floats) -> Readout | None:
    """Return the piecewise constant density, unless rounding has run some edges together."""
    if edges[-1] < edges[0]:
        edges, masses = edges[::-1], masses[::-1]
    if (edges[1:] - edges[:-1]).min() > _LEAST_WIDTH * max(abs(edges[0]), abs(edges[-1])):
        return Readout(edges, masses, np.empty(0), np.empty(0))
    return None


def as_cells(rule: Rule, positions: Floats, masses: Floats, count: int) -> Cells:
    """Make about `count` cells whose sizes vary smoothly, from the positions and masses at the nodes of panels.

    Positions have a last index for the axis.
    """
    sizes, path = np.abs(masses).ravel(), positions.reshape(-1, positions.shape[-1])
    if not (total := sizes.sum()) > 0:
        return Cells(path[:0], np.empty(0))
    cuts, origin = _cuts(rule, path, sizes, count), path[sizes.argmax()]
    panel = np.minimum(cuts.astype(int), len(masses) - 1)
    polynomials = legendre.legvander(2 * (cuts - panel) - 1, len(rule))
    partial = polynomials @ (rule.antiderivatives / rule.weights)

    def in_cells(amounts: Floats) -> Floats:
        whole = np.concatenate(([0.0], amounts.sum(axis=1).cumsum()))[panel]
        parts = np.einsum("ij,ij->i", partial, amounts[panel])
        return (whole[1:] - whole[:-1]) + (parts[1:] - parts[:-1])

    cells, density = in_cells(masses), None
    moments = np.array([in_cells(masses * (positions[:, :, axis] - own)) for axis, own in enumerate(origin)]).T
    kept = cells > _LEAST_MASS * total
    if len(origin) == 1 and kept.all():
        edges = np.einsum("ij,ij->i", polynomials[:, :-1], (positions[:, :, 0] @ rule.coefficients.T)[panel])
        density = _density(edges, cells)
    centres = (origin + moments[kept] / cells[kept, None]).clip(path.min(axis=0), path.max(axis=0))
    return Cells(centres, cells[kept], density)
