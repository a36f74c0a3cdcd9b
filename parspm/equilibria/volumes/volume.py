"""The balance of a density over several states. It is refined by raising the degree of its polynomials."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from parspm.arrays import Flags, Floats
from parspm.discretisations.balance import Part, Population
from parspm.discretisations.fluxes import flux_symbol
from parspm.equilibria.profiles.meshed import Meshed
from parspm.equilibria.profiles.offspring import require_nobody_lost
from parspm.equilibria.volumes.grid import Grid
from parspm.equilibria.volumes.model import LOSS, VolumeModel, birth_operator, diffusion_key, speed_key
from parspm.measures import Measure
from parspm.model.expression import ZERO, evaluate
from parspm.model.terms import Birth
from parspm.numerics.failure import Unsolved
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum


@dataclass(frozen=True, eq=False)
class _Rate:
    """At each node: `own` has the value and its slopes by the inputs, and `by_fields` those by each of `fields`.

    A field has rows of a value and its derivatives by all entries of the point.
    """

    own: Floats
    by_fields: Floats
    fields: Sequence[Floats]

    @property
    def values(self) -> Floats:
        return self.own[:, 0]


class Volume(Meshed):
    """A species' amounts are the masses at the nodes of its grid."""

    most_nodes = 1700  # the Jacobian is dense, and its eigenvalues take the cube of this
    too_rough = math.inf  # sums converge long before the density is smooth, and nodes are scarce

    def __init__(self, model: VolumeModel, parameters: Mapping[str, float], grids: Sequence[Grid]) -> None:
        self.model, self.equation, self.inputs, self.parameters = model, model.equation, model.inputs, parameters
        self.grids, count = grids, len(model.inputs.unknown)
        starts = count + np.cumsum([0, *map(len, grids)])
        self.members = [start + np.arange(len(grid)) for start, grid in zip(starts, grids, strict=False)]
        self._spans = [slice(own[0], own[-1] + 1) for own in self.members]
        self._by_inputs = [*range(count + 1), -1]
        self._last: tuple[bytes, Linearised] | None = None

    @functools.cached_property
    def _births(self) -> list[tuple[int, Birth, csr_array]]:
        """The parents' species, the birth, and its operator."""
        return [
            (index, one, birth_operator(one, self.parameters, self.grids[index], self.grids[one.into]))
            for index, one in self.equation.channels
        ]

    def _field(self, k: int, values: Floats, point: Floats, x: Floats) -> Floats:
        seen, routine = list(self.model.fields.values())[k], self.model.routines[f"field_{k}"]
        grid, members, rows = self.grids[seen.species], self.members[seen.species], np.zeros((len(x), 1 + self.size))
        if seen.kind == "interactions":
            for row, own in zip(rows, x, strict=True):
                kernel = routine(values, np.hstack([np.broadcast_to(own, grid.nodes.shape), grid.nodes]))
                row[self._by_inputs], row[1 + members] = point[members] @ kernel, kernel[:, 0]
            return rows
        below = grid.meshes[seen.axis].below(x[:, seen.axis])[:, np.indices(grid.shape)[seen.axis].ravel()]
        counted, weights = below if seen.kind == "smaller" else 1 - below, routine(values, grid.nodes)
        rows[:, self._by_inputs], rows[:, 1 + members] = (
            counted @ (point[members, None] * weights),
            counted * weights[:, 0],
        )
        return rows

    def _rates(self, index: int, point: Floats) -> dict[str, _Rate]:
        values, x, width = self.inputs.values(point, self.parameters), self.grids[index].nodes, len(self._by_inputs)
        names = self.model.quantities[index]
        fields = [self._field(k, values, point, x) for k in range(len(self.model.fields))]
        given = self.model.routines[f"local_{index}"](values, np.column_stack([x, *(field[:, 0] for field in fields)]))
        by_name = zip(names, given.reshape(len(x), len(names), -1).transpose(1, 0, 2), strict=True)
        return {name: _Rate(own[:, :width], own[:, width:], fields) for name, own in by_name}

    def _add(self, rows: Floats, operator: Any, rate: _Rate, amounts: Floats) -> None:
        """Add the operator's image of the rate times fixed amounts."""
        rows[:, self._by_inputs] += operator @ (amounts[:, None] * rate.own)
        for slopes, field in zip(rate.by_fields.T, rate.fields, strict=True):
            if slopes.any():
                rows[:, 1:] += operator @ ((slopes * amounts)[:, None] * field[:, 1:])

    def _terms(self, rates: Sequence[Mapping[str, _Rate]]) -> list[tuple[slice, Any, _Rate, int]]:
        """All that is a rate times one species' masses: the rows, the operator that leads there, the rate, and
        whose.
        """
        terms = [(self._spans[one.into], matrix, rates[index][one.key], index) for index, one, matrix in self._births]
        for index, (species, grid, own) in enumerate(zip(self.equation.species, self.grids, rates, strict=True)):
            terms.append((self._spans[index], -eye_array(len(grid), format="csr"), own[LOSS], index))
            for axis, state in enumerate(species.states):
                speed, diffusion = own[speed_key(axis)], own[diffusion_key(axis)]
                if (diffusion.values < 0).any():
                    raise Unsolved(f"{state.path}: the diffusion is negative")
                movement = grid.movement(axis, speed.values)
                if state.growth is not ZERO:
                    terms.append((self._spans[index], movement.by_growth, speed, index))
                if state.diffusion is not ZERO:
                    terms.append((self._spans[index], movement.by_diffusion, diffusion, index))
                if species.outflow:
                    row = self.inputs.unknown.index(flux_symbol(species.outflow, index))
                    terms.append((slice(row, row + 1), movement.leaving, speed, index))
        for row, name in enumerate(self.inputs.unknown):
            if seen := self.equation.observables.get(name):
                summing = csr_array(np.ones((1, len(self.grids[seen.species]))))
                terms.append((slice(row, row + 1), summing, rates[seen.species][name], seen.species))
        return terms

    def _held(self, terms: Sequence[tuple[slice, Any, _Rate, int]]) -> Floats:
        """Rows of a value and its derivatives, with only those by the masses that the rates multiply."""
        rows = np.zeros((self.size - 1, 1 + self.size))
        for span, operator, rate, index in terms:
            entries = (operator @ diags_array(rate.values)).tocoo()
            rows[span.start + entries.row, 1 + self._spans[index].start + entries.col] += entries.data
        return rows

    def held_jacobian(self, point: Floats) -> Floats:
        return self._held(self._terms([self._rates(index, point) for index in range(len(self.grids))]))[:, 1:]

    def conditions(self, point: Floats) -> Linearised:
        if self._last and self._last[0] == point.tobytes():
            return self._last[1]
        rates = [self._rates(index, point) for index in range(len(self.grids))]
        terms, sizes, variables = self._terms(rates), np.abs(point[:-1]), len(self.equation.environment)
        rows, direct = self._held(terms), self.model.routines["direct"].once(self.inputs.values(point, self.parameters))
        rows[:variables, self._by_inputs] = direct.reshape(-1, len(self._by_inputs))
        for span, operator, rate, index in terms:
            self._add(rows[span], operator, rate, point[self._spans[index]])
        for row in range(variables, len(self.inputs.unknown)):
            name = self.inputs.unknown[row]
            index = self.equation.observables[name].species
            sizes[row] = max(sizes[row], np.abs(rates[index][name].values * point[self._spans[index]]).sum())
            rows[row, [0, 1 + row]] -= point[row], 1.0
        for index, (species, grid, span) in enumerate(zip(self.equation.species, self.grids, self._spans, strict=True)):
            sizes[span] = np.linalg.norm(point[span])
            for arrival in species.immigration:
                low, high = np.array(
                    [[evaluate(end, self.parameters) for end in one] for one in arrival.spans.values()]
                ).T
                volumes = grid.weights * ((grid.nodes > low) & (grid.nodes < high)).all(axis=1)
                self._add(rows[span], eye_array(len(grid)), rates[index][arrival.key], volumes)
            if species.outflow:  # it is known to a share of the usual flux, however few reach an end
                paces = (rates[index][speed_key(k)].values / mesh.widths.sum() for k, mesh in enumerate(grid.meshes))
                row = self.inputs.unknown.index(flux_symbol(species.outflow, index))
                sizes[row] += sum(np.abs(pace * point[span]).sum() for pace in paces)
        self._last = point.tobytes(), Linearised(rows[:, 0], rows[:, 1:], sizes)
        return self._last[1]

    def volumes(self, index: int) -> Floats:
        return self.grids[index].weights

    def _with_orders(self, factor: float) -> "Volume":
        grids = [grid.with_orders([round(factor * mesh.order) for mesh in grid.meshes]) for grid in self.grids]
        return Volume(self.model, self.parameters, grids)

    @functools.cached_property
    def twin(self) -> "Volume":
        return self._with_orders(1.4)

    def spectra(self, point: Floats, part: Part) -> tuple[Spectrum, Spectrum]:
        """The twin's would take too long, so this grid's are checked on a rougher one."""
        rougher = self._with_orders(0.75)
        return rougher.own_spectrum(self.moved(point, rougher), part), self.own_spectrum(point, part)

    def population(self, point: Floats) -> Population:
        for index, birth, operator in self._births:
            if birth.is_transfer:
                moving = self._rates(index, point)[birth.key].values * point[self._spans[index]]
                require_nobody_lost(birth, moving, operator @ moving)
        measures = [grid.measure(grid.nodes, point[span]) for grid, span in zip(self.grids, self._spans, strict=True)]
        return Population(measures, self.inputs.named(point, self.parameters))

    def measures(self, point: Floats) -> Sequence[Measure]:
        return [grid.as_cells(point[span]) for grid, span in zip(self.grids, self._spans, strict=True)]

    def moved(self, point: Floats, other: "Volume") -> Floats:
        parts = zip(self.grids, self._spans, other.grids, strict=True)
        masses = [grid.moved(point[span], new) for grid, span, new in parts]
        return np.concatenate([point[: len(self.inputs.unknown)], *masses, point[-1:]])

    def roughness(self, points: Sequence[Floats]) -> list[Floats]:
        parts = zip(self.grids, self._spans, strict=True)
        return [np.max([grid.roughness(point[span]) for point in points], axis=0) for grid, span in parts]

    def is_unseen(self, index: int) -> Flags:
        return np.zeros(self.equation.axes, bool)

    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> "Volume":
        grids = [
            grid.with_orders(
                [
                    mesh.order + math.ceil(mesh.order / 8) * int(more)
                    for mesh, more in zip(grid.meshes, own, strict=True)
                ]
            )
            for grid, own in zip(self.grids, chosen, strict=True)
        ]
        return Volume(self.model, self.parameters, grids)
