"""How the yields of a life history respond to inputs that vary as exp(λt).

At λ = 0 that is the Jacobian of the stationary conditions, and elsewhere it makes the characteristic matrix.
The work arrays are real, with the shape (..., 2, inputs, exponents), so that their loops are vectorised.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.histories.tracing import (
    BEYOND,
    BIRTH_RATE,
    END,
    FRACTIONS,
    INTEGRALS,
    LOG_SURVIVAL,
    NO_EVENT,
    NODES,
    POSITION,
)
from parspm.native.jit import entry, inline, kernel

# Hierarchies and later axes feed back within a panel. As in any Volterra equation, sweeps converge factorially.
_MOST_SWEEPS = 40


class Question(NamedTuple):
    """The states from `first_sum` on are running sums, and those from `first_fed_back` on need repeated sweeps.

    A life that `has_left` ends at its last event. `is_instant` asks for the limit of large λ.
    """

    first_sum: int
    first_fed_back: int
    has_left: bool
    is_instant: bool


@inline
def _add(target: Floats, factor: float, source: Floats) -> None:
    if factor != 0:
        for i in range(len(target)):
            target[i] += factor * source[i]


@inline
def _clear(target: Floats) -> None:
    for i in range(len(target)):
        target[i] = 0.0


@kernel
def _add_change(target: Floats, factor: float, slopes: Floats, changes: Floats, without: int) -> None:
    """Add the change of a formula with these slopes, given those of the states. Input k is 1 in column k."""
    states = len(changes)
    for k in range(states):
        if k != without:
            _add(target, factor * slopes[k], changes[k])
    inputs = len(slopes) - states
    count = len(target) // (2 * inputs)
    for k in range(inputs):
        if slopes[states + k] != 0:
            for i in range(count):
                target[k * count + i] += factor * slopes[states + k]


@kernel
def _rotate(target: Floats, factor: float, turn: Any) -> None:
    half, count = len(target) // 2, len(turn)
    for first in range(0, half, count):
        for i in range(count):
            value = complex(target[first + i], target[half + first + i]) * turn[i]
            target[first + i], target[half + first + i] = factor * value.real, factor * value.imag


@kernel
def _carry(k: int, is_sum: bool, width: float, slopes: Floats, turns: Any, work: Any) -> None:
    """Solve for the change of state k across a panel, with an integrating factor for its own part."""
    start, changes, forcing = work
    factors, forced = np.empty(NODES + 1), 0 if k == BIRTH_RATE else NODES
    for i in range(NODES + 1):
        exponent = 0.0
        for j in range(NODES):
            exponent += width * INTEGRALS[i, j] * slopes[j, k, k]
        factors[i] = math.exp(exponent)
    for j in range(forced):
        _clear(forcing[j])
        _add_change(forcing[j], 1 / factors[j], slopes[j, k], changes[j], k)
        if not is_sum:  # a cohort keeps its own state as time passes, but the sums are taken at one time
            _rotate(forcing[j], 1.0, turns[0, j])
    for i in range(NODES + 1):
        _clear(changes[i, k])
        _add(changes[i, k], factors[i], start[k])
        for j in range(forced):
            _add(changes[i, k], factors[i] * width * INTEGRALS[i, j], forcing[j])
        if not is_sum:
            _rotate(changes[i, k], 1.0, turns[1, i])


@kernel
def _size_from(first: int, changes: Floats) -> float:
    """A mean of logarithms, since the columns have unlike units. It is 0 if there is no such state."""
    size = 0.0
    for k in range(first, changes.shape[1]):
        for value in changes[END, k]:
            size += math.log(abs(value) + 1e-300)
    return size / changes.shape[2]


@kernel
def _cross(guard: int, birth_rate: float, rates: Floats, slopes: Floats, changes: Any, first: int, ends: bool) -> None:
    """A switch that is reached later leaves the rates before it in force for longer."""
    start, totals, delay = changes
    states, yields = len(start), len(totals)
    speed, row = 0.0, slopes[states + yields + guard]
    for k in range(states):
        if row[k] != 0:
            speed += row[k] * rates[END, k]
    _clear(delay)
    _add_change(delay, -1 / speed, row, start, np.int64(-1))
    for k in range(first, states + yields):
        jump = rates[END, k] - (0.0 if ends else rates[BEYOND, k])
        if math.isfinite(jump / speed):
            _add(start[k] if k < states else totals[k - states], jump if k < states else birth_rate * jump, delay)


@entry
def respond(life: Any, slopes: Floats, exponents: Any, question: Question, results: Any) -> None:
    """`results` are `start`, `totals` and `delay`. Add the responses to `totals`, from the newborns' changes in
    `start`.

    `slopes[panel, row, formula]` are by the states and then the inputs. Afterwards `start` has the changes at the end
    of life, and `delay` that of the age at the last event.
    """
    widths, events, points, rates = life
    start, totals, _ = results
    states, size = start.shape
    changes, forcing = np.zeros((NODES + 1, states, size)), np.zeros((NODES, size))
    turns, turned = np.ones((2, NODES + 1, len(exponents)), np.complex128), 0.0
    first_sum, work = question.first_sum, (start, changes, forcing)
    first = first_sum if question.is_instant else 0
    order = np.arange(states)  # survival follows from the positions
    for k in range(POSITION, first_sum):
        order[k - 1], order[k] = k, LOG_SURVIVAL
    for p in range(1, len(widths)):
        if widths[p] != turned:
            turned = widths[p]
            for j in range(NODES + 1):
                for i in range(len(exponents)):
                    turns[0, j, i] = np.exp(exponents[i] * turned * FRACTIONS[j])
                    turns[1, j, i] = 1 / turns[0, j, i]
        if widths[p] > 0:
            for _ in range(_MOST_SWEEPS):
                before = _size_from(question.first_fed_back, changes)
                for k in order[first:]:
                    _carry(k, k >= first_sum, widths[p], slopes[p], turns, work)
                if abs(_size_from(question.first_fed_back, changes) - before) <= 1e-12:
                    break
            for j in range(NODES):
                for k in range(len(totals)):
                    _add_change(
                        totals[k], widths[p] * INTEGRALS[END, j], slopes[p, j, states + k], changes[j], np.int64(-1)
                    )
            for k in range(first, states):
                _clear(start[k])
                _add(start[k], 1.0, changes[END, k])
        if events[p] != NO_EVENT:
            ends = question.has_left and p == len(widths) - 1
            _cross(events[p], points[p, END, BIRTH_RATE], rates[p], slopes[p, END], results, first, ends)
