"""One cohort's life history in a constant environment."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.formulas import VALUES, CompiledFormulas, address_in
from parspm.discretisations.renewal import layout, response, tracing
from parspm.discretisations.renewal.cycle import LifeCycle
from parspm.discretisations.renewal.layout import BEYOND, END, LOG_SURVIVAL, NODES, POSITION, ROWS, RULE
from parspm.native.packs import PACK
from parspm.numerics.failure import Unsolved

# A life is traced into room for so many panels, and again into the next size if that does not do.
_CAPACITIES = (128, 1024, 8192)
# A speed that approaches 0 may be negative through rounding, by this share of the largest.
_SPEED_ROUNDING = 1e-9
_STEADY = np.zeros(1, complex)
_PROBLEMS = {
    layout.FULL: f"a life history needs over {_CAPACITIES[-1]:,} steps",
    layout.ENDLESS: "a cohort does not die out, or an integral over it does not converge",
    layout.NOT_FINITE: "a rate is not finite",
    layout.SLIDING: "growth points towards a threshold from both sides",
    layout.ROUGH: "a Python rate jumps, which needs a formula with `where`",
    layout.BORN_BEYOND: "newcomers arrive where the test of a threshold already holds",
}


def compile_kernels() -> None:
    """Compile the kernels that serve every model."""
    tracing.trace_life.compile()
    response.respond.compile()


class Tracer:
    """A life cycle with its compiled routines, by the names that `life_cycle` lists."""

    def __init__(self, cycle: LifeCycle, routines: Mapping[str, CompiledFormulas]) -> None:
        self.cycle, self.routines, self.inputs = cycle, routines, len(cycle.columns) + 2
        self.formulas = routines["slopes"].width // (cycle.states + self.inputs)
        self.point_size, rate_size = cycle.states + cycle.modes, routines["rates"].width
        self.panel_size = layout.HEAD + ROWS * (self.point_size + rate_size)
        self.request_size = tracing.SUMS + tracing.room_for(cycle.states, cycle.modes, len(cycle.rows))
        addresses = [routines[name].address for name in ("rates", "modes", "slopes")]
        sizes = cycle.states, len(cycle.rows), len(cycle.names), self.point_size, rate_size, self.formulas, self.inputs
        self._plan = np.append(
            routines["rates"].work(np.empty(0)), [*addresses, *sizes, cycle.first_fed_back, cycle.has_python_rate]
        )

    def plan(self, values: Floats) -> Integers:
        plan = self._plan.copy()
        plan[VALUES] = address_in(values)
        return plan


class Cohort:
    """All that a life depends on. `axes` is as in `layout`.

    `at` has a row for each axis: the birth state, followed by its slopes by the cycle's columns, by the birth rate and
    by the parameter.
    """

    def __init__(
        self, tracer: Tracer, values: Floats, birth_rate: float, at: Floats, axes: Floats, tolerance: float
    ) -> None:
        self.tracer, self.cycle, self.values, self.birth_rate = tracer, tracer.cycle, values, birth_rate
        self.at, self.axes, self.tolerance, self._plan = at, axes, tolerance, tracer.plan(values)
        self.addresses = address_in(self._plan), address_in(at), address_in(axes)

    def trace(self, depth: float, until: float = math.inf, longest: float = math.inf) -> "Life":
        """Integrate the life history. The arguments are as in a request of `tracing`."""
        (plan, at, axes), trace = self.addresses, tracing.trace_life.c_function
        least = min(until / longest, _CAPACITIES[-1]) if math.isfinite(longest) else 0
        for capacity in (capacity for capacity in _CAPACITIES if capacity >= least):
            request, panels = np.zeros(self.tracer.request_size), np.empty((capacity, self.tracer.panel_size))
            request[: tracing.ENDING] = self.tolerance, depth, until, longest
            count = trace(
                plan, address_in(request), self.birth_rate, at, axes, self.axes.shape[1], address_in(panels), capacity
            )
            if request[tracing.ENDING] != layout.FULL:
                break
        panels.resize((count, self.tracer.panel_size), refcheck=False)
        first, yields = tracing.SUMS + self.cycle.states, len(self.cycle.rows)
        net, gross = request[first : first + yields], request[first + self.cycle.states + yields :][:yields]
        return Life(self, int(request[tracing.ENDING]), panels, net, gross)


@dataclass(eq=False)
class Life:
    """A traced life history. `panels` are as in `layout`, and the first is empty.

    `net` is each yield's integral over age, and `gross` is that of its absolute value.
    """

    cohort: Cohort
    ending: int
    panels: Floats
    net: Floats
    gross: Floats

    @property
    def widths(self) -> Floats:
        return self.panels[:, layout.WIDTH]

    @property
    def points(self) -> Floats:
        """The states and modes, indexed by panel, row and entry."""
        size = self.cohort.tracer.point_size
        return self.panels[:, layout.HEAD : layout.HEAD + ROWS * size].reshape(len(self.panels), ROWS, size)

    @property
    def rates(self) -> Floats:
        return self.panels[:, layout.HEAD + ROWS * self.cohort.tracer.point_size :].reshape(len(self.panels), ROWS, -1)

    def checked(self) -> "Life":
        """Return this life, or raise Unsolved if it could not be traced to its end."""
        if self.ending in _PROBLEMS:
            states = zip(self.cohort.cycle.names, self.points[-1, END, POSITION:], strict=False)
            place = ", ".join(f"{name} = {value:.6g}" for name, value in states if name)
            raise Unsolved(f"{_PROBLEMS[self.ending]} (at {place})")
        return self

    @functools.cached_property
    def weights(self) -> Floats:
        """The nodes' weights in an integral over age."""
        return self.widths[:, None] * RULE.weights

    @functools.cached_property
    def ages(self) -> Floats:
        return self.widths.cumsum()[:, None] + self.widths[:, None] * (RULE.nodes - 1)

    @property
    def positions(self) -> Floats:
        """The positions, indexed by panel, node and axis."""
        return self.points[:, :NODES, self.cohort.cycle.positions]

    @property
    def masses(self) -> Floats:
        return self.cohort.birth_rate * self.weights * np.exp(self.points[:, :NODES, LOG_SURVIVAL])

    @property
    def early_rate(self) -> float:
        """A rate typical of early life, from the widths of the first three panels."""
        return float(0.1 / self.widths[1:4].max())

    def keeps_growing(self, axis: int) -> bool:
        """Say whether growth along an axis stays positive. It may approach a size, but not reverse or stop short."""
        speeds = self.rates[1:, :NODES, POSITION + axis]
        stops = (self.rates[:, BEYOND, POSITION + axis] <= 0) & (self.panels[:, layout.EVENT] != layout.NO_EVENT)
        return bool(speeds[0, 0] > 0 and speeds.min() >= -_SPEED_ROUNDING * speeds.max() and not stops[:-1].any())

    @functools.cached_property
    def yields(self) -> Floats:
        """The yields per newborn and unit of age, indexed by panel, node and yield."""
        cycle = self.cohort.cycle
        return self.rates[:, :NODES, cycle.states : cycle.states + len(cycle.rows)]

    @functools.cached_property
    def amounts(self) -> Floats:
        """What a newborn yields around each node, in a row for each."""
        return (self.weights[:, :, None] * self.yields).reshape(self.ages.size, len(self.net))

    def discounted(self, exponents: Any) -> Any:
        """Return the Laplace transform of a newborn's yields, at each exponent."""
        totals = np.exp(-exponents[:, None] * self.ages.ravel()) @ self.amounts
        if self.cohort.cycle.has_exit_yield and self.exit_yield.any():
            totals += np.exp(-exponents[:, None] * self.widths.sum()) * self.exit_yield
        return totals

    @functools.cached_property
    def _end(self) -> tuple[Floats, Floats, Floats]:
        """Three blocks of rows, each of a value and its slopes, at the end of life.

        They are each yield's exit yield per newborn, the same for the whole cohort, and the state that each threshold
        leads to along each axis.
        """
        cohort, count = self.cohort, len(self.cohort.cycle.rows)
        rows = cohort.tracer.routines["ends"](cohort.values, self.points[-1, BEYOND:]).reshape(-1, 1 + self._width)
        if self.ending != layout.LEFT:
            rows[: 2 * count] = 0.0
        return rows[:count], rows[count : 2 * count], rows[2 * count :]

    @property
    def exit_yield(self) -> Floats:
        """What a newborn adds to each yield at the moment of leaving, through a threshold or an end."""
        return self._end[0][:, 0] if self.cohort.cycle.has_exit_yield else np.zeros(len(self.cohort.cycle.rows))

    @property
    def arrivals(self) -> Floats:
        """For each threshold and axis, the state that it would lead to from the end of this life."""
        return self._end[2][:, 0].reshape(-1, len(self.cohort.at))

    @property
    def fate(self) -> int | None:
        """The threshold at which the life ends, if any."""
        number = int(self.rates[-1, BEYOND, layout.FATE]) if self.ending == layout.LEFT else 0
        return number - 1 if number else None

    @property
    def _width(self) -> int:
        """The number of a formula's slopes."""
        return int(self.cohort.cycle.states + self.cohort.at.shape[1] - 1)

    def steady_response(self) -> Floats:
        """Return the response to changes that are constant in time, which is a part of the Jacobian."""
        return self.response(_STEADY)[0].real

    def response(self, exponents: Any, is_instant: bool = False) -> Any:
        """Return how the cohort's totals respond to each input, at each of the complex exponents.

        The response of the state that it passes on follows, if it passes one on.
        """
        cohort, cycle, tracer, lanes = self.cohort, self.cohort.cycle, self.cohort.tracer, PACK // 2
        states, has_left, packs = cycle.states, self.ending == layout.LEFT, -(-len(exponents) // lanes)
        shape = packs, tracer.inputs, states + len(cycle.rows) + 1, lanes
        room, last = response.room_for(states, tracer.formulas, tracer.inputs, packs), packs * lanes + math.prod(shape)
        space, (plan, at, _) = np.zeros(last + room // 2 + 1, complex), cohort.addresses
        respond = response.respond.c_function
        space[: len(exponents)] = exponents
        respond(plan, address_in(self.panels), len(self.panels), at, has_left, is_instant, address_in(space), packs)
        changes = space[packs * lanes : last].reshape(shape).transpose(0, 3, 2, 1)
        changes = changes.reshape(-1, *changes.shape[2:])[: len(exponents)]
        found = changes[:, states:-1]
        if not (cycle.has_exit_yield and has_left):
            return found

        def change_of(rows: Floats) -> Any:
            return rows[:, 1 : 1 + states] @ changes[:, :states] + rows[:, 1 + states :]

        if not is_instant:  # while the delay grows, those who leave are spread over more time
            fluxes = self._end[1]
            found += change_of(fluxes) - exponents[:, None, None] * fluxes[:, :1] * changes[:, -1:]
        if self.fate not in cycle.passing:
            return found
        arrival = self._end[2].reshape(-1, len(cohort.at), 1 + self._width)[self.fate]
        return np.concatenate([found, change_of(arrival)], axis=1)
