"""A model's rates at the nodes of a density, as compiled formulas with their derivatives."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.formulas import Formulas, compile_formulas
from parspm.equilibria.inputs import Inputs, domain_of
from parspm.equilibria.landmarks import jumps_of, landmarks
from parspm.equilibria.profiles.mesh import Mesh
from parspm.equilibria.profiles.stops import stops_at
from parspm.equilibria.system import Unsolved
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate
from parspm.model.features import Line
from parspm.model.states import STATE

_FEWEST_PANELS, _MARKS_IN_A_PANEL = 6, 4


class ProfileModel:
    """Each routine gives rows of a value, its slopes by the inputs and, for `local`, its slopes by the fields.

    `quantities[species]` has the formulas of those rows by a key: that of the formula's part of the model.
    """

    def __init__(self, equation: Equation, followed: str | None) -> None:
        self.equation, self.inputs = equation, Inputs.of(equation, followed)
        self.fields = {name: seen for name, seen in equation.observables.items() if seen.is_field}
        self.quantities = [self._quantities(index) for index in range(len(equation.species))]
        listed = [Formulas("direct", [], self._rows([v.rate for v in equation.environment.values()]))]
        for index, quantities in enumerate(self.quantities):
            rows = self._rows(list(quantities.values()), list(self.fields))
            listed.append(Formulas(f"local_{index}", [STATE.own, *self.fields], rows))
        for k, seen in enumerate(self.fields.values()):
            varying = [STATE.own, STATE.partner] if seen.kind == "interactions" else [STATE.own]
            listed.append(Formulas(f"field_{k}", varying, self._rows([seen.formula])))
        self.routines = compile_formulas(self.inputs.names, listed)

    def _rows(self, formulas: Sequence[Expr], fields: Sequence[str] = ()) -> list[Expr]:
        rows = ([e, *self.inputs.slopes(e), *(derivative(e, name) for name in fields)] for e in formulas)
        return [part for row in rows for part in row]

    def _quantities(self, index: int) -> dict[str, Expr]:
        species, seen = self.equation.species[index], self.equation.observables.items()
        found = {"growth rate of x": species.growth, "death rate": species.mortality}
        found |= {birth.key: birth.rate for birth in species.births} | {a.key: a.rate for a in species.immigration}
        return found | {name: o.formula for name, o in seen if o.species == index and not o.is_field}

    def first_meshes(self, knowns: Sequence[Mapping[str, float]]) -> list[Mesh]:
        """`knowns` are the parameters at a few places in their range."""
        values, listed = knowns[len(knowns) // 2], list(enumerate(self.equation.species))
        stops = [stops_at(self._edges(index, values, []), species, knowns) for index, species in listed]
        # The offspring of an atom all start at one state, where the density jumps.
        starts: list[list[float]] = [[] for _ in listed]
        for index, species in listed:
            for birth in species.births:
                for place in birth.support or ((birth.at,) if birth.at else ()):
                    starts[birth.into] += [float(STATE.evaluate(place, values, x)) for x in stops[index]]
        meshes = [Mesh(self._edges(index, values, starts[index]), stops[index]) for index, _ in listed]
        return [self._resolving(index, values, mesh) for index, mesh in enumerate(meshes)]

    def _formulas(self, index: int) -> list[Expr]:
        return [*self.equation.formulas_of(index), *(one.rate for one in self.equation.species[index].immigration)]

    def _edges(self, index: int, values: Mapping[str, float], more: Sequence[float]) -> Floats:
        """Wherever the density may jump."""
        equation, species = self.equation, self.equation.species[index]
        low, high = domain_of(species, values)
        points = [birth.at for birth in equation.births_into(index) if not birth.spreads]
        points += [arrival.at for arrival in species.immigration]
        places = [evaluate(point, values) for point in points if point]
        if not all(low <= place <= high for place in places):
            raise Unsolved(f"{species.key}: a birth state is outside the domain")
        supports = [birth.support for birth in equation.births_into(index) if birth.is_pooled]
        supports += [arrival.support for arrival in species.immigration]
        places += [evaluate(end, values) for support in supports for end in support or ()]
        places += jumps_of(self._formulas(index), Line(STATE.own, low, high, values)).tolist()
        edges, least = np.union1d([low, high], np.clip(places, low, high)), 1e-12 * (high - low)
        edges = edges[np.diff(edges, append=np.inf) > least]
        for place in more:
            if low < place < high and np.abs(edges - place).min() > least + 1e-13 * abs(place):
                edges = np.union1d(edges, [place])
        return edges

    def _resolving(self, index: int, values: Mapping[str, float], mesh: Mesh) -> Mesh:
        """With no panel wide enough to hide a feature of a rate."""
        low, high = domain_of(self.equation.species[index], values)
        marks = landmarks(self._formulas(index), low, high, values)
        for _ in range(12):
            crowded = np.diff(marks.searchsorted(mesh.edges)) > _MARKS_IN_A_PANEL
            mesh = mesh.halved(crowded | (mesh.widths > (high - low) / _FEWEST_PANELS))
        return mesh


@functools.lru_cache(maxsize=64)
def profile_model(equation: Equation, followed: str | None) -> ProfileModel:
    return ProfileModel(equation, followed)
