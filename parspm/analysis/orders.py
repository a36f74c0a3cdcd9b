"""Compare the levels of a ladder: their errors, the observed orders, and extrapolated results."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.job.layout import Layout
from parspm.job.outcome import DONE, Outcome

_ORDER_TOLERANCE = 0.25  # an observed order further from a whole number is not yet asymptotic
_ROUNDING = 1e-13  # relative changes below this are rounding, and show no order


def compare_levels(layout: Layout, levels: Sequence[Outcome]) -> dict[str, Floats]:
    """Return the layout's `compared` columns, with a value for each level."""
    assert layout.ladder

    def column(name: str) -> Floats:
        return np.array([level.values[name] if level.status == DONE else np.nan for level in levels])

    errors = _distances_to_next_level(layout.ladder, levels) if "error" in layout.compared else column("error")
    with np.errstate(all="ignore"):
        orders = np.append(np.nan, np.log2(errors[:-1] / errors[1:]))
    orders[~np.isfinite(orders)] = np.nan
    limits = {f"{name}_extrapolated": extrapolate_ladder(column(name)) for name in layout.converging}
    return {"error": errors, "order": orders, **limits}


def _distances_to_next_level(ladder: Mapping[str, Any], levels: Sequence[Outcome]) -> Floats:
    from parspm.studies.ladder import distance_between  # reading a finished file need not load the solvers

    errors = np.full(len(levels), np.nan)
    for k, (coarse, fine) in enumerate(itertools.pairwise(levels)):
        if coarse.status == fine.status == DONE:
            errors[k] = distance_between(ladder["metric"], ladder["density"], coarse.measures(), fine.measures())
    return errors


def extrapolate_ladder(values: Floats) -> Floats:
    """Return the Richardson extrapolation of each level and the two before, or NaN if they show no order."""
    limits = np.full(len(values), np.nan)
    with np.errstate(all="ignore"):
        changes = np.diff(values)
        observed = np.log2(changes[:-1] / changes[1:])
        order = np.round(observed)
        supported = (order >= 1) & (np.abs(observed - order) <= _ORDER_TOLERANCE)
        limits[2:] = np.where(supported, values[2:] + changes[1:] / (2**order - 1), np.nan)
    settled = np.abs(changes[1:]) + np.abs(changes[:-1]) <= _ROUNDING * np.abs(values[2:])
    limits[2:][settled] = values[2:][settled]
    return limits
