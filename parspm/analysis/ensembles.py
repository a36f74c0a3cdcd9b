"""Compute statistics over an ensemble: quantile bands over time, and Sobol indices."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from parspm.analysis.task_table import TaskTable, Where
from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.job.axes import SAMPLE, Column
from parspm.job.outcome import DONE, STATUSES

_RESAMPLES, _RESAMPLES_AT_ONCE = 999, 100  # the usual size of a percentile bootstrap, in batches that bound its memory
_SETTLED = ("stationary", "extinct")  # long-run states in which the results no longer change


def _ensemble_rows(results: TaskTable, where: Where) -> Column:
    """Return the rows that `where` leaves, which must differ only in the ensemble's sample."""
    rows, axes = results.finest_rows(where), results.catalogue.axes
    loose = [axis.name for axis, size in zip(axes, rows.shape, strict=True) if size > 1 and axis.name != SAMPLE]
    if loose and results.about["ensemble"]:
        raise InputError(f"the ensemble is run for each {loose[0]}. Choose one with --where {loose[0]}=...")
    return rows.ravel()


def bands_of(results: TaskTable, name: str, quantiles: Sequence[float], where: Where) -> dict[Any, Floats]:
    """Return quantiles over time. A task that has settled keeps its last value, and any other drops out at its end."""
    columns, rows = results.catalogue.layout.series, _ensemble_rows(results, where)
    if name not in columns[1:]:
        raise InputError(f"there is no time series of {name!r}.{suggestion(name, columns[1:])}")
    series = [
        (outcome.tables["series"][0][:, [0, columns.index(name)]], outcome.values.get("state") in _SETTLED)
        for outcome in results.outcomes_of("series", rows)
        if outcome.status == DONE
    ]
    if not series:
        raise InputError("no task is done, so there are no bands")
    times = max((one for one, _ in series), key=lambda one: one[-1, 0])[:, 0]
    values = np.array(
        [np.interp(times, one[:, 0], one[:, 1], right=None if stays else np.nan) for one, stays in series]
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # times at which all are NaN
        levels = np.nanquantile(values, quantiles, axis=0)
    return {"t": times, **dict(zip(quantiles, levels, strict=True)), "tasks": np.isfinite(values).sum(axis=0)}


def sensitivity_of(results: TaskTable, name: str, confidence: float, where: Where) -> dict[str, Any]:
    """Return the Sobol indices of the column `name`, over the ensemble that `where` selects."""
    if results.about["ensemble"] != "sensitivity":
        raise InputError('sensitivity indices need an [ensemble] with method = "sensitivity"')
    parameters = list(next(axis for axis in results.catalogue.axes if axis.name == SAMPLE).columns)
    if SAMPLE in (where or {}):
        raise InputError("sensitivity indices need every sample of the ensemble, not one")
    rows = _ensemble_rows(results, where)
    values = results.column(name)[rows]
    if values.dtype.kind not in "fi":
        raise InputError("sensitivity indices need a column of numbers")
    values = np.where(results.column("status")[rows] == STATUSES[DONE], values, np.nan)
    return {"parameter": parameters, **sobol_indices(values, len(parameters), confidence)}


def sobol_indices(values: Floats, dimensions: int, confidence: float) -> dict[str, Floats]:
    """Estimate the indices (Saltelli et al. 2010) from the results at the points that `job.ensemble` lists."""
    from scipy import stats

    if missing := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{missing:,} task(s) have no value, and leaving them out would bias the indices")
    # Each base point has the results at A, at B, and at A with each parameter in turn taken from B.
    design = values.reshape(-1, dimensions + 2).T[:, None]

    def indices(chosen: Any) -> Floats:
        # scipy mishandles a single parameter with a single output, so the output is given twice.
        picked = np.repeat(design[..., chosen], 2, axis=1)
        found = stats.sobol_indices(func={"f_A": picked[0], "f_B": picked[1], "f_AB": picked[2:]}, n=len(chosen))
        return np.array([np.reshape(found.first_order, (2, -1))[0], np.reshape(found.total_order, (2, -1))[0]])

    # scipy's own bootstrap of these indices takes no seed.
    everything, seed = np.arange(design.shape[-1]), np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):  # a parameter with no effect has a degenerate interval
        interval = stats.bootstrap(
            [everything],
            indices,
            n_resamples=_RESAMPLES,
            batch=_RESAMPLES_AT_ONCE,
            vectorized=False,
            confidence_level=confidence,
            method="percentile",
            rng=seed,
        ).confidence_interval
    estimates = {"": indices(everything), "_low": interval.low, "_high": interval.high}
    return {
        f"{kind}{suffix}": both[k] for k, kind in enumerate(("first", "total")) for suffix, both in estimates.items()
    }
