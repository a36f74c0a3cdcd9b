"""Solve for the states across one panel of a life history, by Gauss collocation."""

import math

from parspm.discretisations.renewal.layout import (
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

# An iteration that needs more than this is cheaper on a narrower panel.
_MOST_ITERATIONS = 40
# Beyond this product of a panel's width and a speed's slope, the series would not converge.
_MOST_FEEDBACK = 8
# A relative change below the first is not worth making, one below the second is the last, and one below the third is
# accepted when the iterations run out.
_NEGLIGIBLE, _CONVERGED, _ACCEPTABLE = 1e-15, 4e-15, 1e-13


@inline
def _with_feedback(steps: RealPointer, width: float, slopes: RealPointer, stride: int, negligible: float) -> None:
    """Turn a position's fixed-point steps into those of Newton's method, by a Neumann series in its speed's slope."""
    total = load(steps, 0)
    for j in range(NODES):
        if not abs(width * slopes[j * stride]) < _MOST_FEEDBACK:
            return
    for _ in range(_MOST_ITERATIONS):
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
    """Store by how much state k is to change at each node and at the end. Returns the most, as a share of its size."""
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
    """Iterate from the panel's present rates and its start, which is in all rows. Returns whether that converges.

    `steps` has room for a pack for each state.
    """
    states, change = plan[STATES], 0.0
    for iteration in range(_MOST_ITERATIONS):
        change = 0.0
        for k in range(LOG_SURVIVAL, states):
            change = max(change, _find_steps(plan, panel, width, k, offset(steps, k * PACK)))
        if iteration > 0 and change < _NEGLIGIBLE:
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
        if iteration > 0 and change < _CONVERGED:
            return True
    return change < _ACCEPTABLE
