"""`solver.tolerance`: solve a task at finer and finer resolutions, and give each result an error."""

from collections.abc import Sequence
from typing import Any

from parspm.job.layout import Layout
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.solver.setup.rate_features import rate_features_of
from parspm.studies.simulate.output import read_output
from parspm.studies.tolerance.diagnostics import Diagnostics
from parspm.studies.tolerance.levels import Refinement
from parspm.studies.tolerance.trials import Trials


class Tolerance(Study):
    """This study has no table of its own. Its keys are in `[solver]`, and so are already part of each task's name."""

    section = "solver"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._output = read_output(context.root.section("output"), context.equation, context.scope)
        self._results: Sequence[str] = ()

    @classmethod
    def is_asked(cls, context: Context) -> bool:
        """A job without a step has a tolerance too, unless a ladder is to show the error."""
        return context.sets("tolerance") or not (context.sets("dt") or "ladder" in context.root)

    def written(self) -> dict[str, Any]:
        return {}

    def declare(self, layout: Layout) -> Layout:
        self._results = layout.converging
        return layout.with_reals(*(f"{name}_error" for name in self._results)).with_integers("converged", "particles")

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        trials = Trials(self.equation, attempt, inner, self._results, self._output.since(attempt.settings.t_start))
        features = rate_features_of(self.equation, attempt.parameters, attempt.settings.t_end)
        refined = Refinement(self.equation, attempt.settings, self._results, trials, features.has_exits).refine()
        values = {
            "converged": int(not (refined.warning or features.warning)),
            "particles": trials.settings(refined.size).first_particles,
        }
        for name, value, error in zip(self._results, refined.values.tolist(), refined.errors.tolist(), strict=True):
            values |= {name: value, f"{name}_error": error}
        return trials.outcome(refined.size).without(Diagnostics).adding(values, f"{refined.warning} {features.warning}")

    def caveat(self, cut_short: bool) -> str | None:
        return "with solver.tolerance the cost shows only in solving, so these are lower bounds" if cut_short else None


STUDY = Tolerance
