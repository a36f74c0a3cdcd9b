"""Set a workspace up for one task, and fit a user's steps and cells to the model."""

from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.codegen import work as w
from parspm.model.equation import Equation, InitialDensity
from parspm.solver.first_cells import fitted_edges
from parspm.solver.grid import TimeGrid, cut_grid, uniform_grid
from parspm.solver.initial import Start, initial_support
from parspm.solver.kernels.cohorts import MOST_BREAKS
from parspm.solver.landscape import landscape_of
from parspm.solver.offspring import kernel_rule, kernel_window
from parspm.solver.operators.environment import SUBSTEP_ERROR
from parspm.solver.operators.mutation import window_symbols
from parspm.solver.operators.upkeep import kept_range
from parspm.solver.settings import Settings
from parspm.solver.workspace import Workspace

_NO_BREAKS = np.zeros(1)
# Finer levels have finer sub-steps too, or their error would stay out of sight.
_SUBSTEP_ERROR = 0.02


def fixed_grid(equation: Equation, parameters: Mapping[str, float], settings: Settings) -> TimeGrid:
    """Steps of the user's `dt`, split where a rate jumps if the scheme can make use of that."""
    if settings.variant.scheme.fits_features and "t" in equation.drivers:
        return cut_grid(settings.t_end, settings.dt, landscape_of(equation, parameters, settings.t_end).time_jumps)
    return uniform_grid(settings.t_end, settings.dt)


def first_edges(equation: Equation, parameters: Mapping[str, float], settings: Settings) -> Sequence[Floats | None]:
    """For each species, the edges of its first cells; None where they are equal, or it starts from no density."""
    if settings.mesh:
        return settings.mesh.edges
    if not settings.variant.scheme.fits_features:
        return ()
    landscape, values, found = landscape_of(equation, parameters, settings.t_end), {**parameters, "t": 0.0}, []
    for index, species in enumerate(equation.species):
        edges = None
        if isinstance(species.initial, InitialDensity) and (support := initial_support(equation, index, values)):
            cuts = np.empty(0) if species.moves else landscape.state_breaks(index)
            edges = fitted_edges(species.initial.density, support, values, settings.particles, cuts)
        found.append(edges)
    return found


def prepare(space: Workspace, parameters: Mapping[str, float], settings: Settings, start: Start, columns: int) -> None:
    work, program, equation = space.work, space.program, space.program.equation
    work[w.COUNTS :] = work[w.STEP] = 0
    work[w.COLUMNS], work[w.CELLS], work[w.EVERY] = columns, settings.cells, settings.every
    work[w.ARRIVALS], work[w.POINTS], work[w.COHORTS] = settings.particles, settings.points, settings.cohorts
    space.values[w.TIME], space.values[w.INTERVAL], space.values[w.MERGE] = 0.0, settings.interval, settings.merge
    space.set(dict.fromkeys(program.carried_values, 0.0))
    space.set({SUBSTEP_ERROR.value: _SUBSTEP_ERROR / settings.refinement**2})
    space.set(parameters)
    space.set(start.values)
    for index, register in program.atoms.items():
        work[register] = len(start.measures[index])
    if "pooled points" in program.registers:
        work[program.registers["pooled points"]] = settings.pooled_points
    for index, species in enumerate(equation.species):
        if f"breaks {index}" in program.registers:
            space.point(program.registers[f"breaks {index}"], _breaks(equation, parameters, settings, index))
        if settings.cohorts and species.moves:
            kept = landscape_of(equation, parameters, settings.t_end).before_jumps(index, settings.marks)
            space.set({end.value: value for end, value in zip(kept_range(index), kept, strict=True)})
        for birth in filter(lambda birth: birth.is_continuous, species.births):
            reach = landscape_of(equation, parameters, settings.t_end).reach(index)
            window = kernel_window(birth, parameters, (reach.low, reach.high), start.measures[birth.into].domain)
            space.set({end.value: value for end, value in zip(window_symbols(equation, birth), window, strict=True)})
            space.point(w.NODES, kernel_rule(settings.points))


def _breaks(equation: Equation, parameters: Mapping[str, float], settings: Settings, index: int) -> Floats:
    """Particles that move cross a jump anyway, and the step takes account of that."""
    if equation.species[index].moves:
        return _NO_BREAKS
    points = landscape_of(equation, parameters, settings.t_end).state_breaks(index)
    return np.append(len(points), points) if len(points) <= MOST_BREAKS else _NO_BREAKS
