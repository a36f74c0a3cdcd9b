"""Where a task's rates jump or vary finely: in time, and in each species' state."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.model import features
from parspm.model.clock import T_START
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, evaluate, walk
from parspm.model.features import Line, TooManyFeatures
from parspm.model.python_rate import PythonRate
from parspm.model.states import STATE
from parspm.model.structure import has_jumps, is_jump
from parspm.model.terms import InitialDensity, expressions_in
from parspm.solver.operators.outflow import HIGH, sides_with_outflow
from parspm.solver.setup.pulse_times import pulse_times

_NONE = np.empty(0)


class Landscape:
    """Each part is found when first asked for, from the formulas and the parameters alone."""

    def __init__(self, equation: Equation, parameters: Mapping[str, float], t_end: float) -> None:
        self._equation, self._parameters = equation, parameters
        self._clock = Line("t", 0.0, t_end, parameters)
        self._in_time = equation.dynamics if "t" in equation.drivers and t_end > 0 else []
        self._state_breaks: dict[tuple[int, int], Floats] = {}
        self._known_exits: dict[tuple[int, int], Floats] = {}
        self._before_jumps: dict[tuple[int, int, tuple[float, ...]], tuple[float, float]] = {}
        #: Says so if there were too many jumps to list.
        self.warning = ""

    def _breaks(self, expressions: Sequence[Expr], line: Line, kinks: bool = False) -> Floats:
        try:
            return features.breaks(expressions, line, kinks)
        except TooManyFeatures:
            self.warning = f"the rates jump too often in {line.name} for each jump to be found, so some may be missed."
            return _NONE

    @functools.cached_property
    def pulses(self) -> tuple[Floats, Integers]:
        """Their times, and which pulse each is."""
        return pulse_times(self._equation, self._parameters, self._clock.high)

    @functools.cached_property
    def time_jumps(self) -> Floats:
        return self._breaks(self._in_time, self._clock) if self._in_time else _NONE

    @functools.cached_property
    def time_breaks(self) -> Floats:
        """Kinks too."""
        return self._breaks(self._in_time, self._clock, kinks=True) if self._in_time else _NONE

    @functools.cached_property
    def time_terms(self) -> list[tuple[Expr, Floats]]:
        """Each part of the rates that varies with time alone, and the edges of the pieces on which it is straight."""
        terms = self._clock.terms(self._in_time)
        return [(term, features.smooth_pieces(term, self._clock, self.time_breaks)[0]) for term in terms]

    def term_at(self, term: Expr, times: Floats) -> Floats:
        return self._clock.at(term, times)

    def state_line(self, low: float, high: float, axis: int = 0) -> Line:
        return Line(STATE.owns[axis], low, high, self._parameters)

    def reach(self, index: int, axis: int = 0) -> Line:
        """The species' domain. An unbounded side ends well beyond where the first individuals could go."""
        species, values = self._equation.species[index], {**self._parameters, "t": 0.0}
        state, start = species.states[axis], species.initial
        low, high = state.bounds(values)
        if math.isinf(high - low):
            known = expressions_in(start.place[axis]) if isinstance(start, InitialDensity) else start.columns[axis]
            states = [*known, *self._equation.arrival_states(index, axis), *state.domain]
            points = np.array([_value(one, values) for one in states])
            points = points[np.isfinite(points)] if np.isfinite(points).any() else np.zeros(1)
            speeds = np.abs(
                [_value(state.growth, values | {STATE.owns[axis]: x}) for x in (points.min(), points.max())]
            )
            margin = 16 * np.ptp(points) + 2 * self._clock.high * np.nan_to_num(speeds, posinf=0).max() or 1.0
            low, high = max(low, points.min() - margin), min(high, points.max() + margin)
        return self.state_line(float(low), float(high), axis)

    def state_breaks(self, index: int, axis: int = 0) -> Floats:
        if (index, axis) not in self._state_breaks:
            formulas = self._equation.formulas_of(index)
            is_rough = has_jumps(formulas, frozenset(self._parameters))
            self._state_breaks[index, axis] = self._breaks(formulas, self.reach(index, axis)) if is_rough else _NONE
        return self._state_breaks[index, axis]

    def _birth_states(self, index: int, axis: int) -> Floats:
        return np.array([_value(at, self._parameters) for at in self._equation.arrival_states(index, axis)])

    def _exits(self, index: int, axis: int) -> Floats:
        if (index, axis) not in self._known_exits:
            self._known_exits[index, axis] = self._find_exits(index, axis)
        return self._known_exits[index, axis]

    def _find_exits(self, index: int, axis: int) -> Floats:
        """The ends of the domain at which growth may point outwards, and the thresholds of transfers."""
        species, line = self._equation.species[index], self.reach(index, axis)
        state, ends = species.states[axis], self._breaks([one.test for one in species.thresholds], line).tolist()
        # Growth that vanishes at an end whatever the population is does so for made-up values too.
        unknown = sorted(state.growth.names - {line.name, *self._parameters})
        made_up = {name: 10 ** (12 * np.sin(np.arange(1.0, 17) * (k + 1))) for k, name in enumerate(unknown)}
        for side in sides_with_outflow(self._equation, index, axis):
            end, outwards = state.bounds(self._parameters)[side], 1 if side == HIGH else -1
            # It may be rounded to point outwards there, but not so just beyond.
            beyond = end + outwards * 1e-11 * (abs(end) + line.high - line.low)
            speeds = outwards * evaluate(
                state.growth, {**self._parameters, **made_up, line.name: np.array([[end], [beyond]])}
            )
            if math.isfinite(end) and (~(np.broadcast_to(speeds, (2, 16)) <= 0)).all(axis=0).any():
                ends.append(end)
        return np.array(ends)

    def before_jumps(self, index: int, axis: int, marks: Sequence[float]) -> tuple[float, float]:
        """The states from the birth states to a little past the furthest jump, exit or mark inside the domain.

        All, if a jump cannot be placed.
        """
        if (key := (index, axis, tuple(marks))) not in self._before_jumps:
            self._before_jumps[key] = self._find_before_jumps(index, axis, marks)
        return self._before_jumps[key]

    def _find_before_jumps(self, index: int, axis: int, marks: Sequence[float]) -> tuple[float, float]:
        low, high = self._equation.species[index].states[axis].bounds(self._parameters)
        inner, births = [mark for mark in marks if low < mark < high], self._birth_states(index, axis)
        jumps = np.concatenate([self.state_breaks(index, axis), self._exits(index, axis), inner])
        line, formulas = self.reach(index, axis), self._equation.formulas_of(index)
        may_jump = [node for node in walk(*formulas) if is_jump(node) or isinstance(node.value, PythonRate)]
        if any(line.name in node.names and not line.determines(node) for node in may_jump):
            return -math.inf, math.inf
        if not len(jumps):
            return math.inf, -math.inf
        if not (len(births) and np.isfinite(births).all()):
            return -math.inf, math.inf
        states = np.append(jumps, births)
        return float(states.min() - np.ptp(states) / 4), float(states.max() + np.ptp(states) / 4)

    @property
    def has_exits(self) -> bool:
        return any(len(self._exits(index, axis)) for index, axis in self._moving)

    @functools.cached_property
    def _moving(self) -> list[tuple[int, int]]:
        species = enumerate(self._equation.species)
        return [(index, axis) for index, one in species for axis, speed in enumerate(one.speeds) if speed is not ZERO]

    def state_pieces(self, index: int, line: Line) -> list[tuple[Floats, Floats]]:
        """For each part of the species' formulas that varies along the line alone, its `smooth_pieces`."""
        formulas = self._equation.formulas_of(index)
        cuts = self._breaks(formulas, line, kinks=True)
        return [features.smooth_pieces(term, line, cuts) for term in line.terms(formulas)]

    @functools.cached_property
    def layers(self) -> dict[tuple[int, int], tuple[Floats, Floats]]:
        """For each species and axis, the middles and widths of the stretches of states that a step must not
        jump over.
        """
        found = {}
        for along in self._moving:
            middles, widths = zip(
                (_NONE, _NONE), *self._bands(*along), *self._bumps(*along), *self._ways_out(*along), strict=True
            )
            found[along] = np.concatenate(middles), np.concatenate(widths)
        return found

    def _bands(self, index: int, axis: int) -> Iterator[tuple[Floats, Floats]]:
        """A step finds two jumps, but not two of one switch."""
        jumps, line = self.state_breaks(index, axis), self.reach(index, axis)
        yield (jumps[2:] + jumps[:-2]) / 2, jumps[2:] - jumps[:-2]
        for node in walk(*self._equation.formulas_of(index)) if len(jumps) > 1 else ():
            if is_jump(node) or isinstance(node.value, PythonRate):
                own = self._breaks([node], line)
                yield (own[1:] + own[:-1]) / 2, np.diff(own)

    def _bumps(self, index: int, axis: int) -> Iterator[tuple[Floats, Floats]]:
        for edges, values in self.state_pieces(index, self.reach(index, axis)):
            rises = np.diff(np.nan_to_num(values, posinf=0, neginf=0))
            turns = 1 + np.flatnonzero(rises[1:] * rises[:-1] < -1e-6 * np.abs(rises).max(initial=0) ** 2)
            # Pieces are also cut where other parts of the formulas jump, so a bump's width is that of three.
            yield (edges[turns] + edges[turns + 1]) / 2, (edges[turns + 2] - edges[turns - 1]) / 3

    def _ways_out(self, index: int, axis: int) -> Iterator[tuple[Floats, Floats]]:
        """Newcomers need several steps to leave, or there might never be anybody inside when a step ends."""
        line, exits = self.reach(index, axis), self._exits(index, axis)
        for start in self._birth_states(index, axis):
            starts = np.full(len(exits), start) if math.isfinite(start) else line.low + line.high - exits
            is_far = np.abs(exits - starts) > 1e-9 * (np.abs(exits) + np.abs(starts))
            yield ((exits + starts) / 2)[is_far], np.abs(exits - starts)[is_far] / 8


def _value(state: Any, values: Mapping[str, float]) -> float:
    """NaN where it depends on more than `values`."""
    if isinstance(state, Expr):
        return float(evaluate(state, values)) if state.names <= values.keys() else math.nan
    return math.nan if state is None else float(state)


@functools.lru_cache(maxsize=64)
def _shaping_parameters(equation: Equation) -> tuple[str, ...]:
    formulas = [*equation.dynamics, *(o.formula for o in equation.observables.values())]
    used = {T_START} | equation.needs(
        *formulas, *expressions_in([equation.pulses, *((s.space, s.initial) for s in equation.species)])
    )
    return tuple(sorted(used & equation.parameters.keys()))


@functools.lru_cache(maxsize=16)
def _landscape(equation: Equation, used: tuple[float, ...], t_end: float) -> Landscape:
    return Landscape(equation, dict(zip(_shaping_parameters(equation), used, strict=True)), t_end)


def landscape_of(equation: Equation, parameters: Mapping[str, float], t_end: float) -> Landscape:
    return _landscape(equation, tuple([parameters[name] for name in _shaping_parameters(equation)]), t_end)
