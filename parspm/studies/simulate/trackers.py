"""What every simulation records."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.errors import TaskError
from parspm.job.outcome import as_table
from parspm.measures import Measure
from parspm.model.states import STATE
from parspm.solver.initial import interval_values
from parspm.solver.schedule import Sampling, growth_rate, split_time
from parspm.solver.settings import Settings
from parspm.solver.simulation import Simulation, State
from parspm.solver.tracking import Findings, Tracker
from parspm.studies.simulate.output import Count

_NO_PARTICLES = np.empty((0, 2))


class Scalars(Tracker):
    """The scalar results, over time and at the end."""

    def __init__(self, samples: int, names: Sequence[str]) -> None:
        self.sampling, self._names = Sampling(even=samples), names

    def report(self, simulation: Simulation) -> Findings:
        series, kept = simulation.series, simulation.schedule.kept
        values = dict(zip(self._names, series[-1].tolist(), strict=True))
        values["growth_rate"] = growth_rate(series[:, 0], series[:, self._names.index("mass")])
        if kept[-1] >= len(series):  # stopped early
            kept = np.unique(np.linspace(0, len(series) - 1, self.sampling.even + 1).round().astype(int))
        return Findings(values, {"series": [series if len(kept) == len(series) else series[kept]]})


class FinalState(Tracker):
    """The particles at the end, and the counts among them."""

    def __init__(self, counts: Sequence[Count]) -> None:
        self._counts = counts

    def report(self, simulation: Simulation) -> Findings:
        final = simulation.measures()
        tables = {
            "final": [as_table(measure) for measure in final],
            "species": [np.array([[*measure.domain, measure.atomic] for measure in final])],
        }
        return Findings({count.name: _counted(count, final, simulation) for count in self._counts}, tables)


def _counted(count: Count, final: Sequence[Measure], simulation: Simulation) -> float:
    values = {**simulation.parameters, "t": float(simulation.series[-1, 0])}
    limits = interval_values(count.between, values, f"output.counts.{count.name}.between")
    weight = functools.partial(STATE.evaluate, count.weight, values)
    number = sum(final[k].integrate(weight, *limits) for k in count.species)
    if not math.isfinite(number):
        raise TaskError(f"output.counts.{count.name}.weight is not finite everywhere between its limits")
    return number


class Snapshots(Tracker):
    """The particles at given times. One between two steps is taken by a step aside."""

    def __init__(self, times: Sequence[float], settings: Settings, species: int) -> None:
        self.stops = [split_time(time, settings.dt) for time in times if time <= settings.t_end * (1 + 1e-13)]
        self._parts, self._taken = len(times) * species, list[Floats]()

    def observe(self, simulation: Simulation, further: float) -> bool:
        self._taken += map(as_table, simulation.peek(further) if further else simulation.measures())
        return False

    def save(self) -> State:
        return {f"snapshot {k}": table for k, table in enumerate(self._taken)}

    def restore(self, state: State) -> None:
        self._taken = [state[f"snapshot {k}"] for k in range(self._parts) if f"snapshot {k}" in state]

    def report(self, simulation: Simulation) -> Findings:
        return Findings(tables={"snapshots": self._taken + [_NO_PARTICLES] * (self._parts - len(self._taken))})
