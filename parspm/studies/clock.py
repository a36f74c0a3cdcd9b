"""`solver.t_start`: shift the times in an outcome. The other studies count from 0, and formulas add the start."""

import dataclasses
from typing import Any

from parspm.job.layout import Layout
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.model.clock import T_START

_INSTANTS = ("t", "settling_time", "t_needed")  # the columns that hold a point in time, and not a duration


class Clock(Study):
    """This study has no table of its own. Its key is in `[solver]`, and so is already part of each task's name."""

    section = "solver"

    @classmethod
    def is_asked(cls, context: Context) -> bool:
        return T_START in context.equation.parameters

    def written(self) -> dict[str, Any]:
        return {}

    def declare(self, layout: Layout) -> Layout:
        return layout

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        start = attempt.settings.t_start
        outcome = inner(dataclasses.replace(attempt, parameters={**attempt.parameters, T_START: start}))
        own = {*self.equation.integrals, *self.equation.environment}
        instants = {name: start + outcome.values[name] for name in _INSTANTS if name in outcome.values.keys() - own}
        tables = dict(outcome.tables)
        for name in {"series", "series_extremes", "series_jumps"} & tables.keys():
            rows = tables[name][0].copy()
            rows[:, 0] += start
            tables[name] = [rows]
        return dataclasses.replace(outcome.adding(instants), tables=tables)


STUDY = Clock
