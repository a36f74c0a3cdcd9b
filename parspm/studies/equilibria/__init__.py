"""`[equilibria]`: solve for the stationary states directly, follow their branches, and judge their stability.

`parspm.equilibria` does the work and defines the terms. A survey is all that one task finds.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from parspm.equilibria.estimates import peaks_of, result_names
from parspm.equilibria.evolution import Evolution
from parspm.equilibria.survey import NoState, Survey, survey
from parspm.errors import InputError
from parspm.job.layout import Layout, Table
from parspm.job.outcome import DONE, Outcome, as_table, particle_columns, species_columns
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.solver.columns import series_columns
from parspm.studies.equilibria.approach import approach_of
from parspm.studies.equilibria.options import read_question
from parspm.studies.equilibria.tables import TableRows, declared_tables, state_values, with_errors

# Marks a checkpoint that holds nothing to go on from, since the search starts afresh.
_SEARCHING = "searching for equilibria"


class Equilibria(Study):
    section = "equilibria"
    stands_alone = True
    trial_seconds = 15.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.question, self._simulates = read_question(self.table, context), context.simulates
        if "ladder" in context.root:
            raise self.table.error("", "a ladder refines simulations. Equilibria have error bars of their own.")
        if self._simulates and self.question.followed:
            raise self.table.error(
                "", "a simulation has one value of each parameter. Remove [solver], or sweep the parameter instead."
            )
        # Jobs of earlier releases may use the name `converged` themselves, and then that column is left out.
        taken = {*self.equation.parameters, *result_names(self.equation)}
        self._verdict = [] if "converged" in taken else ["converged"]
        self._tables = declared_tables(self.question, self._verdict)
        for table in self._tables:
            for name in table.columns:
                if table.columns.count(name) > 1 or any(name in axis.columns for axis in context.axes):
                    raise InputError(
                        f"the name {name!r} is taken by a part of the results. Choose another, such as my_{name}."
                    )

    def declare(self, layout: Layout) -> Layout:
        layout, species = layout.with_tables(*self._tables), len(layout.species)
        if followed := self.question.followed:
            layout = layout.with_integers("branches", "special_points")
            if followed.evolves:
                layout = layout.with_integers("singular_strategies")
            return dataclasses.replace(layout.with_integers(*self._verdict), followed=followed.parameter)
        layout = layout.with_integers("equilibria", "stable_equilibria", "equilibrium")
        if self._simulates:
            return layout.with_integers("contradiction")
        layout = layout.with_reals(*with_errors(result_names(self.equation)), "leading", "frequency")
        return layout.with_integers("peaks", *self._verdict).with_tables(
            Table("final", particle_columns(self.equation.axis_names), species),
            Table("peaks", particle_columns(self.equation.axis_names), species, "stationary_peaks"),
            Table("species", species_columns(self.equation.axis_names)),
        )

    def compile(self) -> None:
        (formulation := self.question.formulation()).compile()
        if formulation.followed and formulation.followed.evolves:
            Evolution(formulation, self.question.tolerance).compiled()

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        saved = None if not attempt.saved or _SEARCHING in attempt.saved else attempt.saved

        def poll() -> None:
            attempt.supervisor.poll(lambda: saved or attempt.progress() | {_SEARCHING: np.ones(1)})

        if self._simulates:
            return self._beside_simulation(dataclasses.replace(attempt, saved=saved), inner, poll)
        found = survey(self.question, attempt.parameters, poll)
        rows = TableRows(self.question, found)
        outcome = Outcome(DONE, " ".join(found.notes), self._counts(found), rows.tables(self._tables))
        outcome = outcome.adding(dict.fromkeys(self._verdict, int(found.meets(self.question.tolerance))))
        return outcome if self.question.followed else self._with_own_state(outcome, found, rows)

    def _counts(self, found: Survey) -> dict[str, Any]:
        if self.question.followed:
            counts = {"branches": len(found.branches), "special_points": len(found.bifurcations)}
            return counts | {"singular_strategies": len(found.strategies)}
        counts = {"equilibria": len(found.states)}
        if self.question.stability:
            counts["stable_equilibria"] = sum(bool(state.is_stable) for state in found.states)
        return counts

    def _with_own_state(self, outcome: Outcome, found: Survey, rows: TableRows) -> Outcome:
        """Fill the task's own row from the stable state of largest mass, unless it is in doubt which that is."""
        ignores_stability = self.equation.is_linear or not self.question.stability
        candidates = [state for state in found.states if ignores_stability or state.is_stable is not False]
        if not candidates:
            return outcome.adding({}, "No stable state was found. [stationary] shows where a run goes instead.")
        state = max(candidates, key=lambda state: state.estimate.results["mass"].value)
        if not (ignores_stability or state.is_stable):
            return outcome.adding({}, "One state may or may not be stable; see the table of equilibria.")
        if not found.is_complete:
            return outcome.adding({}, "It is in doubt which stable state is the largest; see the table of equilibria.")
        k = found.states.index(state)
        own = {
            "final": list(map(as_table, rows.measures[k])),
            "peaks": [as_table(peaks_of(measure)) for measure in rows.measures[k]],
            "species": [rows.species()],
        }
        outcome = dataclasses.replace(outcome, tables={**outcome.tables, **own})
        return outcome.adding(state_values(state, rows.peaks[k]) | {"equilibrium": k})

    def _beside_simulation(self, attempt: Attempt, simulate: Solve, poll: Callable[[], None]) -> Outcome:
        """Search and simulate, and compare the two. A search that fails does not cost the simulation.

        The search goes first, since only the simulation has checkpoints.
        """
        try:
            found = survey(self.question, attempt.parameters, poll)
        except NoState as failure:
            return simulate(attempt).adding({"equilibria": 0}, f"[equilibria]: {failure}")
        outcome = simulate(attempt)
        sizes = np.fmax.reduce(np.abs(outcome.tables["series"][0]), axis=0).tolist()
        reached = dict(zip(series_columns(self.equation), sizes, strict=True))
        approach = approach_of(self.equation, found.states, outcome.values, reached)
        values = self._counts(found) | {"contradiction": int(bool(approach.contradiction))}
        if approach.state is not None:
            values["equilibrium"] = approach.state
        outcome = dataclasses.replace(
            outcome, tables={**outcome.tables, **TableRows(self.question, found).tables(self._tables)}
        )
        return outcome.adding(values, " ".join([*found.notes, approach.contradiction]))


STUDY = Equilibria
