"""One cohort's life in given surroundings."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from parspm.arrays import Floats, Integers
from parspm.codegen.loading import without_collection
from parspm.equilibria.formulas import Routine
from parspm.equilibria.histories import tracing
from parspm.equilibria.histories.cycle import LifeCycle
from parspm.equilibria.histories.response import Question, respond
from parspm.equilibria.histories.tracing import BEYOND, BIRTH_RATE, END, LOG_SURVIVAL, NODES, POSITION, ROWS, RULE
from parspm.equilibria.system import Unsolved
from parspm.native import cache
from parspm.native.dependencies import source_digest

_CAPACITIES = (128, 1024, 8192)
_PROBLEMS = {
    tracing.FULL: f"a life history needs over {_CAPACITIES[-1]:,} steps",
    tracing.ENDLESS: "a cohort does not die out, or an integral over it does not converge",
    tracing.NOT_FINITE: "a rate is not finite",
    tracing.SLIDING: "growth points towards a threshold from both sides",
    tracing.ROUGH: "a Python rate jumps, which needs a formula with `where`",
    tracing.BORN_BEYOND: "newcomers arrive where the test of a threshold already holds",
}


@functools.cache
def compile_kernels() -> None:
    """They serve every model, so this takes long only once."""
    reals = {axes: numba.types.Array(numba.float64, axes, "C") for axes in (1, 2, 3, 4)}
    life = numba.types.Tuple([reals[1], numba.int64[::1], reals[3], reals[3]])
    request = numba.typeof(tracing.Request(0, 0, 0, 0, 0.0, 0.0, 0.0, 0.0, False))
    question, results = numba.typeof(Question(0, 0, False, False)), numba.types.Tuple([reals[2], reals[2], reals[1]])
    with cache.compiling(f"life_histories_{source_digest([respond.__module__])}"), without_collection():
        tracing.trace_life.compile((request, numba.int64[::1], reals[2], life))
        respond.compile((life, reals[4], numba.complex128[::1], question, results))


@dataclass(frozen=True, eq=False)
class Cohort:
    """All that a life depends on. `at` has a row for each axis: the birth state, followed by its slopes by the
    cycle's columns, by the birth rate and by the parameter. `axes` is as in `tracing`."""

    cycle: LifeCycle
    routines: Mapping[str, Routine]
    values: Floats
    birth_rate: float
    at: Floats
    axes: Floats
    tolerance: float

    def live(self, depth: float, until: float = math.inf, longest: float = math.inf) -> "Life":
        cycle, motion, modes = self.cycle, self.routines["rates"], self.routines["modes"]
        sizes = cycle.states, len(cycle.rows)
        limits = self.tolerance, depth, until, longest
        request = tracing.Request(motion.address, modes.address, *sizes, *limits, cycle.is_opaque)
        least = min(until / longest, _CAPACITIES[-1]) if math.isfinite(longest) else 0
        for capacity in filter(lambda capacity: capacity >= least, _CAPACITIES):
            points = np.empty((capacity, ROWS, cycle.states + cycle.modes))
            rates = np.empty((capacity, ROWS, motion.width))
            widths, events = np.zeros(capacity), np.full(capacity, tracing.NO_EVENT)
            arrays = widths, events, points, rates
            points[0], rates[0] = 0.0, 0.0
            points[0, :, BIRTH_RATE], points[0, :, cycle.positions] = self.birth_rate, self.at[:, 0]
            count, ending = tracing.trace_life(request, motion.work(self.values), self.axes, arrays)
            if ending != tracing.FULL:
                break
        return Life(self, ending, widths[:count], events[:count], points[:count], rates[:count])


