"""The state space: what an individual's state is called in formulas, and where it may lie."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from parspm.model.expression import Expr, evaluate, symbol

Interval = tuple[Expr, Expr]
Value = TypeVar("Value")


@dataclass(frozen=True)
class StateNames:
    """`own` is the individual's state. `partner` is that of its offspring, or of whoever it meets."""

    own: str
    partner: str

    @property
    def both(self) -> frozenset[str]:
        return frozenset((self.own, self.partner))

    def occurs_in(self, expr: Expr) -> bool:
        """Whether the formula varies with the individual's own state."""
        return self.own in expr.names

    def bind(self, own: Value | None = None, partner: Value | None = None) -> dict[str, Value]:
        """Values for the states, to evaluate or substitute in a formula."""
        return {name: value for name, value in ((self.own, own), (self.partner, partner)) if value is not None}

    def evaluate(self, expr: Expr, values: Mapping[str, Any], own: Any, partner: Any = None) -> Any:
        """A formula at arrays of states."""
        return evaluate(expr, {**values, **self.bind(own, partner)})


STATE = StateNames("x", "y")
X, Y = symbol(STATE.own), symbol(STATE.partner)


@dataclass(frozen=True)
class StateSpace:
    """A species' states and their bounds, which are formulas in the parameters."""

    domain: Interval
    names: StateNames = STATE

    def bounds(self, values: Mapping[str, float]) -> tuple[float, float]:
        low, high = (float(evaluate(end, values)) for end in self.domain)
        return low, high
