"""The size against which each result's error is measured. All follow the units of the model."""

import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.solver.columns import all_moments, series_columns
from parspm.solver.operators.pace import UNRESOLVED
from parspm.solver.planning.steady_state import absolute_integral, absolute_sum
from parspm.solver.planning.step_doubling import FAINT
from parspm.solver.running.simulation import Simulation
from parspm.solver.schedule import GROWTH_FROM
from parspm.solver.tracking import Findings, Tracker
from parspm.studies.simulate.output import Count

# What has fallen below this fraction of its own peak is measured against that.
_FALLEN = 1e-9
# A sum whose terms cancel, or a class of the population, is measured against this fraction of the whole at least.
_PART = 1e-2


class Scales(Tracker):
    """Reports `scale NAME` for each result, and `unresolved steps`. It is infinite where a result has no meaning."""

    def __init__(self, counts: Sequence[Count]) -> None:
        self._counts = counts

    def report(self, simulation: Simulation) -> Findings:
        equation, final = simulation.equation, simulation.measures()
        names, series = series_columns(equation), simulation.series
        peaks = np.fmax.reduce(np.abs(series), axis=0, initial=0.0)
        last, peak, scales = (
            dict(zip(names, row.tolist(), strict=True)) for row in (series[-1], peaks, _own_scales(series, peaks))
        )
        for one in all_moments(equation):
            mass, mean, variance = one.mass, one.mean, one.variance
            widest = peak[variance]
            scales[variance] = max(last[variance], 1e-6 * widest, (1e-6 * last[mean]) ** 2)
            scales[mean] = max(abs(last[mean]), math.sqrt(scales[variance]), _PART * math.sqrt(widest))
            if not last[mass] > FAINT:
                scales[mean] = scales[variance] = math.inf
        span = (1 - GROWTH_FROM) * last["t"]
        scales["growth_rate"] = 1 / span if span and last["mass"] > FAINT else math.inf
        known = {**simulation.parameters, **last}
        for name in equation.integrals:
            scales[name] = max(scales[name], _PART * absolute_integral(equation, name, known, final))
        for count in self._counts:
            size = sum(absolute_sum(count.weight, known, final[index]) for index in count.species)
            scales[count.name] = _PART * size * (scales["mass"] / last["mass"] if last["mass"] else 0.0)
        values = {f"scale {name}": scale for name, scale in scales.items()}
        unresolved = simulation.value(UNRESOLVED)
        return Findings(values | {"unresolved steps": 0.0 if math.isnan(unresolved) else unresolved})


def _own_scales(series: Floats, peaks: Floats) -> Floats:
    late = series[len(series) // 2 :]
    passes_zero = (late > 0).any(axis=0) & (late < 0).any(axis=0)  # so its last value is small only by chance
    return np.where(passes_zero, np.abs(late).max(axis=0), np.maximum(np.abs(series[-1]), _FALLEN * peaks))
