"""The scalar results just before and just after a pulse. A sample at its time shows only the second."""

from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.job.layout import Table
from parspm.solver.grid import TimeGrid
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.tracking import Findings, Tracker

JUMPS = "series_jumps"
# Each costs a step aside, and a figure could not tell more apart.
_MOST_JUMPS = 128


def jumps_table(names: Sequence[str]) -> Table:
    return Table(JUMPS, names)


class Jumps(Tracker):
    """Two rows of the series for each of the last pulses."""

    def __init__(self, pulses: Floats, grid: TimeGrid) -> None:
        times = np.unique(pulses[pulses <= grid.edges[-1] * (1 + 1e-12)])[-_MOST_JUMPS:]
        steps = {grid.locate(time * (1 + 4e-12))[0] for time in times.tolist()}
        self.stops, self._grid = [(step - 1, 0.0) for step in sorted(steps - {0})], grid
        self._rows: list[Floats] = []

    def observe(self, simulation: Simulation, further: float) -> bool:
        saved = simulation.save(with_series=False)
        start, end = self._grid.times(simulation.step + np.arange(2)).tolist()
        self._rows.append(simulation.leap(start, end - start, 1, is_held=True))
        self._rows.append(simulation.leap(end, 0.0, 0))
        self._rows[-2][0] = end
        simulation.restore(saved)
        return False

    def save(self) -> State:
        return {"jumps": np.array(self._rows)}

    def restore(self, state: State) -> None:
        self._rows = list(state.get("jumps", ()))

    def report(self, simulation: Simulation) -> Findings:
        return Findings(tables={JUMPS: [np.reshape(self._rows, (-1, simulation.series.shape[1]))]})
