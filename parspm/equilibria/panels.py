"""Polynomials on [0, 1], held by their values at Gauss's nodes."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from parspm.arrays import Floats
from parspm.measures.readout import Readout


@dataclass(frozen=True, eq=False)
class Rule:
    """`coefficients` takes values at the nodes to Legendre coefficients."""

    nodes: Floats
    weights: Floats
    coefficients: Floats

    def __len__(self) -> int:
        return len(self.nodes)

    def values(self, points: Floats) -> Floats:
        """The matrix that takes values at the nodes to values at the points."""
        return legendre.legvander(2 * points - 1, len(self) - 1) @ self.coefficients

    def integrals(self, points: Floats) -> Floats:
        """The same for the integrals from 0 to the points."""
        return legendre.legvander(2 * points - 1, len(self)) @ self.antiderivatives

    @functools.cached_property
    def antiderivatives(self) -> Floats:
        """The same for the Legendre coefficients of the integral from 0."""
        return np.asarray(legendre.legint(self.coefficients, lbnd=-1, scl=0.5), float)

    @functools.cached_property
    def ends(self) -> Floats:
        """The same for the values at 0 and 1."""
        return self.values(np.array([0.0, 1.0]))

    @functools.cached_property
    def slopes(self) -> Floats:
        """The same for the slopes at the nodes."""
        return legendre.legvander(2 * self.nodes - 1, len(self) - 2) @ legendre.legder(self.coefficients, scl=2)


@functools.cache
def gauss_rule(count: int) -> Rule:
    nodes, weights = legendre.leggauss(count)
    coefficients = (np.arange(count)[:, None] + 0.5) * legendre.legvander(nodes, count - 1).T * weights
    return Rule((nodes + 1) / 2, weights / 2, coefficients)


class Cells(NamedTuple):
    """`density` is known where the cells follow one another along a single axis."""

    positions: Floats
    masses: Floats
    density: Readout | None = None


def _cuts(rule: Rule, path: Floats, sizes: Floats, count: int) -> Floats:
    """Between cells, in panels from the start. They are even in a mix of the mass and of the way that it travels."""
    running = sizes.cumsum()
    matters = (running[1:] > 1e-6 * running[-1]) & (running[1:] < (1 - 1e-6) * running[-1])
    travelled = (np.abs(path[1:] - path[:-1]) * matters[:, None]).cumsum(axis=0)
    travelled = travelled[:, travelled[-1] > 0]
    progress = (running - sizes / 2) / running[-1]
    progress[1:] += (travelled / travelled[-1]).sum(axis=1) * (2 / max(travelled.shape[1], 1))
    places = (np.arange(len(sizes) // len(rule))[:, None] + rule.nodes).ravel()
    cuts = np.interp(np.arange(count + 1) * (progress[-1] / count), progress, places)
    cuts[0], cuts[-1] = 0, len(sizes) // len(rule)
    return cuts


def _density(edges: Floats, masses: Floats) -> Readout | None:
    if edges[-1] < edges[0]:
        edges, masses = edges[::-1], masses[::-1]
    if (edges[1:] - edges[:-1]).min() > 1e-11 * max(abs(edges[0]), abs(edges[-1])):
        return Readout(edges, masses, np.empty(0), np.empty(0))
    return None


def as_cells(rule: Rule, positions: Floats, masses: Floats, count: int) -> Cells:
    """About `count` cells whose sizes vary smoothly, from the positions and masses at the nodes of panels.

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
    kept = cells > 1e-13 * total
    if len(origin) == 1 and kept.all():
        edges = np.einsum("ij,ij->i", polynomials[:, :-1], (positions[:, :, 0] @ rule.coefficients.T)[panel])
        density = _density(edges, cells)
    centres = (origin + moments[kept] / cells[kept, None]).clip(path.min(axis=0), path.max(axis=0))
    return Cells(centres, cells[kept], density)
