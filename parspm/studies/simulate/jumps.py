"""Record the scalar results just before and just after a pulse. A sample at its time shows only the second."""

import numpy as np

from parspm.arrays import Floats
from parspm.model.scales import PULSE_ROUNDING, TIME_ROUNDING
from parspm.solver.grid import TimeGrid
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.tracking import Findings, Tracker

JUMPS = "series_jumps"
# Only the last pulses are recorded, as the manual says. Each costs a step, and more would blur in a figure.
_MOST_JUMPS = 128


class Jumps(Tracker):
    """Records two rows of the series for each of the last pulses."""

    def __init__(self, pulses: Floats, grid: TimeGrid) -> None:
        times = np.unique(pulses[pulses <= grid.edges[-1] * (1 + TIME_ROUNDING)])[-_MOST_JUMPS:]
        steps = {grid.locate(time * (1 + PULSE_ROUNDING))[0] for time in times.tolist()}
        self.stops, self._grid = [(step - 1, 0.0) for step in sorted(steps - {0})], grid
        self._rows: list[Floats] = []

    def observe(self, simulation: Simulation, further: float) -> bool:
        """Take the step that ends in the pulse with the pulse held back, then apply the pulse, and undo both."""
        saved = simulation.save(with_series=False)
        start, end = self._grid.times(simulation.step + np.arange(2)).tolist()
        self._rows.append(simulation.trial_run(start, end - start, 1, is_held=True))
        self._rows.append(simulation.trial_run(end, 0.0, 0))
        self._rows[-2][0] = end
        simulation.restore(saved)
        return False

    def save(self) -> State:
        return {"jumps": np.array(self._rows)}

    def restore(self, state: State) -> None:
        self._rows = list(state.get("jumps", ()))

    def report(self, simulation: Simulation) -> Findings:
        return Findings(tables={JUMPS: [np.reshape(self._rows, (-1, simulation.series.shape[1]))]})
