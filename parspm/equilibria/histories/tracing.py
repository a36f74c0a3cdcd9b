"""Integrate one life history by Gauss collocation in age, with a panel's edge at every switch.

A point is the cohort's state and then its modes. The state is the birth rate, the logarithm of survival, the position
along each axis, and a running sum for each hierarchy. A row of rates holds their derivatives by age, the yields (what
an individual adds to each integral and birth rate), the guards, its fate, and how fast growth feeds back on itself.
The first guards are the domain's, two for each axis. The fate counts from 1 the threshold that holds, or else is 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.formulas import POINTS
from parspm.equilibria.panels import gauss_rule
from parspm.native.intrinsics import call, integers, reals
from parspm.native.jit import entry, kernel

BIRTH_RATE, LOG_SURVIVAL, POSITION = range(3)
FATE, STIFFNESS = -2, -1
#: The columns of `axes`, which has a row for each. The marks come last, and are filled up with NaN.
LOW, HIGH, EXTENT, MARKS = range(4)
#: A panel holds its nodes, its end, and its end again with the next panel's modes.
NODES = 12
END, BEYOND, ROWS = NODES, NODES + 1, NODES + 2
DIED, LEFT, FULL, ENDLESS, NOT_FINITE, SLIDING, ROUGH, BORN_BEYOND = range(8)
NO_EVENT = -1

RULE = gauss_rule(NODES)
FRACTIONS = np.append(RULE.nodes, 1.0)
#: From values at the nodes to the integrals up to each node, and to the end.
INTEGRALS = np.vstack([RULE.integrals(RULE.nodes), RULE.weights])
_LAST_COEFFICIENTS = RULE.coefficients[-2:].copy()
_MOST_MARKS = 4


class Request(NamedTuple):
    """`rates` and `modes` are addresses of routines. A life ends at the age `until`, or once survival is below
    exp(-depth) and no yield matters. A panel is at most `longest`, and passes only a few of each axis's marks."""

    rates: int
    modes: int
    states: int
    yields: int
    tolerance: float
    depth: float
    until: float
    longest: float
    is_opaque: bool


@kernel
def _evaluate(address: int, work: Integers, points: Floats, results: Floats, start: int, stop: int) -> None:
    work[POINTS] = points.ctypes.data
    call(address, integers(np.int64(work.ctypes.data)), start, stop, reals(np.int64(results.ctypes.data)))


@kernel
def _enter(request: Request, work: Integers, points: Floats, rates: Floats, switches: bool) -> None:
    """Give the panel's last row the state at its end, and the modes and rates to go on with."""
    for k in range(points.shape[1]):
        points[BEYOND, k] = points[END, k]
    if switches:
        modes = np.zeros((ROWS, points.shape[1] - request.states))
        _evaluate(request.modes, work, points, modes, np.int64(BEYOND), np.int64(ROWS))
        for k in range(modes.shape[1]):
            points[BEYOND, request.states + k] = modes[BEYOND, k]
    _evaluate(request.rates, work, points, rates, np.int64(BEYOND), np.int64(ROWS))


