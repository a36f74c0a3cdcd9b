"""Integrate a life history in adaptive steps (panels) that end at each jump or kink. `layout` defines the terms."""

import math

import numpy as np

from parspm.discretisations.renewal import layout as at
from parspm.discretisations.renewal.collocation import collocate
from parspm.discretisations.renewal.layout import (
    BEYOND,
    END,
    LOG_SURVIVAL,
    NO_EVENT,
    NODES,
    POSITION,
    evaluate,
    panel_at,
    point_at,
    rates_at,
)
from parspm.native.intrinsics import copy, offset
from parspm.native.jit import kernel
from parspm.native.packs import PACK
from parspm.native.signatures import IntegerPointer, RealPointer

#: A `request` is these numbers. A life ends at the age `UNTIL`, or once survival is below exp(-DEPTH) and no yield
#: matters. A panel is at most `LONGEST`. From `SUMS` on come zeros, as many as `room_for` says.
TOLERANCE, DEPTH, UNTIL, LONGEST, ENDING, SUMS = range(6)

_NEXT_TO_LAST, _LAST = at.RULE.coefficients[-2:].copy()
# The weights of the barycentric formula through the nodes and the end.
_BARYCENTRIC = 1 / (at.FRACTIONS[:, None] - at.FRACTIONS + np.eye(NODES + 1)).prod(axis=1)
# The settings below are no dataclass, since compiled kernels read their constants from the module.
# A panel passes at most this many of each axis's landmarks, and spans at most this many of growth's time constants.
_MOST_MARKS, _MOST_STIFFNESS = 4, 4
# The next panel is this many times narrower than the error allows, and at most the second factor wider than the last.
_SAFETY, _MOST_WIDENING = 1.15, 4.0
# A rejected panel is narrowed with a larger margin, but by at most the second factor.
_RETRY_SAFETY, _MOST_NARROWING = 1.3, 8.0
# A panel is cut back to a switch at most this often. It is never narrower than the share of the age.
_MOST_CUTS, _LEAST_WIDTH = 50, 1e-14
# A panel ends past a switch by a position's rounding, or by at most a share of its width. It aims a little further.
_POSITION_ROUNDING, _MOST_OVERSHOOT, _AIMED_OVERSHOOT = 1e-15, 1e-3, 1e-6
# The error of a position that hardly moves is relative to this share of its value.
_LEAST_MOVEMENT = 1e-5
# A panel below this share of the age is stalled. After so many stalled switches in a row, the state is sliding.
_STALLED, _MOST_STALLED = 1e-7, 20
# The rest of a life is negligible once it can add only this share to each yield.
_NEGLIGIBLE = 1e-18
# A life has no end once it has lasted this many of its first time scale, or the logarithm of survival is this large.
_LONGEST_LIFE, _MOST_LOG_SURVIVAL = 1e15, 200

# The table of the axes, and the number of its columns.
_Axes = tuple[RealPointer, int]
# The tolerance, the integrals of the rates' sizes so far, the axes, and room to work in.
_Control = tuple[float, RealPointer, _Axes, RealPointer]


def room_for(states: int, modes: int, yields: int) -> int:
    """Count the reals for the integrals of the states' rates and of the yields, those of their sizes, and for work."""
    return 2 * (states + yields) + max(PACK * states, at.ROWS * modes)


@kernel
def _enter(plan: IntegerPointer, panel: RealPointer, switches: bool, room: RealPointer) -> None:
    """Fill the row `BEYOND`, where the next panel starts. With `switches`, each formula's branch is chosen anew."""
    last, modes = point_at(plan, panel, BEYOND), plan[at.POINT_SIZE] - plan[at.STATES]
    copy(point_at(plan, panel, END), last, plan[at.POINT_SIZE])
    if switches:
        for k in range(modes):
            room[BEYOND * modes + k] = 0.0
        evaluate(plan, at.MODES, panel, BEYOND, at.ROWS, room)
        copy(offset(room, BEYOND * modes), offset(last, plan[at.STATES]), modes)
    evaluate(plan, at.RATES, panel, BEYOND, at.ROWS, rates_at(plan, panel, 0))


