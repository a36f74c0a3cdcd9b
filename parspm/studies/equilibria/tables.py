"""The study's tables: their columns, and their rows for one task."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.estimates import StateEstimate, peaks_of, result_names
from parspm.equilibria.evolution import STRATEGIES
from parspm.equilibria.question import Question
from parspm.equilibria.survey import Equilibrium, Event, Survey
from parspm.equilibria.system import SPECIAL_POINTS
from parspm.job.layout import Table
from parspm.job.outcome import as_table, particle_columns, pooled, species_columns
from parspm.measures import Measure


def with_errors(names: Sequence[str]) -> list[str]:
    return [*names, *(f"{name}_error" for name in names)]


def declared_tables(question: Question, verdict: Sequence[str]) -> list[Table]:
    """List the tables. `verdict` has the column `converged`, unless the job has taken that name.

    The columns `equilibrium` and `bifurcation` number a task's rows of those tables from 0.
    """
    results, followed = with_errors(result_names(question.written)), [question.name] if question.name else []
    its_error, counts = [f"{name}_error" for name in followed], ("branch", "stable", "peaks", "unstable")
    state = [*followed, "branch", "stable", "leading", "frequency", "peaks", *results, "leading_error", "unstable"]
    axes = question.written.axis_names
    particle, numbers = ("equilibrium", "species", *particle_columns(axes)), ("branch", "equilibrium", "bifurcation")
    special = ["type", *followed, "frequency", *results, *its_error]
    return [
        Table("equilibria", [*state, *verdict], path="equilibrium_states", integers=(*counts, *verdict)),
        Table("bifurcations", special, labels={"type": list(SPECIAL_POINTS)}),
        Table("strategies", [*followed, "type", *results, *its_error], labels={"type": list(STRATEGIES)}),
        Table("invasibility", ("resident", "mutant", "fitness")),
        Table("branch_points", numbers, integers=numbers),
        Table("equilibrium_particles", particle, integers=particle[:2]),
        Table("equilibrium_peaks", ("equilibrium", *particle_columns(axes)), integers=["equilibrium"]),
        Table("equilibrium_species", species_columns(axes)),
    ]


def result_values(estimate: StateEstimate) -> dict[str, float]:
    results = estimate.results.items()
    return {name: found.value for name, found in results} | {f"{name}_error": found.error for name, found in results}


def state_values(state: Equilibrium, peaks: Measure) -> dict[str, Any]:
    values: dict[str, Any] = result_values(state.estimate) | {"branch": state.branch, "peaks": len(peaks)}
    if spectrum := state.spectrum:
        values |= {"leading": spectrum.leading.real, "leading_error": spectrum.error}
        if spectrum.is_counted:
            values["unstable"] = spectrum.unstable
        values["frequency"] = math.nan if math.isnan(spectrum.leading.real) else spectrum.leading.imag
    return values if state.is_stable is None else values | {"stable": int(state.is_stable)}


def _all_peaks(measures: Sequence[Measure]) -> Measure:
    """Find the peaks of all species together, or of each by itself if they have several states, which may differ."""
    if not measures[0].others:
        return peaks_of(pooled(measures, (), None))
    x, *further, m = np.concatenate([as_table(peaks_of(measure)) for measure in measures]).T
    first, *domains = measures[0].domains
    return Measure.trusted(x, m, first, True, others=tuple(zip(further, domains, strict=True)))


class TableRows:
    """One task's rows. `measures[k]` has each species of state k, and `peaks[k]` the peaks of all together."""

    def __init__(self, question: Question, survey: Survey) -> None:
        self._question, self._survey = question, survey
        self.measures = [state.measures() for state in survey.states]
        self.peaks = list(map(_all_peaks, self.measures))

    def _place(self, estimate: StateEstimate) -> dict[str, float]:
        name, place = self._question.name, estimate.parameter
        return {name: place.value, f"{name}_error": place.error} if name else {}

    def _state(self, state: Equilibrium, peaks: Measure) -> dict[str, Any]:
        verdict = {"converged": int(state.estimate.relative_error <= self._question.tolerance)}
        return verdict | state_values(state, peaks) | self._place(state.estimate)

    def _event(self, event: Event) -> dict[str, Any]:
        values: dict[str, Any] = result_values(event.estimate) | self._place(event.estimate)
        return values | {"frequency": event.frequency} | ({"type": event.kind} if event.kind else {})

    def _branch_points(self) -> list[Mapping[str, int]]:
        numbers: dict[Equilibrium | Event, dict[str, int]] = {}
        numbers |= {state: {"equilibrium": k} for k, state in enumerate(self._survey.states)}
        numbers |= {event: {"bifurcation": k} for k, event in enumerate(self._survey.bifurcations)}
        return [{"branch": k} | numbers[point] for k, branch in enumerate(self._survey.branches) for point in branch]

    def species(self) -> Floats:
        """Describe each species' domain. One that moves with the followed parameter is given at its widest."""
        rows = []
        for own in zip(*self.measures, strict=True):
            domains = np.array([measure.domains for measure in own])
            first, *others = zip(domains[:, :, 0].min(axis=0), domains[:, :, 1].max(axis=0), strict=True)
            rows.append([*first, own[0].atomic, *(end for ends in others for end in ends)])
        return np.array(rows, float)

    def tables(self, declarations: Sequence[Table]) -> dict[str, Sequence[Floats]]:
        survey, declared = self._survey, {table.name: table for table in declarations}
        states = zip(survey.states, self.peaks, strict=True)
        named: dict[str, Sequence[Mapping[str, Any]]] = {
            "equilibria": [self._state(state, peaks) for state, peaks in states],
            "bifurcations": list(map(self._event, survey.bifurcations)),
            "strategies": list(map(self._event, survey.strategies)),
            "branch_points": self._branch_points(),
        }
        particles = [
            _numbered(measure, k, index) for k, own in enumerate(self.measures) for index, measure in enumerate(own)
        ]
        tables = {name: declared[name].packed(rows) for name, rows in named.items()} | {
            "invasibility": np.array(survey.invasibility, float).reshape(-1, 3),
            "equilibrium_particles": np.concatenate(particles),
            "equilibrium_peaks": np.concatenate([_numbered(peaks, k) for k, peaks in enumerate(self.peaks)]),
            "equilibrium_species": self.species(),
        }
        return {name: [rows] for name, rows in tables.items()}


def _numbered(measure: Measure, *numbers: int) -> Floats:
    """Return a measure's rows with these numbers in front of each."""
    return np.hstack([np.tile(np.array(numbers, float), (len(measure), 1)), as_table(measure)])
