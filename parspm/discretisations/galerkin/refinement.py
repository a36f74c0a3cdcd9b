"""The two ways to refine a grid, each with the cells in which its density is reported."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.discretisations.balance import Balance, Part
from parspm.discretisations.cells import as_cells
from parspm.discretisations.galerkin.mesh import Grid, Mesh
from parspm.discretisations.galerkin.meshed import Meshed
from parspm.measures import Measure
from parspm.model.expression import ZERO

# A density is reported in about so many cells, enough for a smooth picture: over one state, and over several.
_CELLS_ON_A_LINE, _CELLS_IN_A_BOX = 400, 2500
# A cell with less than this share of the mass holds only rounding.
_EMPTY = 1e-12
# Over several states, the cells leave out about this share of the mass at each end, so that few of them are empty.
_TAIL = 1e-7


class PanelRefinement(Meshed):
    """Halves panels (h-refinement), for a density over one state. That resolves kinks and singularities."""

    most_nodes = 720, 3000  # the finer balance has twice as many
    too_rough, roughness_range = 1e-5, 30

    @functools.cached_property
    def finer_balance(self) -> Meshed:
        return self._with_meshes(lambda _, __, mesh: mesh.halved(), 2).widened()

    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> Meshed:
        return self._with_meshes(lambda index, _, mesh: mesh.halved(chosen[index]), parts)

    def is_unseen(self, index: int) -> Flags:
        """Mark the panels that are narrower than a reported cell, if the density may be infinite at some state.

        That is so without diffusion, or where it fades. It is then rough on any mesh, although its integrals converge.
        """
        (mesh,), species = self.grids[index].meshes, self.equation.species[index]
        may_heap = any(end.is_degenerate for end in mesh.ends) if species.diffuses else species.moves
        return (mesh.widths < self.mesher.first_width(index, 0) / _CELLS_ON_A_LINE) & may_heap

    def lumped(self, point: Floats, index: int) -> Floats:
        """Sum over panels, since growth may heap everyone at one state, and that polynomial has negative parts."""
        mesh, species, masses = self.grids[index].meshes[0], self.equation.species[index], self.masses(point)[index]
        if not (species.moves or species.diffuses):
            return masses
        return np.append(mesh.by_panel(masses).sum(axis=1), masses[mesh.first_stop :])

    def measures(self, point: Floats) -> Sequence[Measure]:
        """Return cells that are narrow where the mass is, and an atom at each stop."""
        found = []
        for grid, masses in zip(self.grids_at(point), self.masses(point), strict=True):
            (mesh,) = grid.meshes
            spread, stopped = mesh.by_panel(masses), masses[mesh.first_stop :] * ~np.isin(mesh.stops, mesh.cuts)
            x, m, _ = as_cells(mesh.rule, mesh.by_panel(mesh.nodes)[:, :, None], spread, _CELLS_ON_A_LINE)
            m = np.append(m * ((masses.sum() - stopped.sum()) / m.sum() if len(m) else 1), stopped[stopped > 0])
            domain, atoms = (mesh.ends[0].limit, mesh.ends[1].limit), np.arange(len(m)) >= len(x)
            found.append(Measure(np.append(x, mesh.stops[stopped > 0]), m, domain, atoms=atoms).sorted())
        return found


class DegreeRefinement(Meshed):
    """Halves panels or raises the degree (hp-refinement), for a density over several states, where nodes are scarce."""

    most_nodes = 1700, 3500
    too_rough, roughness_range = 1e-2, 8  # integrals converge long before the density is smooth
    # Factors on the order. With two states the finer balance has twice the nodes. A refinement is small, so that it
    # stops close to the limit.
    _FINER, _REFINED = 1.4, 1.125

    @functools.cached_property
    def finer_balance(self) -> Meshed:
        return self.with_orders(self._FINER).widened()

    @functools.cached_property
    def _intermediate(self) -> Meshed:
        return self.with_orders(self._REFINED, math.ceil)

    def intermediate(self, point: Floats) -> list[tuple[Balance, Floats]]:
        """On grids this rough, the error changes its sign irregularly with the order, so two may agree by chance."""
        return [(self._intermediate, self.moved(point, self._intermediate))]

    def defect(self, point: Floats, part: Part) -> float:
        """Count the roughness along a constant state too, since all may gather at one value that no grid resolves."""
        found = [super().defect(point, part)]
        for species, grid, masses in zip(self.equation.species, self.grids, self.masses(point), strict=True):
            still = [k for k, state in enumerate(species.states) if state.growth is ZERO and state.diffusion is ZERO]
            found += [worst for axis in still if (worst := grid.roughness(masses, axis).max()) >= self.too_rough]
        return float(max(found))

    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> Meshed:
        """Halve the chosen panels of an axis if they are at most half of them. Otherwise raise its order."""

        def changed(index: int, axis: int, mesh: Mesh) -> Mesh:
            start = sum(len(other.widths) for other in self.grids[index].meshes[:axis])
            if (own := chosen[index][start : start + len(mesh.widths)]).mean() <= 1 / 2:
                return mesh.halved(own)
            return dataclasses.replace(mesh, order=math.ceil(self._REFINED * mesh.order))

        return self._with_meshes(changed)

    def measures(self, point: Floats) -> Sequence[Measure]:
        return [
            _equal_cells(grid, masses) for grid, masses in zip(self.grids_at(point), self.masses(point), strict=True)
        ]


def _cell_edges(mesh: Mesh, masses: Floats, count: int) -> Floats:
    """Divide the range that holds nearly all of these masses evenly."""
    shares = np.cumsum(masses[: mesh.first_stop]) / (masses.sum() or 1.0)
    held = np.flatnonzero((shares > _TAIL) & (shares < 1 - _TAIL))
    places = np.concatenate([mesh.edges[:1], mesh.nodes[: mesh.first_stop], mesh.edges[-1:]])
    first, last = (held[0], min(held[-1] + 3, len(places) - 1)) if len(held) else (0, -1)
    return np.linspace(places[first], places[last], count + 1)


def _equal_cells(grid: Grid, masses: Floats) -> Measure:
    """Return the equal cells that hold anything, each at its centre of mass."""
    count = round(_CELLS_IN_A_BOX ** (1 / len(grid.meshes)))
    edges = [
        _cell_edges(mesh, masses[lines].sum(axis=0), count) for mesh, lines in zip(grid.meshes, grid.lines, strict=True)
    ]
    shares = [np.diff(mesh.below(own), axis=0) for mesh, own in zip(grid.meshes, edges, strict=True)]
    cells = grid.transformed(shares, masses)
    kept = cells > max(_EMPTY * cells.sum(), -cells.min())  # the negative ones show how large the error is
    positions = []
    for x, own, places in zip(grid.nodes.T, edges, np.indices([count] * len(edges)), strict=True):
        centres = own[0] + grid.transformed(shares, masses * (x - own[0]))[kept] / cells[kept]
        positions.append(np.clip(centres, own[places.ravel()[kept]], own[places.ravel()[kept] + 1]))
    scale = masses.sum() / cells[kept].sum() if kept.any() else 1.0
    return grid.measure(np.column_stack(positions), scale * cells[kept])
