"""The trackers that record what every simulation reports."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.errors import TaskError
from parspm.job.outcome import as_table, atoms_table, species_row
from parspm.measures import JointMeasure, Measure
from parspm.model.python_rate import last_failure
from parspm.model.scales import EDGE_ROUNDING
from parspm.model.states import STATE
from parspm.solver.grid import TimeGrid
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.schedule import Sampling, growth_rate
from parspm.solver.setup.initial import interval_values
from parspm.solver.tracking import Findings, Tracker
from parspm.studies.simulate.extremes import extremes_between
from parspm.studies.simulate.output import Count, even_indices


class Scalars(Tracker):
    """Records the scalar results, over time and at the end."""

    def __init__(self, samples: int, names: Sequence[str], looks: int | None) -> None:
        """Store `samples` of the series, and the extremes between them among about `looks` more, unless it is None."""
        self.sampling, self._names = Sampling(even=samples, looks=looks or 0), names
        self._finds_extremes = looks is not None

    def report(self, simulation: Simulation) -> Findings:
        series, kept = simulation.series, simulation.schedule.kept
        values = dict(zip(self._names, series[-1].tolist(), strict=True))
        values["growth_rate"] = growth_rate(series[:, 0], series[:, self._names.index("mass")])
        if kept.item(-1) >= len(series):  # The run ended early.
            kept = even_indices(len(series), self.sampling.even + 1)
        if len(kept) == len(series):
            return Findings(values, {"series": [series]})
        if not self._finds_extremes:
            return Findings(values, {"series": [series[kept]]})
        extremes = extremes_between(series, kept, self._names)
        return Findings(values, {"series": [series[kept]], "series_extremes": [extremes]})


class FinalState(Tracker):
    """Records the particles at the end, and the counts among them."""

    def __init__(self, counts: Sequence[Count]) -> None:
        self._counts = counts

    def report(self, simulation: Simulation) -> Findings:
        final = simulation.measures()
        tables = {
            "final": [as_table(measure) for measure in final],
            "final_atoms": [atoms_table(measure) for measure in final],
            "species": [np.array([species_row(measure) for measure in final])],
        }
        return Findings({count.name: _counted(count, final, simulation) for count in self._counts}, tables)


def _counted(count: Count, final: Sequence[Measure], simulation: Simulation) -> float:
    values = {**simulation.parameters, "t": float(simulation.series[-1, 0])}
    name = f"output.counts.{count.name}"
    box = {axis: interval_values(limits, values, f"{name}.between") for axis, limits in count.between}
    weight, number, key = functools.partial(STATE.evaluate, count.weight, values), 0.0, f"{name}.weight"
    # A range includes its upper limit only at the highest domain's end, or an atom there could count in two ranges.
    tops = np.max([[high for _, high in final[k].domains] for k in count.species], axis=0).tolist()
    for measure in (final[k] for k in count.species):
        domains = tuple((low, top) for (low, _), top in zip(measure.domains, tops, strict=True))
        if measure.others:
            joint = dataclasses.replace(JointMeasure.of(measure, STATE.owns[: len(tops)]), domains=domains)
            number += joint.weighted_sum(np.broadcast_to(weight(measure.coordinates), len(measure)), box)
        else:
            number += dataclasses.replace(measure.density(), domain=domains[0]).integrate(weight, *box[0])
        if reason := last_failure(count.weight):
            raise TaskError(f"{key} failed at t = {simulation.settings.t_start + values['t']:.6g}: {reason}")
    if not math.isfinite(number):
        raise TaskError(f"{key} is not finite everywhere between its limits")
    return number


class Snapshots(Tracker):
    """Records the particles at given times. A time between two steps is reached by a shorter step that is undone."""

    def __init__(self, times: Sequence[float], grid: TimeGrid, species: int, axes: int) -> None:
        self._nothing = {"snapshots": np.empty((0, axes + 1)), "snapshots_atoms": np.empty((0, 1))}
        self.stops = [grid.locate(time) for time in times if time <= grid.edges[-1] * (1 + EDGE_ROUNDING)]
        self._species, self._parts = species, len(times) * species
        self._tables: dict[str, list[Floats]] = {"snapshots": [], "snapshots_atoms": []}

    def begin(self, simulation: Simulation) -> None:
        self._simulation = simulation

    def observe(self, simulation: Simulation, further: float) -> bool:
        measures = simulation.peek(further) if further else simulation.measures()
        self._tables["snapshots"] += map(as_table, measures)
        self._tables["snapshots_atoms"] += map(atoms_table, measures)
        return False

    def save(self) -> State:
        state = {f"snapshot {k}": table for k, table in enumerate(self._tables["snapshots"])}
        return state | {f"snapshot atoms {k}": table for k, table in enumerate(self._tables["snapshots_atoms"])}

    def restore(self, state: State) -> None:
        taken = [k for k in range(self._parts) if f"snapshot {k}" in state]
        if "time" not in state:  # The checkpoint is from release 0.1.0, so its last step's snapshots are retaken.
            taken = [k for k in taken if self.stops[k // self._species][0] < self._simulation.step]
        self._tables["snapshots"] = [state[f"snapshot {k}"] for k in taken]
        self._tables["snapshots_atoms"] = [
            state.get(f"snapshot atoms {k}", self._nothing["snapshots_atoms"]) for k in taken
        ]

    def report(self, simulation: Simulation) -> Findings:
        return Findings(
            tables={name: own + [self._nothing[name]] * (self._parts - len(own)) for name, own in self._tables.items()}
        )
