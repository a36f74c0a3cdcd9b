"""The equation of a model whose state is a density, on a mesh, with its Jacobian."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array

from parspm.arrays import Floats
from parspm.discretisations.fluxes import at_level, flux_symbol, flux_symbols
from parspm.equilibria.profiles.mesh import Mesh
from parspm.equilibria.profiles.meshed import Meshed
from parspm.equilibria.profiles.model import DIFFUSION, LOSS, SPEED, ProfileModel
from parspm.equilibria.profiles.movement import entry_shares, outflows, with_diffusion
from parspm.equilibria.profiles.offspring import Offspring
from parspm.model.expression import Expr, evaluate
from parspm.numerics.failure import Unsolved
from parspm.numerics.problem import Linearised

_KERNEL_PARTS = 24


class MeshConditions(Meshed):
    """A species' amounts are the masses at the nodes of its mesh.

    The arrays inside have a row for each node: a value, and then its derivatives by the entries of the point.
    """

    def __init__(
        self, model: ProfileModel, parameters: Mapping[str, float], meshes: Sequence[Mesh], parts: int = _KERNEL_PARTS
    ) -> None:
        self.model, self.equation, self.inputs, self.parameters = model, model.equation, model.inputs, parameters
        self.meshes, self._parts, count = meshes, parts, len(model.inputs.unknown)
        starts = count + np.cumsum([0, *map(len, meshes)])
        self.members = [start + np.arange(len(mesh)) for start, mesh in zip(starts, meshes, strict=False)]
        self._by_inputs = [*range(count + 1), -1]
        self._offspring = Offspring(self.inputs, parameters, meshes, parts)
        self._travels = [species.moves or species.diffuses for species in self.equation.species]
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

    def _entering(self, index: int, at: Expr, speeds: Floats, rate: Floats) -> Floats:
        x, diffuses = float(evaluate(at, self.parameters)), self.equation.species[index].diffuses
        return np.outer(entry_shares(self.meshes[index], speeds, x, diffuses), rate)

    def _add_movement(self, rows: Floats, index: int, own: Mapping[str, Floats], point: Floats) -> Floats:
        """Returns the flux out of each end."""
        species, mesh, speeds = self.equation.species[index], self.meshes[index], own[SPEED][:, 0]
        carried = self._times_masses(own[SPEED], index, point)
        if species.diffuses:
            if (own[DIFFUSION][:, 0] < 0).any():
                raise Unsolved(f"{species.key}: the diffusion is negative")
            change, leaving = with_diffusion(mesh, speeds, carried, self._times_masses(own[DIFFUSION], index, point))
        else:
            change, leaving = csr_array(mesh.transport(speeds)) @ carried, outflows(mesh, speeds, carried)
        rows[self.members[index]] += change
        return leaving

    def _add_leavers(self, rows: Floats, index: int, leaving: Floats, speeds: Sequence[Floats], point: Floats) -> None:
        for end, flux in zip(self.meshes[index].ends, leaving, strict=True):
            if name := end.threshold.name if end.threshold else self.equation.species[index].outflow:
                rows[self.inputs.unknown.index(flux_symbol(name, index))] += flux
            if threshold := end.threshold:
                birth, values = threshold.birth, self.inputs.values(point, self.parameters)
                count = self._quantities(index, values, point, np.array([end.place]))[threshold.key][0]
                births = count[0] * flux + np.append(0.0, flux[0] * count[1:])
                if birth.at:
                    found = self._entering(birth.into, at_level(threshold, birth.at), speeds[birth.into], births)
                else:
                    found = self._offspring(birth, index, births[None], point[-1], end.place)
                rows[self.members[birth.into]] += found

    def _add_species(self, rows: Floats, index: int, quantities: Sequence[Mapping[str, Floats]], point: Floats) -> None:
        species, mesh, members = self.equation.species[index], self.meshes[index], self.members[index]
        own, speeds = quantities[index], [found[SPEED][:, 0] for found in quantities]
        if self._travels[index]:
            self._add_leavers(rows, index, self._add_movement(rows, index, own, point), speeds, point)
        rows[members] -= self._times_masses(own[LOSS], index, point)
        for birth in species.births:
            births, home = self._times_masses(own[birth.key], index, point), self.members[birth.into]
            if birth.at and not birth.spreads:
                rows[home] += self._entering(birth.into, birth.at, speeds[birth.into], births.sum(axis=0))
            else:
                rows[home] += self._offspring(birth, index, births, point[-1])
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
            sizes[members], own = np.linalg.norm(point[members]), quantities[index]
            if counted := [self.inputs.unknown.index(name) for name in flux_symbols(self.equation, index)]:
                # A flux is known to a share of the usual one, however few reach the end.
                width = self.meshes[index].widths.sum()
                pace = np.abs(own[SPEED][:, 0]) / width + (own[DIFFUSION][:, 0] / width**2 if DIFFUSION in own else 0)
                sizes[counted] = np.maximum(sizes[counted], pace @ np.abs(point[members]))
        self._last = point.tobytes(), Linearised(rows[:, 0], rows[:, 1:], sizes)
        return self._last[1]
