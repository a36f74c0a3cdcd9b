"""The balance of a model whose state is a density: its eigenvalues, its measures and finer meshes."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.equilibria.balance import Balance, Part
from parspm.equilibria.inputs import initial_samples, initial_scalars
from parspm.equilibria.panels import as_cells
from parspm.equilibria.profiles.conditions import MeshConditions
from parspm.equilibria.profiles.mesh import RULE, Mesh
from parspm.equilibria.profiles.model import LOSS
from parspm.equilibria.system import Population, Spectrum, eliminated, matrix_spectrum
from parspm.measures import Measure

_CELLS = 400


class Density(MeshConditions):
    undershoot = 0.2

    def hint(self, value: float, factor: float) -> Floats:
        known, point = self.inputs.at(value, self.parameters), np.zeros(self.size)
        scalars = initial_scalars(self.equation, known, factor)
        point[: len(self.inputs.unknown)], point[-1] = [scalars[name] for name in self.inputs.unknown], value
        for (_, m), mesh, members in zip(initial_samples(self.equation, known), self.meshes, self.members, strict=True):
            point[members] = factor * m.sum() * mesh.weights / mesh.weights.sum()
        return point

    def _own_spectrum(self, point: Floats, part: Part) -> Spectrum:
        rows = self.rows(part)
        places = np.append(rows, self.integrals(part))
        block = self.conditions(point).jacobian[np.ix_(places, places)]
        return matrix_spectrum(eliminated(block, np.arange(len(places)) < len(rows)))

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
        if gain > max(self._own_spectrum(point, part).leading.real, 0.0):
            return f"the population may gather at the one trait x = {x + 0.0:.6g}, where its density would be infinite"
        return ""

    def _both(self, point: Floats, part: Part) -> tuple[Spectrum, Spectrum]:
        """On this mesh, and on one twice as fine. The difference is in the second's error."""
        rough, fine = self._own_spectrum(point, part), self._halved._own_spectrum(self.moved(point, self._halved), part)
        if not fine.roots:
            return rough, fine
        error = 2 * abs(fine.leading.real - rough.leading.real) + 1e-8 * abs(fine.leading) + fine.error
        is_neutral = abs(fine.leading.real) <= error
        return rough, dataclasses.replace(fine, ceiling=fine.leading.real + error, is_neutral=is_neutral)

    def spectrum(self, point: Floats, part: Part, near: Sequence[complex]) -> Spectrum:
        rough, fine = self._both(point, part)
        if fine.is_neutral:
            return dataclasses.replace(fine, unstable=0)
        return dataclasses.replace(fine, is_counted=rough.unstable == fine.unstable)

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        fine = self._both(point, part)[1]
        return Spectrum.of([complex(max(fine.leading.real, self._best_at_rest(point, part)[0]))], fine.error)

    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        return min(self._own_spectrum(point, part).roots, key=lambda root: abs(root - guess))

    def lumped(self, point: Floats, index: int) -> Floats:
        """Growth may heap nearly everyone at one state, and the polynomial for that has negative parts."""
        mesh, masses = self.meshes[index], point[self.members[index]]
        if not self._travels[index]:
            return masses
        return np.append(mesh.by_panel(masses).sum(axis=1), masses[mesh.spread :])

    def is_viable(self, point: Floats, part: Part) -> bool:
        """With its rates held, a true state is the profile that grows fastest. Others have negative parts."""
        values, rows = self.inputs.values(point, self.parameters), np.zeros((self.size - 1, 1 + self.size))
        quantities = [self._quantities(index, values, point) for index in range(len(self.meshes))]
        for found in quantities:
            for quantity in found.values():
                quantity[:, 1:] = 0.0
        for index in range(len(self.meshes)):
            self._add_species(rows, index, quantities, point)
        own = self.rows(frozenset(member for member in part if isinstance(member, int)))
        held = matrix_spectrum(rows[np.ix_(own, 1 + own)])
        return not held.leading.real > 1e4 * held.error

    def _domain(self, mesh: Mesh) -> tuple[float, float]:
        return mesh.ends[0].limit, mesh.ends[1].limit

    def population(self, point: Floats) -> Population:
        """Masses may be slightly negative, and are left so, since their sums are the more accurate for it."""
        parts = zip(self.meshes, self.members, strict=True)
        measures = [Measure.trusted(mesh.nodes, point[members], self._domain(mesh), False) for mesh, members in parts]
        return Population(measures, self.inputs.named(point, self.parameters))

    def measures(self, point: Floats) -> Sequence[Measure]:
        found = []
        for mesh, members in zip(self.meshes, self.members, strict=True):
            spread, resting = mesh.by_panel(point[members]), point[members[mesh.spread :]]
            cells, m = as_cells(RULE, mesh.by_panel(mesh.nodes)[:, :, None], spread, _CELLS)
            x = cells[:, 0]
            m = np.append(m * (spread.sum() / m.sum() if len(m) else 1), resting[resting > 0])
            atoms = np.arange(len(m)) >= len(x)
            found.append(Measure(np.append(x, mesh.stops[resting > 0]), m, self._domain(mesh), atoms=atoms).sorted())
        return found

    def moved(self, point: Floats, finer: "Density") -> Floats:
        parts = zip(self.meshes, self.members, finer.meshes, strict=True)
        masses = [mesh.moved(point[members], other) for mesh, members, other in parts]
        return np.concatenate([point[: len(self.inputs.unknown)], *masses, point[-1:]])

    @functools.cached_property
    def _halved(self) -> "Density":
        return Density(self.model, self.parameters, [mesh.halved() for mesh in self.meshes], 2 * self._parts)

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        return self._halved, self.moved(point, self._halved)

    def roughness(self, points: Sequence[Floats]) -> list[Floats]:
        """For each panel of each species, the most among some states."""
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
