"""Set a workspace up for one task, and fit a user's steps and cells to the model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.codegen import work as w
from parspm.model.equation import Equation
from parspm.model.expression import ZERO
from parspm.solver.grid import TimeGrid, cut_grid, uniform_grid
from parspm.solver.kernels.cohorts import MOST_BREAKS
from parspm.solver.operators.environment import SUBSTEP_ERROR
from parspm.solver.operators.offspring_kernels import window_symbols
from parspm.solver.operators.upkeep import kept_range
from parspm.solver.running.workspace import Workspace
from parspm.solver.schedule import GROWTH_FROM
from parspm.solver.settings import Settings
from parspm.solver.setup.birth_states import check_birth_states
from parspm.solver.setup.first_cells import fitted_edges
from parspm.solver.setup.initial import Start, density_lines
from parspm.solver.setup.offspring import kernel_rule, kernel_window
from parspm.solver.setup.rate_features import rate_features_of

_NO_BREAKS, _NO_PULSES = np.zeros(1), np.array([math.inf])
# This is the environment's tolerance at the first level. It tightens with the levels, or its error would stay hidden.
_SUBSTEP_ERROR = 0.02
# Thinning spares cohorts with a jump ahead, up to the larger of these multiples of `cohorts` and `refinement`.
_SPARED_BY_LIMIT, _SPARED_BY_LEVEL = 16, 512


def fixed_grid(equation: Equation, parameters: Mapping[str, float], settings: Settings) -> TimeGrid:
    """Return steps of the user's `dt`, split where a rate jumps if the scheme can make use of that."""
    if settings.variant.scheme.fits_features and equation.is_forced:
        features = rate_features_of(equation, parameters, settings.t_end)
        # The growth rate cannot be interpolated across a pulse.
        marks = np.append(features.pulses[0], GROWTH_FROM * settings.t_end) if equation.pulses else np.empty(0)
        return cut_grid(settings.t_end, settings.dt, features.time_jumps, marks)
    return uniform_grid(settings.t_end, settings.dt)


def first_edges(equation: Equation, parameters: Mapping[str, float], settings: Settings) -> Sequence[Floats | None]:
    """Return the edges of the first cells as a `Mesh` holds them, with None also where the cells are equal."""
    if settings.mesh:
        return settings.mesh.edges
    if not settings.variant.scheme.fits_features:
        return ()
    features, values = rate_features_of(equation, parameters, settings.t_end), {**parameters, "t": 0.0}
    found = list[Floats | None]([None] * (len(equation.species) * equation.axes))
    for index, axis, density, support in density_lines(equation, values):
        cuts = np.empty(0) if equation.species[index].speeds[axis] is not ZERO else features.state_breaks(index, axis)
        found[index * equation.axes + axis] = fitted_edges(density, support, values, settings.particles, cuts)
    return found


def prepare(
    space: Workspace, parameters: Mapping[str, float], settings: Settings, start: Start, columns: int
) -> list[str]:
    """Fill the workspace's registers and slots with the task's parameters, settings and tables. Return any warnings."""
    work, program, equation = space.work, space.program, space.program.equation
    warnings = []
    check_birth_states(equation, {**parameters, **start.values}, settings.t_end)
    work[w.COUNTS :] = work[w.STEP] = 0
    work[w.COLUMNS], work[w.CELLS], work[w.EVERY] = columns, settings.cells, settings.every
    work[w.ARRIVALS], work[w.POINTS], work[w.COHORTS] = settings.particles, settings.points, settings.cohorts
    space.values[w.TIME], space.values[w.INTERVAL], space.values[w.MERGE] = 0.0, settings.interval, settings.merge
    if program.carried_values:
        space.set(dict.fromkeys(program.carried_values, 0.0))
    if equation.environment:
        space.set({SUBSTEP_ERROR.value: _SUBSTEP_ERROR / settings.refinement**2})
    space.set(parameters)
    space.set(start.values)
    for index, register in program.atoms.items():
        work[register] = len(start.measures[index])
    if "pooled points" in program.registers:
        work[program.registers["pooled points"]] = settings.pooled_points
    _prepare_pulses(space, parameters, settings)
    space.point(w.NODES, kernel_rule(settings.points))
    for index, species in enumerate(equation.species):
        if f"breaks {index}" in program.registers:
            warnings += _prepare_cuts(space, parameters, settings, index)
        if settings.cohorts and species.moves:
            _prepare_thinning(space, parameters, settings, index)
    for index, edges in start.grids.items():
        inner = len(start.particles[index][-1])
        for axis, own in edges.items():
            inner //= len(own) - 1
            if f"grid {index} {axis}" in program.registers:
                space.point(program.registers[f"grid {index} {axis}"], np.append([len(own) - 1, inner], own))
    for index, birth in equation.channels:
        if birth.is_continuous:
            axis = min(birth.spans)
            reach = rate_features_of(equation, parameters, settings.t_end).reach(index, axis)
            window = kernel_window(birth, parameters, (reach.low, reach.high), start.measures[birth.into].domains[axis])
            space.set({end.value: value for end, value in zip(window_symbols(equation, birth), window, strict=True)})
    return warnings


def _prepare_pulses(space: Workspace, parameters: Mapping[str, float], settings: Settings) -> None:
    space.work[w.NEXT_PULSE], space.values[w.HOLD] = 0, math.inf
    if not space.program.equation.pulses:
        space.point(w.PULSE_TIMES, _NO_PULSES)
        return
    times, kinds = rate_features_of(space.program.equation, parameters, settings.t_end).pulses
    space.point(w.PULSE_TIMES, np.append(times, math.inf))
    space.point(w.PULSE_KINDS, kinds)


def _prepare_thinning(space: Workspace, parameters: Mapping[str, float], settings: Settings, index: int) -> None:
    program, features = space.program, rate_features_of(space.program.equation, parameters, settings.t_end)
    kept = features.spared_ranges(index, settings.marks)
    space.set({end.value: value for end, value in zip(kept_range(index), kept[0], strict=True)})
    if "most kept" in program.registers:
        # Finer levels have more cohorts. One that thinned those which the level before had kept would be less accurate.
        most = max(_SPARED_BY_LIMIT * settings.cohorts, _SPARED_BY_LEVEL * settings.refinement)
        space.work[program.registers["most kept"]] = most
    if f"kept ranges {index}" in program.registers:
        space.point(program.registers[f"kept ranges {index}"], np.array(kept))


def _prepare_cuts(space: Workspace, parameters: Mapping[str, float], settings: Settings, index: int) -> list[str]:
    """Have the reconstruction's cells cut where the rates jump, or warn.

    Moving particles need cuts only where they may stop, so that those who have stopped get a cell of their own.
    """
    equation, register = space.program.equation, space.program.registers[f"breaks {index}"]
    space.point(register, _NO_BREAKS)
    features = rate_features_of(equation, parameters, settings.t_end)
    jumps = features.around_stops(index) if equation.species[index].moves else features.state_breaks(index)
    if len(jumps) > MOST_BREAKS:
        states = len(jumps) // 2 if equation.species[index].moves else len(jumps)
        return [
            f"the rates of {equation.species[index].key} jump at {states:,} states. Cells are cut at up to "
            f"{MOST_BREAKS * states // len(jumps)}, so these are followed only to first order in the cells' width."
        ]
    space.point(register, np.append(len(jumps), jumps))
    return []
