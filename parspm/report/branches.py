"""Draw equilibria along the followed parameter (`equilibria.follow` or `trait`), and who can invade whom."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colors, lines, patches

from parspm.errors import InputError, suggestion
from parspm.report.scales import choose_scale
from parspm.report.view import View, place_axis

_MARKERS = {"fold": "o", "hopf": "D", "invasion": "s", "branching": "^"}
_COLOURS = {"fold": "#d62728", "hopf": "#9467bd", "invasion": "#2ca02c", "branching": "#ff7f0e"}
_LINES: dict[str, Any] = {"stable": "-", "unstable": "--", "stability unknown": ":"}
_INVASION_COLOUR = "#9ecae1"
_LABEL_SIZE = 0.05, 0.03  # as shares of the frame; points closer than this would have overlapping labels
_MOST_CURVE_JUMP = 0.2  # of the parameter's range; special points further apart may lie on different curves
_MOST_RESIDENT_GAP = 0.06  # of the trait's range; a wider gap between residents means that none is stable there
_ON_DIAGONAL, _LEAST_RATIO = 1e-9, 1e-3  # least gap to the resident, and least 1 + fitness: keep the slopes finite
_PIXELS = 400  # along each side of an invasibility plot, enough for smooth borders


def _followed_parameter(view: View) -> str:
    if not (name := view.layout.followed):
        raise InputError("this figure needs [equilibria] with `follow` or `trait`")
    return name


def _task_tables(view: View, *names: str) -> list[Any]:
    row = int(view.rows)
    if view.values("status") != "done":
        raise InputError(f"task {row} has no result: it is {view.values('status')}. {view.values('message')}".strip())
    return [view.results.rows_of(name, row) for name in names]


def _numbers(column: Any) -> Any:
    return column.to_numpy(float, na_value=np.nan)


def _runs_of_equal_stability(order: Any, states: Any, specials: Any, names: list[str]) -> Iterator[tuple[str, Any]]:
    """Yield each stretch of a branch with one stability, in the columns `names`. Special points belong to both sides.

    `order` lists each branch's points in turn, as indices into the equilibria (`states`) or the `specials`.
    """
    for _, branch in order.groupby("branch"):
        run, style = list[Any](), ""
        for state, special in zip(_numbers(branch["equilibrium"]), _numbers(branch["bifurcation"]), strict=True):
            if np.isnan(state):
                run.append(specials[names].to_numpy(float)[int(special)])
                continue
            own = {1.0: "stable", 0.0: "unstable"}.get(_numbers(states["stable"])[int(state)], "stability unknown")
            if style and own != style:
                yield style, np.array(run)
                run = run[-1:]
            run.append(states[names].to_numpy(float)[int(state)])
            style = own
        if style:
            yield style, np.array(run)


def _mark_special_points(ax: Any, points: Sequence[tuple[str, float, float]], below: bool = False) -> None:
    """Mark special points on a finished figure. Those too close to tell apart share a label."""
    ax.get_xlim()  # brings the limits up to date
    in_frame = (ax.transScale + ax.transLimits).transform
    labels: dict[tuple[float, float], list[str]] = {}
    for kind, x, y in points:
        if (x <= 0 and ax.get_xscale() == "log") or (y <= 0 and ax.get_yscale() == "log"):
            continue
        style = {"color": _COLOURS.get(kind, "k"), "markersize": 6 if kind in _MARKERS else 10}
        ax.plot(x, y, _MARKERS.get(kind, "*"), zorder=4, **style)
        near = (at for at in labels if (np.abs(in_frame(at) - in_frame((x, y))) < _LABEL_SIZE).all())
        labels.setdefault(next(near, (x, y)), []).append(kind)
    for (x, y), kinds in labels.items():
        text = ", ".join(kind + (f" ×{count}" if count > 1 else "") for kind, count in Counter(kinds).items())
        goes_right = below or in_frame((x, y))[0] < 0.2  # or it would leave the frame on the left
        shift = (7, -13) if goes_right else (-6, 6)
        style = {"textcoords": "offset points", "fontsize": "small", "ha": "left" if goes_right else "right"}
        ax.annotate(text, (x, y), shift, zorder=5, **style)


def branches(ax: Any, view: View) -> None:
    """Draw one result against the followed parameter: stable states solid, unstable ones dashed."""
    view = view.keeping(0)
    parameter, name = _followed_parameter(view), view.result
    if name == "mass" and not view.column and view.results.rows_of("equilibria", int(view.rows))["growth_rate"].any():
        name = "growth_rate"  # a linear model's mass is always 1
    order, states, specials, strategies = _task_tables(
        view, "branch_points", "equilibria", "bifurcations", "strategies"
    )
    if name not in states:
        raise InputError(f"there is no column {name!r}.{suggestion(name, states.columns)}")
    columns = {label: own for label, own in view.species_columns().items() if own in states}
    columns = columns if columns and name == view.result else {"": name}
    specials = specials.assign(**{own: np.nan for own in columns.values() if own not in specials})
    handles, points = {}, []
    for number, (species, own) in enumerate(columns.items()):
        for style, run in _runs_of_equal_stability(order, states, specials, [parameter, own]):
            colour = f"C{number}" if species else "k" if style == "stable" else "0.45"
            ax.plot(*run.T, _LINES[style], color=colour, linewidth=1.5)
            handles[style] = lines.Line2D([], [], linestyle=_LINES[style], color="k" if species else colour)
            if species:
                handles[species] = lines.Line2D([], [], color=colour)
        points += [
            row for table in (specials, strategies) if own in table for row in table[["type", parameter, own]].values
        ]
    ax.margins(y=0.08)
    ax.ticklabel_format(scilimits=(-3, 4))
    choose_scale(ax, "x", view.xscale, states[parameter])
    choose_scale(ax, "y", view.yscale, states[list(columns.values())])
    _mark_special_points(ax, [(kind, x, y) for kind, x, y in points if np.isfinite(y)])
    shown = [label for label in (*columns, *_LINES) if label in handles]
    ax.legend([handles[label] for label in shown], shown, fontsize="small")
    view.finish(ax, view.names.axis(parameter), view.names.axis(name))


def peaks(ax: Any, view: View) -> None:
    """Draw where the peaks of the equilibria lie, against the followed parameter."""
    view = view.keeping(0).along_one_state()
    parameter, (state,) = _followed_parameter(view), view.states
    found, states, specials = _task_tables(view, "equilibrium_peaks", "equilibria", "bifurcations")
    axis = view.layout.axes_of(view.shown_species[0])[state]
    positions = [name for name in view.layout.table("equilibrium_peaks").columns if name.startswith("position")]
    if axis >= len(positions):
        raise InputError(f"the results have no positions along {state} for this figure")
    found = found.assign(position=found[positions[axis]])
    owner = found["equilibrium"].to_numpy(int)
    x, unstable = states[parameter].to_numpy()[owner], _numbers(states["stable"])[owner] == 0
    if (~unstable).any():
        dots = ax.scatter(x[~unstable], found["position"][~unstable], c=found["mass"][~unstable], s=18, vmin=0)
        ax.figure.colorbar(dots, ax=ax, label=view.names.mass_of("peak"))
    if unstable.any():
        style = {"s": 18, "facecolors": "none", "edgecolors": "0.55", "label": "unstable"}
        ax.scatter(x[unstable], found["position"][unstable], **style)
    for kind, value in zip(specials["type"], specials[parameter], strict=True):
        ax.axvline(value, color=_COLOURS[kind], linewidth=0.8, zorder=0)
        style = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points", "rotation": 90, "va": "top"}
        ax.annotate(kind, (value, 1), (-11, -4), fontsize="small", **style)
    ax.margins(y=0.25)
    view.finish(ax, view.names.axis(parameter), view.names.axis(state))


def _paired(before: Any, after: Any, span: float) -> Iterator[tuple[float, float]]:
    """Pair the special points of two neighbouring tasks that are surely on one curve."""
    if len(before) == len(after):
        yield from zip(before, after, strict=True)
    elif len(before) and len(after):
        gaps = np.abs(before[:, None] - after)
        for i, j in enumerate(gaps.argmin(axis=1)):
            if gaps[:, j].argmin() == i and gaps[i, j] < _MOST_CURVE_JUMP * span:
                yield before[i], after[j]


def curves(ax: Any, view: View) -> None:
    """Draw the special points against the followed parameter and a swept one."""
    parameter, view = _followed_parameter(view), view.keeping(1, least=1)
    y, _, order = place_axis(ax.yaxis, view.axes[0], view.yscale)
    tasks = [
        [view.results.rows_of(name, row) for name in ("bifurcations", "strategies")]
        for row in view.rows[order].tolist()
    ]
    reach = np.concatenate([view.results.rows_of("equilibria", row)[parameter] for row in view.rows.tolist()])
    handles, heights = [], y[order]
    for table in (0, 1):  # the bifurcations, then the singular strategies
        for k, kind in enumerate(sorted({kind for task in tasks for kind in task[table]["type"]})):
            colour, marker = (f"C{k}", "*") if table else (_COLOURS[kind], _MARKERS[kind])
            style: dict[str, Any] = {"color": colour, "marker": marker}
            places = [task[table][parameter][task[table]["type"] == kind].to_numpy() for task in tasks]
            for row, own in enumerate(places):
                ax.plot(own, np.full(len(own), heights[row]), linestyle="", markersize=4, **style)
                for pair in _paired(places[row - 1], own, np.ptp(reach)) if row else ():
                    ax.plot(pair, heights[row - 1 : row + 1], color=colour, linewidth=1.2)
            handles.append(lines.Line2D([], [], label=kind, markersize=4, **style))
    if len(reach):
        ax.set_xlim(reach.min(), reach.max())
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    if handles:
        ax.legend(handles=handles, fontsize="small")
    view.finish(ax, view.names.axis(parameter), view.names.axis(view.axes[0].name))


def invasibility(ax: Any, view: View) -> None:
    """Draw the pairwise invasibility plot, which shows the mutants that can invade each stable resident."""
    view = view.keeping(0)
    trait, (pairs, strategies) = _followed_parameter(view), _task_tables(view, "invasibility", "strategies")
    if pairs["resident"].nunique() < 2:
        raise InputError("this figure needs [equilibria] with `trait`, and residents that can persist")
    mutants = np.unique(pairs["mutant"])
    residents = pairs["resident"].to_numpy()[:: len(mutants)]
    fitness = pairs["fitness"].to_numpy().reshape(-1, len(mutants))  # a mutant's lifetime offspring, less 1
    # Fitness over the distance from the resident is smooth across the diagonal, where fitness itself has a zero.
    with np.errstate(all="ignore"):
        gaps = mutants - residents[:, None]
        slopes = np.log(np.maximum(1 + fitness, _LEAST_RATIO)) / gaps
    slopes[np.abs(gaps) <= _ON_DIAGONAL * np.ptp(mutants)] = np.nan
    fine = np.linspace(mutants[0], mutants[-1], _PIXELS)
    slopes = np.array([np.interp(fine, mutants[~np.isnan(row)], row[~np.isnan(row)]) for row in slopes])
    image, span = np.full((len(fine), len(fine)), np.nan), np.ptp(mutants)
    for k in np.flatnonzero(np.abs(np.diff(residents)) < _MOST_RESIDENT_GAP * span):
        share = (fine - residents[k]) / (residents[k + 1] - residents[k] or span)
        for i in np.flatnonzero((share >= 0) & (share <= 1)):
            image[:, i] = ((1 - share[i]) * slopes[k] + share[i] * slopes[k + 1]) * (fine - fine[i]) > 0
    ax.pcolormesh(
        fine, fine, image, cmap=colors.ListedColormap(["w", _INVASION_COLOUR]), vmin=0, vmax=1, rasterized=True
    )
    ax.plot(fine[[0, -1]], fine[[0, -1]], color="0.3", linewidth=0.8)
    ax.set_facecolor("0.85")
    _mark_special_points(ax, [(kind, value, value) for kind, value in strategies[["type", trait]].values], below=True)
    handles = [patches.Patch(color=_INVASION_COLOUR, label="the mutant invades")]
    if np.isnan(image).any():
        handles.append(patches.Patch(color="0.85", label="no stable resident"))
    ax.legend(handles=handles, fontsize="small", loc="upper left")
    view.finish(ax, f"resident {view.names.axis(trait)}", f"mutant {view.names.axis(trait)}")
