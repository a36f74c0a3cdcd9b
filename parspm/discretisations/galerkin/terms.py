"""Each term of a model as a matrix applied to a rate times the masses, and the sum of the terms with its Jacobian."""

import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from parspm.arrays import Flags, Floats, Integers
from parspm.discretisations.fluxes import NOWHERE, at_level, flux_symbol
from parspm.discretisations.galerkin.births import (
    Operator,
    birth_operator,
    immigration_operator,
    shares_beyond_thresholds,
)
from parspm.discretisations.galerkin.ends import beyond_threshold
from parspm.discretisations.galerkin.mesh import Grid
from parspm.discretisations.galerkin.movement import Movement, sparse_matrix, upwind_faces
from parspm.discretisations.galerkin.rates import DIFFUSION, GROWTH, MORTALITY, GalerkinModel, Rate
from parspm.model.expression import ZERO, Expr, evaluate
from parspm.model.terms import Birth, expressions_in
from parspm.numerics.failure import Unsolved
from parspm.numerics.matrices import Matrix, SparseMatrix, plus_product

#: Each species' rates, by their keys.
Rates = Sequence[Mapping[str, Rate]]
# The relative step of a difference by the followed parameter. Only the predictor uses it, so it need not be exact.
_STEP = 1e-7
# A transfer may lose this share of those who move to rounding.
_LOST = 1e-9
# A Jacobian is sparse from this many unknowns on, if at most this share of its entries is filled.
_LEAST_SPARSE, _MOST_FILL = 400, 0.15


@dataclass(frozen=True, eq=False)
class Term:
    """It adds a matrix times a flow to the equations from `row` on. The matrix is the product of the `factors`.

    The flow is a `rate` at the nodes of `species`, times the masses there if it `is_per_head`. If the first factor
    spreads the offspring of a `birth`, it may change with the followed parameter, at the slope `by_parameter`.
    If the term `has_low_rank`, it has two factors, whose product would be needlessly large.
    """

    row: int
    factors: Sequence[Operator]
    species: int
    rate: str
    is_per_head: bool = True
    birth: Birth | None = None
    by_parameter: Operator | None = None
    has_low_rank: bool = False

    @functools.cached_property
    def matrix(self) -> coo_array | Floats:
        """The product, which is sparse unless it is a single dense factor, as for a wide kernel."""
        if len(self.factors) == 1 and isinstance(self.factors[0], np.ndarray):
            return self.factors[0]
        return coo_array(functools.reduce(operator.matmul, map(csr_array, self.factors)))


class Assembly(NamedTuple):
    """`rows` hold the residual, and its derivatives by the unknown scalars and the followed parameter.

    The derivatives by the masses are the sum of the `parts`, each of which has its rows, columns and entries. A sparse
    part lists its coordinates, and a dense block, as of an integral, a wide kernel or a field, has two slices.
    To those add the `products` of two matrices, which have all the Jacobian's rows and all its columns.
    The LU factors will have at least `least_fill` entries.
    """

    rows: Floats
    parts: list[tuple[Integers | slice, Integers | slice, Floats]]
    products: list[tuple[csr_array, csr_array]]
    least_fill: int

    def jacobian(self) -> Matrix:
        """Return a dense matrix, or a sparse one if that is quicker to solve with."""
        count, scalars = len(self.rows), self.rows.shape[1] - 2
        fill = max(sum(entries.size for *_, entries in self.parts), self.least_fill)
        if count < _LEAST_SPARSE or fill > _MOST_FILL * count**2:
            jacobian = np.zeros((count, count + 1))
            jacobian[:, :scalars], jacobian[:, -1] = self.rows[:, 1:-1], self.rows[:, -1]
            for rows, columns, entries in self.parts:
                jacobian[rows, columns] += entries
            for left, right in self.products:
                jacobian += left.toarray() @ right
            return jacobian
        indices, listed = np.arange(count), [(np.arange(count)[:, None], np.r_[:scalars, count], self.rows[:, 1:])]
        for rows, columns, entries in self.parts:
            listed.append((indices[rows, None] if entries.ndim == 2 else indices[rows], indices[columns], entries))
        flat = ([one.ravel() for one in np.broadcast_arrays(*part)] for part in listed)
        rows, columns, entries = map(np.concatenate, zip(*flat, strict=True))
        matrix = SparseMatrix.of(sparse_matrix(entries, rows, columns, (count, count + 1)))
        for left, right in self.products:
            matrix = plus_product(matrix, left, right)
        return matrix


def _applied(factors: Sequence[Operator], flow: Floats) -> Floats:
    for factor in reversed(factors):
        flow = factor @ flow
    return flow


def _diagonal(entries: Floats) -> csr_array:
    indices = np.arange(len(entries))
    return sparse_matrix(entries, indices, indices, (len(entries), len(entries)))


