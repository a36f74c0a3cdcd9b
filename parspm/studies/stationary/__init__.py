"""`[stationary]`: give a verdict on how each run ends, and refine a scan where that changes.

`watch` records a run's `History`, `signals` makes it dimensionless, and `verdict` judges it with the other modules.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from parspm.job.axes import Axis, Column
from parspm.job.layout import Layout
from parspm.job.outcome import Outcome, as_table
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.solver.columns import named_sample
from parspm.solver.schedule import growth_rate
from parspm.studies.simulate.jumps import JUMPS
from parspm.studies.stationary.history import History
from parspm.studies.stationary.options import REASONS, STATES, read_options
from parspm.studies.stationary.scan import read_refinement, refined_axes, with_points
from parspm.studies.stationary.summary import STATISTICS, no_peaks, over_a_cycle, peaks_of
from parspm.studies.stationary.verdict import judge
from parspm.studies.stationary.watch import HistoryTracker


class Stationary(Study):
    section = "stationary"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.options = read_options(self.table, "ladder" in context.root)
        self._varied = [name for axis in context.axes for name in axis.columns]
        #: The column of each value that is not always reported.
        self._columns: dict[Any, str] = {}
        self._refinement = None
        if "refine" in self.table:
            self._refinement = read_refinement(self.table.section("refine"), context.axes)

    def written(self) -> dict[str, Any]:
        own = {key: value for key, value in super().written().items() if not key.startswith("stationary.refine.")}
        return own | {"stationary.stops": self.options.stops}

    def declare(self, layout: Layout) -> Layout:
        """Add the verdict's columns. Those that release 0.1.0 did not have give way to the user's own names."""
        layout = layout.with_labels("state", STATES).with_integers("peaks")
        layout = layout.with_reals("residual", "settling_time", "period", "mass_min", "mass_max")
        taken = {*layout.scalars, *layout.compared, *self.equation.parameters, *self._varied}
        later = {name: name for name in ("reason", "t_needed", *["growth_per_period"] * self.equation.is_forced)}
        statistics = {(name, kind): f"{name}_{kind}" for name in layout.series[1:] for kind in STATISTICS}
        self._columns = {key: name for key, name in (later | statistics).items() if name not in taken}
        if "reason" in self._columns:
            layout = layout.with_labels("reason", REASONS)
        layout = layout.with_reals(*(name for name in self._columns.values() if name != "reason"))
        self._columns |= {("mass", "min"): "mass_min", ("mass", "max"): "mass_max"}
        return layout

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        watch = functools.partial(HistoryTracker, self.options, self.equation, attempt.parameters)
        outcome = inner(dataclasses.replace(attempt, trackers=[*attempt.trackers, watch]))
        history, values = outcome.record(History), dict(outcome.without(History).values)
        if JUMPS in outcome.tables:
            history = dataclasses.replace(history, jumps=outcome.tables[JUMPS][0])
        verdict = judge(history, self.options, _errors(history, outcome), values["t"])
        peaks = [no_peaks(final) for final in history.final]
        if verdict.state != "extinct":
            peaks = [
                peaks_of(history, index, final, attempt.settings, self.options)
                for index, final in enumerate(outcome.measures())
            ]
        values |= {"state": verdict.state, "peaks": sum(map(len, peaks)), "residual": verdict.residual}
        values |= {"settling_time": verdict.settling_time, "period": verdict.period}
        found: dict[Any, Any] = {"reason": verdict.reason, "t_needed": verdict.t_needed} if verdict.reason else {}
        if verdict.state == "periodic":
            found = over_a_cycle(history, verdict.period)
        found["growth_per_period"] = verdict.growth_per_period
        values |= {self._columns[key]: value for key, value in found.items() if key in self._columns}
        tables = {**outcome.tables, "peaks": [as_table(measure) for measure in peaks]}
        return dataclasses.replace(outcome, values=values, tables=tables)

    def more_tasks(self, axes: Sequence[Axis], columns: Callable[..., Mapping[str, Column]]) -> list[Axis] | None:
        if not self._refinement:
            return None
        ends = columns("state", "peaks")
        return refined_axes(self._refinement, axes, ends["state"], ends["peaks"], warnings.warn)

    def resumed_axes(self, axes: Sequence[Axis], added: Mapping[str, Column]) -> Sequence[Axis]:
        """Keep the points that were added, as far as the present sweep reaches."""
        if not self._refinement or (name := self._refinement.parameter) not in added:
            return axes
        wanted = next(axis.columns[name] for axis in axes if axis.name == name)
        return with_points(axes, name, added[name][(added[name] > wanted.min()) & (added[name] < wanted.max())])

    def caveat(self, cut_short: bool) -> str | None:
        if self._refinement:
            return "a refining scan adds tasks that are not counted here"
        return "tasks that settle early will cost less" if cut_short and self.options.stops else None


def _errors(history: History, outcome: Outcome) -> dict[str, float]:
    """Return the errors of the judged run: its distance from the extrapolated results, plus their error bars."""
    results = outcome.values
    if "growth_rate_error" not in results or "converged" not in results:
        return {}
    last = named_sample(history.equation, outcome.tables["series"][0][-1])
    del last["t"]
    last["growth_rate"] = growth_rate(history.series[:, 0], history.series[:, 1])
    errors = {name: abs(value - results[name]) + results[f"{name}_error"] for name, value in last.items()}
    if min(last["mass"], history.series[-1, 1]) > 0:  # A settled run's mass may have grown on, by formula, to t_end.
        errors["mass"] *= history.series[-1, 1] / last["mass"]
    return errors


STUDY = Stationary
