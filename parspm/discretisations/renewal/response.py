"""How the yields of a life history respond to inputs that vary as exp(λt).

At λ = 0 that is the Jacobian of the stationary conditions, and elsewhere it makes the characteristic matrix.
A change is a pack of complex numbers, one for each of eight exponents. A case is one input with one such pack. Its
results are the changes of each state, of each of the cohort's totals, and of the age at the last event.
Most inputs reach only a few states, so the work on the others is skipped.
"""

import math

import numpy as np

from parspm.discretisations.renewal import layout as at
from parspm.discretisations.renewal.layout import END, NODES, POSITION, integrated, panel_at, point_at, rates_at
from parspm.native.elementary import exp
from parspm.native.intrinsics import offset
from parspm.native.jit import inline, kernel
from parspm.native.packs import PACK, Pack, added, largest, load, product, repeated, scaled, store
from parspm.native.signatures import IntegerPointer, RealPointer

# Hierarchies and later axes feed back within a panel. As in any Volterra equation, sweeps converge factorially.
_MOST_SWEEPS, _SETTLED = 40, 1e-14
_PLACES = NODES + 1  # a panel's nodes and its end
# The series of exp, from its last term. It is exact to rounding where both parts of the argument are below `_SMALL`.
_TERMS, _SMALL = 13, 0.2
_SERIES = np.array([1 / math.factorial(k) for k in reversed(range(_TERMS))])
_AGES = np.append(-at.FRACTIONS, 1.0)

# The slopes at each node, which of them are not 0, and how many there are for one formula and for one node.
_Slopes = tuple[RealPointer, RealPointer, int, int]
# The integrating factors, which states the input has reached, their changes, and the forcing of one of them.
_Work = tuple[RealPointer, RealPointer, RealPointer, RealPointer]


def room_for(states: int, formulas: int, inputs: int, packs: int) -> int:
    """Count the reals that `respond` works in."""
    return (
        PACK * (packs * (_PLACES + 1) + states * (_PLACES + 1) + NODES)
        + states
        + (_PLACES + 1) * formulas * (states + inputs)
    )


@kernel
def _fill_decays(exponents: Pack, width: float, decays: RealPointer) -> None:
    """Store exp(-λa) at each node and at the end, and last exp(λa) at the end, by scaling and squaring."""
    size, share, squarings = width * largest(exponents), width, 0
    while size > _SMALL and squarings < 60:
        size, share, squarings = size / 2, share / 2, squarings + 1
    for i in range(_PLACES + 1):
        store(decays, i, repeated(_SERIES[0] if size else 1.0))
    for term in range(1, _TERMS if size else 0):
        for i in range(_PLACES + 1):
            store(decays, i, added(repeated(_SERIES[term]), share * _AGES[i], product(exponents, load(decays, i))))
    for _ in range(squarings):
        for i in range(_PLACES + 1):
            store(decays, i, product(load(decays, i), load(decays, i)))


@kernel
def _prepare(plan: IntegerPointer, width: float, table: _Slopes, factors: RealPointer) -> None:
    """Note in `links` which slopes are not 0 in this panel, and find each state's integrating factor."""
    slopes, links, row, stride = table
    for entry in range((plan[at.STATES] + plan[at.YIELDS]) * row):
        total = 0.0
        for j in range(NODES):
            total += abs(slopes[j * stride + entry])
        links[entry] = total
    for k in range(plan[at.STATES]):
        is_linked, own = links[k * row + k] != 0, offset(factors, k * PACK)
        if is_linked:
            store(own, 0, scaled(width, integrated(offset(slopes, k * row + k), stride)))
        for i in range(PACK):
            own[i] = exp(own[i]) if is_linked else 1.0


@kernel
def _gather(k: int, column: int, states: int, table: _Slopes, work: _Work) -> bool:
    """Sum the change of formula k at each node through the input and the other states. Returns whether there is any."""
    slopes, links, row, stride = table
    _, reached, changes, forcing = work
    is_forced = links[k * row + column] != 0
    if is_forced:
        for j in range(NODES):
            store(forcing, j, repeated(slopes[j * stride + k * row + column]))
    for other in range(states):
        if reached[other] and links[k * row + other] != 0 and other != k:
            for j in range(NODES):
                before = load(forcing, j) if is_forced else repeated(0.0)
                store(
                    forcing, j, added(before, slopes[j * stride + k * row + other], load(changes, other * _PLACES + j))
                )
            is_forced = True
    return is_forced


@inline
def _carry(k: int, start: Pack, is_forced: bool, is_sum: bool, width: float, decays: RealPointer, work: _Work) -> None:
    """Integrate the change of state k. A cohort's own is delayed by exp(-λa), but a hierarchy's sum is not."""
    factors, _, changes, forcing = work
    for j in range(NODES if is_forced else 0):
        push = scaled(width / factors[k * PACK + j], load(forcing, j))
        # The nodes are symmetric, so exp(λa) is the product of the opposite node's decay and the last one.
        if not is_sum:
            push = product(push, product(load(decays, NODES - 1 - j), load(decays, _PLACES)))
        store(forcing, j, push)
    for i in range(_PLACES):
        change = start
        if is_forced:
            for j in range(NODES):
                change = added(change, at.INTEGRALS[j * PACK + i], load(forcing, j))
        change = scaled(factors[k * PACK + i], change)
        store(changes, k * _PLACES + i, change if is_sum else product(change, load(decays, i)))


