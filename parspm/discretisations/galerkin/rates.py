"""A model's rates at the nodes of a grid, with their derivatives.

The inputs are the unknown scalars and the followed parameter. A field is an observable that varies with the state of
whoever sees it: an interaction, or the weight of the larger or the smaller individuals.
"""

import functools
from collections.abc import Sequence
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
from parspm.model.states import MOST_SPREAD_STATES, STATE
from parspm.model.terms import Observable

#: The keys of a species' own rates; the last two have one for each axis. Other rates go by their key in the job.
MORTALITY = "death rate"
GROWTH = [f"growth along {axis}" for axis in range(MOST_SPREAD_STATES)]
DIFFUSION = [f"diffusion along {axis}" for axis in range(MOST_SPREAD_STATES)]
# An interaction is evaluated for about this many pairs at a time, which fit in the processor's cache.
_PAIRS = 2**14
# Interactions that depend on nothing but fixed parameters are kept, for up to about this many pairs.
_KEPT_PAIRS = 2**23


class Field(NamedTuple):
    """`rows` hold the value and its derivatives by the inputs, and `by_masses` those by the masses of `species`."""

    rows: Floats
    by_masses: Floats
    species: int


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
            varying = [*own, *partner] if seen.kind == "interactions" else own
            listed.append(Formulas(f"field_{k}", varying, self._with_slopes([seen.formula])))
        self._routines = compile_formulas(self.inputs.names, listed)
        self._kernels: dict[tuple[int, Grid, bytes, bytes], Floats] = {}

    def _formulas(self, index: int) -> dict[str, Expr]:
        species, seen = self.equation.species[index], self.equation.observables.items()
        found = {MORTALITY: species.mortality}
        for axis, state in enumerate(species.states):
            found |= {GROWTH[axis]: state.growth, DIFFUSION[axis]: state.diffusion}
        for one in species.thresholds:  # those who replace the individuals that growth and diffusion carry across
            found |= {one.key + key: at_level(one, one.birth.rate) * found[key] for key in (GROWTH[0], DIFFUSION[0])}
        found |= {birth.key: birth.rate for birth in species.births} | {a.key: a.rate for a in species.immigration}
        return found | {name: one.formula for name, one in seen if one.species == index and not one.is_field}

    def _with_slopes(self, formulas: Sequence[Expr], fields: Sequence[str] = ()) -> list[Expr]:
        rows = ([e, *self.inputs.slopes(e), *(derivative(e, name) for name in fields)] for e in formulas)
        return [part for row in rows for part in row]

    def environment_rates(self, values: Floats) -> Floats:
        """Return a row for each variable, with its rate and the derivatives by the inputs."""
        return self._routines["direct"].once(values).reshape(-1, self._width)

    def _field(self, k: int, seen: Observable, values: Floats, x: Floats, grid: Grid, masses: Floats) -> Field:
        routine = self._routines[f"field_{k}"]
        if seen.kind != "interactions":
            below = grid.meshes[seen.axis].below(x[:, seen.axis])[:, np.indices(grid.shape)[seen.axis].ravel()]
            counted, weights = below if seen.kind == "smaller" else 1 - below, routine(values, grid.nodes)
            return Field(counted @ (masses[:, None] * weights), counted * weights[:, 0], seen.species)
        used = [place for place, name in enumerate(self.inputs.names) if name in seen.formula.names]
        if (key := (k, grid, x.tobytes(), values[used].tobytes())) in self._kernels:
            field = Field(np.zeros((len(x), self._width)), self._kernels[key], seen.species)
            field.rows[:, 0] = field.by_masses @ masses
            return field
        field = Field(np.empty((len(x), self._width)), np.empty((len(x), len(grid))), seen.species)
        step = 1 + _PAIRS // len(grid)
        for rows in (slice(start, start + step) for start in range(0, len(x), step)):
            pairs = np.concatenate(np.broadcast_arrays(x[rows, None], grid.nodes), axis=2)
            kernel = routine(values, pairs.reshape(-1, pairs.shape[2])).reshape(-1, len(grid), self._width)
            field.rows[rows], field.by_masses[rows] = masses @ kernel, kernel[:, :, 0]
        if seen.formula.names <= {*STATE.owns, *STATE.partners, *self.inputs.parameters} - {self.inputs.followed}:
            if sum(kernel.size for kernel in self._kernels.values()) > _KEPT_PAIRS:
                self._kernels.clear()
            self._kernels[key] = field.by_masses
        return field

    def rates(
        self, index: int, values: Floats, x: Floats, grids: Sequence[Grid], masses: Sequence[Floats]
    ) -> dict[str, Rate]:
        """Evaluate a species' formulas at the states in the rows of `x`, given every species' masses on its grid."""
        fields = [
            self._field(k, seen, values, x, grids[seen.species], masses[seen.species])
            for k, seen in enumerate(self._fields.values())
        ]
        results = self._routines[f"local_{index}"](values, np.hstack([x, *(field.rows[:, :1] for field in fields)]))
        by_key, found = results.reshape(len(x), -1, self._width + len(fields)).swapaxes(0, 1), {}
        for key, own in zip(self.formulas[index], by_key, strict=True):
            rows, slopes = own[:, : self._width], own[:, self._width :].T
            found[key] = Rate(rows, [pair for pair in zip(fields, slopes, strict=True) if pair[1].any()])
            for field, slope in found[key].by_fields:
                rows[:, 1:] += slope[:, None] * field.rows[:, 1:]
        return found


@functools.lru_cache(maxsize=64)
def galerkin_model(equation: Equation, followed: str | None) -> GalerkinModel:
    return GalerkinModel(equation, followed)
