"""One cohort's life in given surroundings."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from parspm.arrays import Floats, Integers
from parspm.codegen.loading import without_collection
from parspm.equilibria.formulas import Routine
from parspm.equilibria.histories import tracing
from parspm.equilibria.histories.model import LifeCycle
from parspm.equilibria.histories.response import respond
from parspm.equilibria.histories.tracing import BIRTH_RATE, END, LOG_SURVIVAL, NODES, POSITION, ROWS, RULE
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
}


@functools.cache
def compile_kernels() -> None:
    """They serve every model, so this takes long only once."""
    reals = {axes: numba.types.Array(numba.float64, axes, "C") for axes in (1, 2, 3, 4)}
    life = numba.types.Tuple([reals[1], numba.int64[::1], reals[3], reals[3]])
    request = numba.typeof(tracing.Request(0, 0, 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False))
    with cache.compiling(f"life_histories_{source_digest([respond.__module__])}"), without_collection():
        tracing.trace_life.compile((request, numba.int64[::1], reals[1], life))
        respond.compile((life, reals[4], numba.complex128[::1], numba.boolean, reals[2], reals[2]))


@dataclass(frozen=True, eq=False)
class Cohort:
    """All that a life depends on. `at` is the birth state, followed by its slopes by the cycle's columns,
    by the birth rate and by the parameter."""

    cycle: LifeCycle
    rates: Routine
    modes: Routine
    slopes: Routine
    values: Floats
    birth_rate: float
    at: Floats
    domain: tuple[float, float]
    marks: Floats
    tolerance: float

    def live(self, depth: float, until: float = math.inf, longest: float = math.inf) -> "Life":
        cycle = self.cycle
        sizes = cycle.states, len(cycle.rows)
        limits = self.tolerance, depth, until, longest, *self.domain
        request = tracing.Request(self.rates.address, self.modes.address, *sizes, *limits, cycle.is_opaque)
        least = min(until / longest, _CAPACITIES[-1]) if math.isfinite(longest) else 0
        for capacity in filter(lambda capacity: capacity >= least, _CAPACITIES):
            points = np.empty((capacity, ROWS, cycle.states + cycle.modes))
            rates = np.empty((capacity, ROWS, self.rates.width))
            widths, events = np.zeros(capacity), np.full(capacity, tracing.NO_EVENT)
            arrays = widths, events, points, rates
            points[0], rates[0] = 0.0, 0.0
            points[0, :, BIRTH_RATE], points[0, :, POSITION] = self.birth_rate, self.at[0]
            count, ending = tracing.trace_life(request, self.rates.work(self.values), self.marks, arrays)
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
            raise Unsolved(f"{_PROBLEMS[self.ending]} (at x = {self.points[-1, END, POSITION]:.6g})")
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
        return self.points[:, :NODES, POSITION]

    @property
    def masses(self) -> Floats:
        return self.cohort.birth_rate * self.weights * np.exp(self.points[:, :NODES, LOG_SURVIVAL])

    @property
    def pace(self) -> float:
        """A rate at which things happen early in life."""
        return float(0.1 / self.widths[1:4].max())

    @property
    def keeps_growing(self) -> bool:
        """It may approach a size, but not shrink or stop short."""
        speeds = self.rates[1:, :NODES, POSITION]
        stops = (self.rates[:, tracing.BEYOND, POSITION] <= 0) & (self.events != tracing.NO_EVENT)
        return bool(speeds[0, 0] > 0 and speeds.min() >= -1e-9 * speeds.max() and not stops[:-1].any())

    @functools.cached_property
    def yields(self) -> Floats:
        """For each panel, node and yield, per newborn and unit of age."""
        cycle = self.cohort.cycle
        return self.rates[:, :NODES, cycle.states : cycle.states + len(cycle.rows)]

    def lifetime(self, amounts: Floats) -> Floats:
        return (self.weights[:, :, None] * amounts).sum(axis=(0, 1))

    @functools.cached_property
    def _slopes(self) -> Floats:
        cohort, points = self.cohort, self.points
        slopes = cohort.slopes(cohort.values, points.reshape(-1, points.shape[2]))
        return slopes.reshape(len(points), ROWS, -1, cohort.cycle.states + len(cohort.at) - 1)

    def response(self, exponents: Any, is_instant: bool = False) -> Any:
        """For each exponent, the change of each of the cohort's totals with each input."""
        cohort, exponents = self.cohort, np.asarray(exponents, complex)
        shape = 2, len(cohort.at) - 1, len(exponents)
        start, totals = np.zeros((cohort.cycle.states, *shape)), np.zeros((len(cohort.cycle.rows), *shape))
        if not is_instant:
            start[BIRTH_RATE, 0, -2], start[POSITION, 0] = 1.0, cohort.at[1:, None]
        arrays, size = (self.widths, self.events, self.points, self.rates), math.prod(shape)
        respond(arrays, self._slopes, exponents, is_instant, start.reshape(-1, size), totals.reshape(-1, size))
        return (totals[:, 0] + 1j * totals[:, 1]).transpose(2, 0, 1)