@kernel
def _advance(
    plan: IntegerPointer,
    first: int,
    column: int,
    width: float,
    decays: RealPointer,
    table: _Slopes,
    work: _Work,
    case: RealPointer,
) -> None:
    """Take one case across a panel. Only the states from `first` on change."""
    _, reached, changes, forcing = work
    states, first_sum, first_fed_back = plan[at.STATES], POSITION + plan[at.AXES], plan[at.FIRST_FED_BACK]
    for k in range(states):
        reached[k] = largest(load(case, k)) != 0
        for i in range(_PLACES if k >= first_fed_back else 0):
            store(changes, k * _PLACES + i, load(case, k))
    for _ in range(_MOST_SWEEPS):
        is_settled = True
        for place in range(first, states):
            k = place
            if at.BIRTH_RATE < place < first_sum:  # survival follows from the positions
                k = place + 1 if place + 1 < first_sum else at.LOG_SURVIVAL
            is_forced, end = _gather(k, column, states, table, work), k * _PLACES + END
            if is_forced or reached[k]:
                old, reached[k] = load(changes, end), 1.0
                _carry(k, load(case, k), is_forced, k >= first_sum, width, decays, work)
                if k >= first_fed_back:
                    is_settled &= not largest(added(old, -1.0, load(changes, end))) > _SETTLED * largest(old)
        if is_settled:
            break
    for k in range(states, states + plan[at.YIELDS]):
        if _gather(k, column, states, table, work):
            total = repeated(0.0)
            for j in range(NODES):
                total = added(total, at.WEIGHTS[j], load(forcing, j))
            store(case, k, added(load(case, k), width, total))
    for k in range(states):
        if reached[k]:
            store(case, k, load(changes, k * _PLACES + END))


@kernel
def _cross(
    plan: IntegerPointer, first: int, column: int, panel: RealPointer, guard: RealPointer, ends: bool, case: RealPointer
) -> None:
    """Apply the saltation matrix: a switch that comes later leaves the old rates in force. `guard` has its slopes."""
    states, rates, speed = plan[at.STATES], rates_at(plan, panel, END), 0.0
    for k in range(states):
        if guard[k] != 0:
            speed += guard[k] * rates[k]
    delay = repeated(-guard[column] / speed if guard[column] != 0 else 0.0)
    for k in range(states):
        if guard[k] != 0:
            delay = added(delay, -guard[k] / speed, load(case, k))
    store(case, states + plan[at.YIELDS], delay)
    for k in range(first, states + plan[at.YIELDS]):
        jump = rates[k] - (0.0 if ends else rates_at(plan, panel, at.BEYOND)[k])
        factor = jump if k < states else point_at(plan, panel, END)[at.BIRTH_RATE] * jump
        if math.isfinite(jump / speed) and factor != 0:
            store(case, k, added(load(case, k), factor, delay))


@kernel
def respond(
    plan: IntegerPointer,
    panels: RealPointer,
    count: int,
    birth: RealPointer,
    has_left: bool,
    is_instant: bool,
    space: RealPointer,
    packs: int,
) -> None:
    """Integrate the variational equations along a life, for each input and exponent.

    `space` has the packs of exponents, and then zeros: for the results of each pack's cases, and to work in. `birth` is
    as a `Cohort`'s `at`. A life that `has_left` ends at its last event. `is_instant` asks for the limit of large λ.
    """
    states, inputs, first = plan[at.STATES], plan[at.INPUTS], POSITION + plan[at.AXES] if is_instant else 0
    size, row, results = PACK * (states + plan[at.YIELDS] + 1), states + inputs, offset(space, packs * PACK)
    decays, stride, last_width = offset(results, packs * inputs * size), plan[at.FORMULAS] * row, 0.0
    changes = offset(decays, packs * (_PLACES + 1) * PACK)
    factors, forcing = offset(changes, states * _PLACES * PACK), offset(changes, states * (_PLACES + 1) * PACK)
    slopes = offset(forcing, NODES * PACK + states)
    table, work = (
        (slopes, offset(slopes, _PLACES * stride), row, stride),
        (factors, offset(slopes, -states), changes, forcing),
    )
    for number in range(0 if is_instant else packs * inputs):
        case = offset(results, number * size)
        store(case, at.BIRTH_RATE, repeated(1.0 if number % inputs == inputs - 2 else 0.0))
        for axis in range(plan[at.AXES]):
            store(case, POSITION + axis, repeated(birth[axis * (1 + inputs) + 1 + number % inputs]))
    for p in range(1, count):
        panel = panel_at(plan, panels, p)
        width, event = panel[at.WIDTH], int(panel[at.EVENT])
        at.evaluate(plan, at.SLOPES, panel, 0, _PLACES, slopes)
        _prepare(plan, width, table, factors)
        for pack in range(packs):
            own = offset(decays, pack * (_PLACES + 1) * PACK)
            if width != last_width:
                _fill_decays(load(space, pack), width, own)
            for column in range(states, row):
                case = offset(results, (pack * inputs + column - states) * size)
                if width > 0:
                    _advance(plan, first, column, width, own, table, work, case)
                if event != at.NO_EVENT:
                    guard = offset(slopes, END * stride + (states + plan[at.YIELDS] + event) * row)
                    _cross(plan, first, column, panel, guard, has_left and p == count - 1, case)
        last_width = width
