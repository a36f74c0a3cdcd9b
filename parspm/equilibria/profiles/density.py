"""The balance of a model whose state is a density: the equation itself, on a mesh."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.equilibria.balance import Balance, Part
from parspm.equilibria.inputs import initial_samples, initial_scalars
from parspm.equilibria.panels import as_cells
from parspm.equilibria.profiles.mesh import RULE, Mesh
from parspm.equilibria.profiles.model import ProfileModel
from parspm.equilibria.profiles.offspring import birth_matrix
from parspm.equilibria.system import Linearised, Population, Spectrum, eliminated, matrix_spectrum
from parspm.measures import Measure
from parspm.model.expression import Expr, evaluate
from parspm.model.terms import Birth, expressions_in

_CELLS, _KERNEL_PARTS = 400, 24


class Density(Balance):
    """A species' amounts are the masses at the nodes of its mesh.

    The arrays inside have a row for each node: a value, and then its derivatives by the entries of the point.
    """

    undershoot = 0.2

    def __init__(
        self, model: ProfileModel, parameters: Mapping[str, float], meshes: Sequence[Mesh], parts: int = _KERNEL_PARTS
    ) -> None:
        self.model, self.equation, self.inputs, self.parameters = model, model.equation, model.inputs, parameters
        self.meshes, self._parts, count = meshes, parts, len(model.inputs.unknown)
        starts = count + np.cumsum([0, *map(len, meshes)])
        self.members = [start + np.arange(len(mesh)) for start, mesh in zip(starts, meshes, strict=False)]
        self._by_inputs = [*range(count + 1), -1]
        self._matrices: dict[tuple[str, float], Floats] = {}
        self._last: tuple[bytes, Linearised] | None = None

    def _rows(self, given: Floats) -> Floats:
        """From values with their slopes by the inputs."""
        rows = np.zeros((len(given), 1 + self.size))
        rows[:, self._by_inputs] = given[:, : len(self._by_inputs)]
        return rows

    def _times_masses(self, rows: Floats, index: int, point: Floats) -> Floats:
        members = self.members[index]
        product = rows * point[members, None]
        product[np.arange(len(members)), 1 + members] += rows[:, 0]
        return product

    def _field(self, k: int, values: Floats, point: Floats, x: Floats) -> Floats:
        seen, routine = list(self.model.fields.values())[k], self.model.routines[f"field_{k}"]
        mesh, members = self.meshes[seen.species], self.members[seen.species]
        if seen.kind == "interactions":
            pairs = np.stack(np.broadcast_arrays(x[:, None], mesh.nodes), axis=-1)
            kernel = routine(values, pairs.reshape(-1, 2)).reshape(len(x), len(mesh), -1)
        else:
            counted = mesh.below(x) if seen.kind == "smaller" else 1 - mesh.below(x)
            kernel = counted[:, :, None] * routine(values, mesh.nodes[:, None])
        rows = self._rows(point[members] @ kernel)
        rows[:, 1 + members] = kernel[:, :, 0]
        return rows

    def _quantities(self, index: int, values: Floats, point: Floats, x: Floats | None = None) -> dict[str, Floats]:
        x, names = self.meshes[index].nodes if x is None else x, self.model.quantities[index]
        fields = [self._field(k, values, point, x) for k in range(len(self.model.fields))]
        given = self.model.routines[f"local_{index}"](values, np.column_stack([x, *(field[:, 0] for field in fields)]))
        found = {}
        for name, own in zip(names, given.reshape(len(x), len(names), -1).transpose(1, 0, 2), strict=True):
            found[name] = self._rows(own)
            for field, slopes in zip(fields, own[:, len(self._by_inputs) :].T, strict=True):
                found[name][:, 1:] += slopes[:, None] * field[:, 1:]
        return found

    def _matrix(self, birth: Birth, index: int, value: float) -> Floats:
        key = birth.key, value if self._is_reshaped(birth) else 0.0
        if key not in self._matrices:
            if len(self._matrices) > 4 * len(self.equation.births):
                self._matrices.clear()
            known, meshes = self.inputs.at(value, self.parameters), (self.meshes[index], self.meshes[birth.into])
            self._matrices[key] = birth_matrix(birth, known, *meshes, self._parts)
        return self._matrices[key]

    def _is_reshaped(self, birth: Birth) -> bool:
        return any(self.inputs.followed in e.names for e in expressions_in((birth.at, birth.kernel, birth.support)))

    def _offspring(self, birth: Birth, index: int, births: Floats, value: float) -> Floats:
        matrix = self._matrix(birth, index, value)
        rows = matrix @ births
        if self._is_reshaped(birth):  # only the predictor uses this slope, so a difference is enough
            step = 1e-7 * (abs(value) or 1.0)
            rows[:, -1] += (self._matrix(birth, index, value + step) - matrix) @ births[:, 0] / step
        return rows

    def _entering(self, index: int, at: Expr, speeds: Floats, rate: Floats) -> Floats:
        """Newcomers at one state join the panel that they move into."""
        mesh, x = self.meshes[index], np.array([evaluate(at, self.parameters)])
        return np.outer(mesh.shares(x, "right" if (mesh.shares(x) @ speeds)[0] >= 0 else "left"), rate)

    def _add_species(self, rows: Floats, index: int, quantities: Sequence[Mapping[str, Floats]], point: Floats) -> None:
        species, mesh, members, own = (
            self.equation.species[index],
            self.meshes[index],
            self.members[index],
            quantities[index],
        )
        speeds = [found["growth rate of x"][:, 0] for found in quantities]
        if species.moves:
            rows[members] += mesh.transport(speeds[index]) @ self._times_masses(own["growth rate of x"], index, point)
        rows[members] -= self._times_masses(own["death rate"], index, point)
        for birth in species.births:
            births = self._times_masses(own[birth.key], index, point)
            if birth.at and not birth.spreads:
                rows[self.members[birth.into]] += self._entering(
                    birth.into, birth.at, speeds[birth.into], births.sum(axis=0)
                )
            else:
                rows[self.members[birth.into]] += self._offspring(birth, index, births, point[-1])
        for arrival in species.immigration:
            if arrival.at:
                rows[members] += self._entering(index, arrival.at, speeds[index], own[arrival.key][0])
            else:
                low, high = (evaluate(end, self.parameters) for end in arrival.support or ())
                inside = (mesh.nodes > low) & (mesh.nodes < high)
                rows[members[inside]] += (mesh.weights[:, None] * own[arrival.key])[inside]

    def conditions(self, point: Floats) -> Linearised:
        if self._last and self._last[0] == point.tobytes():
            return self._last[1]
        values, variables = self.inputs.values(point, self.parameters), len(self.equation.environment)
        rows, sizes = np.zeros((self.size - 1, 1 + self.size)), np.abs(point[:-1])
        rows[:variables] = self._rows(self.model.routines["direct"].once(values).reshape(-1, len(self._by_inputs)))
        quantities = [self._quantities(index, values, point) for index in range(len(self.meshes))]
        for row, name in enumerate(self.inputs.unknown[variables:], variables):
            index = self.equation.observables[name].species
            terms = self._times_masses(quantities[index][name], index, point)
            rows[row], sizes[row] = terms.sum(axis=0), max(sizes[row], np.abs(terms[:, 0]).sum())
            rows[row, [0, 1 + row]] -= point[row], 1.0
        for index, members in enumerate(self.members):
            self._add_species(rows, index, quantities, point)
            sizes[members] = np.linalg.norm(point[members])
        self._last = point.tobytes(), Linearised(rows[:, 0], rows[:, 1:], sizes)
        return self._last[1]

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
        for index, (species, mesh) in enumerate(zip(self.equation.species, self.meshes, strict=True)):
            if index in part and not species.moves:
                gains = -self._quantities(index, values, point, mesh.edges)["death rate"][:, 0]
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
        if not self.equation.species[index].moves:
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
        return float(mesh.edges[0]), float(mesh.edges[-1])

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
        widths = self.meshes[index].widths
        return (widths < widths.sum() / _CELLS) & self.equation.species[index].moves

    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> "Density":
        meshes = [mesh.halved(own) for mesh, own in zip(self.meshes, chosen, strict=True)]
        return Density(self.model, self.parameters, meshes, parts * self._parts)
