"""Where a task's rates jump or vary finely: in time, and in each species' state."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model import features
from parspm.model.equation import Equation, InitialDensity, expressions_in
from parspm.model.expression import Expr, evaluate, walk
from parspm.model.features import Line, TooManyFeatures
from parspm.model.python_rate import PythonRate
from parspm.model.states import STATE
from parspm.model.structure import has_jumps, is_jump
from parspm.solver.operators.outflow import HIGH, sides_with_outflow

_NONE = np.empty(0)


class Landscape:
    """Each part is found when first asked for, from the formulas and the parameters alone."""

    def __init__(self, equation: Equation, parameters: Mapping[str, float], t_end: float) -> None:
        self._equation, self._parameters = equation, parameters
        self._clock = Line("t", 0.0, t_end, parameters)
        self._in_time = equation.dynamics if "t" in equation.drivers and t_end > 0 else []
        self._state_breaks: dict[int, Floats] = {}
        #: Says so if there were too many jumps to list.
        self.warning = ""

    def _breaks(self, expressions: Sequence[Expr], line: Line, kinks: bool = False) -> Floats:
        try:
            return features.breaks(expressions, line, kinks)
        except TooManyFeatures:
            self.warning = f"the rates jump too often in {line.name} for each jump to be found, so some may be missed."
            return _NONE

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

    def state_line(self, low: float, high: float) -> Line:
        return Line(STATE.own, low, high, self._parameters)

    def reach(self, index: int) -> Line:
        """The species' domain. An unbounded side ends well beyond where the first individuals could go."""
        species, values = self._equation.species[index], {**self._parameters, "t": 0.0}
        low, high = species.space.bounds(values)
        if math.isinf(high - low):
            start = species.initial
            known = start.support if isinstance(start, InitialDensity) else start.positions
            states = [*known, *self._equation.arrival_states(index), *species.domain]
            points = np.array([_value(state, values) for state in states])
            points = points[np.isfinite(points)] if np.isfinite(points).any() else np.zeros(1)
            speeds = np.abs([_value(species.growth, values | STATE.bind(x)) for x in (points.min(), points.max())])
            margin = 16 * np.ptp(points) + 2 * self._clock.high * np.nan_to_num(speeds, posinf=0).max() or 1.0
            low, high = max(low, points.min() - margin), min(high, points.max() + margin)
        return self.state_line(float(low), float(high))

    def state_breaks(self, index: int) -> Floats:
        if index not in self._state_breaks:
            formulas = self._equation.formulas_of(index)
            is_rough = has_jumps(formulas, frozenset(self._parameters))
            self._state_breaks[index] = self._breaks(formulas, self.reach(index)) if is_rough else _NONE
        return self._state_breaks[index]

    def _birth_states(self, index: int) -> Floats:
        return np.array([_value(at, self._parameters) for at in self._equation.arrival_states(index)])

    def _exits(self, index: int) -> Floats:
        """The ends of the domain at which growth may point outwards."""
        species, line, ends = self._equation.species[index], self.reach(index), []
        # Growth that vanishes at an end whatever the population is does so for made-up values too.
        unknown = sorted(species.growth.names - {STATE.own, *self._parameters})
        made_up = {name: 10 ** (12 * np.sin(np.arange(1.0, 17) * (k + 1))) for k, name in enumerate(unknown)}
        for side in sides_with_outflow(self._equation, index):
            end, outwards = species.space.bounds(self._parameters)[side], 1 if side == HIGH else -1
            # It may be rounded to point outwards there, but not so just beyond.
            beyond = end + outwards * 1e-11 * (abs(end) + line.high - line.low)
            speeds = outwards * STATE.evaluate(
                species.growth, {**self._parameters, **made_up}, np.array([[end], [beyond]])
            )
            if math.isfinite(end) and (~(np.broadcast_to(speeds, (2, 16)) <= 0)).all(axis=0).any():
                ends.append(end)
        return np.array(ends)

    def before_jumps(self, index: int, marks: Sequence[float]) -> tuple[float, float]:
        """The states from the birth states to a little past the furthest jump, exit or mark inside the domain.

        All, if a jump cannot be placed.
        """
        low, high = self._equation.species[index].space.bounds(self._parameters)
        inner = [mark for mark in marks if low < mark < high]
        jumps, births = np.concatenate([self.state_breaks(index), self._exits(index), inner]), self._birth_states(index)
        line, formulas = self.reach(index), self._equation.formulas_of(index)
        may_jump = [node for node in walk(*formulas) if is_jump(node) or isinstance(node.value, PythonRate)]
        if any(STATE.occurs_in(node) and not line.determines(node) for node in may_jump):
            return -math.inf, math.inf
        if not len(jumps):
            return math.inf, -math.inf
        if not np.isfinite(births).all():
            return -math.inf, math.inf
        states = np.append(jumps, births)
        return float(states.min() - np.ptp(states) / 4), float(states.max() + np.ptp(states) / 4)

    @property
    def has_exits(self) -> bool:
        return any(len(self._exits(index)) for index in range(len(self._equation.species)))

    def state_pieces(self, index: int, line: Line) -> list[tuple[Floats, Floats]]:
        """For each part of the species' formulas that varies with the state alone, its `smooth_pieces`."""
        formulas = self._equation.formulas_of(index)
        cuts = self._breaks(formulas, line, kinks=True)
        return [features.smooth_pieces(term, line, cuts) for term in line.terms(formulas)]

    @functools.cached_property
    def layers(self) -> list[tuple[Floats, Floats]]:
        """For each species, the middles and widths of the stretches of states that a step must not jump over."""
        found = []
        for index, species in enumerate(self._equation.species):
            parts = [*self._bands(index), *self._bumps(index), *self._ways_out(index)] if species.moves else []
            middles, widths = zip((_NONE, _NONE), *parts, strict=True)
            found.append((np.concatenate(middles), np.concatenate(widths)))
        return found

    def _bands(self, index: int) -> Iterator[tuple[Floats, Floats]]:
        """A step finds two jumps, but not two of one switch."""
        jumps, line = self.state_breaks(index), self.reach(index)
        yield (jumps[2:] + jumps[:-2]) / 2, jumps[2:] - jumps[:-2]
        for node in walk(*self._equation.formulas_of(index)) if len(jumps) > 1 else ():
            if is_jump(node) or isinstance(node.value, PythonRate):
                own = self._breaks([node], line)
                yield (own[1:] + own[:-1]) / 2, np.diff(own)

    def _bumps(self, index: int) -> Iterator[tuple[Floats, Floats]]:
        for edges, values in self.state_pieces(index, self.reach(index)):
            rises = np.diff(np.nan_to_num(values, posinf=0, neginf=0))
            turns = 1 + np.flatnonzero(rises[1:] * rises[:-1] < -1e-6 * np.abs(rises).max(initial=0) ** 2)
            # Pieces are also cut where other parts of the formulas jump, so a bump's width is that of three.
            yield (edges[turns] + edges[turns + 1]) / 2, (edges[turns + 2] - edges[turns - 1]) / 3

    def _ways_out(self, index: int) -> Iterator[tuple[Floats, Floats]]:
        """Newcomers need several steps to leave, or there might never be anybody inside when a step ends."""
        line, exits = self.reach(index), self._exits(index)
        for start in self._birth_states(index):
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
    used = equation.needs(*formulas, *expressions_in([(s.domain, s.initial) for s in equation.species]))
    return tuple(sorted(used & equation.parameters.keys()))


@functools.lru_cache(maxsize=16)
def _landscape(equation: Equation, used: tuple[float, ...], t_end: float) -> Landscape:
    return Landscape(equation, dict(zip(_shaping_parameters(equation), used, strict=True)), t_end)


def landscape_of(equation: Equation, parameters: Mapping[str, float], t_end: float) -> Landscape:
    return _landscape(equation, tuple([parameters[name] for name in _shaping_parameters(equation)]), t_end)
