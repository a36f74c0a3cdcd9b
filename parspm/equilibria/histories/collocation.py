"""Solve for the states across one panel of a life history, by Gauss collocation."""

import math

from parspm.equilibria.histories.layout import (
    AXES,
    BEYOND,
    FATE,
    INTEGRALS,
    LOG_SURVIVAL,
    NODES,
    POSITION,
    RATE_SIZE,
    RATES,
    STATES,
    YIELDS,
    evaluate,
    integrated,
    point_at,
    rates_at,
)
from parspm.native.intrinsics import offset, pointer_to
from parspm.native.jit import inline, kernel
from parspm.native.packs import PACK, added, largest, load, repeated, scaled, store
from parspm.native.signatures import IntegerPointer, RealPointer


@inline
def _with_feedback(steps: RealPointer, width: float, slopes: RealPointer, stride: int, negligible: float) -> None:
    """Make a position's steps those of Newton's method, by a series in its speed's slope."""
    total = load(steps, 0)
    for j in range(NODES):
        if not abs(width * slopes[j * stride]) < 8:  # the series would not converge, and the panel is too wide anyway
            return
    for _ in range(40):
        term = repeated(0.0)
        for j in range(NODES):
            term = added(term, width * slopes[j * stride] * steps[j], load(pointer_to(INTEGRALS), j))
        total = added(total, 1.0, term)
        store(steps, 0, term)
        if not largest(term) > negligible:
            break
    store(steps, 0, total)


@inline
def _find_steps(plan: IntegerPointer, panel: RealPointer, width: float, k: int, steps: RealPointer) -> float:
    """By how much state k is to change at each node and at the end. Returns the most, as a share of its size."""
    rates, stride, start = rates_at(plan, panel, 0), plan[RATE_SIZE], point_at(plan, panel, BEYOND)[k]
    rises = scaled(width, integrated(offset(rates, k), stride))
    size = abs(start) + largest(rises) + (1.0 if k == LOG_SURVIVAL else 1e-300)
    store(steps, 0, rises)
    for i in range(NODES + 1):
        steps[i] += start - point_at(plan, panel, i)[k]
    if POSITION <= k < POSITION + plan[AXES]:
        _with_feedback(steps, width, offset(rates, stride + FATE - plan[AXES] + k - POSITION), stride, 1e-16 * size)
    return largest(load(steps, 0)) / size


@kernel
def collocate(plan: IntegerPointer, panel: RealPointer, width: float, steps: RealPointer) -> bool:
    """Iterate from the panel's present rates and its start, which is in all rows. False unless that converges to
    finite rates. `steps` has room for a pack for each state."""
    states, change = plan[STATES], 0.0
    for iteration in range(40):
        change = 0.0
        for k in range(LOG_SURVIVAL, states):
            change = max(change, _find_steps(plan, panel, width, k, offset(steps, k * PACK)))
        if iteration > 0 and change < 1e-15:
            return True
        for k in range(LOG_SURVIVAL, states):
            for i in range(NODES + 1):
                point_at(plan, panel, i)[k] += steps[k * PACK + i]
        evaluate(plan, RATES, panel, 0, BEYOND, rates_at(plan, panel, 0))
        for k in range(states + plan[YIELDS]):
            is_finite = True
            for i in range(NODES):
                is_finite &= math.isfinite(rates_at(plan, panel, i)[k])
            if not is_finite:
                return False
        if iteration > 0 and change < 4e-15:
            return True
    return change < 1e-13
