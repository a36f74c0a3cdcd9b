"""A model's rates at the nodes of a grid, with their derivatives.

The inputs are the unknown scalars and the followed parameter. A field is an observable that varies with the state of
whoever sees it: an interaction, or the weight of the larger or the smaller individuals.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.fluxes import at_level
from parspm.discretisations.formulas import Formulas, compile_formulas
from parspm.discretisations.galerkin.mesh import Grid
from parspm.discretisations.inputs import Inputs
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import Expr
from parspm.model.states import MOST_SPREAD_STATES, STATE, of_partner

#: The keys of a species' own rates; the last two have one for each axis. Other rates go by their key in the job.
MORTALITY = "death rate"
GROWTH = [f"growth along {axis}" for axis in range(MOST_SPREAD_STATES)]
DIFFUSION = [f"diffusion along {axis}" for axis in range(MOST_SPREAD_STATES)]
# An interaction is evaluated for about this many pairs at a time, which fit in the processor's cache.
_PAIRS = 2**14
# Interactions that depend on nothing but fixed parameters are kept, for up to about this many pairs.
_KEPT_PAIRS = 2**23


class Field(NamedTuple):
    """`rows` hold the value and its derivatives by the inputs, and `by_masses` those by each species' masses."""

    rows: Floats
    by_masses: dict[int, Floats]


def _with_values(states: Floats, fields: Sequence[Field]) -> Floats:
    return np.hstack([states, *(field.rows[:, :1] for field in fields)])


def _add_chain(outer: Field, inner: Field, slope: Callable[[Floats], Floats]) -> None:
    """Add what a field owes to one that it uses to its derivatives. `slope` maps the inner one's changes to its own."""
    outer.rows[:, 1:] += slope(inner.rows[:, 1:])
    for species, block in inner.by_masses.items():
        outer.by_masses[species] = outer.by_masses.get(species, 0.0) + slope(block)


class Rate(NamedTuple):
    """`rows` hold the value and its derivatives by the inputs. `by_fields` has each field that it sees, and a slope."""

    rows: Floats
    by_fields: Sequence[tuple[Field, Floats]]

    @property
    def values(self) -> Floats:
        return self.rows[:, 0]


