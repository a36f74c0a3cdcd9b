"""Find where a task's rates jump or vary finely, in time and in each species' state.

A break is a jump of a rate or, in time, also a kink. An exit is a threshold of a transfer, or an end with outflow.
A mark is a limit in `output.counts`. A `Line` is a range of one variable, along which `model.features` searches.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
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
from parspm.solver.settings import Marks
from parspm.solver.setup.pulse_times import pulse_times

_NONE = np.empty(0)


@dataclass(frozen=True)
class _FeatureSettings:
    reach: int = 16  # an unbounded domain is searched this many times as far as the known states are apart
    trials: int = 16  # growth at an end is tried with so many values of the integrals and the environment
    decades: int = 12  # those values lie within so many decades of 1, since their unit is unknown
    beyond: float = 1e-11  # of the states' size: this is further past an end than rounding reaches
    least_turn: float = 1e-6  # of the steepest rise squared: a flatter extremum is rounding
    same_state: float = 1e-9  # of the states' size: a birth state that is this near to an exit is at it
    steps_to_exit: int = 8  # newcomers take at least so many steps to leave


_FEATURES = _FeatureSettings()


class RateFeatures:
    """This holds the features of one task's rates. Each is found when first needed, from the formulas alone."""

    def __init__(self, equation: Equation, parameters: Mapping[str, float], t_end: float) -> None:
        self._equation, self._parameters = equation, parameters
        self._clock = Line("t", 0.0, t_end, parameters)
        self._in_time = equation.dynamics if "t" in equation.drivers and t_end > 0 else []
        self._state_breaks: dict[tuple[int, int], Floats] = {}
        self._known_exits: dict[tuple[int, int], Floats] = {}
        self._spared: dict[tuple[int, Marks], list[tuple[float, float]]] = {}
        #: A warning for the user, if there were too many jumps to list.
        self.warning = ""

    def _breaks(self, expressions: Sequence[Expr], line: Line, kinks: bool = False) -> Floats:
        try:
            return features.breaks(expressions, line, kinks)
        except TooManyFeatures:
            self.warning = f"the rates jump too often in {line.name} for each jump to be found, so some may be missed."
            return _NONE

    @functools.cached_property
    def pulses(self) -> tuple[Floats, Integers]:
        """Return the times of the pulses, and which pulse acts at each."""
        return pulse_times(self._equation, self._parameters, self._clock.high)

    @functools.cached_property
    def time_jumps(self) -> Floats:
        return self._breaks(self._in_time, self._clock) if self._in_time else _NONE

    @functools.cached_property
    def time_breaks(self) -> Floats:
        """Return the times at which a rate has a jump or a kink."""
        return self._breaks(self._in_time, self._clock, kinks=True) if self._in_time else _NONE

    @functools.cached_property
    def time_terms(self) -> list[tuple[Expr, Floats]]:
        """List each term that varies with time alone, with the edges of pieces on which it is nearly straight."""
        terms = self._clock.terms(self._in_time)
        return [(term, features.smooth_pieces(term, self._clock, self.time_breaks)[0]) for term in terms]

    def term_at(self, term: Expr, times: Floats) -> Floats:
        return self._clock.at(term, times)

    def state_line(self, low: float, high: float, axis: int = 0) -> Line:
        return Line(STATE.owns[axis], low, high, self._parameters)

    def reach(self, index: int, axis: int = 0) -> Line:
        """Return the species' domain, with an unbounded side cut well beyond where the first individuals could go."""
        species, values = self._equation.species[index], {**self._parameters, "t": 0.0}
        state, start = species.states[axis], species.initial
        low, high = state.bounds(values)
        if math.isinf(high - low):
            known = expressions_in(start.place[axis]) if isinstance(start, InitialDensity) else start.columns[axis]
            states = [*known, *self._equation.arrival_states(index, axis), *state.domain]
            points = np.array([_value(one, values) for one in states])
            points = points[np.isfinite(points)] if np.isfinite(points).any() else np.zeros(1)
            outermost = [values | {STATE.owns[axis]: x} for x in (points.min(), points.max())]
            speeds = np.abs([_value(state.growth, known_values) for known_values in outermost])
            travel = 2 * self._clock.high * np.nan_to_num(speeds, posinf=0).max()
            margin = _FEATURES.reach * np.ptp(points) + travel or 1.0
            low, high = max(low, points.min() - margin), min(high, points.max() + margin)
        return self.state_line(float(low), float(high), axis)

    def state_breaks(self, index: int, axis: int = 0) -> Floats:
        """Return the states at which the species' formulas jump."""
        if (index, axis) not in self._state_breaks:
            formulas = self._equation.formulas_of(index)
            is_rough = has_jumps(formulas, frozenset(self._parameters))
            self._state_breaks[index, axis] = self._breaks(formulas, self.reach(index, axis)) if is_rough else _NONE
        return self._state_breaks[index, axis]

    def around_stops(self, index: int) -> Floats:
        """Return the states just below and just above each jump at which growth may stop or turn."""
        growth = self._equation.species[index].growth
        if not has_jumps([growth], frozenset(self._parameters)):
            return _NONE
        line = self.reach(index)
        jumps = self._breaks([growth], line)
        sides = jumps + np.array([[-1], [1]]) * _FEATURES.beyond * (np.abs(jumps) + line.high - line.low)
        values = {**dict.fromkeys(growth.names, math.nan), **self._parameters, line.name: sides}
        below, above = np.broadcast_to(evaluate(growth, values), sides.shape)
        return np.sort(sides[:, ~(below * above > 0)], axis=None)

    def _birth_states(self, index: int, axis: int) -> Floats:
        return np.array([_value(at, self._parameters) for at in self._equation.arrival_states(index, axis)])

    def _exits(self, index: int, axis: int) -> Floats:
        """Return the thresholds of transfers, and the ends of the domain at which growth may point outwards."""
        if (index, axis) in self._known_exits:
            return self._known_exits[index, axis]
        species, line = self._equation.species[index], self.reach(index, axis)
        state, ends = species.states[axis], self._breaks([one.test for one in species.thresholds], line).tolist()
        # Growth that vanishes at an end whatever the population is does so for made-up values too.
        unknown = sorted(state.growth.names - {line.name, *self._parameters})
        angles = np.arange(1.0, _FEATURES.trials + 1)
        trial_values = {name: 10 ** (_FEATURES.decades * np.sin(angles * (k + 1))) for k, name in enumerate(unknown)}
        for side in sides_with_outflow(self._equation, index, axis):
            end, outwards = state.bounds(self._parameters)[side], 1 if side == HIGH else -1
            # It may be rounded to point outwards there, but not so just beyond.
            beyond = end + outwards * _FEATURES.beyond * (abs(end) + line.high - line.low)
            tried = {**self._parameters, **trial_values, line.name: np.array([[end], [beyond]])}
            speeds = outwards * evaluate(state.growth, tried)
            if math.isfinite(end) and (~(np.broadcast_to(speeds, (2, _FEATURES.trials)) <= 0)).all(axis=0).any():
                ends.append(end)
        return self._known_exits.setdefault((index, axis), np.array(ends))

    def spared_ranges(self, index: int, marks: Marks) -> list[tuple[float, float]]:
        """Return for each axis the range of states in which thinning spares the species' cohorts."""
        if (index, marks) not in self._spared:
            self._spared[index, marks] = [self._before_jumps(index, axis, marks) for axis in range(self._equation.axes)]
        return self._spared[index, marks]

    def _before_jumps(self, index: int, axis: int, marks: Marks) -> tuple[float, float]:
        """Return the range from the birth states to a little past the furthest jump, exit or mark in the domain.

        It is the whole line if a jump cannot be located, and empty if there is none.
        """
        low, high = self._equation.species[index].states[axis].bounds(self._parameters)
        inner = [mark for along, mark in marks if along == axis and low < mark < high]
        births = self._birth_states(index, axis)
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
        """Return the `smooth_pieces` of each term of the species' formulas that varies along the line alone."""
        formulas = self._equation.formulas_of(index)
        cuts = self._breaks(formulas, line, kinks=True)
        return [features.smooth_pieces(term, line, cuts) for term in line.terms(formulas)]

    @functools.cached_property
    def layers(self) -> dict[tuple[int, int], tuple[Floats, Floats]]:
        """Return by species and axis the middles and widths of the ranges of states that no step may skip."""
        found = {}
        for along in self._moving:
            ranges = *self._between_jumps(*along), *self._around_extrema(*along), *self._before_exits(*along)
            middles, widths = zip((_NONE, _NONE), *ranges, strict=True)
            found[along] = np.concatenate(middles), np.concatenate(widths)
        return found

    def _between_jumps(self, index: int, axis: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield the ranges between jumps. A step may pass two jumps, but not two that come from the same term."""
        jumps, line = self.state_breaks(index, axis), self.reach(index, axis)
        yield (jumps[2:] + jumps[:-2]) / 2, jumps[2:] - jumps[:-2]
        for node in walk(*self._equation.formulas_of(index)) if len(jumps) > 1 else ():
            if is_jump(node) or isinstance(node.value, PythonRate):
                own = self._breaks([node], line)
                yield (own[1:] + own[:-1]) / 2, np.diff(own)

    def _around_extrema(self, index: int, axis: int) -> Iterator[tuple[Floats, Floats]]:
        for edges, values in self.state_pieces(index, self.reach(index, axis)):
            rises = np.diff(np.nan_to_num(values, posinf=0, neginf=0))
            least = _FEATURES.least_turn * np.abs(rises).max(initial=0) ** 2
            turns = 1 + np.flatnonzero(rises[1:] * rises[:-1] < -least)
            # Pieces are also cut where other parts of the formulas jump, so a bump's width is that of three.
            yield (edges[turns] + edges[turns + 1]) / 2, (edges[turns + 2] - edges[turns - 1]) / 3

    def _before_exits(self, index: int, axis: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield parts of the way to each exit, or newcomers might all have left whenever a step ends."""
        line, exits = self.reach(index, axis), self._exits(index, axis)
        for start in self._birth_states(index, axis):
            starts = np.full(len(exits), start) if math.isfinite(start) else line.low + line.high - exits
            is_far = np.abs(exits - starts) > _FEATURES.same_state * (np.abs(exits) + np.abs(starts))
            yield ((exits + starts) / 2)[is_far], np.abs(exits - starts)[is_far] / _FEATURES.steps_to_exit


def _value(state: Any, values: Mapping[str, float]) -> float:
    """Evaluate a state, or return NaN if it depends on more than `values`."""
    if isinstance(state, Expr):
        return float(evaluate(state, values)) if state.names <= values.keys() else math.nan
    return math.nan if state is None else float(state)


@functools.lru_cache(maxsize=64)
def _shaping_parameters(equation: Equation) -> tuple[str, ...]:
    formulas = [*equation.dynamics, *(o.formula for o in equation.observables.values())]
    formulas += expressions_in([equation.pulses, *((s.space, s.initial) for s in equation.species)])
    used = {T_START} | equation.needs(*formulas)
    return tuple(sorted(used & equation.parameters.keys()))


@functools.lru_cache(maxsize=16)
def _features(equation: Equation, used: tuple[float, ...], t_end: float) -> RateFeatures:
    return RateFeatures(equation, dict(zip(_shaping_parameters(equation), used, strict=True)), t_end)


def rate_features_of(equation: Equation, parameters: Mapping[str, float], t_end: float) -> RateFeatures:
    return _features(equation, tuple([parameters[name] for name in _shaping_parameters(equation)]), t_end)
