"""Define the scale of a result: the size against which its error or its change is measured.

A scale has the unit of its result, so no decision that uses one depends on the units of the model.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.model.expression import Expr
from parspm.model.states import STATE

#: A smaller mass is about to underflow, and has no relative accuracy.
NEGLIGIBLE_MASS = 1e-250
#: Times this close, relatively, are equal: at an edge between runs of equal steps, at any step's end, and at a pulse.
EDGE_ROUNDING, TIME_ROUNDING, PULSE_ROUNDING = 1e-13, 1e-12, 4e-12

# A result that has fallen below this fraction of its peak is measured against that fraction.
_SHARE_OF_PEAK = 1e-9
# A result that is a small part of a whole, or small only because terms cancel, is measured against this share of it.
_SHARE_OF_WHOLE = 1e-2
# A width counts as at least this fraction of its position, and a variance as this fraction of its peak.
_NARROWEST = 1e-6
# Step control must see even the slowest movement, so it adds only this fraction of the position, for rounding.
_POSITION_ROUNDING = 1e-9


def amount_scale(value: float, peak: float = 0.0, whole: float = 0.0) -> float:
    """Return the scale of a mass, an integral, a flux, a count or an environment variable.

    `peak` is its largest size during the run. `whole` is the sum of the absolute values of which it is a part.
    """
    return max(abs(value), _SHARE_OF_PEAK * peak, _SHARE_OF_WHOLE * whole)


def variance_scale(mean: float, variance: float, peak_variance: float = 0.0) -> float:
    """Return the scale of a variance, which stays positive when all individuals gather at one state."""
    return max(variance, _NARROWEST * peak_variance, (_NARROWEST * mean) ** 2)


def mean_scale(mean: float, variance: float, peak_variance: float = 0.0) -> float:
    """Return the scale of the error of a mean state. A mean near 0 is measured against the standard deviation."""
    deviation = math.sqrt(variance_scale(mean, variance, peak_variance))
    return max(abs(mean), deviation, _SHARE_OF_WHOLE * math.sqrt(peak_variance))


def movement_scale(mean: float, deviation: float, narrowest: float = _NARROWEST) -> float:
    """Return the scale of a population's movement: its standard deviation, wherever the origin of the state lies."""
    return max(deviation, narrowest * abs(mean))


def step_scale(mean: float, deviation: float) -> float:
    """Return the scale against which step control measures an error of the mean state."""
    return deviation + _POSITION_ROUNDING * abs(mean)


def absolute_integral(equation: Equation, name: str, known: Mapping[str, float], measures: Sequence[Measure]) -> float:
    """Return the named integral with the absolute value of its weight, so that no terms cancel."""
    parts = [equation.observables[part] for part in sorted(equation.integrals[name].names)]
    return sum(absolute_sum(part.formula, known, measures[part.species]) for part in parts)


def absolute_sum(weight: Expr, known: Mapping[str, float], measure: Measure) -> float:
    """Return ∫ |weight| dμ, or 0 if the weight needs more than the state and the `known` values."""
    if not weight.names <= {*STATE.owns, *known}:
        return 0.0
    return float(np.nansum(np.abs(STATE.evaluate(weight, known, measure.coordinates)) * measure.masses))
