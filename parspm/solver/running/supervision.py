"""A supervisor is whoever runs a simulation. It sets the limits, saves checkpoints, and may end the run."""

import math
from collections.abc import Callable
from typing import Any

#: Saved progress: plain arrays by name.
State = dict[str, Any]


class Supervisor:
    """This base class sets no limits and saves nothing."""

    most_bytes = math.inf

    def poll(self, state: Callable[[], State], simulation: Any = None) -> None:
        """Look in on a run between bursts of steps, with its `Simulation` if any. This may save `state()`, or raise."""

    def spare_cores(self) -> int:
        return 0