@kernel
def _leaves(plan: IntegerPointer, panel: RealPointer, event: int) -> bool:
    """Say whether a panel ends at a threshold, or at an end of the domain with growth that points outwards there."""
    rates = rates_at(plan, panel, BEYOND)
    if event == NO_EVENT:
        return False
    if rates[plan[at.RATE_SIZE] + at.FATE] > 0:
        return True
    if event >= 2 * plan[at.AXES]:
        return False
    speed = rates[POSITION + event // 2]
    return not speed <= 0 if event % 2 else not speed >= 0


@kernel
def _zero_between(guards: RealPointer, stride: int, low: float, high: float, at_low: float, at_high: float) -> float:
    """Find where the polynomial through a guard's values vanishes, by a few secant steps while they stay inside."""
    best, other, at_other = low + (high - low) * at_low / (at_low - at_high), high, at_high
    for _ in range(4):
        total, weight = 0.0, 0.0
        for i in range(NODES + 1):
            share = _BARYCENTRIC[i] / (best - at.FRACTIONS[i])
            total, weight = total + share * guards[i * stride], weight + share
        ahead = best - total / weight * (best - other) / (total / weight - at_other)
        if not low < ahead < high:
            break
        best, other, at_other = ahead, best, total / weight
    return best


@kernel
def _first_crossing(plan: IntegerPointer, before: RealPointer, panel: RealPointer) -> tuple[float, int]:
    """Return the fraction of the panel at which a guard first turns negative, or 2 if none does, and which guard."""
    first, which, guards = 2.0, NO_EVENT, plan[at.STATES] + plan[at.YIELDS]
    for k in range(guards, plan[at.RATE_SIZE] + at.FATE - plan[at.AXES]):
        place, value = 0.0, max(rates_at(plan, before, BEYOND)[k], 0.0)
        for i in range(NODES + 1):
            guard = rates_at(plan, panel, i)[k]
            if guard < 0:
                own = offset(rates_at(plan, panel, 0), k)
                fraction = _zero_between(own, plan[at.RATE_SIZE], place, at.FRACTIONS[i], value, guard)
                if fraction < first:
                    first, which = fraction, k - guards
                break
            place, value = at.FRACTIONS[i], guard
    return first, which


@kernel
def _excess(
    plan: IntegerPointer, panel: RealPointer, width: float, tolerance: float, gross: RealPointer, axes: _Axes
) -> float:
    """Return the factor by which the panel is too wide, for its last Legendre coefficients, stiffness or landmarks."""
    worst, end = 0.0, point_at(plan, panel, END)
    for k in range(LOG_SURVIVAL, plan[at.STATES] + plan[at.YIELDS]):
        first, second, mean = 0.0, 0.0, 0.0
        for j in range(NODES):
            rate = rates_at(plan, panel, j)[k]
            first, second, mean = (
                first + _NEXT_TO_LAST[j] * rate,
                second + _LAST[j] * rate,
                mean + at.WEIGHTS[j] * abs(rate),
            )
        size = gross[k] + width * mean + (1.0 if k == LOG_SURVIVAL else 1e-280)  # a rate of 0 must not give 0/0
        if POSITION <= k < POSITION + plan[at.AXES]:
            size += _LEAST_MOVEMENT * abs(end[k])
        worst = max(worst, width * (abs(first) + abs(second)) / (tolerance * size))
    excess = worst ** (1 / NODES)
    for j in range(NODES):
        excess = max(excess, width * abs(rates_at(plan, panel, j)[plan[at.RATE_SIZE] + at.STIFFNESS]) / _MOST_STIFFNESS)
    table, columns = axes
    for axis in range(plan[at.AXES]):
        one, other = point_at(plan, panel, 0)[POSITION + axis], end[POSITION + axis]
        low, high, passed = min(one, other), max(one, other), 0
        for k in range(axis * columns + at.MARKS, (axis + 1) * columns):
            passed += (low < table[k]) & (table[k] < high)
        excess = max(excess, passed / _MOST_MARKS)
    return excess


@kernel
def _panel(
    plan: IntegerPointer, before: RealPointer, panel: RealPointer, width: float, least: float, control: _Control
) -> tuple[float, float]:
    """Fill a panel of at most `width`, up to just past the first switch. Return its width and the next to try."""
    tolerance, gross, axes, room = control
    start, initial_rates = point_at(plan, before, BEYOND), rates_at(plan, before, BEYOND)
    end, last = point_at(plan, panel, END), rates_at(plan, panel, END)
    proposed, tries = width, 0
    while True:
        for i in range(at.ROWS):
            copy(start, point_at(plan, panel, i), plan[at.POINT_SIZE])
            copy(initial_rates, rates_at(plan, panel, i), plan[at.RATE_SIZE])
        if not collocate(plan, panel, width, room):
            if width > least:
                width = max(width / 3, least)  # the collocation converges on a narrow enough panel
                proposed = width
                continue
            for k in range(plan[at.STATES]):  # a branch may be undefined past its switch, so Euler steps over it
                end[k] = start[k] + 2 * least * initial_rates[k]
            evaluate(plan, at.RATES, panel, END, BEYOND, rates_at(plan, panel, 0))
            return 0.0, 1e3 * least  # the next panel starts narrow, but with room to shrink
        crossing, _ = _first_crossing(plan, before, panel)
        age_rounding = least + _MOST_OVERSHOOT * proposed
        for k in range(POSITION, POSITION + plan[at.AXES]):
            if last[k] != 0:
                age_rounding = min(age_rounding, least + _POSITION_ROUNDING * abs(end[k]) / abs(last[k]))
        if (1 - crossing) * width > 3 * age_rounding and tries < _MOST_CUTS:
            # To fall just short of the switch would cost another panel.
            width = (crossing + _AIMED_OVERSHOOT * (1 - crossing) * crossing) * width + age_rounding
            tries += 1
            continue
        excess = _excess(plan, panel, width, tolerance, gross, axes)
        if excess <= 1 or width <= least:
            return width, max(width / max(_SAFETY * excess, 1 / _MOST_WIDENING), proposed if tries else 0.0)
        width = max(width / min(_RETRY_SAFETY * excess, _MOST_NARROWING), least)
        proposed = width


@kernel
def _is_spent(plan: IntegerPointer, panel: RealPointer, depth: float, net: RealPointer, gross: RealPointer) -> bool:
    """Add the panel to the sums, and say whether the rest of the life would add a negligible share to each."""
    is_spent, last = point_at(plan, panel, END)[LOG_SURVIVAL] < -depth, rates_at(plan, panel, END)
    for k in range(LOG_SURVIVAL, plan[at.STATES] + plan[at.YIELDS]):
        mean, size = 0.0, 0.0
        for j in range(NODES):
            mean += at.WEIGHTS[j] * rates_at(plan, panel, j)[k]
            size += at.WEIGHTS[j] * abs(rates_at(plan, panel, j)[k])
        net[k] += panel[at.WIDTH] * mean
        gross[k] += panel[at.WIDTH] * size
        if k >= plan[at.STATES] and abs(last[k]) > -_NEGLIGIBLE * gross[k] * last[LOG_SURVIVAL]:
            is_spent = False
    return is_spent


@kernel
def _trace(
    plan: IntegerPointer, request: RealPointer, axes: _Axes, panels: RealPointer, capacity: int, first: float
) -> tuple[int, int]:
    """Fill the panels after panel 0, and return their number and the ending. `first` is the time scale at birth."""
    net, count = offset(request, SUMS), plan[at.STATES] + plan[at.YIELDS]
    gross, room = offset(net, count), offset(net, 2 * count)
    table, columns = axes
    age, width, stuck = 0.0, 0.1 * first, 0
    for p in range(1, capacity):
        before, panel = panel_at(plan, panels, p - 1), panel_at(plan, panels, p)
        least = _LEAST_WIDTH * max(age, first)
        control = request[TOLERANCE], gross, axes, room
        taken, width = _panel(plan, before, panel, min(max(width, least), request[LONGEST]), least, control)
        _, event = _first_crossing(plan, before, panel)
        panel[at.WIDTH], panel[at.EVENT] = taken, event
        _enter(plan, panel, event != NO_EVENT, room)
        age += taken
        is_spent = taken > 0 and _is_spent(plan, panel, request[DEPTH], net, gross)
        if _leaves(plan, panel, event):
            return p + 1, at.LEFT
        if 0 <= event < 2 * plan[at.AXES]:
            point_at(plan, panel, END)[POSITION + event // 2] = table[event // 2 * columns + at.LOW + event % 2]
            _enter(plan, panel, True, room)
        if taken == 0 and event == NO_EVENT:
            return p + 1, at.NOT_FINITE
        is_short = taken < _STALLED * age
        stuck = stuck + (event != NO_EVENT) if is_short else 0
        if stuck > _MOST_STALLED:
            return p + 1, at.SLIDING
        if (
            plan[at.HAS_PYTHON_RATE]
            and is_short
            and event == NO_EVENT
            and before[at.EVENT] == NO_EVENT
            and width < _STALLED * age
        ):
            return p + 1, at.ROUGH
        if is_spent or age >= request[UNTIL]:
            return p + 1, at.DIED
        if age > _LONGEST_LIFE * first or point_at(plan, panel, END)[LOG_SURVIVAL] > _MOST_LOG_SURVIVAL:
            return p + 1, at.ENDLESS
    return capacity, at.FULL


@kernel
def trace_life(
    plan: IntegerPointer,
    request: RealPointer,
    birth_rate: float,
    birth: RealPointer,
    table: RealPointer,
    columns: int,
    panels: RealPointer,
    capacity: int,
) -> int:
    """Fill `panels`, of which the first stays empty, and return their number.

    `birth` is a `Cohort`'s `at`, and `table` is its `axes`.
    """
    for k in range(at.HEAD + at.ROWS * (plan[at.POINT_SIZE] + plan[at.RATE_SIZE])):
        panels[k] = NO_EVENT if k == at.EVENT else 0.0
    for i in range(at.ROWS):
        point_at(plan, panels, i)[at.BIRTH_RATE] = birth_rate
        for axis in range(plan[at.AXES]):
            point_at(plan, panels, i)[POSITION + axis] = birth[axis * (1 + plan[at.INPUTS])]
    _enter(plan, panels, True, offset(request, SUMS + 2 * (plan[at.STATES] + plan[at.YIELDS])))
    born = rates_at(plan, panels, BEYOND)
    frequency = abs(born[LOG_SURVIVAL])
    for axis in range(plan[at.AXES]):
        frequency += abs(born[POSITION + axis]) / table[axis * columns + at.EXTENT]
    if born[plan[at.RATE_SIZE] + at.FATE] > 0:
        count, ending = 1, at.BORN_BEYOND
    elif not math.isfinite(frequency):
        count, ending = 1, at.NOT_FINITE
    else:
        count, ending = _trace(
            plan, request, (table, columns), panels, capacity, 1 / frequency if frequency > 0 else 1.0
        )
    request[ENDING] = ending
    return count
