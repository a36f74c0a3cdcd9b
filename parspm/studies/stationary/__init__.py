"""`[stationary]`: say how each run ends, and refine a scan where that changes."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from parspm.job.axes import Axis, Column
from parspm.job.layout import Layout
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.studies.stationary.options import STATES, read_options
from parspm.studies.stationary.scan import read_refinement, refined_axes, with_points
from parspm.studies.stationary.watch import Watch


class Stationary(Study):
    section = "stationary"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.options = read_options(self.table, "ladder" in context.root)
        self._refinement = None
        if "refine" in self.table:
            self._refinement = read_refinement(self.table.section("refine"), context.axes)

    def written(self) -> dict[str, Any]:
        own = {key: value for key, value in super().written().items() if not key.startswith("stationary.refine.")}
        return own | {"stationary.stops": self.options.stops}

    def declare(self, layout: Layout) -> Layout:
        layout = layout.with_labels("state", STATES).with_integers("peaks")
        return layout.with_reals("residual", "settling_time", "period", "mass_min", "mass_max")

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        return inner(dataclasses.replace(attempt, trackers=[*attempt.trackers, functools.partial(Watch, self.options)]))

    def more_tasks(self, axes: Sequence[Axis], columns: Callable[..., Mapping[str, Column]]) -> list[Axis] | None:
        if not self._refinement:
            return None
        ends = columns("state", "peaks")
        return refined_axes(self._refinement, axes, ends["state"], ends["peaks"], warnings.warn)

    def resumed_axes(self, axes: Sequence[Axis], added: Mapping[str, Column]) -> Sequence[Axis]:
        """Added points are kept as far as the present sweep reaches."""
        if not self._refinement or (name := self._refinement.parameter) not in added:
            return axes
        wanted = next(axis.columns[name] for axis in axes if axis.name == name)
        return with_points(axes, name, added[name][(added[name] > wanted.min()) & (added[name] < wanted.max())])

    def caveat(self, cut_short: bool) -> str | None:
        if self._refinement:
            return "a refining scan adds tasks that are not counted here"
        return "tasks that settle early will cost less" if cut_short and self.options.stops else None


STUDY = Stationary
