"""A model's rates at the nodes of a density, as compiled formulas with their derivatives."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.fluxes import at_level
from parspm.discretisations.formulas import Formulas, compile_formulas
from parspm.discretisations.inputs import Inputs, domain_of
from parspm.discretisations.landmarks import jumps_of, landmarks
from parspm.equilibria.profiles.ends import End, ends_of, require_short_of_thresholds
from parspm.equilibria.profiles.mesh import Mesh
from parspm.equilibria.profiles.stops import stops_at
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate
from parspm.model.features import Line
from parspm.model.states import STATE
from parspm.numerics.failure import Unsolved

_FEWEST_PANELS, _MARKS_IN_A_PANEL = 6, 4
SPEED, LOSS, DIFFUSION = "growth rate of x", "death rate", "diffusion of x"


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
        found = {SPEED: species.growth, LOSS: species.mortality}
        if species.diffuses:
            found[DIFFUSION] = species.states[0].diffusion
        found |= {threshold.key: threshold.birth.rate for threshold in species.thresholds}
        found |= {birth.key: birth.rate for birth in species.births} | {a.key: a.rate for a in species.immigration}
        return found | {name: o.formula for name, o in seen if o.species == index and not o.is_field}

    def first_meshes(self, knowns: Sequence[Mapping[str, float]]) -> list[Mesh]:
        """`knowns` are the parameters at a few places in their range."""
        values, listed = knowns[len(knowns) // 2], list(enumerate(self.equation.species))
        plain = [self._plain_mesh(index, values, knowns) for index, _ in listed]
        stops = [mesh.stops for mesh in plain]
        # The offspring of an atom all start at one state, where the density jumps.
        starts: list[list[float]] = [[] for _ in listed]
        for index, species in listed:
            for birth in species.births:
                for place in birth.support or ((birth.at,) if birth.at else ()):
                    starts[birth.into] += [float(STATE.evaluate(place, values, x)) for x in stops[index]]
            for end in plain[index].ends:
                if end.threshold and (birth := end.threshold.birth).support:
                    starts[birth.into] += [float(STATE.evaluate(place, values, end.place)) for place in birth.support]
        meshes = [dataclasses.replace(plain[k], edges=self._edges(k, values, starts[k])) for k, _ in listed]
        return [self._resolving(index, values, mesh) for index, mesh in enumerate(meshes)]

    def _plain_mesh(self, index: int, values: Mapping[str, float], knowns: Sequence[Mapping[str, float]]) -> Mesh:
        """Where growth stops at once there is an atom, unless it diffuses away or a threshold takes it."""
        species, edges = self.equation.species[index], self._edges(index, values, [])
        stops, ends = stops_at(edges, species, knowns), list[End]()
        for end in ends_of(species, values):
            is_there = np.abs(stops - end.place) <= 1e-13 * np.abs(edges).max()
            ends.append(dataclasses.replace(end, is_closed=bool(is_there.any()) and not end.threshold))
            if end.threshold:
                stops = stops[~is_there]
        return Mesh(edges, stops[:0] if species.diffuses else stops, (ends[0], ends[1]))

    def _formulas(self, index: int) -> list[Expr]:
        return [*self.equation.formulas_of(index), *(one.rate for one in self.equation.species[index].immigration)]

    def _edges(self, index: int, values: Mapping[str, float], more: Sequence[float]) -> Floats:
        """Wherever the density may jump."""
        equation, species = self.equation, self.equation.species[index]
        floor, ceiling = domain_of(species, values)
        ends = ends_of(species, values)
        low, high = ends[0].place, ends[1].place
        if not 0 < high - low < math.inf:
            raise Unsolved(f"{species.key}: the thresholds leave [{low:g}, {high:g}], which no mesh can cover")
        points = [birth.at for birth in equation.births_into(index) if not birth.spreads]
        points += [arrival.at for arrival in species.immigration]
        crossing = [one for other in equation.species for one in other.thresholds if one.birth.into == index]
        points += [at_level(one, one.birth.at) for one in crossing if one.birth.at]
        places = [evaluate(point, values) for point in points if point]
        if any(end.threshold and end.place in places for end in ends):
            raise Unsolved(f"{species.key}: newcomers arrive right at a threshold")
        if not all(floor <= place <= ceiling for place in places):
            raise Unsolved(f"{species.key}: a birth state is outside the domain")
        places += [evaluate(end, values) for arrival in species.immigration for end in arrival.support or ()]
        require_short_of_thresholds(ends, np.array(places), species.key)
        supports = [birth.support for birth in equation.births_into(index) if birth.is_pooled]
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
        low, high = mesh.edges[[0, -1]].tolist()
        marks = landmarks(self._formulas(index), low, high, values)
        for _ in range(12):
            crowded = np.diff(marks.searchsorted(mesh.edges)) > _MARKS_IN_A_PANEL
            mesh = mesh.halved(crowded | (mesh.widths > (high - low) / _FEWEST_PANELS))
        return mesh


@functools.lru_cache(maxsize=64)
def profile_model(equation: Equation, followed: str | None) -> ProfileModel:
    return ProfileModel(equation, followed)
