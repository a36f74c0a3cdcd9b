"""Step a population from its initial state to `solver.t_end`."""

import dataclasses
from collections.abc import Sequence

from parspm.arrays import Floats
from parspm.job.layout import Layout, Table
from parspm.job.outcome import DONE, Outcome
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.solver.operators.sampling import MOMENTS, series_columns
from parspm.solver.schedule import make_schedule
from parspm.solver.simulation import Simulation
from parspm.solver.tracking import Tracker, combined_sampling, run_tracked
from parspm.studies.simulate.output import read_output
from parspm.studies.simulate.trackers import FinalState, Scalars, Snapshots

_PARTICLES = ("position", "mass")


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
        others = [*self._series[1 + len(MOMENTS) :], *(count.name for count in self.output.counts)]
        layout = layout.with_reals("dt", "t").with_reals(*MOMENTS, "growth_rate", *others, converging=True)
        return dataclasses.replace(layout, times=list(times)).with_tables(
            Table("final", _PARTICLES, species),
            Table("snapshots", _PARTICLES, species * len(times)),
            Table("series", self._series),
            Table("peaks", _PARTICLES, species, "stationary_peaks"),  # in every file, though only a tracker fills it
            Table("species", ("low", "high", "atomic")),
        )

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        settings, output = attempt.settings, self.output
        trackers: list[Tracker] = [Scalars(output.samples, self._series), FinalState(output.counts)]
        if output.times:
            trackers.append(Snapshots(output.times, settings, len(self.equation.species)))
        trackers += [make(settings) for make in attempt.trackers]
        schedule = make_schedule(settings.t_end, settings.dt, combined_sampling(trackers))
        simulation = Simulation(self.equation, attempt.parameters, settings, schedule, attempt.supervisor)
        run_tracked(simulation, trackers, attempt.supervisor, attempt.saved, attempt.progress)
        values, tables = {"dt": settings.dt}, dict[str, Sequence[Floats]]()
        for tracker in trackers:
            findings = tracker.report(simulation)
            values.update(findings.values)
            tables.update(findings.tables)
        outcome = Outcome(DONE, "", values, tables, simulation.effort)
        simulation.close()
        return outcome


STUDY = Simulate
