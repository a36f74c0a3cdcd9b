"""A model's rates at the nodes of a grid, as compiled formulas with their derivatives."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from parspm.discretisations.formulas import Formulas, compile_formulas
from parspm.discretisations.inputs import Inputs, domains_of
from parspm.discretisations.landmarks import jumps_of, landmarks
from parspm.equilibria.profiles.ends import End
from parspm.equilibria.profiles.mesh import Mesh
from parspm.equilibria.profiles.offspring import birth_matrix
from parspm.equilibria.volumes.grid import Grid
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate, substitute
from parspm.model.features import Line
from parspm.model.states import OWN, STATE, X, Y
from parspm.model.terms import Birth

LOSS = "death rate"
_MARKS_IN_A_PANEL = 8


def speed_key(axis: int) -> str:
    return f"growth along {axis}"


def diffusion_key(axis: int) -> str:
    return f"diffusion along {axis}"


def _on_first_axis(formula: Expr, axis: int) -> Expr:
    """With that axis and the first exchanged."""
    return substitute(formula, {STATE.own: OWN[axis]} | {STATE.owns[axis]: X, STATE.partners[axis]: Y})


def birth_operator(birth: Birth, values: Mapping[str, float], parents: Grid, home: Grid) -> scipy.sparse.csr_array:
    """From births at the parents' nodes to masses at the offspring's. Each state follows only from itself."""
    found = scipy.sparse.csr_array(np.ones((1, 1)))
    for axis, (part, old, new) in enumerate(zip(birth.place, parents.meshes, home.meshes, strict=True)):
        if isinstance(part, Expr):
            own = dataclasses.replace(birth, place=(_on_first_axis(part, axis),), kernel=None)
        else:
            assert birth.kernel
            low, high, kernel = (_on_first_axis(formula, axis) for formula in (*part, birth.kernel))
            own = dataclasses.replace(birth, place=((low, high),), kernel=kernel)
        matrix = birth_matrix(own, values, old, new, 3 * new.order)
        matrix[np.abs(matrix) < 1e-15] = 0.0  # rounding would fill a matrix that is nearly diagonal
        found = scipy.sparse.kron(found, scipy.sparse.csr_array(matrix), "csr")
    return found


class VolumeModel:
    """The routines and `quantities` are as for a density in one state."""

    def __init__(self, equation: Equation, followed: str | None) -> None:
        self.equation, self.inputs = equation, Inputs.of(equation, followed)
        self.fields = {name: seen for name, seen in equation.observables.items() if seen.is_field}
        self.quantities = [self._quantities(index) for index in range(len(equation.species))]
        own, partner = STATE.owns[: equation.axes], STATE.partners[: equation.axes]
        listed = [Formulas("direct", [], self._rows([v.rate for v in equation.environment.values()]))]
        for index, quantities in enumerate(self.quantities):
            rows = self._rows(list(quantities.values()), list(self.fields))
            listed.append(Formulas(f"local_{index}", [*own, *self.fields], rows))
        for k, seen in enumerate(self.fields.values()):
            varying = [*own, *partner] if seen.kind == "interactions" else own
            listed.append(Formulas(f"field_{k}", varying, self._rows([seen.formula])))
        self.routines = compile_formulas(self.inputs.names, listed)

    def _rows(self, formulas: Sequence[Expr], fields: Sequence[str] = ()) -> list[Expr]:
        rows = ([e, *self.inputs.slopes(e), *(derivative(e, name) for name in fields)] for e in formulas)
        return [part for row in rows for part in row]

    def _quantities(self, index: int) -> dict[str, Expr]:
        species, seen = self.equation.species[index], self.equation.observables.items()
        found = {LOSS: species.mortality}
        for axis, state in enumerate(species.states):
            found |= {speed_key(axis): state.growth, diffusion_key(axis): state.diffusion}
        found |= {birth.key: birth.rate for birth in species.births} | {a.key: a.rate for a in species.immigration}
        return found | {name: o.formula for name, o in seen if o.species == index and not o.is_field}

    def first_grids(self, values: Mapping[str, float]) -> list[Grid]:
        axes = range(self.equation.axes)
        return [Grid([self._mesh(index, axis, values) for axis in axes]) for index in range(len(self.quantities))]

    def _mesh(self, index: int, axis: int, values: Mapping[str, float]) -> Mesh:
        """With an edge wherever the density may jump, and no panel wide enough to hide a feature of a rate."""
        species = self.equation.species[index]
        low, high = domains_of(species, values)[axis]
        formulas = [_on_first_axis(formula, axis) for formula in self.quantities[index].values()]
        spans = [one.spans.get(axis, ()) for one in (*self.equation.births_into(index), *species.immigration)]
        places = [evaluate(end, values) for span in spans for end in span if not STATE.occurs_in(end)]
        places += jumps_of(formulas, Line(STATE.own, low, high, values)).tolist()
        edges = np.union1d([low, high], np.clip(places, low, high))
        edges = edges[np.diff(edges, append=np.inf) > 1e-12 * (high - low)]
        mesh, marks = Mesh(edges, ends=(End(low, low), End(high, high))), landmarks(formulas, low, high, values)
        if len(mesh.widths) == 1 and self.equation.axes == 2:
            mesh = mesh.halved()  # nodes crowd at a panel's ends, and a density is often narrow in the middle
        for _ in range(12):
            mesh = mesh.halved(np.diff(marks.searchsorted(mesh.edges)) > _MARKS_IN_A_PANEL)
        return mesh


@functools.lru_cache(maxsize=64)
def volume_model(equation: Equation, followed: str | None) -> VolumeModel:
    return VolumeModel(equation, followed)
