"""A supervisor is whoever runs a simulation. It sets the limits, saves checkpoints, and may end the run."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from parspm.solver.schedule import Schedule
from parspm.solver.settings import Settings

#: Saved progress: plain arrays by name.
State = dict[str, Any]


class RunningSimulation(Protocol):
    """A supervisor may read this much of a `Simulation`."""

    settings: Settings
    schedule: Schedule

    @property
    def step(self) -> int: ...

    @property
    def population(self) -> int: ...

    @property
    def footprint(self) -> int: ...


class Supervisor:
    """This base class sets no limits and saves nothing."""

    most_bytes = math.inf

    def poll(self, state: Callable[[], State], simulation: RunningSimulation | None = None) -> None:
        """Look in on a run between bursts of steps, with its simulation if any. This may save `state()`, or raise."""

    def spare_cores(self) -> int:
        return 0
