"""States that crowd together wherever a formula varies quickly, so that no narrow feature is stepped over."""

from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr
from parspm.model.features import Line, TooManyFeatures, breaks, smooth_pieces
from parspm.model.states import STATE

_MOST = 2000


def jumps_of(formulas: Sequence[Expr], line: Line) -> Floats:
    """The jumps and kinks whose places do not depend on the population."""
    try:
        return breaks(formulas, line, kinks=True)
    except TooManyFeatures:
        return np.empty(0)


def landmarks(formulas: Sequence[Expr], low: float, high: float, values: Mapping[str, float]) -> Floats:
    """Sorted, from `low` to `high`. Between neighbours, each term of the formulas is nearly straight."""
    line = Line(STATE.own, low, high, values)
    found, cuts = [np.linspace(low, high, 5)], jumps_of(formulas, line)
    with np.errstate(all="ignore"):
        found += [smooth_pieces(term, line, cuts)[0] for term in line.terms(formulas)]
    points = np.unique(np.concatenate(found))
    # A pole attracts points without end, and the error control sees to it anyway.
    points = points[np.diff(points, prepend=-np.inf) > 1e-7 * (high - low)]
    return np.append(points[: -1 : 1 + len(points) // _MOST], high)
