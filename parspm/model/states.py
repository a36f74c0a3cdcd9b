"""The state space says what an individual's states are called in formulas, and where they may lie.

A model's particles all have the same number of axes. Each of a species' states lies along one of them, and formulas
hold the axis's symbol, whatever the user called the state. Along an axis that a species does not use, it stays at 0.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parspm.model.expression import ZERO, Expr, constant, evaluate, symbol

Interval = tuple[Expr, Expr]

MOST_STATES = 8  # the kernels' scratch memory is laid out for so many
#: The most states of a species whose individuals fill a volume, and do not lie along the paths of a few cohorts.
MOST_SPREAD_STATES = 3


class StateNames:
    """These are the axes' symbols. `own` is an individual's first, and `partner` its offspring's or neighbour's."""

    def __init__(self, own: str, partner: str) -> None:
        self.own, self.partner = own, partner
        self.owns, self.partners = (
            (name, *(f"{name}@{axis + 1}" for axis in range(1, MOST_STATES))) for name in (own, partner)
        )
        self.both = frozenset((*self.owns, *self.partners))

    def occurs_in(self, expr: Expr) -> bool:
        """Tell whether the formula varies with any of the individual's own states."""
        return not expr.names.isdisjoint(self.owns)

    def bind(self, own: Any = None, partner: Any = None) -> dict[str, Any]:
        """Map the states' symbols to values, which are given as a tuple by axis or as one for the first axis."""
        values: dict[str, Any] = {}
        for names, given in ((self.owns, own), (self.partners, partner)):
            if given is not None:
                values |= dict(zip(names, given if isinstance(given, tuple) else (given,), strict=False))
        return values

    def evaluate(self, expr: Expr, values: Mapping[str, Any], own: Any, partner: Any = None) -> Any:
        """Evaluate a formula at arrays of states."""
        return evaluate(expr, {**values, **self.bind(own, partner)})


STATE = StateNames("x", "y")
OWN, PARTNER = tuple(map(symbol, STATE.owns)), tuple(map(symbol, STATE.partners))
X, Y = OWN[0], PARTNER[0]


def of_partner(field: str) -> str:
    """Name the symbol that stands, in an interaction's kernel, for the partner's value of a field."""
    return f"other_{field}@partner"


@dataclass(frozen=True)
class State:
    """A state is one axis of a species. `growth` is the speed b in ∂ₓ(b μ), and `diffusion` is D in ∂ₓₓ(D μ).

    `suffix` ends the names of its columns. `path` is the job's table that gives its keys.
    """

    name: str
    suffix: str
    path: str
    domain: Interval
    growth: Expr = ZERO
    diffusion: Expr = ZERO

    def bounds(self, values: Mapping[str, float]) -> tuple[float, float]:
        low, high = (float(evaluate(end, values)) for end in self.domain)
        return low, high


UNUSED = State("", "", "", (constant(-math.inf), constant(math.inf)))


@dataclass(frozen=True)
class StateSpace:
    """A state space holds a species' state along each axis. Their bounds are formulas in the parameters."""

    states: tuple[State, ...]

    @property
    def axes(self) -> dict[str, int]:
        """Return the axis of each state that the species has."""
        return {state.name: axis for axis, state in enumerate(self.states) if state.name}

    def bounds(self, values: Mapping[str, float]) -> tuple[float, float]:
        """Return the ends of the domain along the first axis."""
        return self.states[0].bounds(values)


def is_unbounded(interval: Interval) -> bool:
    return any(end.op == "constant" and math.isinf(end.value) for end in interval)
