"""Landmarks are states that crowd together wherever a formula varies quickly, so that no narrow feature is missed."""

from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr
from parspm.model.features import Line, TooManyFeatures, breaks, smooth_pieces
from parspm.model.states import STATE

# Beyond this number, landmarks are thinned evenly, which keeps their relative density.
_MOST_LANDMARKS = 2000
# Landmarks stay this share of the domain apart. A pole would attract them without end, and error control sees to it.
_LEAST_GAP = 1e-7


def jumps_of(formulas: Sequence[Expr], line: Line) -> Floats:
    """Find the jumps and kinks whose places do not depend on the population."""
    try:
        return breaks(formulas, line, kinks=True)
    except TooManyFeatures:
        return np.empty(0)


def landmarks(formulas: Sequence[Expr], low: float, high: float, values: Mapping[str, float]) -> Floats:
    """Return sorted states from `low` to `high`, between which each term of the formulas is nearly straight."""
    line = Line(STATE.own, low, high, values)
    found, cuts = [np.linspace(low, high, 5)], jumps_of(formulas, line)
    with np.errstate(all="ignore"):
        found += [smooth_pieces(term, line, cuts)[0] for term in line.terms(formulas)]
    points = np.unique(np.concatenate(found))
    points = points[np.diff(points, prepend=-np.inf) > _LEAST_GAP * (high - low)]
    return np.append(points[: -1 : 1 + len(points) // _MOST_LANDMARKS], high)
