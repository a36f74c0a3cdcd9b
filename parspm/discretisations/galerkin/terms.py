"""Each term of a model as a matrix applied to a rate times the masses."""

import functools
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from parspm.arrays import Flags, Floats
from parspm.discretisations.galerkin.births import Matrix, birth_operator
from parspm.discretisations.galerkin.mesh import Grid
from parspm.discretisations.galerkin.movement import Movement, sparse_matrix, upwind_faces
from parspm.discretisations.galerkin.rates import DIFFUSION, GROWTH, MORTALITY, GalerkinModel, Rate
from parspm.equilibria.fluxes import at_level, flux_symbol
from parspm.equilibria.system import Unsolved
from parspm.model.expression import ZERO, Expr, evaluate
from parspm.model.terms import Birth, expressions_in

#: Each species' rates, by their keys.
Rates = Sequence[Mapping[str, Rate]]
# The relative step of a difference by the followed parameter. Only the predictor uses it, so it need not be exact.
_STEP = 1e-7
# A transfer may lose this share of those who move to rounding.
_LOST = 1e-9


@dataclass(frozen=True, eq=False)
class Term:
    """It adds a matrix times a flow to the equations from `row` on. The matrix is the product of the `factors`.

    The flow is the product of some `rates` at the nodes of `species`, times the masses there if it `is_per_head`.
    `by_parameter` is the derivative of the first factor, if that changes with the followed parameter.
    """

    row: int
    factors: Sequence[Matrix]
    species: int
    rates: Sequence[str]
    is_per_head: bool = True
    by_parameter: Matrix | None = None

    @functools.cached_property
    def matrix(self) -> coo_array:
        return coo_array(functools.reduce(operator.matmul, self.factors))

    def rate(self, rates: Rates) -> Rate:
        return functools.reduce(Rate.times, (rates[self.species][key] for key in self.rates))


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
        self._grids, self._kernel_refinement = grids, kernel_refinement
        starts = np.cumsum([len(model.inputs.unknown), *map(len, grids)]).tolist()
        #: Where each species' masses are in a point, and its equations in the residual.
        self.spans = [slice(start, start + len(grid)) for start, grid in zip(starts, grids, strict=False)]
        self._varying = [
            birth
            for _, birth in model.equation.channels
            if any(model.inputs.followed in formula.names for formula in expressions_in((birth.place, birth.kernel)))
        ]
        self._operators: dict[tuple[str, int], tuple[float, Matrix]] = {}
        self._upwind: list[list[Flags]] = []
        self._last: tuple[Hashable, list[Term]] = None, []

    def at(self, rates: Rates, value: float) -> list[Term]:
        """Return the terms for these directions of growth, and this value of the followed parameter."""
        self._upwind = [list(self._upwind_faces(index, own)) for index, own in enumerate(rates)]
        key = value if self._varying else None, [faces.tobytes() for own in self._upwind for faces in own]
        if key != self._last[0]:
            self._last = key, [term for index in range(len(rates)) for term in self._of_species(index, value)]
        return self._last[1]

    def _upwind_faces(self, index: int, rates: Mapping[str, Rate]) -> Iterator[Flags]:
        for axis, state in enumerate(self._equation.species[index].states):
            if (rates[DIFFUSION[axis]].values < 0).any():
                raise Unsolved(f"{state.path}: the diffusion is negative")
            yield upwind_faces(self._grids[index], axis, rates[GROWTH[axis]].values, state.diffusion is not ZERO)

    def _of_species(self, index: int, value: float) -> Iterator[Term]:
        """Yield its mortality, movement, births, immigration, and the integrals over it."""
        species, grid, row = self._equation.species[index], self._grids[index], self.spans[index].start
        total = np.ones((1, len(grid)))
        yield Term(row, [_diagonal(-total[0])], index, [MORTALITY])
        for axis in range(len(grid.meshes)):
            yield from self._movement(index, axis, value)
        for birth in species.births:
            if birth.spreads:
                yield self._spread(birth, index, value, [], [birth.key])
            else:
                entry = self._entry(birth.into, birth.point[0])
                yield Term(self.spans[birth.into].start, [entry, total], index, [birth.key])
        for arrival in species.immigration:
            if arrival.at:  # the rate is the same at every node, and is read at the first
                factors = [self._entry(index, arrival.at), np.eye(1, len(grid))]
            else:
                box = np.array([[evaluate(end, self._parameters) for end in span] for span in arrival.spans.values()])
                factors = [_diagonal(grid.weights * ((grid.nodes > box[:, 0]) & (grid.nodes < box[:, 1])).all(axis=1))]
            yield Term(row, factors, index, [arrival.key], is_per_head=False)
        for name, seen in self._equation.observables.items():
            if seen.species == index and not seen.is_field:
                yield Term(self._inputs.unknown.index(name), [total], index, [name])

    def _movement(self, index: int, axis: int, value: float) -> Iterator[Term]:
        """Yield growth and diffusion, the named fluxes that they carry through each end, and the transfers there."""
        species, grid = self._equation.species[index], self._grids[index]
        state, flows = species.states[axis], {}
        if state.growth is ZERO and state.diffusion is ZERO:
            return
        movement = Movement(grid, axis, self._upwind[index][axis])
        if state.growth is not ZERO:
            flows[GROWTH[axis]] = movement.transport()
        if state.diffusion is not ZERO:
            flows[DIFFUSION[axis]] = movement.diffusion()
        for rate, flow in flows.items():
            yield Term(self.spans[index].start, flow.factors, index, [rate])
            for end, leaving in zip(grid.meshes[axis].ends, flow.leaving.toarray()[:, None], strict=True):
                if name := end.threshold.name if end.threshold else species.outflow:
                    yield Term(self._inputs.unknown.index(flux_symbol(name, index)), [leaving], index, [rate])
                if not end.threshold:
                    continue
                birth, rates = end.threshold.birth, [rate, end.threshold.key]
                if birth.at:
                    entry = self._entry(birth.into, at_level(end.threshold, birth.at))
                    yield Term(self.spans[birth.into].start, [entry, leaving], index, rates)
                else:
                    yield self._spread(birth, index, value, [leaving], rates, end.place)

    def _entry(self, index: int, at: Expr) -> csr_array:
        """Return the masses of a newcomer at a fixed state, which is an edge of its one mesh. It enters downwind."""
        (mesh,), lower_faces = self._grids[index].meshes, self._upwind[index][0][0, :, 0]
        edge = np.abs(mesh.edges - evaluate(at, self._parameters)).argmin()
        goes_left = edge < len(lower_faces) and lower_faces[edge]
        return csr_array(mesh.point_masses(mesh.edges[[edge]], "left" if goes_left else "right").T)

    def _new_operator(self, birth: Birth, index: int, value: float, level: float | None) -> Matrix:
        values, parents, home = self._inputs.at(value, self._parameters), self._grids[index], self._grids[birth.into]
        return birth_operator(birth, values, parents, home, self._kernel_refinement, level)

    def _operator(self, birth: Birth, index: int, value: float, level: float | None = None) -> Matrix:
        key = birth.key, index
        if key not in self._operators or (self._operators[key][0] != value and birth in self._varying):
            self._operators[key] = value, self._new_operator(birth, index, value, level)
        return self._operators[key][1]

    def _spread(
        self, birth: Birth, index: int, value: float, inner: list[Matrix], rates: list[str], level: float | None = None
    ) -> Term:
        """Return the term of offspring that are spread out. The `inner` factors act before the birth's operator."""
        matrix, slope = self._operator(birth, index, value, level), None
        if birth in self._varying:
            step = _STEP * (abs(value) or 1.0)
            slope = (self._new_operator(birth, index, value + step, level) - matrix) / step
        return Term(self.spans[birth.into].start, [matrix, *inner], index, rates, by_parameter=slope)

    def require_nobody_lost(self, rates: Rates, point: Floats) -> None:
        """Raise Unsolved if a transfer takes anyone outside the domain. Offspring there just count for nothing."""
        for index, species in enumerate(self._equation.species):
            masses, ends = point[self.spans[index]], self._grids[index].meshes[0].ends
            flows: list[tuple[Birth, Floats, float | None]]
            flows = [(one, rates[index][one.key].values * masses, None) for one in species.births if one.spreads]
            flows += [(e.threshold.birth, np.ones(1), e.place) for e in ends if e.threshold and e.threshold.birth.spans]
            for birth, leaving, level in flows:
                if birth.is_transfer:
                    arriving = self._operator(birth, index, point[-1], level) @ leaving
                    if abs(leaving.sum() - arriving.sum()) > _LOST * np.abs(leaving).sum():
                        raise Unsolved(f"{birth.key}: some who are transferred arrive outside the domain")
