"""A mesh of panels along one axis, and a grid, which is the product of one mesh for each axis."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from parspm.arrays import Flags, Floats, Integers
from parspm.discretisations.galerkin.ends import STATE_ROUNDING, End
from parspm.measures import Measure
from parspm.numerics.panels import Rule, gauss_rule

Side = Literal["left", "right"]
# On an unbounded domain, a panel counts towards the width of a density if it holds this share of what the fullest does.
_SPARSE = 1e-2


@dataclass(frozen=True, eq=False)
class Mesh:
    """Panels between `edges`, with `order` Gauss nodes each. After those comes one node for each of the `stops`.

    A stop is an atom at an edge, which keeps whoever grows up to it.
    """

    edges: Floats
    stops: Floats = field(default_factory=lambda: np.empty(0))
    ends: tuple[End, End] = (End(-np.inf, -np.inf), End(np.inf, np.inf))
    order: int = 8

    def __len__(self) -> int:
        return self.first_stop + len(self.stops)

    @property
    def first_stop(self) -> int:
        return len(self.widths) * self.order

    @functools.cached_property
    def cuts(self) -> Floats:
        """The places at which an unbounded domain is cut off. A stop there stands for all who are beyond."""
        return np.array([end.place for end in self.ends if end.is_cut])

    @functools.cached_property
    def beyond_cuts(self) -> Floats:
        """A row for each end, whose product with the masses estimates how many belong beyond its cut-off."""
        rows = np.zeros((2, len(self)))
        for row, end, outermost in zip(rows, self.ends, (0, self.first_stop - 1), strict=True):
            if end.is_cut:
                row[self.first_stop :] = self.stops == end.place
                row[outermost] = 1 / self.rule.weights[0] if end.is_reflecting else 0.0
        return rows

    @property
    def rule(self) -> Rule:
        return gauss_rule(self.order)

    @functools.cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @functools.cached_property
    def nodes(self) -> Floats:
        return np.append(self.edges[:-1, None] + self.widths[:, None] * self.rule.nodes, self.stops)

    @functools.cached_property
    def weights(self) -> Floats:
        return np.append(self.widths[:, None] * self.rule.weights, np.zeros(len(self.stops)))

    def by_panel(self, values: np.ndarray) -> np.ndarray:
        """Split the last index into one for the panel and one for its node, and leave out the stops."""
        return values[..., : self.first_stop].reshape(*values.shape[:-1], -1, self.order)

    def locate(self, x: Floats, side: Side = "right") -> tuple[Integers, Floats]:
        """Return the panel of each state, and the fraction of it below the state. An edge belongs to that `side`."""
        panels = np.clip(self.edges.searchsorted(x, side) - 1, 0, len(self.widths) - 1)
        return panels, np.clip((x - self.edges[panels]) / self.widths[panels], 0, 1)

    def is_at_stop(self, x: Floats) -> Flags:
        """Return a row for each state and a column for each stop. A stop is itself a rounding error off its edge."""
        return np.abs(x[:, None] - self.stops) <= 10 * STATE_ROUNDING * np.abs(self.edges[[0, -1]]).max()

    def _rows(self, panels: Integers, entries: Floats) -> Floats:
        """Return a matrix in which each row has its entries at the nodes of one panel."""
        rows = np.zeros((len(panels), len(self)))
        rows[np.arange(len(panels))[:, None], self.order * panels[:, None] + np.arange(self.order)] = entries
        return rows

    def point_masses(self, x: Floats, side: Side = "right") -> Floats:
        """Return a row for each state, with the masses at the nodes that stand for one individual there."""
        panels, fractions = self.locate(x, side)
        at_stop = self.is_at_stop(x)
        rows = self._rows(panels, self.rule.values(fractions) * ~at_stop.any(axis=1, keepdims=True))
        rows[:, self.first_stop :] = at_stop
        return rows

    def below(self, x: Floats) -> Floats:
        """Return the matrix from masses to the mass below each state. An atom at that very state counts half."""
        panels, fractions = self.locate(x)
        whole = np.arange(len(self)) // self.order < panels[:, None]
        rows = whole + self._rows(panels, self.rule.integrals(fractions) / self.rule.weights)
        rows[:, self.first_stop :] = np.where(self.is_at_stop(x), 0.5, self.stops < x[:, None])
        return rows

    def projection(self, other: "Mesh") -> Floats:
        """Return the matrix to the masses on a mesh with as many stops, and the same edges or more.

        It keeps the density, or its low moments if the other's order is lower.
        """
        if other.order < self.order:
            return other.point_masses(self.nodes).T
        panels, fractions = self.locate(other.nodes)
        densities = self.rule.values(fractions) / self.by_panel(self.weights)[panels]
        is_inside = (other.nodes >= self.edges[0]) & (other.nodes <= self.edges[-1])
        rows = self._rows(panels, (is_inside * other.weights)[:, None] * densities)
        rows[other.first_stop :, self.first_stop :] = np.eye(len(self.stops))
        return rows

    def halved(self, chosen: Flags | None = None) -> "Mesh":
        """Return the mesh with the chosen panels, or all, cut in two."""
        middles = self.edges[:-1] + self.widths / 2
        return dataclasses.replace(self, edges=np.union1d(self.edges, middles if chosen is None else middles[chosen]))


@dataclass(frozen=True, eq=False)
class Grid:
    """Values at its nodes are flat arrays, in which the last axis runs fastest."""

    meshes: Sequence[Mesh]

    def __len__(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.meshes))

    @functools.cached_property
    def nodes(self) -> Floats:
        """The states, with a row for each node and a column for each axis."""
        return np.column_stack([x.ravel() for x in np.meshgrid(*(mesh.nodes for mesh in self.meshes), indexing="ij")])

    @functools.cached_property
    def weights(self) -> Floats:
        return np.prod(np.meshgrid(*(mesh.weights for mesh in self.meshes), indexing="ij"), axis=0).ravel()

    @functools.cached_property
    def lines(self) -> list[Integers]:
        """For each axis, the indices of the nodes, with a row for each line of nodes along that axis."""
        indices = np.arange(len(self)).reshape(self.shape)
        return [np.moveaxis(indices, axis, -1).reshape(-1, count) for axis, count in enumerate(self.shape)]

    def transformed(self, matrices: Sequence[Floats], masses: Floats) -> Floats:
        """Apply one matrix along each axis."""
        for count, matrix in zip(self.shape, matrices, strict=True):
            masses = (matrix @ masses.reshape(count, -1)).T  # the next axis now comes first
        return masses.ravel()

    def projected(self, masses: Floats, other: "Grid") -> Floats:
        """Return the same density's masses on another grid."""
        return self.transformed(_projections(self, other), masses)

    def roughness(self, masses: Floats, axis: int) -> Floats:
        """Estimate each panel's relative error in a smooth integral, from its last two Legendre coefficients."""
        mesh = self.meshes[axis]
        last = (mesh.by_panel(masses[self.lines[axis]]) / mesh.rule.weights) @ mesh.rule.coefficients[-2:].T
        held = np.abs(mesh.by_panel(masses[self.lines[axis]])).sum(axis=(0, 2))
        width = mesh.widths[held >= _SPARSE * held.max()].sum() if len(mesh.cuts) else mesh.widths.sum()
        shares = np.minimum(mesh.widths / width, 1.0)
        return np.abs(last).sum(axis=(0, 2)) * np.sqrt(shares) / (np.abs(masses).sum() or 1.0)

    @functools.cached_property
    def is_at_cut(self) -> Flags:
        """Marks the nodes that stand for those beyond a cut-off."""
        return np.any([np.isin(x, mesh.cuts) for x, mesh in zip(self.nodes.T, self.meshes, strict=True)], axis=0)

    def cut_shares(self, amounts: Floats) -> Floats:
        """Return the share of each row of amounts that is at a cut-off, by row, axis, and lower or upper.

        Amounts are summed along the cut-off with their signs, so that the ripples of a rough density cancel.
        """
        parts = zip(self.meshes, self.lines, strict=True)
        found = np.stack([abs(amounts[:, lines].sum(axis=1)) @ mesh.beyond_cuts.T for mesh, lines in parts], 1)
        return found / np.where(found > 0, np.abs(amounts).sum(axis=1)[:, None, None], 1.0)

    def measure(self, positions: Floats, masses: Floats) -> Measure:
        """Return particles in the grid's domain. The positions have a column for each axis."""
        domains = [(mesh.ends[0].limit, mesh.ends[1].limit) for mesh in self.meshes]
        first, *others = (np.ascontiguousarray(column) for column in positions.T)
        return Measure.trusted(first, masses, domains[0], False, others=tuple(zip(others, domains[1:], strict=True)))


@functools.lru_cache(maxsize=4)  # every state of a branch is moved between the same few grids
def _projections(grid: Grid, other: Grid) -> list[Floats]:
    return [old.projection(new) for old, new in zip(grid.meshes, other.meshes, strict=True)]
