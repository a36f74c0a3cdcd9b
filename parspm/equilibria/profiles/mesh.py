"""Panels on which a density is a polynomial. It is held as a mass at each node: the density times the node's weight."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from parspm.arrays import Flags, Floats, Integers
from parspm.equilibria.panels import gauss_rule

RULE = gauss_rule(8)
_ENDS = RULE.values(np.array([0.0, 1.0]))


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Floats

    def __len__(self) -> int:
        return len(self.widths) * len(RULE)

    @functools.cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @functools.cached_property
    def nodes(self) -> Floats:
        return (self.edges[:-1, None] + self.widths[:, None] * RULE.nodes).ravel()

    @functools.cached_property
    def weights(self) -> Floats:
        return (self.widths[:, None] * RULE.weights).ravel()

    def place(self, x: Floats, side: str = "right") -> tuple[Integers, Floats]:
        """The panel of each state, and how far along it is. One on an edge goes to that side."""
        after = self.edges.searchsorted(x, "right") if side == "right" else self.edges.searchsorted(x, "left")
        panels = np.clip(after - 1, 0, len(self.widths) - 1)
        return panels, np.clip((x - self.edges[panels]) / self.widths[panels], 0, 1)

    def _rows(self, panels: Integers, entries: Floats) -> Floats:
        rows = np.zeros((len(panels), len(self.widths), len(RULE)))
        rows[np.arange(len(panels)), panels] = entries
        return rows.reshape(len(panels), len(self))

    def shares(self, x: Floats, side: str = "right") -> Floats:
        """For each state, the masses at the nodes that stand for an individual there."""
        panels, fractions = self.place(x, side)
        return self._rows(panels, RULE.values(fractions))

    def density(self, x: Floats) -> Floats:
        """The matrix from masses to the density at some states."""
        return self.shares(x) / self.weights

    def below(self, x: Floats) -> Floats:
        """The matrix from masses to the mass below some states."""
        panels, fractions = self.place(x)
        whole = np.arange(len(self)) // len(RULE) < panels[:, None]
        return whole + self._rows(panels, RULE.integrals(fractions) / RULE.weights)

    def transport(self, speeds: Floats) -> Floats:
        """The matrix from speed times mass to the change of the masses, by the upwind Galerkin method."""
        matrix, by_panel = self._inside.copy(), speeds.reshape(-1, len(RULE))
        at_ends, still = by_panel @ _ENDS.T, 1e-6 * np.abs(by_panel).max(axis=1)
        blocks = matrix.reshape(len(self.widths), len(RULE), len(self.widths), len(RULE))
        for end, sign in enumerate((-1, 1)):
            for panel in np.flatnonzero(sign * at_ends[:, end] > still).tolist():
                flux = sign * _ENDS[end] / (RULE.weights * self.widths[panel])
                blocks[panel, :, panel] -= np.outer(_ENDS[end], flux)
                if 0 <= panel + sign < len(self.widths):
                    blocks[panel + sign, :, panel] += np.outer(_ENDS[1 - end], flux)
        return matrix

    @functools.cached_property
    def _inside(self) -> Floats:
        return scipy.linalg.block_diag(*(RULE.slopes.T / width for width in self.widths))

    def roughness(self, masses: Floats) -> Floats:
        """For each panel, about how much its polynomial may be wrong in the mean of a smooth function."""
        last = np.abs((masses.reshape(-1, len(RULE)) / RULE.weights) @ RULE.coefficients[-2:].T).sum(axis=1)
        return last * np.sqrt(self.widths / self.widths.sum()) / (np.abs(masses).sum() or 1.0)

    def halved(self, chosen: Flags | None = None) -> "Mesh":
        """With the chosen panels, or all, cut in two."""
        middles = self.edges[:-1] + self.widths / 2
        return Mesh(np.union1d(self.edges, middles if chosen is None else middles[chosen]))

    def moved(self, masses: Floats, finer: "Mesh") -> Floats:
        """The same density on a mesh that has all of this one's edges."""
        panels, fractions = self.place(finer.nodes)
        densities = (masses / self.weights).reshape(-1, len(RULE))
        return finer.weights * (RULE.values(fractions) * densities[panels]).sum(axis=1)
