"""Carry the outcome of a run that has settled on to `t_end`."""

import dataclasses
import math
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.job.outcome import Outcome
from parspm.model.equation import Equation
from parspm.solver.columns import series_columns
from parspm.solver.planning.steady_state import proportional_columns
from parspm.solver.schedule import GROWTH_FROM
from parspm.studies.simulate.output import Output


def prolonged(outcome: Outcome, equation: Equation, output: Output, t_end: float, grows: bool) -> Outcome:
    """Its values gain `wander NAME`: how far each column of the series still moved in the last quarter of the run."""
    names, (series,) = series_columns(equation), outcome.tables["series"]
    reached, rate = outcome.values["t"], outcome.values["growth_rate"]
    rate = rate if grows and math.isfinite(rate) else 0.0
    proportional = (proportional_columns(equation) or []) if grows else []

    def factor(time: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(rate * (time - reached))

    def rows_at(times: Floats) -> Floats:
        rows = series[-1] * np.where(np.isin(names, proportional), factor(times)[:, None], 1.0)
        rows[:, 0] = times
        return rows

    late = series[series[:, 0] >= 0.75 * reached]
    wander = np.nan_to_num(np.abs(late - rows_at(late[:, 0]))).max(axis=0)
    values = {**outcome.values, **{f"wander {name}": size for name, size in zip(names, wander.tolist(), strict=True)}}
    for name in [*proportional, *(count.name for count in output.counts)]:
        values |= {
            key: values[key] * factor(t_end) for key in (name, f"scale {name}", f"wander {name}") if key in values
        }
    if math.isfinite(values["growth_rate"]):
        values |= {"growth_rate": rate, "scale growth_rate": 1 / ((1 - GROWTH_FROM) * t_end)}

    added = np.linspace(reached, t_end, max(output.samples // 4, 1) + 1)[1:]
    kept = np.linspace(0, len(series) - 1, min(len(series), output.samples + 1 - len(added))).round().astype(int)
    tables = dict(outcome.tables) | {"series": [np.vstack([series[kept], rows_at(added)])]}
    for name in {"final", "peaks"} & tables.keys():
        tables[name] = [_scaled(part, factor(t_end)) for part in outcome.tables[name]]
    if "snapshots" in tables:
        snapshots, atoms, species = list(tables["snapshots"]), list(tables["snapshots_atoms"]), len(equation.species)
        for k, time in enumerate(output.times):
            if reached * (1 + 1e-13) < time <= t_end * (1 + 1e-13):
                parts = slice(k * species, (k + 1) * species)
                snapshots[parts] = [_scaled(part, factor(time)) for part in outcome.tables["final"]]
                atoms[parts] = tables["final_atoms"]
        tables |= {"snapshots": snapshots, "snapshots_atoms": atoms}
    return dataclasses.replace(outcome, values=values | {"t": t_end}, tables=tables)


def _scaled(particles: Floats, factor: float) -> Floats:
    return np.column_stack([particles[:, :-1], factor * particles[:, -1]])
