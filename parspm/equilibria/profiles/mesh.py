"""Panels on which a density is a polynomial. It is held as a mass at each node: the density times the node's weight."""

import dataclasses
import functools
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from parspm.arrays import Flags, Floats, Integers
from parspm.equilibria.profiles.ends import End
from parspm.numerics.panels import Rule, gauss_rule


@dataclass(frozen=True, eq=False)
class Mesh:
    """`stops` are atoms, each at an edge, that keep whoever grows up to it. Their nodes follow those of the panels,
    which have `order` each.
    """

    edges: Floats
    stops: Floats = field(default_factory=lambda: np.empty(0))
    ends: tuple[End, End] = (End(-np.inf, -np.inf), End(np.inf, np.inf))
    order: int = 8

    def __len__(self) -> int:
        return self.spread + len(self.stops)

    @property
    def spread(self) -> int:
        """The number of nodes that hold the density."""
        return len(self.widths) * self.order

    @property
    def rule(self) -> Rule:
        return gauss_rule(self.order)

    def nodes_of(self, panel: int) -> slice:
        return slice(panel * self.order, (panel + 1) * self.order)

    def by_panel(self, values: Floats) -> Floats:
        return values[: self.spread].reshape(-1, self.order)

    @functools.cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @functools.cached_property
    def nodes(self) -> Floats:
        return np.append(self.edges[:-1, None] + self.widths[:, None] * self.rule.nodes, self.stops)

    @functools.cached_property
    def weights(self) -> Floats:
        return np.append(self.widths[:, None] * self.rule.weights, np.zeros(len(self.stops)))

    def place(self, x: Floats, side: str = "right") -> tuple[Integers, Floats]:
        """The panel of each state, and how far along it is. One on an edge goes to that side."""
        after = self.edges.searchsorted(x, "right") if side == "right" else self.edges.searchsorted(x, "left")
        panels = np.clip(after - 1, 0, len(self.widths) - 1)
        return panels, np.clip((x - self.edges[panels]) / self.widths[panels], 0, 1)

    def _rows(self, panels: Integers, entries: Floats) -> Floats:
        rows = np.zeros((len(panels), len(self)))
        rows[np.arange(len(panels))[:, None], self.order * panels[:, None] + np.arange(self.order)] = entries
        return rows

    def _is_at_stop(self, x: Floats) -> Flags:
        return np.abs(x[:, None] - self.stops) <= 1e-13 * np.abs(self.edges[[0, -1]]).max()

    def shares(self, x: Floats, side: str = "right") -> Floats:
        """For each state, the masses at the nodes that stand for an individual there."""
        panels, fractions = self.place(x, side)
        at_stop = self._is_at_stop(x)
        rows = self._rows(panels, self.rule.values(fractions) * ~at_stop.any(axis=1, keepdims=True))
        rows[:, self.spread :] = at_stop
        return rows

    def density(self, x: Floats) -> Floats:
        """The matrix from masses to the density at some states."""
        panels, fractions = self.place(x)
        return self._rows(panels, self.rule.values(fractions) / self.by_panel(self.weights)[panels])

    def below(self, x: Floats) -> Floats:
        """The matrix from masses to the mass below some states. Equals count half."""
        panels, fractions = self.place(x)
        whole = np.arange(len(self)) // self.order < panels[:, None]
        rows = whole + self._rows(panels, self.rule.integrals(fractions) / self.rule.weights)
        rows[:, self.spread :] = np.where(self._is_at_stop(x), 0.5, self.stops < x[:, None])
        return rows

    def transport(self, speeds: Floats) -> Floats:
        """The matrix from speed times mass to the change of the masses, by the upwind Galerkin method."""
        matrix, by_panel = self.inside.copy(), self.by_panel(speeds)
        at_ends, still = by_panel @ self.rule.ends.T, 1e-6 * np.abs(by_panel).max(axis=1)
        stops = {int(edge): self.spread + k for edge, k in np.argwhere(self._is_at_stop(self.edges))}
        for end, sign in enumerate((-1, 1)):
            for panel in np.flatnonzero(sign * at_ends[:, end] > still).tolist():
                flux = sign * self.rule.ends[end] / (self.rule.weights * self.widths[panel])
                own = self.nodes_of(panel)
                matrix[own, own] -= np.outer(self.rule.ends[end], flux)
                if panel + end in stops:
                    matrix[stops[panel + end], own] += flux
                elif 0 <= panel + sign < len(self.widths):
                    matrix[self.nodes_of(panel + sign), own] += np.outer(self.rule.ends[1 - end], flux)
        return matrix

    @functools.cached_property
    def inside(self) -> Floats:
        """The part of `transport` that passes no edge."""
        return np.pad(
            scipy.linalg.block_diag(*(self.rule.slopes.T / width for width in self.widths)), (0, len(self.stops))
        )

    def roughness(self, masses: Floats) -> Floats:
        """For each panel, about how much its polynomial may be wrong in the mean of a smooth function."""
        last = np.abs((self.by_panel(masses) / self.rule.weights) @ self.rule.coefficients[-2:].T).sum(axis=1)
        return last * np.sqrt(self.widths / self.widths.sum()) / (np.abs(masses).sum() or 1.0)

    def halved(self, chosen: Flags | None = None) -> "Mesh":
        """With the chosen panels, or all, cut in two."""
        middles = self.edges[:-1] + self.widths / 2
        return dataclasses.replace(self, edges=np.union1d(self.edges, middles if chosen is None else middles[chosen]))

    def moved(self, masses: Floats, finer: "Mesh") -> Floats:
        """The same density on a mesh that has all of this one's edges."""
        panels, fractions = self.place(finer.nodes)
        densities = self.by_panel(masses) / self.by_panel(self.weights)
        moved = finer.weights * (self.rule.values(fractions) * densities[panels]).sum(axis=1)
        moved[finer.spread :] = masses[self.spread :]
        return moved
