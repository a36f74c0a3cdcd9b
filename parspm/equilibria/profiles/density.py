"""The balance of a model whose state is a density: its eigenvalues, its measures and finer meshes."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.discretisations.balance import Part, Population
from parspm.discretisations.cells import as_cells
from parspm.equilibria.profiles.conditions import MeshConditions
from parspm.equilibria.profiles.mesh import Mesh
from parspm.equilibria.profiles.model import LOSS
from parspm.equilibria.profiles.offspring import require_nobody_lost
from parspm.measures import Measure
from parspm.numerics.spectra import Spectrum

_CELLS = 400


class Density(MeshConditions):
    most_nodes, too_rough = 720, 1e-5

    def volumes(self, index: int) -> Floats:
        return self.meshes[index].weights

    def _best_at_rest(self, point: Floats, part: Part) -> tuple[float, float]:
        """The fastest that an atom multiplies by itself at an edge, where no node lies, and that edge."""
        values, found = self.inputs.values(point, self.parameters), [(-math.inf, math.nan)]
        for index, mesh in enumerate(self.meshes):
            if index in part and not self._travels[index]:
                gains = -self._quantities(index, values, point, mesh.edges)[LOSS][:, 0]
                gains, edges = gains[np.isfinite(gains)], mesh.edges[np.isfinite(gains)]
                gains[np.abs(gains) < 1e-13 * np.abs(gains).max(initial=0.0)] = 0.0
                found += zip(gains.tolist(), edges.tolist(), strict=True)
        return max(found)

    def defect(self, point: Floats, part: Part) -> float:
        return max(self._best_at_rest(point, part)[0], 0.0)

    def obstacle(self, point: Floats, part: Part) -> str:
        gain, x = self._best_at_rest(point, part)
        if gain > max(self.own_spectrum(point, part).leading.real, 0.0):
            return f"the population may gather at the one trait x = {x + 0.0:.6g}, where its density would be infinite"
        return ""

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        found = super().growth_when_rare(point, part)
        return Spectrum.of([complex(max(found.leading.real, self._best_at_rest(point, part)[0]))], found.error)

    def lumped(self, point: Floats, index: int) -> Floats:
        """Growth may heap nearly everyone at one state, and the polynomial for that has negative parts."""
        mesh, masses = self.meshes[index], point[self.members[index]]
        if not self._travels[index]:
            return masses
        return np.append(mesh.by_panel(masses).sum(axis=1), masses[mesh.spread :])

    def held_jacobian(self, point: Floats) -> Floats:
        values, rows = self.inputs.values(point, self.parameters), np.zeros((self.size - 1, 1 + self.size))
        quantities = [self._quantities(index, values, point) for index in range(len(self.meshes))]
        for found in quantities:
            for quantity in found.values():
                quantity[:, 1:] = 0.0
        for index in range(len(self.meshes)):
            self._add_species(rows, index, quantities, point)
        return rows[:, 1:]

    def _domain(self, mesh: Mesh) -> tuple[float, float]:
        return mesh.ends[0].limit, mesh.ends[1].limit

    def _check_transfers(self, point: Floats) -> None:
        """For a solution only. A guess may have individuals where the true state has none."""
        values = self.inputs.values(point, self.parameters)
        for index, species in enumerate(self.equation.species):
            for birth in (birth for birth in species.births if birth.is_transfer and birth.spreads):
                moving = self._quantities(index, values, point)[birth.key][:, 0] * point[self.members[index]]
                require_nobody_lost(birth, moving, self._offspring.matrix(birth, index, point[-1]) @ moving)
            for end in self.meshes[index].ends:
                if end.threshold and (birth := end.threshold.birth).spans:
                    require_nobody_lost(birth, np.ones(1), self._offspring.matrix(birth, index, point[-1], end.place))

    def population(self, point: Floats) -> Population:
        """Masses may be slightly negative, and are left so, since their sums are the more accurate for it."""
        self._check_transfers(point)
        parts = zip(self.meshes, self.members, strict=True)
        measures = [Measure.trusted(mesh.nodes, point[members], self._domain(mesh), False) for mesh, members in parts]
        return Population(measures, self.inputs.named(point, self.parameters))

    def measures(self, point: Floats) -> Sequence[Measure]:
        found = []
        for mesh, members in zip(self.meshes, self.members, strict=True):
            spread, resting = mesh.by_panel(point[members]), point[members[mesh.spread :]]
            cells, m, _ = as_cells(mesh.rule, mesh.by_panel(mesh.nodes)[:, :, None], spread, _CELLS)
            x = cells[:, 0]
            m = np.append(m * (spread.sum() / m.sum() if len(m) else 1), resting[resting > 0])
            atoms = np.arange(len(m)) >= len(x)
            found.append(Measure(np.append(x, mesh.stops[resting > 0]), m, self._domain(mesh), atoms=atoms).sorted())
        return found

    def moved(self, point: Floats, other: "Density") -> Floats:
        parts = zip(self.meshes, self.members, other.meshes, strict=True)
        masses = [mesh.moved(point[members], finer) for mesh, members, finer in parts]
        return np.concatenate([point[: len(self.inputs.unknown)], *masses, point[-1:]])

    @functools.cached_property
    def twin(self) -> "Density":
        return Density(self.model, self.parameters, [mesh.halved() for mesh in self.meshes], 2 * self._parts)

    def roughness(self, points: Sequence[Floats]) -> list[Floats]:
        parts = zip(self.meshes, self.members, strict=True)
        return [np.max([mesh.roughness(point[members]) for point in points], axis=0) for mesh, members in parts]

    def is_unseen(self, index: int) -> Flags:
        """The panels whose roughness need not matter, being narrower than a cell of the results.

        Where growth leads everyone towards one state, the density may be infinite. It is then rough on any mesh,
        although its integrals converge, and ever narrower panels only add rounding.
        """
        widths, species = self.meshes[index].widths, self.equation.species[index]
        return (widths < widths.sum() / _CELLS) & (species.moves and not species.diffuses)

    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> "Density":
        meshes = [mesh.halved(own) for mesh, own in zip(self.meshes, chosen, strict=True)]
        return Density(self.model, self.parameters, meshes, parts * self._parts)
