"""The first meshes of a model: an edge wherever the density may jump, and no panel wide enough to hide a feature."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.fluxes import at_level
from parspm.discretisations.galerkin.births import on_first_axis
from parspm.discretisations.galerkin.cutoffs import first_extent
from parspm.discretisations.galerkin.ends import (
    NARROWEST,
    End,
    beyond_threshold,
    ends_of,
    fades_at,
    is_beyond_thresholds,
    stops_at,
)
from parspm.discretisations.galerkin.mesh import Mesh
from parspm.discretisations.galerkin.rates import GalerkinModel
from parspm.discretisations.inputs import domains_of, initial_samples
from parspm.discretisations.landmarks import jumps_of, landmarks
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, evaluate
from parspm.model.features import Line
from parspm.model.states import STATE
from parspm.model.terms import Species
from parspm.numerics.failure import Unsolved

# For each number of states: a panel's largest share of its mesh, and the most `landmarks` (see there) that it may hold.
# 0.999 forces two panels, since one panel's nodes crowd at the ends while a density is often narrow in the middle.
_PANEL_LIMITS = {1: (1 / 6, 4), 2: (0.999, 8), 3: (math.inf, 8)}
# Landmarks crowd at a pole without end. Beyond so many halvings, refinement takes over.
_MOST_HALVINGS = 12


#: For each species and axis, a mesh with edges only where the density may jump.
Skeleton = list[list[Mesh]]
#: For each species and axis, the two ends of the first mesh. They count only where the domain is unbounded.
Extents = Sequence[Sequence[tuple[float, float]]]


def first_extents(model: GalerkinModel, samples: Sequence[Mapping[str, float]]) -> Extents:
    """Choose the first cut-offs. `samples` are the parameters at a few places in their range."""
    equation, values = model.equation, samples[len(samples) // 2]
    found: list[list[tuple[float, float]]] = []
    for index, (species, (x, _)) in enumerate(zip(equation.species, initial_samples(equation, values), strict=True)):
        found.append([])
        for axis in range(equation.axes):
            low, high = (end.place for end in ends_of(species, values, axis))
            places = [evaluate(place, one) for place in _fixed_places(equation, index, axis) for one in samples]
            places += [end.place for one in samples for end in ends_of(species, one, axis)]
            places += np.clip(x[axis], low, high).tolist()
            found[-1].append(first_extent((low, high), np.array(places), formulas_along(model, index, axis), samples))
    return found


def skeleton(
    model: GalerkinModel, extents: Extents, values: Mapping[str, float], samples: Sequence[Mapping[str, float]]
) -> Skeleton:
    """Return the meshes at these values. Their stops and their ends must suit all the `samples` of the parameters."""
    equation = model.equation
    meshes = [
        [_mesh_at_jumps(model, index, axis, extent, values, samples) for axis, extent in enumerate(own)]
        for index, own in enumerate(extents)
    ]
    if equation.axes > 1:
        return meshes
    lines = [_with_stops(equation, index, mesh, values, samples) for index, (mesh,) in enumerate(meshes)]
    for _ in equation.species:  # each round passes edges and stops on to one more species
        lines = [_with_offspring(equation, index, lines, values) for index in range(len(lines))]
    return [[mesh] for mesh in lines]


def formulas_along(model: GalerkinModel, index: int, axis: int) -> list[Expr]:
    """Return the formulas that a mesh must resolve. With one state they include those of the species it becomes."""
    equation = model.equation
    if equation.axes == 1:
        return [*equation.formulas_of(index), *(one.rate for one in equation.species[index].immigration)]
    return [on_first_axis(formula, axis) for formula in model.formulas[index].values()]


def _entry_states(equation: Equation, index: int, axis: int = 0) -> list[Expr]:
    """Return the fixed states on an axis at which newcomers join a species."""
    crossing = [one for other in equation.species for one in other.thresholds if one.birth.into == index]
    parts = [one.place[axis] for one in (*equation.births_into(index), *equation.species[index].immigration)]
    parts += [at_level(one, part) for one in crossing if isinstance(part := one.birth.place[axis], Expr)]
    return [part for part in parts if isinstance(part, Expr) and not STATE.occurs_in(part)]


def _fixed_places(equation: Equation, index: int, axis: int) -> list[Expr]:
    """Return the states at which newcomers enter, and each fixed end of a support."""
    supports = [one.spans.get(axis, ()) for one in (*equation.species[index].immigration, *equation.births_into(index))]
    return [
        *_entry_states(equation, index, axis),
        *(end for ends in supports for end in ends if not STATE.occurs_in(end)),
    ]


def _mesh_at_jumps(
    model: GalerkinModel,
    index: int,
    axis: int,
    extent: tuple[float, float],
    values: Mapping[str, float],
    samples: Sequence[Mapping[str, float]],
) -> Mesh:
    """Put an edge at each of the fixed places, and where a rate jumps or has a kink."""
    equation, species = model.equation, model.equation.species[index]
    (floor, ceiling), ends = domains_of(species, values)[axis], list(ends_of(species, values, axis))
    low, high = (end.place if math.isfinite(end.place) else cut for end, cut in zip(ends, extent, strict=True))
    if not 0 < high - low < math.inf:
        raise Unsolved(f"{species.key}: the thresholds leave [{low:g}, {high:g}], which no mesh can cover")
    diffusion = on_first_axis(species.states[axis].diffusion, axis)
    spreads = diffusion is not ZERO or any(axis in birth.spans for birth in equation.births_into(index))
    for side, (place, inwards) in enumerate([(low, high - low), (high, low - high)]):
        is_degenerate = (
            not ends[side].threshold and diffusion is not ZERO and fades_at(diffusion, samples, place, inwards)
        )
        ends[side] = dataclasses.replace(ends[side], place=place, is_degenerate=is_degenerate, is_reflecting=spreads)
    places = [evaluate(point, values) for point in _entry_states(equation, index, axis)]
    if any(end.threshold and end.place in places for end in ends):
        raise Unsolved(f"{species.key}: newcomers arrive right at a threshold")
    if not all(floor <= place <= ceiling for place in places):
        raise Unsolved(f"{species.key}: a birth state is outside the domain")
    places += [evaluate(end, values) for arrival in species.immigration for end in arrival.spans.get(axis, ())]
    if is_beyond_thresholds((ends[0], ends[1]), np.array(places)).any():
        raise beyond_threshold(species.key)
    places = [evaluate(place, values) for place in _fixed_places(equation, index, axis)]
    places += jumps_of(formulas_along(model, index, axis), Line(STATE.own, low, high, values)).tolist()
    return _with_edges(Mesh(np.array([low, high]), ends=(ends[0], ends[1])), places)


def _with_edges(mesh: Mesh, places: Sequence[float]) -> Mesh:
    """Add edges at those places that are inside the mesh, and are no edges yet."""
    edges: Floats = mesh.edges
    for place in places:
        least = NARROWEST * max(edges[-1] - edges[0], abs(place))
        if edges[0] < place < edges[-1] and np.abs(edges - place).min() > least:
            edges = np.union1d(edges, [place])
    return dataclasses.replace(mesh, edges=edges)


def _with_atoms(species: Species, mesh: Mesh, places: Sequence[float]) -> Mesh:
    """Add a stop at each place where newcomers arrive, if they stay there for good."""
    if not (species.moves or species.diffuses):
        for place in places:
            if mesh.edges[0] <= place <= mesh.edges[-1] and not mesh.is_at_stop(np.array([place])).any():
                mesh = dataclasses.replace(mesh, stops=np.append(mesh.stops, place))
    return mesh


def _with_stops(
    equation: Equation, index: int, mesh: Mesh, values: Mapping[str, float], samples: Sequence[Mapping[str, float]]
) -> Mesh:
    """Add an atom where growth stops at once, unless it diffuses away or a threshold takes it. That closes an end."""
    species, ends = equation.species[index], list[End]()
    mesh = dataclasses.replace(mesh, stops=stops_at(mesh.edges, species, samples))
    kept = np.full(len(mesh.stops), not species.diffuses)
    for end, is_there in zip(mesh.ends, mesh.is_at_stop(np.array([end.place for end in mesh.ends])), strict=True):
        ends.append(dataclasses.replace(end, is_closed=bool(is_there.any()) and not end.threshold))
        if end.threshold:
            kept &= ~is_there
    entries = [evaluate(point, values) for point in _entry_states(equation, index)]
    return _with_atoms(species, Mesh(mesh.edges, mesh.stops[kept], (ends[0], ends[1])), entries)


def _with_offspring(equation: Equation, index: int, meshes: Sequence[Mesh], values: Mapping[str, float]) -> Mesh:
    """Add edges for the offspring of parents at a stop or a threshold, and for the jumps of other species."""
    places, points = list[float](), list[float]()
    for source, (species, parents) in enumerate(zip(equation.species, meshes, strict=True)):
        atoms = [(birth, x) for birth in species.births for x in parents.stops]
        atoms += [(end.threshold.birth, end.place) for end in parents.ends if end.threshold]
        for birth, x in atoms:
            if birth.into == index:
                places += [float(STATE.evaluate(place, values, x)) for place in birth.support or birth.point]
                points += places[-1:] if birth.at else []
        jumps = np.setdiff1d(parents.edges, parents.cuts)
        for birth in species.births:
            if birth.into == index != source and birth.at:
                places += np.ravel(STATE.evaluate(birth.at, values, jumps)).tolist()
    return _with_atoms(equation.species[index], _with_edges(meshes[index], places), points)


def resolved(model: GalerkinModel, index: int, axis: int, mesh: Mesh, values: Mapping[str, float]) -> Mesh:
    """Halve the panels that are too wide, or in which a rate varies too much."""
    (low, high), (widest, most_marks) = mesh.edges[[0, -1]].tolist(), _PANEL_LIMITS[model.equation.axes]
    marks = landmarks(formulas_along(model, index, axis), low, high, values)
    for _ in range(_MOST_HALVINGS):
        crowded = np.diff(marks.searchsorted(mesh.edges)) > most_marks
        mesh = mesh.halved(crowded | (mesh.widths > widest * (high - low)))
    return mesh
