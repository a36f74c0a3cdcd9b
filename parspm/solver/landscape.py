"""Where a task's rates jump or vary finely: in time, and in each species' state."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model import features
from parspm.model.equation import Equation, InitialDensity, expressions_in
from parspm.model.expression import Expr, evaluate
from parspm.model.features import Line, TooManyFeatures
from parspm.model.states import STATE
from parspm.model.structure import has_jumps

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
            states = [*known, *(birth.at for birth in self._equation.births_into(index)), *species.domain]
            states += [arrival.at for arrival in species.immigration]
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

    def state_pieces(self, index: int, line: Line) -> list[tuple[Floats, Floats]]:
        """For each part of the species' formulas that varies with the state alone, its `smooth_pieces`."""
        formulas = self._equation.formulas_of(index)
        cuts = self._breaks(formulas, line, kinks=True)
        return [features.smooth_pieces(term, line, cuts) for term in line.terms(formulas)]

    @functools.cached_property
    def layers(self) -> list[tuple[Floats, Floats]]:
        """For each species, the middles and widths of the bands and bumps in its rates that a step could jump over."""
        found = []
        for index, species in enumerate(self._equation.species):
            jumps = self.state_breaks(index) if species.moves else _NONE
            middles, widths = [(jumps[1:] + jumps[:-1]) / 2], [np.diff(jumps)]
            for edges, values in self.state_pieces(index, self.reach(index)) if species.moves else ():
                rises = np.diff(np.nan_to_num(values, posinf=0, neginf=0))
                turns = 1 + np.flatnonzero(rises[1:] * rises[:-1] < -1e-6 * np.abs(rises).max(initial=0) ** 2)
                middles.append((edges[turns] + edges[turns + 1]) / 2)
                widths.append(edges[turns + 1] - edges[turns])
            found.append((np.concatenate(middles), np.concatenate(widths)))
        return found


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
