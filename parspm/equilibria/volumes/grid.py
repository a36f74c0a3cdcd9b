"""A product of meshes, one for each axis. Masses at its nodes are flat, with the last axis running fastest."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from parspm.arrays import Floats
from parspm.equilibria.profiles.mesh import Mesh
from parspm.equilibria.profiles.movement import directions, with_diffusion
from parspm.measures import Measure

_CELLS = 2500


@dataclass(frozen=True, eq=False)
class Movement:
    """Along one axis: from speed times mass, and from D times mass, to the change of the masses. `leaving` takes the
    first to the flux out of the domain."""

    by_growth: csr_array
    by_diffusion: csr_array
    leaving: csr_array


@dataclass(frozen=True, eq=False)
class Grid:
    meshes: Sequence[Mesh]
    _movements: dict[int, tuple[list[bytes], Movement]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.meshes))

    @functools.cached_property
    def nodes(self) -> Floats:
        """A row for each, with its states."""
        return np.column_stack([x.ravel() for x in np.meshgrid(*(mesh.nodes for mesh in self.meshes), indexing="ij")])

    @functools.cached_property
    def weights(self) -> Floats:
        return np.prod(np.meshgrid(*(mesh.weights for mesh in self.meshes), indexing="ij"), axis=0).ravel()

    def _mapped(self, matrices: Sequence[Floats], masses: Floats) -> Floats:
        """With a matrix applied along each axis."""
        found = masses.reshape(self.shape)
        for axis, matrix in enumerate(matrices):
            found = np.moveaxis(np.tensordot(matrix, found, (1, axis)), 0, axis)
        return found.ravel()

    def movement(self, axis: int, speeds: Floats) -> Movement:
        """Each line of nodes moves as a density in one state does. Only the directions of growth matter to that."""
        mesh, count = self.meshes[axis], self.shape[axis]
        lines = np.moveaxis(np.arange(len(self)).reshape(self.shape), axis, -1).reshape(-1, count)
        keys = [directions(mesh, speeds[line]).tobytes() for line in lines]
        if axis in self._movements and self._movements[axis][0] == keys:
            return self._movements[axis][1]
        units = np.eye(count, 2 * count), np.eye(count, 2 * count, count)
        kinds = {
            key: with_diffusion(mesh, speeds[line], *units) for key, line in dict(zip(keys, lines, strict=True)).items()
        }
        changes, leaving = np.array([kinds[key][0] for key in keys]), np.zeros((1, len(self)))
        leaving[0, lines] = [kinds[key][1][:, :count].sum(axis=0) for key in keys]
        places = tuple(indices.ravel() for indices in np.broadcast_arrays(lines[:, :, None], lines[:, None, :]))
        growth, diffusion = (csr_array((half.ravel(), places)) for half in np.split(changes, 2, axis=2))
        self._movements[axis] = keys, Movement(growth, diffusion, csr_array(leaving))
        return self._movements[axis][1]

    def roughness(self, masses: Floats) -> Floats:
        """For each axis, the most that any of its panels has, with each line of nodes taken by itself."""
        found, whole = [], np.abs(masses).sum() or 1.0
        for axis, mesh in enumerate(self.meshes):
            lines = np.moveaxis(masses.reshape(self.shape), axis, -1).reshape(-1, len(mesh))
            found.append(np.max(sum(mesh.roughness(line) * np.abs(line).sum() for line in lines)) / whole)
        return np.array(found)

    def with_orders(self, orders: Sequence[int]) -> "Grid":
        """With so many nodes in each panel of each axis."""
        return Grid([dataclasses.replace(mesh, order=order) for mesh, order in zip(self.meshes, orders, strict=True)])

    def moved(self, masses: Floats, other: "Grid") -> Floats:
        """The same density on a grid with the same panels. A lower order keeps the low moments."""
        matrices = []
        for old, new in zip(self.meshes, other.meshes, strict=True):
            is_finer = new.order >= old.order
            matrices.append(new.weights[:, None] * old.density(new.nodes) if is_finer else new.shares(old.nodes).T)
        return self._mapped(matrices, masses)

    def measure(self, positions: Floats, masses: Floats) -> Measure:
        domains = [(float(mesh.edges[0]), float(mesh.edges[-1])) for mesh in self.meshes]
        first, *others = (np.ascontiguousarray(column) for column in positions.T)
        return Measure.trusted(first, masses, domains[0], False, others=tuple(zip(others, domains[1:], strict=True)))

    def as_cells(self, masses: Floats) -> Measure:
        """The equal cells that hold anything, each at its centre of mass."""
        count = round(_CELLS ** (1 / len(self.meshes)))
        edges = [np.linspace(mesh.edges[0], mesh.edges[-1], count + 1) for mesh in self.meshes]
        shares = [np.diff(mesh.below(own), axis=0) for mesh, own in zip(self.meshes, edges, strict=True)]
        cells = self._mapped(shares, masses)
        kept = cells > max(1e-12 * cells.sum(), -cells.min())  # the negative ones show how large the error is
        positions = []
        for x, own, places in zip(self.nodes.T, edges, np.indices([count] * len(edges)), strict=True):
            centres = own[0] + self._mapped(shares, masses * (x - own[0]))[kept] / cells[kept]
            positions.append(np.clip(centres, own[places.ravel()[kept]], own[places.ravel()[kept] + 1]))
        scale = masses.sum() / cells[kept].sum() if kept.any() else 1.0
        return self.measure(np.column_stack(positions), scale * cells[kept])
