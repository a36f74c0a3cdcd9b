"""The histories of ODEs, and the terms that moment systems share."""

import bisect
import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from reference.families.family import History


def flow(slope, start, read, breaks=()):
    """A `Problem.history` for y' = slope(y, t), with results `read(y)`. No step passes one of the `breaks`."""

    def history(fine: bool) -> History:
        times, states = [0.0], [np.array(start, float)]

        def at(t):
            known = bisect.bisect_right(times, t) - 1
            for end in [*(one for one in breaks if times[known] < one < t), t]:
                state = _advance(slope, states[known], times[known], end, 1e-12 if fine else 1e-11, len(breaks) > 0)
                known += 1
                times.insert(known, end)
                states.insert(known, state)
            return read(states[known])

        return at

    return history


def _advance(slope, state, start, end, tolerance, jumps):
    if end - start <= 1e-13 * end:
        return state
    margin = 1e-9 * (end - start)

    def inside(y, t):
        return slope(y, min(max(t, start + margin), end - margin))

    with warnings.catch_warnings(action="error", category=ODEintWarning):
        chosen = inside if jumps else slope
        return odeint(chosen, state, [start, end], rtol=tolerance, atol=1e-100, tcrit=[end], mxstep=10**7)[-1]


def saturating(m, speed, loss, newborns=0.0):
    """The slopes of ∫ xᵏ dμ for k = 0, 1, 2, under growth speed·(1 − x), a mortality, and births at 0."""
    return [newborns - loss * m[0], speed * (m[0] - m[1]) - loss * m[1], 2 * speed * (m[1] - m[2]) - loss * m[2]]


def ageing(m, loss, newborns=0.0):
    """The same under growth 1."""
    return [newborns - loss * m[0], m[0] - loss * m[1], 2 * m[1] - loss * m[2]]
