"""Choose the figure that suits a result, draw it, and save it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parspm.analysis.cycles import ranges_of
from parspm.analysis.results import Results, load
from parspm.errors import InputError, suggestion
from parspm.report import branches, histories, maps, profiles, sweeps
from parspm.report.scales import SCALES
from parspm.report.states import named_states
from parspm.report.view import MOST_CURVES, View

_FIGURES = (
    *(sweeps.scan, sweeps.phase, sweeps.ladder, sweeps.sweep),
    *(profiles.profiles, profiles.heatmap, maps.map_, histories.series, histories.bands, histories.sensitivity),
    *(branches.branches, branches.peaks, branches.curves, branches.invasibility),
)
KINDS = {figure.__name__.rstrip("_"): figure for figure in _FIGURES}
_FEW_TASKS = 4  # so few tasks say more as curves than as the columns of an image (the kind `scan`)
_LEAST_PHASE_SIDE = 4  # with fewer values along an axis, lines say more than a coloured grid
_FORMATS = (".png", ".pdf", ".svg")
_STYLE: dict[str, Any] = {"figsize": (6.8, 4.4), "layout": "constrained"}


def plot(
    results: Results | str | os.PathLike[str],
    kind: str = "auto",
    *,
    ax: Any = None,
    output: str | os.PathLike[str] | None = None,
    column: str | None = None,
    row: int | None = None,
    species: str | None = None,
    state: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    xscale: str = "auto",
    yscale: str = "auto",
) -> Any:
    """Draw on `ax`, or on a new figure, and return the axes. `output` saves it as PNG, PDF or SVG.

    `where` fixes axes of the study at values, and `row` picks one task. `column` is the result to show.
    `state` chooses among several: one for a marginal or its mean, or two for a map.
    A scale is `linear` or `log`; by default, data over several decades gets a logarithmic axis.
    """
    for scale in (xscale, yscale):
        if scale not in SCALES:
            raise InputError(f"unknown scale {scale!r}.{suggestion(str(scale), SCALES)}")
    if kind != "auto" and kind not in KINDS:
        raise InputError(f"unknown kind of figure {kind!r}.{suggestion(kind, KINDS)}")
    if output is not None and Path(output).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot tell the picture's format from {output}. End its name with {', '.join(_FORMATS)}.")
    results = results if isinstance(results, Results) else load(results)
    if row is not None:
        axes = results.catalogue.axes
        places = np.unravel_index(results.one_row(row, where), [len(axis) for axis in axes]) if axes else ()
        where = {axis.name: axis.values[k].item() for axis, k in zip(axes, places, strict=True)}
    if kind == "ladder" and not results.catalogue.layout.ladder:
        raise InputError("the job has no [ladder] section")
    if column and kind in ("scan", "profiles", "heatmap", "map", "ladder", "peaks", "curves", "invasibility"):
        raise InputError(f"a figure of kind {kind} shows no column. Try the kind sweep, phase or series.")
    if kind == "ladder" and species:
        raise InputError("a ladder's error is that of all species together")
    states = named_states(results.catalogue.layout, state, species)
    if states and kind in ("ladder", "curves", "invasibility"):
        raise InputError(f"a figure of kind {kind} shows no state of the individuals")
    view = View.of(results, where or {}, column=column, species=species, xscale=xscale, yscale=yscale, states=states)
    if ax is None and output is None:
        from matplotlib import pyplot

        ax = pyplot.figure(**_STYLE).subplots()
    ax = ax or Figure(**_STYLE).subplots()
    KINDS[_suitable_kind(view) if kind == "auto" else kind](ax, view)
    if output is not None:
        try:
            ax.get_figure(root=True).savefig(output, dpi=150)
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}") from None
    return ax


def _suitable_kind(view: View) -> str:
    """Choose the kind of figure from what the job computed, and from the axes that the view leaves `free` to vary."""
    free, ensemble = [axis for axis in view.axes if not view.is_level(axis)], view.results.about["ensemble"]
    layout = view.layout
    if len(view.states) > 1:
        return "map"
    has_two_states = all(len(layout.axes_of(name)) > 1 for name in view.shown_species)
    picture = "map" if has_two_states and not view.states else "profiles"
    if layout.followed:
        if view.states and not view.column:
            return "branches"
        if free and not view.column:
            return "curves"
        return "invasibility" if "singular_strategies" in layout.scalars and not view.column else "branches"
    if not layout.series and not free:
        return picture
    if ensemble and any(axis.name == "sample" for axis in free) and (layout.series or ensemble == "sensitivity"):
        return "sensitivity" if ensemble == "sensitivity" else "bands"
    if len(free) < len(view.axes) and not (view.column or view.species or view.states):
        return "ladder"
    if len(free) > 1:
        is_grid = min(map(len, free[:2])) >= _LEAST_PHASE_SIDE
        return "phase" if is_grid or (view.layout.has_verdicts and not view.column) else "sweep"
    if free:
        if view.column or _has_oscillating_task(view):  # a final profile would show one moment of a cycle
            return "sweep"
        return "scan" if len(free[0]) > (_FEW_TASKS if view.layout.has_verdicts else MOST_CURVES) else "profiles"
    # After pulses too, a final profile shows only one moment of a cycle.
    is_pulsed = layout.has_table("series_jumps") and not layout.times
    is_periodic = view.layout.has_verdicts and view.values("state") == "periodic"
    if view.column or ((is_pulsed or is_periodic) and not view.states):
        return "series"
    if len(layout.times) > MOST_CURVES:
        return "heatmap"
    return "profiles" if layout.times else picture


def _has_oscillating_task(view: View) -> bool:
    return bool(ranges_of(view.results, view.result, view.keeping(1).rows.ravel()).oscillates.any())
