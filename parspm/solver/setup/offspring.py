"""Find the range (the window) outside which a kernel of offspring is negligible, and check its quadrature rule."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr, evaluate, substitute
from parspm.model.intervals import bounds_of
from parspm.model.states import STATE, X, Y
from parspm.model.terms import Birth, expressions_in
from parspm.solver.settings import POINTS_IN_A_PANEL

_WHOLE_LINE = (-math.inf, 0.0, math.inf, 0.0)


@dataclass(frozen=True)
class _WindowSettings:
    negligible: float = 1e-10  # of a kernel's height: what is cut off below this is far under any usual tolerance
    parents: int = 33  # the window is fitted at so many states, which include both ends and the middle
    cells: int = 64  # each round can narrow the window by up to this factor
    rounds: int = 24  # this is enough to narrow any window to rounding
    converged: float = 1e-11  # a round that narrows every window by less than this share is the last
    check_points: int = 512  # a midpoint rule on so many points stands for the exact kernel
    worst_miss: float = 0.2  # of its standard deviation: a larger error in the mean or the spread gets a warning


_WINDOW = _WindowSettings()


@functools.cache
def kernel_rule(points: int) -> Floats:
    """Return the nodes, and then the relative weights, of the Gauss–Legendre rule on equal panels of [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(POINTS_IN_A_PANEL)
    panels = points // POINTS_IN_A_PANEL
    return np.append((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels, np.tile(weights, panels))


def is_fixed(birth: Birth, values: Mapping[str, float]) -> bool:
    """Tell whether the kernel depends on nothing but the two states and these values."""
    return all(expr.names <= {*STATE.both, *values} for expr in expressions_in((birth.kernel, birth.support)))


def _effective_support(
    birth: Birth, values: Mapping[str, float], parents: Floats, domain: tuple[float, float]
) -> Floats:
    """Return for each parent the ends of the range where the kernel is not negligible, or NaN if it has none."""
    assert birth.kernel and birth.support
    known = {**values, **STATE.bind(parents[:, None])}
    low, high = (np.broadcast_to(evaluate(end, known), (len(parents), 1))[:, 0] for end in birth.support)
    low, high = np.maximum(low, domain[0]), np.minimum(high, domain[1])
    empty, rows = ~(low < high), np.arange(len(parents))
    # Cells shrink by factors of 4 towards each end, down to 10⁻¹² of the range, to locate a kernel's edge.
    ends = 2.0 ** -np.arange(40, 6, -2)
    fractions = np.concatenate([[0], ends, np.arange(1, _WINDOW.cells) / _WINDOW.cells, 1 - ends[::-1], [1]])
    for _ in range(_WINDOW.rounds):
        edges = low[:, None] + (high - low)[:, None] * fractions
        middles = (edges[:, 1:] + edges[:, :-1]) / 2
        heights = np.nan_to_num(np.broadcast_to(STATE.evaluate(birth.kernel, known, None, middles), middles.shape))
        most = bounds_of(birth.kernel, known, STATE.partner, edges[:, :-1], edges[:, 1:])[1]
        matters = ~(np.broadcast_to(most, middles.shape) <= _WINDOW.negligible * heights.max(axis=1, keepdims=True))
        empty |= ~matters.any(axis=1)
        before = high - low
        low = edges[rows, matters.argmax(axis=1)]
        high = edges[rows, len(fractions) - 1 - matters[:, ::-1].argmax(axis=1)]
        if (empty | (high - low >= (1 - _WINDOW.converged) * before)).all():
            break
    return np.where(empty, np.nan, [low, high])


def _along_one_axis(birth: Birth) -> Birth | None:
    """Rewrite the birth in x and y, or return None if its kernel uses more than the state that it spreads."""
    if len(birth.place) == 1:
        return birth
    (axis, support), *others = birth.spans.items()
    assert birth.kernel
    renamed = {STATE.owns[axis]: X, STATE.partners[axis]: Y}
    if others or any(expr.names & (STATE.both - renamed.keys()) for expr in (birth.kernel, *support)):
        return None
    kernel, low, high = (substitute(expr, renamed) for expr in (birth.kernel, *support))
    return dataclasses.replace(birth, kernel=kernel, place=((low, high),))


def kernel_window(
    birth: Birth, values: Mapping[str, float], parents: tuple[float, float], domain: tuple[float, float]
) -> tuple[float, ...]:
    """Return a, b, c and d such that the kernel is negligible outside [a + b x, c + d x] for x among `parents`."""
    if not is_fixed(birth, values) or not (along := _along_one_axis(birth)):
        return _WHOLE_LINE
    birth = along
    used = sorted(set().union(*(e.names for e in expressions_in((birth.kernel, birth.support)))) - STATE.both)
    return _window(birth, tuple((name, values[name]) for name in used), parents, domain)


@functools.lru_cache(maxsize=64)
def _window(
    birth: Birth, known: tuple[tuple[str, float], ...], parents: tuple[float, float], domain: tuple[float, float]
) -> tuple[float, ...]:
    assert birth.support
    x = np.linspace(*parents, 1 if birth.is_pooled else _WINDOW.parents)
    with np.errstate(all="ignore"):
        low, high = _effective_support(birth, dict(known), x, domain)
    x, low, high = (column[np.isfinite(low + high)] for column in (x, low, high))
    if not len(x):
        return _WHOLE_LINE
    floor, ceiling = (STATE.evaluate(end, dict(known), x) for end in birth.support)
    a, b = _line_below(x, low, np.maximum(floor, domain[0]))
    c, d = _line_below(x, -high, -np.minimum(ceiling, domain[1]))
    return a, b, -c, -d


def _line_below(x: Floats, y: Floats, floor: Floats) -> tuple[float, float]:
    """Return the line under all points that leaves the least room between them and itself, or the floor."""
    if (y <= floor).all():  # the support alone is the bound, also beyond these parents
        return -math.inf, 0.0
    slopes = np.append([0.0, 1.0, -1.0] if len(x) > 1 else [0.0], np.diff(y) / np.diff(x))[:, None]
    starts = (y - slopes * x).min(axis=1, keepdims=True)
    best = int((y - np.maximum(starts + slopes * x, floor)).sum(axis=1).argmin())
    return float(starts[best, 0]), float(slopes[best, 0])


def kernel_warning(
    birth: Birth, values: Mapping[str, float], parents: Floats, domain: tuple[float, float], used: Sequence[Floats]
) -> str:
    """Return a warning if the states and weights `used` miss the kernel's mean or spread badly, or else ""."""
    assert birth.kernel
    with np.errstate(all="ignore"):
        low, high = _effective_support(birth, values, parents, domain)
        fine = low[:, None] + (high - low)[:, None] * ((np.arange(_WINDOW.check_points) + 0.5) / _WINDOW.check_points)
        mean, spread = _moments(birth.kernel, values, parents, fine, 1.0)
        states, weights = used
        inside = np.where((states >= domain[0]) & (states <= domain[1]), weights, 0.0)
        found_mean, found_spread = _moments(birth.kernel, values, parents, states, inside)
        miss = np.nan_to_num(np.maximum(np.abs(found_mean - mean), np.abs(found_spread - spread)) / spread)
    if miss.max() <= _WINDOW.worst_miss:
        return ""
    k, remedy = miss.argmax(), "Remove points, or narrow the support." if birth.points else "Use solver.tolerance."
    return (
        f"{birth.key}.kernel is not resolved: for a parent at {parents[k]:.3g} its points give offspring at "
        f"{found_mean[k]:.3g} ± {found_spread[k]:.2g}, and the kernel {mean[k]:.3g} ± {spread[k]:.2g}. {remedy}"
    )


def _moments(kernel: Expr, values: Mapping[str, float], parents: Floats, y: Floats, rule: Any) -> tuple[Floats, Floats]:
    weights = np.nan_to_num(STATE.evaluate(kernel, values, parents[:, None], y) * rule * np.ones_like(y))
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean = (weights * y).sum(axis=1)
    return mean, np.sqrt((weights * (y - mean[:, None]) ** 2).sum(axis=1))
