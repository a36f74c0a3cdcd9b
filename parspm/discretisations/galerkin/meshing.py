"""The first grids of a model: an edge wherever the density may jump, and no panel wide enough to hide a feature."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.fluxes import at_level
from parspm.discretisations.galerkin.births import on_first_axis
from parspm.discretisations.galerkin.ends import NARROWEST, End, ends_of, require_short_of_thresholds, stops_at
from parspm.discretisations.galerkin.mesh import Grid, Mesh
from parspm.discretisations.galerkin.rates import GalerkinModel
from parspm.discretisations.inputs import domains_of
from parspm.discretisations.landmarks import jumps_of, landmarks
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate
from parspm.model.features import Line
from parspm.model.states import STATE
from parspm.model.terms import Species
from parspm.numerics.failure import Unsolved

# For each number of states: a panel's largest share of its mesh, and the most `landmarks` (see there) that it may hold.
# Two states just avoid a single panel, whose nodes crowd at the ends while a density is often narrow in the middle.
_PANEL_LIMITS = {1: (1 / 6, 4), 2: (0.999, 8), 3: (math.inf, 8)}
# Landmarks crowd at a pole without end. Beyond so many halvings, refinement takes over.
_MOST_HALVINGS = 12


def first_grids(model: GalerkinModel, samples: Sequence[Mapping[str, float]]) -> list[Grid]:
    """Return a grid for each species. `samples` are the parameters at a few places in their range."""
    equation, values = model.equation, samples[len(samples) // 2]
    indices, axes = range(len(equation.species)), range(equation.axes)
    meshes = [[_mesh_at_jumps(model, index, axis, values) for axis in axes] for index in indices]
    if equation.axes == 1:
        stopping = [_with_stops(own[0], one, samples) for own, one in zip(meshes, equation.species, strict=True)]
        meshes = [[_with_offspring_of_atoms(equation, index, stopping, values)] for index in indices]
    return [Grid([_resolved(model, index, axis, meshes[index][axis], values) for axis in axes]) for index in indices]


def _formulas(model: GalerkinModel, index: int, axis: int) -> list[Expr]:
    """Return the formulas to resolve. With one state there is room for those of the species that it becomes, too."""
    equation = model.equation
    if equation.axes == 1:
        return [*equation.formulas_of(index), *(one.rate for one in equation.species[index].immigration)]
    return [on_first_axis(formula, axis) for formula in model.formulas[index].values()]


def _entry_states(equation: Equation, index: int) -> list[Expr]:
    """Return the fixed states at which newcomers join a species with one state."""
    crossing = [one for other in equation.species for one in other.thresholds if one.birth.into == index]
    points = [birth.at for birth in equation.births_into(index) if not birth.spreads]
    points += [arrival.at for arrival in equation.species[index].immigration]
    points += [at_level(one, one.birth.at) for one in crossing if one.birth.at]
    return [point for point in points if point]


def _mesh_at_jumps(model: GalerkinModel, index: int, axis: int, values: Mapping[str, float]) -> Mesh:
    """Put an edge where newcomers enter, at each fixed end of a support, and where a rate jumps or has a kink."""
    equation, species = model.equation, model.equation.species[index]
    (floor, ceiling), ends = domains_of(species, values)[axis], ends_of(species, values, axis)
    low, high = ends[0].place, ends[1].place
    if not 0 < high - low < math.inf:
        raise Unsolved(f"{species.key}: the thresholds leave [{low:g}, {high:g}], which no mesh can cover")
    places = [evaluate(point, values) for point in _entry_states(equation, index)]
    if any(end.threshold and end.place in places for end in ends):
        raise Unsolved(f"{species.key}: newcomers arrive right at a threshold")
    if not all(floor <= place <= ceiling for place in places):
        raise Unsolved(f"{species.key}: a birth state is outside the domain")
    places += [evaluate(end, values) for arrival in species.immigration for end in arrival.spans.get(axis, ())]
    require_short_of_thresholds(ends, np.array(places), species.key)
    supports = [birth.spans.get(axis, ()) for birth in equation.births_into(index)]
    places += [evaluate(end, values) for support in supports for end in support if not STATE.occurs_in(end)]
    places += jumps_of(_formulas(model, index, axis), Line(STATE.own, low, high, values)).tolist()
    edges = np.union1d([low, high], np.clip(places, low, high))
    return Mesh(edges[np.diff(edges, append=np.inf) > NARROWEST * (high - low)], ends=ends)


def _with_stops(mesh: Mesh, species: Species, samples: Sequence[Mapping[str, float]]) -> Mesh:
    """Add an atom where growth stops at once, unless it diffuses away or a threshold takes it. That closes an end."""
    mesh, ends = dataclasses.replace(mesh, stops=stops_at(mesh.edges, species, samples)), list[End]()
    kept = np.full(len(mesh.stops), not species.diffuses)
    for end, is_there in zip(mesh.ends, mesh.is_at_stop(np.array([end.place for end in mesh.ends])), strict=True):
        ends.append(dataclasses.replace(end, is_closed=bool(is_there.any()) and not end.threshold))
        if end.threshold:
            kept &= ~is_there
    return Mesh(mesh.edges, mesh.stops[kept], (ends[0], ends[1]))


def _with_offspring_of_atoms(
    equation: Equation, index: int, meshes: Sequence[Mesh], values: Mapping[str, float]
) -> Mesh:
    """Add edges at the birth state, or the ends of the support, for parents at a threshold or where growth stops."""
    places: list[float] = []
    for species, parents in zip(equation.species, meshes, strict=True):
        sources = [(birth, x) for birth in species.births for x in parents.stops]
        sources += [(end.threshold.birth, end.place) for end in parents.ends if end.threshold]
        for birth, x in sources:
            if birth.into == index:
                places += [float(STATE.evaluate(place, values, x)) for place in birth.support or birth.point]
    edges: Floats = meshes[index].edges
    for place in places:
        least = NARROWEST * max(edges[-1] - edges[0], abs(place))
        if edges[0] < place < edges[-1] and np.abs(edges - place).min() > least:
            edges = np.union1d(edges, [place])
    return dataclasses.replace(meshes[index], edges=edges)


def _resolved(model: GalerkinModel, index: int, axis: int, mesh: Mesh, values: Mapping[str, float]) -> Mesh:
    """Halve the panels that are too wide, or in which a rate varies too much."""
    (low, high), (widest, most_marks) = mesh.edges[[0, -1]].tolist(), _PANEL_LIMITS[model.equation.axes]
    marks = landmarks(_formulas(model, index, axis), low, high, values)
    for _ in range(_MOST_HALVINGS):
        crowded = np.diff(marks.searchsorted(mesh.edges)) > most_marks
        mesh = mesh.halved(crowded | (mesh.widths > widest * (high - low)))
    return mesh
