"""Polynomials on [0, 1], held by their values at Gauss's nodes."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from parspm.arrays import Floats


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
        return legendre.legvander(2 * points - 1, len(self)) @ legendre.legint(self.coefficients, lbnd=-1, scl=0.5)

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


def as_cells(rule: Rule, positions: Floats, masses: Floats, count: int) -> tuple[Floats, Floats]:
    """Positions and masses of about `count` cells whose sizes vary smoothly, from those at the nodes of panels.

    Positions have a last index for the axis.
    """
    running, path = np.cumsum(np.abs(masses).ravel()), positions.reshape(-1, positions.shape[-1])
    if not running.size or not running[-1] > 0:
        return path[:0], np.empty(0)
    matters = (running > 1e-6 * running[-1]) & (running < (1 - 1e-6) * running[-1])
    travelled = np.cumsum(np.abs(np.diff(path, axis=0, prepend=path[:1])) * matters[:, None], axis=0)
    travelled = travelled[:, travelled[-1] > 0]
    before = running - np.abs(masses).ravel() / 2
    progress = before / running[-1] + (2 * (travelled / travelled[-1]).mean(axis=1) if travelled.size else 0.0)
    places = (np.arange(len(masses))[:, None] + rule.nodes).ravel()
    inner = np.interp(np.linspace(0, progress[-1], count + 1)[1:-1], progress, places)
    panel = np.concatenate([[0], inner.astype(int), [len(masses) - 1]])
    partial = rule.integrals(np.concatenate([[0], inner % 1, [1]])) / rule.weights

    def in_cells(amounts: Floats) -> Floats:
        whole = np.append(0.0, np.cumsum(amounts.sum(axis=1)))
        return np.diff(whole[panel]) + np.diff((partial * amounts[panel]).sum(axis=1))

    origin, cells = path[np.abs(masses).argmax()], in_cells(masses)
    moments = np.column_stack([in_cells(masses * own) for own in np.moveaxis(positions - origin, -1, 0)])
    kept = cells > 1e-13 * running[-1]
    return np.clip(origin + moments[kept] / cells[kept, None], path.min(axis=0), path.max(axis=0)), cells[kept]
