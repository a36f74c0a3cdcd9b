"""Step a population from its initial state to `solver.t_end`."""

import dataclasses
from collections.abc import Sequence

from parspm.arrays import Floats
from parspm.job.layout import Layout, Table
from parspm.job.outcome import ATOMS, DONE, Outcome, particle_columns, species_columns
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.model.states import MOST_SPREAD_STATES
from parspm.solver.columns import overall_columns, series_columns
from parspm.solver.planning.meshing import first_cells, first_particles, on_mesh, plan_mesh, saved_steps
from parspm.solver.running.simulation import Simulation
from parspm.solver.schedule import make_schedule
from parspm.solver.setup.preparing import fixed_grid
from parspm.solver.setup.rate_features import rate_features_of
from parspm.solver.tracking import Tracker, combined_sampling, run_tracked
from parspm.studies.simulate.extremes import extremes_table, looks_in
from parspm.studies.simulate.jumps import JUMPS, Jumps
from parspm.studies.simulate.kernel_check import kernel_warnings
from parspm.studies.simulate.output import read_output
from parspm.studies.simulate.step_check import StepCheck, can_warn
from parspm.studies.simulate.trackers import FinalState, Scalars, Snapshots


class Simulate(Study):
    section = "output"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.formulas = self.output = read_output(self.table, context.equation, context.scope)
        self._series = series_columns(context.equation)

    @classmethod
    def is_asked(cls, context: Context) -> bool:
        return True

    def declare(self, layout: Layout) -> Layout:
        species, times = len(layout.species), self.output.times
        overall, particles = overall_columns(self.equation), particle_columns(self.equation.axis_names)
        others = [*self._series[1 + len(overall) :], *(count.name for count in self.output.counts)]
        layout = layout.with_reals("dt", "t").with_reals(*overall, "growth_rate", *others, converging=True)
        return dataclasses.replace(layout, times=list(times)).with_tables(
            Table("final", particles, species),
            Table("snapshots", particles, species * len(times)),
            Table("series", self._series),
            Table("peaks", particles, species, "stationary_peaks"),  # Every file has it. [stationary] fills it.
            Table("species", species_columns(self.equation.axis_names)),
            extremes_table(self._series),
            *([Table(JUMPS, self._series)] if self.equation.pulses else []),
            *(self._atom_tables(species) if any(map(self.equation.has_cohorts, range(species))) else ()),
        )

    def _atom_tables(self, species: int) -> list[Table]:
        parts = {"final": species, "snapshots": species * len(self.output.times)}
        return [Table(name, ("index",), parts[group]) for group, name in ATOMS.items()]

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        """Run the simulation with its trackers. A `mesh` holds planned steps and first cells, in place of one `dt`."""
        if not (attempt.settings.dt or attempt.settings.mesh):
            attempt = self._on_chosen_steps(attempt)
        settings, output, mesh = attempt.settings, self.output.since(attempt.settings.t_start), attempt.settings.mesh
        if output.counts:
            settings = dataclasses.replace(settings, marks=output.marks(attempt.parameters, settings.t_end))
        grid = mesh.grid if mesh else fixed_grid(self.equation, attempt.parameters, settings)
        looks = looks_in(grid.steps, settings.variant.scheme.order > 1 or self.equation.is_forced)
        scalars = Scalars(output.samples, self._series, None if attempt.is_trial else looks)
        trackers: list[Tracker] = [scalars, FinalState(output.counts)]
        if output.times and not attempt.is_trial:
            trackers.append(Snapshots(output.times, grid, len(self.equation.species), self.equation.axes))
        if self.equation.pulses and not attempt.is_trial:
            trackers.append(Jumps(rate_features_of(self.equation, attempt.parameters, settings.t_end).pulses[0], grid))
        trackers += [make(settings, grid) for make in attempt.trackers]
        if not mesh and can_warn(self.equation, settings, grid):
            trackers.append(StepCheck(settings, grid))
        schedule = make_schedule(grid, combined_sampling(trackers))
        simulation = Simulation(self.equation, attempt.parameters, settings, schedule, attempt.supervisor)
        run_tracked(simulation, trackers, attempt.supervisor, attempt.saved, attempt.progress)
        values, warnings = {"dt": settings.dt}, simulation.warnings + kernel_warnings(simulation)
        tables: dict[str, Sequence[Floats]] = {}
        for tracker in trackers:
            findings = tracker.report(simulation)
            values.update(findings.values)
            tables.update(findings.tables)
            warnings += findings.warnings
        outcome = Outcome(DONE, " ".join(warnings), values, tables, simulation.effort if mesh else 0.0)
        simulation.close()
        return outcome

    def _on_chosen_steps(self, attempt: Attempt) -> Attempt:
        """Plan the steps of a task that has neither a dt nor a tolerance, as a level of a ladder may."""
        settings, saved, outer = attempt.settings, attempt.saved or {}, attempt.progress
        mesh, _ = plan_mesh(self.equation, attempt.parameters, settings, attempt.supervisor, saved, outer)
        parts = settings.refinement
        settings = dataclasses.replace(
            on_mesh(settings, mesh, parts, max(parts, settings.particles // first_particles(settings))),
            cells=settings.cells or first_cells(settings) * parts ** min(settings.axes, MOST_SPREAD_STATES),
        )
        resumed = saved if "mesh edges" in saved else None
        return dataclasses.replace(
            attempt, settings=settings, saved=resumed, progress=lambda: outer() | saved_steps(mesh)
        )


STUDY = Simulate
