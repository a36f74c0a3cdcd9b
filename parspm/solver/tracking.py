"""Watch a simulation: the contract of a tracker, and the loop that stops for each."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from parspm.arrays import Floats
from parspm.solver.running.old_cohorts import OldCohorts
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State, Supervisor
from parspm.solver.schedule import Sampling


class Findings(NamedTuple):
    """A tracker reports the values of named columns, the parts of named tables, and sentences for the user.

    What is meant for another study goes among the values as a record; see `as_values`.
    """

    values: Mapping[str, Any] = MappingProxyType({})
    tables: Mapping[str, Sequence[Floats]] = MappingProxyType({})
    warnings: Sequence[str] = ()


def as_values(record: object) -> dict[str, Any]:
    """Wrap a typed record as values, which every study passes on and none stores. `Outcome.record` reads it.

    The key has a space, so no column can have that name.
    """
    return {f"record {type(record).__qualname__}": record}


class Tracker(abc.ABC):
    """Says when it wants to look at a simulation, looks, and reports at the end. It never changes the run."""

    #: Where `observe` is called: after so many whole steps, and this much further in time.
    stops: Sequence[tuple[int, float]] = ()
    #: What it needs in the simulation's series.
    sampling = Sampling()

    def begin(self, simulation: Simulation) -> None:  # noqa: B027
        """See the initial state. This is called in a resumed run too."""

    def observe(self, simulation: Simulation, further: float) -> bool:
        """Look at the simulation at one of the `stops`, and return True if the run may end there."""
        return False

    def save(self) -> State:
        return {}

    def restore(self, state: State) -> None:  # noqa: B027
        """Read a checkpoint, after the simulation has. One from an earlier release may hold other keys."""

    @abc.abstractmethod
    def report(self, simulation: Simulation) -> Findings: ...


def combined_sampling(trackers: Sequence[Tracker]) -> Sampling:
    own = [tracker.sampling for tracker in trackers if tracker.sampling is not Tracker.sampling]
    return functools.reduce(Sampling.joined, own) if own else Tracker.sampling


def run_tracked(
    simulation: Simulation,
    trackers: Sequence[Tracker],
    supervisor: Supervisor,
    saved: State | None,
    progress: Callable[[], State],
) -> None:
    """Run to the end, or until a tracker ends the run. `progress` is what the caller adds to each checkpoint."""
    stops = sorted((step, further, k) for k, tracker in enumerate(trackers) for step, further in tracker.stops)
    passed, old_cohorts = 0, OldCohorts(simulation)

    def state() -> State:
        found = progress() | simulation.save() | old_cohorts.save() | {"stops": np.array([passed])}
        for tracker in trackers:
            found |= tracker.save()
        return found

    for tracker in trackers:
        tracker.begin(simulation)
    if saved:
        simulation.restore(saved)
        old_cohorts.restore(saved)
        # Release 0.1.0, which saved no time, had other stops.
        passed = int(saved["stops"][0]) if "time" in saved else sum(stop[0] < simulation.step for stop in stops)
        for tracker in trackers:
            tracker.restore(saved)
    for step, further, k in stops[passed:]:
        old_cohorts.advance(step, state)
        if trackers[k].observe(simulation, further):
            return
        passed += 1
        supervisor.poll(state, simulation)
    old_cohorts.advance(simulation.schedule.grid.steps, state)
