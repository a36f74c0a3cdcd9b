"""A small study: when the mass first passes each of some levels."""

import dataclasses

import numpy as np

from parspm.job.layout import Table
from parspm.job.study import Study
from parspm.solver.tracking import Findings, Tracker


class Crossings(Tracker):
    def __init__(self, levels, grid):
        self.stops = [(step, 0.0) for step in range(0, grid.steps, 500)]
        self.levels, self.times = levels, np.full(len(levels), np.nan)

    def observe(self, simulation, further):
        passed = np.isnan(self.times) & (simulation.measures()[0].mass > self.levels)
        self.times[passed] = simulation.time
        return False

    def save(self):
        return {"crossings": self.times}

    def restore(self, state):
        self.times = state["crossings"]

    def report(self, simulation):
        rows = np.column_stack([self.levels, self.times])[~np.isnan(self.times)]
        values = {"crossed": len(rows), "reach": "all" if len(rows) == len(self.levels) else "some"}
        return Findings(values, {"crossings": [rows]})


class Threshold(Study):
    section = "threshold"

    def __init__(self, context):
        super().__init__(context)
        self.levels = self.table.allow("levels").numbers("levels")

    def declare(self, layout):
        layout = layout.with_integers("crossed").with_labels("reach", ["some", "all"])
        return layout.with_tables(Table("crossings", ["height", "time"]))

    def solve(self, attempt, inner):
        trackers = [*attempt.trackers, lambda settings, grid: Crossings(self.levels, grid)]
        return inner(dataclasses.replace(attempt, trackers=trackers))


STUDY = Threshold