@kernel
def _leaves(event: int, axes: int, rates: Floats) -> bool:
    """Whether a panel ends at a threshold, or at an end of the domain with growth that points outwards there."""
    if event == NO_EVENT:
        return False
    if rates[BEYOND, FATE] > 0:
        return True
    if event >= 2 * axes:
        return False
    speed = rates[BEYOND, POSITION + event // 2]
    return not speed <= 0 if event % 2 else not speed >= 0


@kernel
def _collocate(request: Request, work: Integers, start: Floats, width: float, points: Floats, rates: Floats) -> bool:
    """Iterate from the panel's present rates. False unless that converges to finite ones."""
    for iteration in range(40):
        change = 0.0
        for k in range(request.states):
            for i in range(NODES + 1):
                rise = 0.0
                for j in range(NODES):
                    rise += width * INTEGRALS[i, j] * rates[j, k]
                size = abs(start[k]) + abs(rise) + (1.0 if k == LOG_SURVIVAL else 1e-300)
                change = max(change, abs(start[k] + rise - points[i, k]) / size)
                points[i, k] = start[k] + rise
        _evaluate(request.rates, work, points, rates, np.int64(0), np.int64(BEYOND))
        for i in range(NODES):
            for k in range(request.states + request.yields):
                if not math.isfinite(rates[i, k]):
                    return False
        if iteration > 0 and change < 2e-15:
            return True
    return change < 1e-13


@kernel
def _first_crossing(request: Request, before: Floats, rates: Floats) -> tuple[float, int]:
    """The fraction of the panel at which a guard first turns negative, by linear interpolation, and which."""
    first, which = 2.0, NO_EVENT
    for k in range(request.states + request.yields, rates.shape[1] + FATE):
        at, value = 0.0, max(before[k], 0.0)
        for i in range(NODES + 1):
            if rates[i, k] < 0:
                fraction = at + (FRACTIONS[i] - at) * value / (value - rates[i, k])
                if fraction < first:
                    first, which = fraction, k - request.states - request.yields
                break
            at, value = FRACTIONS[i], rates[i, k]
    return first, which


@kernel
def _excess(request: Request, width: float, points: Floats, rates: Floats, gross: Floats, axes: Floats) -> float:
    """By what factor the panel is too wide."""
    worst = 0.0
    for k in range(request.states + request.yields):
        first = second = mean = 0.0
        for j in range(NODES):
            first += _LAST_COEFFICIENTS[0, j] * rates[j, k]
            second += _LAST_COEFFICIENTS[1, j] * rates[j, k]
            mean += INTEGRALS[END, j] * abs(rates[j, k])
        size = gross[k] + width * mean + (1.0 if k == LOG_SURVIVAL else 1e-280)
        if POSITION <= k < POSITION + len(axes):
            size += 1e-5 * abs(points[END, k])
        worst = max(worst, width * (abs(first) + abs(second)) / (request.tolerance * size))
    excess = worst ** (1 / NODES)
    for j in range(NODES):
        excess = max(excess, width * abs(rates[j, STIFFNESS]) / 4)
    for axis in range(len(axes)):
        first, last = points[0, POSITION + axis], points[END, POSITION + axis]
        passed = 0
        for k in range(MARKS, axes.shape[1]):
            passed += min(first, last) < axes[axis, k] < max(first, last)
        excess = max(excess, passed / _MOST_MARKS)
    return excess


@kernel
def _panel(
    request: Request, work: Integers, start: Floats, before: Floats, width: float, least: float, panel: Any
) -> tuple[float, float]:
    """Fill a panel of at most `width`, which ends just past the first switch. Returns its width and the next."""
    points, rates, gross, axes = panel
    proposed, tries = width, 0
    while True:
        for i in range(ROWS):
            for k in range(len(start)):
                points[i, k] = start[k]
            for k in range(len(before)):
                rates[i, k] = before[k]
        if not _collocate(request, work, start, width, points, rates):
            if width > least:
                width = proposed = max(width / 3, least)
                continue
            for k in range(request.states):  # a frozen formula may have no value past its switch
                points[END, k] = start[k] + 2 * least * before[k]
            _evaluate(request.rates, work, points, rates, np.int64(END), np.int64(BEYOND))
            return 0.0, 1e3 * least
        crossing, _ = _first_crossing(request, before, rates)
        blur = least + 1e-3 * width
        for k in range(POSITION, POSITION + len(axes)):
            if rates[END, k] != 0:
                blur = min(blur, least + 1e-15 * abs(points[END, k]) / abs(rates[END, k]))
        if (1 - crossing) * width > 3 * blur and tries < 50:
            width, tries = crossing * width + blur, tries + 1
            continue
        excess = _excess(request, width, points, rates, gross, axes)
        if excess <= 1 or width <= least:
            return width, max(width / max(1.15 * excess, 0.25), proposed if tries else 0.0)
        width = proposed = max(width / min(1.3 * excess, 8.0), least)


@kernel
def _is_spent(request: Request, width: float, points: Floats, rates: Floats, gross: Floats) -> bool:
    """Add the panel to the gross sums, and say whether the rest of life can add to none of them."""
    is_spent = points[END, LOG_SURVIVAL] < -request.depth
    for k in range(request.states + request.yields):
        for j in range(NODES):
            gross[k] += width * INTEGRALS[END, j] * abs(rates[j, k])
        if k >= request.states and abs(rates[END, k]) > -1e-18 * gross[k] * rates[END, LOG_SURVIVAL]:
            is_spent = False
    return is_spent


@entry
def trace_life(request: Request, work: Integers, axes: Floats, life: Any) -> tuple[int, int]:
    """Fill `life` from the state at the end of its panel 0. Returns the number of panels, and why it ended."""
    widths, events, points, rates = life
    gross = np.zeros(rates.shape[2])
    _enter(request, work, points[0], rates[0], np.bool_(True))
    born = rates[0, BEYOND]
    if born[FATE] > 0:
        return 1, BORN_BEYOND
    pace = abs(born[LOG_SURVIVAL])
    for axis in range(len(axes)):
        pace += abs(born[POSITION + axis]) / axes[axis, EXTENT]
    if not math.isfinite(pace):
        return 1, NOT_FINITE
    first = 1 / pace if pace > 0 else 1.0
    age, width, stuck = 0.0, 0.1 * first, 0
    for p in range(1, len(widths)):
        least, panel = 1e-14 * max(age, first), (points[p], rates[p], gross, axes)
        start, before = points[p - 1, BEYOND], rates[p - 1, BEYOND]
        widths[p], width = _panel(request, work, start, before, min(max(width, least), request.longest), least, panel)
        events[p] = _first_crossing(request, before, rates[p])[1]
        _enter(request, work, points[p], rates[p], events[p] != NO_EVENT)
        age += widths[p]
        if _leaves(events[p], len(axes), rates[p]):
            return p + 1, LEFT
        if 0 <= events[p] < 2 * len(axes):
            axis, side = divmod(events[p], 2)
            points[p, END, POSITION + axis] = axes[axis, LOW + side]
            _enter(request, work, points[p], rates[p], np.bool_(True))
        if widths[p] == 0 and events[p] == NO_EVENT:
            return p + 1, NOT_FINITE
        is_short = widths[p] < 1e-7 * age
        stuck = stuck + (events[p] != NO_EVENT) if is_short else 0
        if stuck > 20:
            return p + 1, SLIDING
        if (
            request.is_opaque
            and is_short
            and events[p] == NO_EVENT
            and events[p - 1] == NO_EVENT
            and width < 1e-7 * age
        ):
            return p + 1, ROUGH
        if (widths[p] > 0 and _is_spent(request, widths[p], points[p], rates[p], gross)) or age >= request.until:
            return p + 1, DIED
        if age > 1e15 * first or points[p, END, LOG_SURVIVAL] > 200:
            return p + 1, ENDLESS
    return len(widths), FULL
