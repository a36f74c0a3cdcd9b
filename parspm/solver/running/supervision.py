"""What a simulation asks of whoever runs it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parspm.solver.running.simulation import Simulation

#: Saved progress: plain arrays by name.
State = dict[str, Any]


class Supervisor:
    """This one sets no limits and saves nothing."""

    most_bytes = math.inf

    def poll(self, state: Callable[[], State], simulation: "Simulation | None" = None) -> None:
        """Called between bursts. May save `state()`, and may raise to end the run."""

    def spare_cores(self) -> int:
        return 0
