"""Compare the levels of a ladder: their errors, the observed orders, and extrapolated results."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.job.layout import Layout
from parspm.job.outcome import DONE, Outcome
from parspm.numerics.extrapolation import limits_at_observed_order
from parspm.store.catalogue import Catalogue


def compared_columns(catalogue: Catalogue, outcomes: Sequence[Outcome]) -> dict[str, Floats]:
    """Return the layout's `compared` columns, from the outcomes of whole ladders."""
    layout, levels = catalogue.layout, catalogue.levels
    if not layout.compared:
        return {}
    ladders = [_compare_levels(layout, outcomes[k : k + levels]) for k in range(0, len(outcomes), levels)]
    return {name: np.ravel([ladder[name] for ladder in ladders]) for name in layout.compared}


def _compare_levels(layout: Layout, levels: Sequence[Outcome]) -> dict[str, Floats]:
    assert layout.ladder

    def column(name: str) -> Floats:
        return np.array([level.values[name] if level.status == DONE else np.nan for level in levels])

    errors = _distances_to_next_level(layout.ladder, levels) if "error" in layout.compared else column("error")
    with np.errstate(all="ignore"):
        orders = np.append(np.nan, np.log2(errors[:-1] / errors[1:]))
    orders[~np.isfinite(orders)] = np.nan
    limits = {f"{name}_extrapolated": limits_at_observed_order(column(name)) for name in layout.converging}
    return {"error": errors, "order": orders, **limits}


def _distances_to_next_level(ladder: Mapping[str, Any], levels: Sequence[Outcome]) -> Floats:
    from parspm.studies.ladder import distance_between  # reading a finished file need not load the solvers

    errors = np.full(len(levels), np.nan)
    for k, (coarse, fine) in enumerate(itertools.pairwise(levels)):
        if coarse.status == fine.status == DONE:
            errors[k] = distance_between(ladder["metric"], ladder["density"], coarse.measures(), fine.measures())
    return errors