@dataclass(frozen=True, eq=False)
class Life:
    """The arrays are those of `tracing`, by panel. The first panel is empty."""

    cohort: Cohort
    ending: int
    widths: Floats
    events: Integers
    points: Floats
    rates: Floats

    def checked(self) -> "Life":
        if self.ending in _PROBLEMS:
            states = zip(self.cohort.cycle.names, self.points[-1, END, POSITION:], strict=False)
            place = ", ".join(f"{name} = {value:.6g}" for name, value in states if name)
            raise Unsolved(f"{_PROBLEMS[self.ending]} (at {place})")
        return self

    @functools.cached_property
    def weights(self) -> Floats:
        """Of the nodes, in an integral over age."""
        return self.widths[:, None] * RULE.weights

    @functools.cached_property
    def ages(self) -> Floats:
        return np.cumsum(self.widths)[:, None] + self.widths[:, None] * (RULE.nodes - 1)

    @property
    def positions(self) -> Floats:
        """For each panel, node and axis."""
        return self.points[:, :NODES, self.cohort.cycle.positions]

    @property
    def masses(self) -> Floats:
        return self.cohort.birth_rate * self.weights * np.exp(self.points[:, :NODES, LOG_SURVIVAL])

    @property
    def pace(self) -> float:
        """A rate at which things happen early in life."""
        return float(0.1 / self.widths[1:4].max())

    def keeps_growing(self, axis: int) -> bool:
        """It may approach a size, but not shrink or stop short."""
        speeds = self.rates[1:, :NODES, POSITION + axis]
        stops = (self.rates[:, BEYOND, POSITION + axis] <= 0) & (self.events != tracing.NO_EVENT)
        return bool(speeds[0, 0] > 0 and speeds.min() >= -1e-9 * speeds.max() and not stops[:-1].any())

    @functools.cached_property
    def yields(self) -> Floats:
        """For each panel, node and yield, per newborn and unit of age."""
        cycle = self.cohort.cycle
        return self.rates[:, :NODES, cycle.states : cycle.states + len(cycle.rows)]

    def lifetime(self, amounts: Floats) -> Floats:
        return (self.weights[:, :, None] * amounts).sum(axis=(0, 1))

    @functools.cached_property
    def _end(self) -> tuple[Floats, Floats, Floats]:
        """Rows of a value and its slopes: for each yield what a newborn adds by leaving, the same for the whole
        cohort, and for each threshold and axis the state that it leads to."""
        cohort, count = self.cohort, len(self.cohort.cycle.rows)
        rows = cohort.routines["ends"](cohort.values, self.points[-1, BEYOND:]).reshape(-1, 1 + self._width)
        if self.ending != tracing.LEFT:
            rows[: 2 * count] = 0.0
        return rows[:count], rows[count : 2 * count], rows[2 * count :]

    @property
    def legacy(self) -> Floats:
        """What a newborn adds to each yield at the moment of leaving, through a threshold or an end."""
        return self._end[0][:, 0] if self.cohort.cycle.has_legacy else np.zeros(len(self.cohort.cycle.rows))

    @property
    def arrivals(self) -> Floats:
        """For each threshold and axis, the state that it would lead to from the end of this life."""
        return self._end[2][:, 0].reshape(-1, len(self.cohort.at))

    @property
    def fate(self) -> int | None:
        """The threshold at which the life ends, if any."""
        number = int(self.rates[-1, BEYOND, tracing.FATE])
        return number - 1 if number and self.ending == tracing.LEFT else None

    @property
    def _width(self) -> int:
        """The number of a formula's slopes."""
        return int(self.cohort.cycle.states + self.cohort.at.shape[1] - 1)

    @functools.cached_property
    def _slopes(self) -> Floats:
        cohort, points = self.cohort, self.points
        slopes = cohort.routines["slopes"](cohort.values, points.reshape(-1, points.shape[2]))
        return slopes.reshape(len(points), ROWS, -1, self._width)

    def response(self, exponents: Any, is_instant: bool = False) -> Any:
        """For each exponent, the change with each input of the cohort's totals, and then of the state that it passes
        on, if it does."""
        cohort, cycle, exponents = self.cohort, self.cohort.cycle, np.asarray(exponents, complex)
        shape = 2, cohort.at.shape[1] - 1, len(exponents)
        start, totals, delay = (np.zeros((count, *shape)) for count in (cycle.states, len(cycle.rows), 1))
        if not is_instant:
            start[BIRTH_RATE, 0, -2], start[cycle.positions, 0] = 1.0, cohort.at[:, 1:, None]
        arrays, size = (self.widths, self.events, self.points, self.rates), math.prod(shape)
        question = Question(cycle.positions.stop, cycle.first_fed_back, self.ending == tracing.LEFT, is_instant)
        results = start.reshape(-1, size), totals.reshape(-1, size), delay.reshape(size)
        respond(arrays, self._slopes, exponents, question, results)
        found = _as_complex(totals)
        if not (cycle.has_legacy and question.has_left):
            return found

        def change_of(rows: Floats) -> Any:
            return rows[:, 1 : 1 + cycle.states] @ _as_complex(start) + rows[:, 1 + cycle.states :]

        if not is_instant:  # while the delay grows, those who leave are spread over more time
            fluxes = self._end[1]
            found += change_of(fluxes) - exponents[:, None, None] * fluxes[:, :1] * _as_complex(delay)
        if self.fate not in cycle.passing:
            return found
        arrival = self._end[2].reshape(-1, len(cohort.at), 1 + self._width)[self.fate]
        return np.concatenate([found, change_of(arrival)], axis=1)


def _as_complex(changes: Floats) -> Any:
    """From the layout of `response` to (exponent, quantity, input)."""
    return (changes[:, 0] + 1j * changes[:, 1]).transpose(2, 0, 1)