class GalerkinModel:
    """The compiled formulas of a model. `formulas` has each species' rates and weights of integrals, by their keys."""

    def __init__(self, equation: Equation, followed: str | None) -> None:
        self.equation, self.inputs = equation, Inputs.of(equation, followed)
        self.formulas = [self._formulas(index) for index in range(len(equation.species))]
        self._fields = {name: seen for name, seen in equation.observables.items() if seen.is_field}
        self._width = len(self.inputs.unknown) + 2
        own, partner = STATE.owns[: equation.axes], STATE.partners[: equation.axes]
        listed = [Formulas("direct", [], self._with_slopes([one.rate for one in equation.environment.values()]))]
        for index, formulas in enumerate(self.formulas):
            results = self._with_slopes(list(formulas.values()), list(self._fields))
            listed.append(Formulas(f"local_{index}", [*own, *self._fields], results))
        for k, seen in enumerate(self._fields.values()):
            inner = equation.fields_in(seen.formula)
            theirs = list(map(of_partner, equation.partner_fields_in(seen.formula)))
            varying = [*own, *inner, *partner, *theirs] if seen.kind == "interactions" else [*own, *inner]
            listed.append(Formulas(f"field_{k}", varying, self._with_slopes([seen.formula], [*inner, *theirs])))
        self._routines = compile_formulas(self.inputs.names, listed)
        self._field_routines = {name: self._routines[f"field_{k}"] for k, name in enumerate(self._fields)}
        self._kernels: dict[tuple[str, Grid, bytes, bytes], Floats] = {}

    def _formulas(self, index: int) -> dict[str, Expr]:
        species, seen = self.equation.species[index], self.equation.observables.items()
        found = {MORTALITY: species.mortality}
        for axis, state in enumerate(species.states):
            found |= {GROWTH[axis]: state.growth, DIFFUSION[axis]: state.diffusion}
        for one in species.thresholds:  # those who replace the individuals that growth and diffusion carry across
            keys = (*GROWTH[: self.equation.axes], *DIFFUSION[: self.equation.axes])
            found |= {one.key + key: at_level(one, one.birth.rate) * found[key] for key in keys}
        found |= {birth.key: birth.rate for birth in species.births} | {a.key: a.rate for a in species.immigration}
        return found | {name: one.formula for name, one in seen if one.species == index and not one.is_field}

    def _with_slopes(self, formulas: Sequence[Expr], fields: Sequence[str] = ()) -> list[Expr]:
        rows = ([e, *self.inputs.slopes(e), *(derivative(e, name) for name in fields)] for e in formulas)
        return [part for row in rows for part in row]

    def environment_rates(self, values: Floats) -> Floats:
        """Return a row for each variable, with its rate and the derivatives by the inputs."""
        return self._routines["direct"].once(values).reshape(-1, self._width)

    def _hierarchy(
        self, name: str, values: Floats, x: Floats, grid: Grid, masses: Floats, theirs: Sequence[Field]
    ) -> Field:
        """Sum the weights of those beyond `x`. The weight may use some fields, which are `theirs` at the nodes."""
        seen, weights = self._fields[name], self._field_routines[name](values, _with_values(grid.nodes, theirs))
        below = grid.meshes[seen.axis].below(x[:, seen.axis])[:, np.indices(grid.shape)[seen.axis].ravel()]
        counted, weighted = below if seen.kind == "smaller" else 1 - below, masses[:, None] * weights
        field = Field(counted @ weighted[:, : self._width], {seen.species: counted * weights[:, 0]})
        for k, inner in enumerate(theirs, self._width):
            _add_chain(field, inner, functools.partial(np.matmul, counted * weighted[:, k]))
        return field

    def _interaction(
        self,
        name: str,
        values: Floats,
        x: Floats,
        grid: Grid,
        masses: Floats,
        own: Sequence[Field],
        theirs: Sequence[Field],
    ) -> Field:
        """Sum a kernel over the nodes. It may use some fields, which are `own` at `x` and `theirs` at the nodes."""
        seen, routine = self._fields[name], self._field_routines[name]
        used = [place for place, one in enumerate(self.inputs.names) if one in seen.formula.names]
        if (key := (name, grid, x.tobytes(), values[used].tobytes())) in self._kernels:
            field = Field(np.zeros((len(x), self._width)), {seen.species: self._kernels[key]})
            field.rows[:, 0] = self._kernels[key] @ masses
            return field
        targets, sources, first_theirs = _with_values(x, own), _with_values(grid.nodes, theirs), self._width + len(own)
        sums, matrices = np.empty((len(x), routine.width)), np.empty((1 + len(theirs), len(x), len(grid)))
        step = 1 + _PAIRS // len(grid)
        for rows in (slice(start, start + step) for start in range(0, len(x), step)):
            pairs = np.empty((len(targets[rows]), len(grid), targets.shape[1] + sources.shape[1]))
            pairs[:, :, : targets.shape[1]], pairs[:, :, targets.shape[1] :] = targets[rows, None], sources
            kernel = routine(values, pairs.reshape(-1, pairs.shape[2])).reshape(-1, len(grid), routine.width)
            sums[rows], matrices[0, rows] = masses @ kernel, kernel[:, :, 0]
            matrices[1:, rows] = np.moveaxis(kernel[:, :, first_theirs:], 2, 0) * masses
        if seen.formula.names <= {*STATE.owns, *STATE.partners, *self.inputs.parameters} - {self.inputs.followed}:
            if sum(kernel.size for kernel in self._kernels.values()) > _KEPT_PAIRS:
                self._kernels.clear()
            self._kernels[key] = matrices[0]
        field = Field(sums[:, : self._width], {seen.species: matrices[0]})
        for k, inner in enumerate(own, self._width):
            _add_chain(field, inner, functools.partial(np.multiply, sums[:, k, None]))
        for inner, matrix in zip(theirs, matrices[1:], strict=True):
            _add_chain(field, inner, functools.partial(np.matmul, matrix))
        return field

    def _fields_at(self, values: Floats, x: Floats, grids: Sequence[Grid], masses: Sequence[Floats]) -> list[Field]:
        """Evaluate every field at `x`. Those that they use are evaluated once at each set of states."""
        known: dict[tuple[str, bytes], Field] = {}

        def field(name: str, at: Floats) -> Field:
            if (key := (name, at.tobytes())) not in known:
                seen = self._fields[name]
                grid, their_masses = grids[seen.species], masses[seen.species]
                theirs = [field(inner, grid.nodes) for inner in self.equation.source_fields(seen)]
                if seen.kind == "interactions":
                    own = [field(inner, at) for inner in self.equation.fields_in(seen.formula)]
                    known[key] = self._interaction(name, values, at, grid, their_masses, own, theirs)
                else:
                    known[key] = self._hierarchy(name, values, at, grid, their_masses, theirs)
            return known[key]

        found = [field(name, x) for name in self._fields]
        known.clear()  # the function refers to itself, and so would keep the matrices until garbage is collected
        return found

    def rates(
        self, index: int, values: Floats, x: Floats, grids: Sequence[Grid], masses: Sequence[Floats]
    ) -> dict[str, Rate]:
        """Evaluate a species' formulas at the states in the rows of `x`, given every species' masses on its grid."""
        fields = self._fields_at(values, x, grids, masses)
        results = self._routines[f"local_{index}"](values, _with_values(x, fields))
        by_key, found = results.reshape(len(x), -1, self._width + len(fields)).swapaxes(0, 1), {}
        for (key, formula), own in zip(self.formulas[index].items(), by_key, strict=True):
            rows, slopes = own[:, : self._width], zip(self._fields, fields, own[:, self._width :].T, strict=True)
            found[key] = Rate(rows, [(field, slope) for name, field, slope in slopes if name in formula.names])
            for field, slope in found[key].by_fields:
                rows[:, 1:] += slope[:, None] * field.rows[:, 1:]
        return found


@functools.lru_cache(maxsize=64)
def galerkin_model(equation: Equation, followed: str | None) -> GalerkinModel:
    return GalerkinModel(equation, followed)
