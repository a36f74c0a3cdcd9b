"""How a life history lies in memory, as panels in age, and how kernels call its routines.

A point is the cohort's state and then its modes. The state is the birth rate, the logarithm of survival, the position
along each axis, and a running sum for each hierarchy. A row of rates holds their derivatives by age, the yields (what
an individual adds to each integral and birth rate), the guards, the slope of each axis's speed along that axis, its
fate, and how fast growth feeds back on itself. The first guards are the domain's, two for each axis. The fate counts
from 1 the threshold that holds, or else is 0. Modes and guards are explained in `switches`.
"""

import numpy as np

from parspm.discretisations.formulas import NOTE, POINTS
from parspm.native.intrinsics import address_of, call, offset, pointer_to
from parspm.native.jit import inline
from parspm.native.packs import PACK, Pack, added, load, repeated
from parspm.native.signatures import IntegerPointer, RealPointer
from parspm.numerics.panels import gauss_rule

BIRTH_RATE, LOG_SURVIVAL, POSITION = range(3)
FATE, STIFFNESS = -2, -1
#: A panel is its width, the guard that ends it, its rows of points, and its rows of rates.
WIDTH, EVENT, HEAD = range(3)
NO_EVENT = -1
#: The rows are its nodes, its end, and its end again with the next panel's modes.
NODES = 12
END, BEYOND, ROWS = NODES, NODES + 1, NODES + 2
#: The columns of `axes`, which has a row for each. The marks come last, and are filled up with NaN.
LOW, HIGH, EXTENT, MARKS = range(4)
#: How tracing ends. The cohort has `DIED` out, or has `LEFT` through a threshold or an end. `life` explains the rest.
DIED, LEFT, FULL, ENDLESS, NOT_FINITE, SLIDING, ROUGH, BORN_BEYOND = range(8)

#: A `plan` is a routine's `work`, and then the addresses of the routines, and these numbers. The slopes of `FORMULAS`
#: formulas are by the states and then the inputs. The states from `FIRST_FED_BACK` on need repeated sweeps.
RATES, MODES, SLOPES = range(NOTE + 1, NOTE + 4)
STATES, YIELDS, AXES, POINT_SIZE, RATE_SIZE, FORMULAS, INPUTS, FIRST_FED_BACK, HAS_PYTHON_RATE = range(
    NOTE + 4, NOTE + 13
)

RULE = gauss_rule(NODES)
WEIGHTS, FRACTIONS = RULE.weights, np.append(RULE.nodes, 1.0)
#: For each node a pack: its weight in the integrals up to each node, and to the end.
INTEGRALS = np.pad(np.vstack([RULE.integrals(RULE.nodes), WEIGHTS]).T, [(0, 0), (0, PACK - NODES - 1)]).ravel()


@inline
def panel_at(plan: IntegerPointer, panels: RealPointer, number: int) -> RealPointer:
    return offset(panels, number * (HEAD + ROWS * (plan[POINT_SIZE] + plan[RATE_SIZE])))


@inline
def point_at(plan: IntegerPointer, panel: RealPointer, row: int) -> RealPointer:
    return offset(panel, HEAD + row * plan[POINT_SIZE])


@inline
def rates_at(plan: IntegerPointer, panel: RealPointer, row: int) -> RealPointer:
    return offset(panel, HEAD + ROWS * plan[POINT_SIZE] + row * plan[RATE_SIZE])


@inline
def evaluate(
    plan: IntegerPointer, routine: int, panel: RealPointer, start: int, stop: int, results: RealPointer
) -> None:
    """Call a routine for some rows of a panel's points."""
    plan[POINTS] = address_of(point_at(plan, panel, 0))
    call(plan[routine], plan, start, stop, results)


@inline
def integrated(values: RealPointer, stride: int) -> Pack:
    """Return a pack of the integrals up to each node and to the end, over a panel of width 1."""
    total = repeated(0.0)
    for j in range(NODES):
        total = added(total, values[j * stride], load(pointer_to(INTEGRALS), j))
    return total
