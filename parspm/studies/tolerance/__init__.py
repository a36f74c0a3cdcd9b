"""`solver.tolerance`: solve a task at finer and finer resolutions, and give each result an error."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from parspm.job.layout import Layout
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.model.equation import expressions_in
from parspm.model.structure import has_jumps
from parspm.solver.settings import Settings
from parspm.solver.simulation import State
from parspm.studies.tolerance.levels import Trial, refine


class Tolerance(Study):
    """Its keys are among the settings, which name each task."""

    section = "solver"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        equation = context.equation
        parts = equation.species, [*equation.observables.values(), *equation.environment.values()]
        self._is_rough = has_jumps(expressions_in(parts), frozenset(equation.parameters))
        self._results: Sequence[str] = ()

    @classmethod
    def is_asked(cls, context: Context) -> bool:
        is_swept = any("solver.tolerance" in axis.columns for axis in context.axes)
        return is_swept or "tolerance" in context.root.section("solver")

    def written(self) -> dict[str, Any]:
        return {}

    def declare(self, layout: Layout) -> Layout:
        self._results = layout.converging
        return layout.with_reals(*(f"{name}_error" for name in self._results)).with_integers("converged", "particles")

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        """A resumed task retraces the refinement from its saved trials, up to the one that it was in."""
        saved = attempt.saved or {}
        trials = {(row[0], row[1]): row[2:] for row in saved.get("trials", ())}
        finest: dict[tuple[float, float], Outcome] = {}

        def simulate(settings: Settings) -> Outcome:
            size = settings.dt, settings.particles

            def progress() -> State:
                rows = np.array([[*key, *row] for key, row in trials.items()])
                return attempt.progress() | {"trials": rows, "trial": np.array(size)}

            resumed = saved if tuple(saved.get("trial", ())) == size else None
            outcome = inner(dataclasses.replace(attempt, settings=settings, saved=resumed, progress=progress))
            if all(settings.dt <= dt for dt, _ in finest):  # only the finest can be the last level
                finest.clear()
                finest[size] = outcome
            return outcome

        def trial(settings: Settings) -> Trial:
            size = settings.dt, settings.particles
            if size not in trials:
                outcome = simulate(settings)
                trials[size] = np.array([outcome.effort, *(outcome.values[name] for name in self._results)])
            return Trial(trials[size][1:], trials[size][0])

        refined = refine(attempt.settings, self._results, self._is_rough, trial)
        level = refined.settings
        values = {"converged": int(not refined.warning), "particles": level.particles}
        for name, value, error in zip(self._results, refined.values.tolist(), refined.errors.tolist(), strict=True):
            values |= {name: value, f"{name}_error": error}
        return (finest.get((level.dt, level.particles)) or simulate(level)).adding(values, refined.warning)

    def caveat(self, cut_short: bool) -> str | None:
        return "with solver.tolerance the cost shows only in solving, so these are lower bounds" if cut_short else None


STUDY = Tolerance