class Terms:
    """Lists a model's terms on some grids, and keeps their matrices for as long as those stay the same.

    A transfer at a rate is a birth whose departures are part of the mortality.
    """

    def __init__(
        self, model: GalerkinModel, parameters: Mapping[str, float], grids: Sequence[Grid], kernel_refinement: int
    ) -> None:
        self._equation, self._inputs, self._parameters = model.equation, model.inputs, parameters
        self._formulas, self.grids, self._kernel_refinement = model.formulas, grids, kernel_refinement
        starts = np.cumsum([len(model.inputs.unknown), *map(len, grids)]).tolist()
        #: Where each species' masses are in a point, and its equations in the residual.
        self.spans = [slice(start, start + len(grid)) for start, grid in zip(starts, grids, strict=False)]
        #: The births whose operators change with the followed parameter.
        self._varying = [
            birth
            for _, birth in model.equation.channels
            if any(model.inputs.followed in formula.names for formula in expressions_in((birth.place, birth.kernel)))
        ]
        self._operators: dict[tuple[str, int], tuple[float, list[Operator], Operator | None]] = {}
        self._beyond: dict[tuple[str, float], Floats] = {}
        #: The latest upwind faces, by each species and axis along which individuals move.
        self._upwind: dict[tuple[int, int], Flags] = {}
        self._last: tuple[object, list[Term]] = None, []

    def assembled(self, rates: Rates, point: Floats) -> Assembly:
        """Sum and linearise the terms at a point."""
        count = len(point) - 1
        blocks = sum(len(grid) * math.prod(mesh.order for mesh in grid.meshes) for grid in self.grids)
        found = Assembly(np.zeros((count, len(self._inputs.unknown) + 2)), [], [], blocks)
        rows, parts, products, _ = found
        for term in self._listed(rates, point[-1]):
            rate, span = rates[term.species][term.rate], self.spans[term.species]
            target = slice(term.row, term.row + term.factors[0].shape[0])
            masses = point[span] if term.is_per_head else np.ones(len(rate.values))
            rows[target] += _applied(term.factors, masses[:, None] * rate.rows)
            if term.by_parameter is not None:
                rows[target, -1] += _applied([term.by_parameter, *term.factors[1:]], masses * rate.values)
            if term.has_low_rank:
                left, right = map(coo_array, term.factors)
                rank, entries = left.shape[1], right.data * rate.values[right.col]
                placing = sparse_matrix(left.data, term.row + left.row, left.col, (count, rank))
                products.append((placing, sparse_matrix(entries, right.row, span.start + right.col, (rank, count + 1))))
            elif isinstance(matrix := term.matrix, np.ndarray):
                parts.append((target, span, matrix * rate.values))
            elif term.is_per_head:
                parts.append((term.row + matrix.row, span.start + matrix.col, matrix.data * rate.values[matrix.col]))
            for field, slopes in rate.by_fields if masses.any() else ():
                for source, by_masses in field.by_masses.items():
                    block = _applied(term.factors, (slopes * masses)[:, None] * by_masses)
                    parts.append((target, self.spans[source], block))
        return found

    def require_short_of_thresholds(self, rates: Rates, point: Floats) -> None:
        """Raise Unsolved if anyone's offspring arrive beyond a threshold, where their mesh has ended."""
        values = self._inputs.at(point[-1], self._parameters)
        for index, species in enumerate(self._equation.species):
            for birth in species.births:
                home = self.grids[birth.into]
                if birth.spreads and self._equation.species[birth.into].thresholds:
                    key = birth.key, point[-1] if birth in self._varying else 0.0
                    if key not in self._beyond:
                        self._beyond[key] = shares_beyond_thresholds(birth, values, self.grids[index], home)
                    flow = rates[index][birth.key].values * point[self.spans[index]]
                    if np.abs(flow) @ self._beyond[key] > _LOST * np.abs(flow).sum():
                        raise beyond_threshold(birth.key)

    def require_nobody_lost(self, rates: Rates, point: Floats) -> None:
        """Raise Unsolved if a transfer takes anyone outside the domain. Offspring there just count for nothing."""
        for term in self._listed(rates, point[-1]):
            if term.birth and self._equation.is_transfer(term.birth):
                flow = rates[term.species][term.rate].values * point[self.spans[term.species]]
                leaving = _applied(term.factors[1:], flow)
                if abs(leaving.sum() - (term.factors[0] @ leaving).sum()) > _LOST * np.abs(leaving).sum():
                    raise Unsolved(f"{term.birth.key}: some who are transferred arrive outside the domain")

    def _listed(self, rates: Rates, value: float) -> list[Term]:
        """Return the terms for these directions of growth, and this value of the followed parameter."""
        for index, species in enumerate(self._equation.species):
            for axis, state in enumerate(species.states):
                speeds, diffuses = rates[index][GROWTH[axis]].values, state.diffusion is not ZERO
                if diffuses and (rates[index][DIFFUSION[axis]].values < 0).any():
                    raise Unsolved(f"{state.path}: the diffusion is negative")
                if diffuses or state.growth is not ZERO:
                    self._upwind[index, axis] = upwind_faces(self.grids[index], axis, speeds, diffuses)
        key = value if self._varying else None, [faces.tobytes() for faces in self._upwind.values()]
        if key != self._last[0]:
            self._last = key, [term for index in range(len(rates)) for term in self._of_species(index, value)]
        return self._last[1]

    def _of_species(self, index: int, value: float) -> Iterator[Term]:
        """Yield its mortality, movement, births, immigration, and the integrals over it."""
        species, grid, row = self._equation.species[index], self.grids[index], self.spans[index].start
        total = np.ones((1, len(grid)))
        yield Term(row, [_diagonal(-total[0])], index, MORTALITY)
        for axis in range(len(grid.meshes)):
            if (index, axis) in self._upwind:
                yield from self._movement(index, axis, value)
        for birth in species.births:
            if birth.spreads or len(grid.meshes) > 1:
                yield self._spread(birth, index, value, birth.key)
            else:
                entry = self._entry(birth.into, birth.point[0])
                yield Term(self.spans[birth.into].start, [entry, total], index, birth.key)
        for arrival in species.immigration:
            if arrival.at and len(grid.meshes) == 1:  # the rate is the same at every node, and is read at the first
                factors = [self._entry(index, arrival.at), np.eye(1, len(grid))]
            else:
                factors = [immigration_operator(arrival, self._parameters, grid)]
            yield Term(row, factors, index, arrival.key, is_per_head=False)
        for name, seen in self._equation.observables.items():
            if seen.species == index and not seen.is_field:
                yield Term(self._inputs.unknown.index(name), [total], index, name)

    def _movement(self, index: int, axis: int, value: float) -> Iterator[Term]:
        """Yield growth and diffusion, the named fluxes that they carry through each end, and the transfers there."""
        species, grid = self._equation.species[index], self.grids[index]
        movement = Movement(grid, axis, self._upwind[index, axis])
        for rate, build in ((GROWTH[axis], movement.transport), (DIFFUSION[axis], movement.diffusion)):
            if self._formulas[index][rate] is ZERO:
                continue
            factors, outflows = build()
            yield Term(self.spans[index].start, factors, index, rate)
            for end, leaving in zip(grid.meshes[axis].ends, outflows, strict=True):
                if name := end.threshold.name if end.threshold else species.outflow:
                    total = csr_array(leaving.sum(axis=0)[None])
                    yield Term(self._inputs.unknown.index(flux_symbol(name, index)), [total], index, rate)
                if not (threshold := end.threshold) or threshold.birth.into == NOWHERE:
                    continue
                if (birth := threshold.birth).at and len(grid.meshes) == 1:
                    entry = self._entry(birth.into, at_level(threshold, birth.at))
                    yield Term(self.spans[birth.into].start, [entry, leaving], index, threshold.key + rate)
                else:
                    yield self._spread(birth, index, value, threshold.key + rate, (axis, end.place), [leaving])

    def _entry(self, index: int, at: Expr) -> csr_array:
        """Return the masses of a newcomer at a fixed state, which is an edge of its one mesh. It enters downwind."""
        (mesh,) = self.grids[index].meshes
        lower_faces = self._upwind[index, 0][0, :, 0] if (index, 0) in self._upwind else ()
        edge = np.abs(mesh.edges - evaluate(at, self._parameters)).argmin()
        goes_left = edge < len(lower_faces) and lower_faces[edge]
        return csr_array(mesh.point_masses(mesh.edges[[edge]], "left" if goes_left else "right").T)

    def _spread(
        self,
        birth: Birth,
        index: int,
        value: float,
        rate: str,
        crossing: tuple[int, float] | None = None,
        inner: Sequence[Operator] = (),
    ) -> Term:
        """Return the term of offspring that are spread out. The `inner` factors count parents `crossing` a level."""

        def built(value: float) -> list[Operator]:
            values, home = self._inputs.at(value, self._parameters), self.grids[birth.into]
            return birth_operator(birth, values, self.grids[index], home, self._kernel_refinement, crossing)

        key, varies = (birth.key, index), birth in self._varying
        if key not in self._operators or (varies and self._operators[key][0] != value):
            factors, step = built(value), _STEP * (abs(value) or 1.0)
            self._operators[key] = value, factors, (built(value + step)[0] - factors[0]) / step if varies else None
        _, factors, slope = self._operators[key]
        row = self.spans[birth.into].start
        return Term(
            row, [*factors, *inner], index, rate, True, birth, slope, has_low_rank=len(factors) > 1 and not inner
        )
