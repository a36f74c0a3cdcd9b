"""Carry the outcome of a run that has settled on to `t_end`."""

import dataclasses
import math
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.job.outcome import Outcome
from parspm.model.equation import Equation
from parspm.model.scales import EDGE_ROUNDING
from parspm.solver.columns import named_sample, proportional_columns, series_columns
from parspm.solver.schedule import GROWTH_FROM
from parspm.solver.tracking import as_values
from parspm.studies.simulate.output import Output, even_indices
from parspm.studies.tolerance.constants import PROLONGING
from parspm.studies.tolerance.diagnostics import Diagnostics


def prolonged(outcome: Outcome, equation: Equation, output: Output, t_end: float, grows: bool) -> Outcome:
    """Hold the last state, or let it grow at its last rate. The late samples' distance from that is its error."""
    names, (series,) = series_columns(equation), outcome.tables["series"]
    reached, rate = outcome.values["t"], outcome.values["growth_rate"]
    rate = rate if grows and math.isfinite(rate) else 0.0
    proportional = proportional_columns(equation) if grows else []

    def factor(time: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(rate * (time - reached))

    def rows_at(times: Floats) -> Floats:
        rows = series[-1] * np.where(np.isin(names, proportional), factor(times)[:, None], 1.0)
        rows[:, 0] = times
        return rows

    late, diagnostics = series[series[:, 0] >= (1 - PROLONGING.late_share) * reached], outcome.record(Diagnostics)
    drift = named_sample(equation, np.nan_to_num(np.abs(late - rows_at(late[:, 0]))).max(axis=0))
    values, scales = dict(outcome.values), dict(diagnostics.scales)
    for by_name in (values, scales, drift):
        for name in by_name.keys() & {*proportional, *(count.name for count in output.counts)}:
            by_name[name] *= factor(t_end)
    if math.isfinite(values["growth_rate"]):
        values["growth_rate"], scales["growth_rate"] = rate, 1 / ((1 - GROWTH_FROM) * t_end)
    values |= as_values(dataclasses.replace(diagnostics, scales=scales, remaining_drift=drift))

    added = np.linspace(reached, t_end, max(int(PROLONGING.late_share * output.samples), 1) + 1)[1:]
    kept = even_indices(len(series), output.samples + 1 - len(added))
    tables = dict(outcome.tables) | {"series": [np.vstack([series[kept], rows_at(added)])]}
    for name in {"final", "peaks"} & tables.keys():
        tables[name] = [_scaled(part, factor(t_end)) for part in outcome.tables[name]]
    if "snapshots" in tables:
        snapshots, atoms, species = list(tables["snapshots"]), list(tables["snapshots_atoms"]), len(equation.species)
        for k, time in enumerate(output.times):
            if reached * (1 + EDGE_ROUNDING) < time <= t_end * (1 + EDGE_ROUNDING):
                parts = slice(k * species, (k + 1) * species)
                snapshots[parts] = [_scaled(part, factor(time)) for part in outcome.tables["final"]]
                atoms[parts] = tables["final_atoms"]
        tables |= {"snapshots": snapshots, "snapshots_atoms": atoms}
    return dataclasses.replace(outcome, values=values | {"t": t_end}, tables=tables)


def _scaled(particles: Floats, factor: float) -> Floats:
    return np.column_stack([particles[:, :-1], factor * particles[:, -1]])
