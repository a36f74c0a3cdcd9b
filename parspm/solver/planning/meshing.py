"""Choose the mesh of a task that gives no resolution: its steps, and the cells of its initial density."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.model.expression import ZERO
from parspm.solver.grid import TimeGrid, uniform_grid
from parspm.solver.planning.constants import FIRST_RUN
from parspm.solver.planning.steady_state import Settled
from parspm.solver.planning.step_control import Planner
from parspm.solver.running.supervision import State, Supervisor
from parspm.solver.settings import Mesh, Settings
from parspm.solver.setup.first_cells import fitted_edges, over_domain, subdivided, with_cuts
from parspm.solver.setup.initial import density_lines
from parspm.solver.setup.rate_features import rate_features_of


def first_particles(settings: Settings) -> int:
    """Return the number of initial particles along each state in the coarsest run."""
    return FIRST_RUN.particles if settings.spread < 3 else FIRST_RUN.particles // 2


def first_cells(settings: Settings) -> int:
    """Return the number of cells of the reconstruction in the coarsest run."""
    return FIRST_RUN.cells[min(settings.axes, len(FIRST_RUN.cells)) - 1]


def coarsest_edges(
    equation: Equation, parameters: Mapping[str, float], settings: Settings
) -> tuple[Floats | None, ...]:
    """Return the edges of cells that follow each initial density, and hide no jump or narrow feature of the rates."""
    features, values = rate_features_of(equation, parameters, settings.t_end), {**parameters, "t": 0.0}
    count, found = first_particles(settings), list[Floats | None]([None] * (len(equation.species) * equation.axes))
    for index, axis, density, support in density_lines(equation, values):
        state, cuts = equation.species[index].states[axis], features.state_breaks(index, axis)
        edges = fitted_edges(density, support, values, count, cuts)
        edges = np.linspace(*support, count + 1) if edges is None else edges
        if equation.has_grid(index) and state.diffusion is not ZERO:
            edges = with_cuts(over_domain(edges, support := state.bounds(values), count), cuts)
        for pieces, _ in features.state_pieces(index, features.state_line(*support, axis)):
            around = np.diff(edges)[edges.searchsorted((pieces[1:] + pieces[:-1]) / 2).clip(1, len(edges) - 1) - 1]
            is_fine = np.diff(pieces) < around / 2
            edges = with_cuts(edges, np.append(pieces[:-1][is_fine], pieces[1:][is_fine]))
        found[index * equation.axes + axis] = edges
    return tuple(found)


def on_mesh(settings: Settings, mesh: Mesh, steps: int, particles: int) -> Settings:
    """Return the settings with each step of the mesh split into `steps` parts, and each cell into `particles`."""
    edges = tuple(None if own is None else subdivided(own, particles) for own in mesh.edges)
    grid = mesh.grid.split(steps)
    count = max([first_particles(settings) * particles, *(len(own) - 1 for own in edges if own is not None)])
    return dataclasses.replace(settings, dt=grid.longest, particles=count, refinement=steps, mesh=Mesh(grid, edges))


def plan_mesh(
    equation: Equation,
    parameters: Mapping[str, float],
    settings: Settings,
    supervisor: Supervisor,
    saved: State,
    outer: Callable[[], State],
) -> tuple[Mesh, Settled | None]:
    """Return the mesh, and when the run settles, from a coarse run with step control.

    No run is needed if the checkpoint `saved` holds the `saved_steps`. `outer` gives the caller's part of a checkpoint.
    """
    edges = coarsest_edges(equation, parameters, settings)
    if "mesh edges" in saved:
        grid = TimeGrid(*(saved[f"mesh {name}"] for name in ("edges", "counts", "lengths")))
        return Mesh(grid, edges), next((Settled(*row) for row in saved["mesh settled"].tolist()), None)
    coarse = dataclasses.replace(
        on_mesh(settings, Mesh(uniform_grid(1.0, 1.0), edges), 1, 2),
        dt=settings.dt,
        cells=2 * first_cells(settings),
        points=FIRST_RUN.points,
        cohorts=FIRST_RUN.cohorts,
    )
    grid, settled = Planner(equation, parameters, coarse, supervisor).plan(saved, outer)
    return Mesh(grid, edges), settled


def saved_steps(mesh: Mesh, settled: Settled | None = None) -> State:
    state = {f"mesh {name}": getattr(mesh.grid, name) for name in ("edges", "counts", "lengths")}
    return state | {"mesh settled": np.array([dataclasses.astuple(settled)] if settled else [], float)}
