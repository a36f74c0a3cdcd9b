"""Rates that jump, averaged over the passage of a particle through a time span.

A rate such as where(x < 27, ...) taken at the middle of a step is wrong for up to half of the step in
which a particle crosses the threshold. That is a first-order error, and can even drive a false cycle.
Splitting the step at the crossing restores second order.
"""

from collections.abc import Callable
from dataclasses import dataclass

from parspm.model.expression import ONE, ZERO, Expr, T, apply, constant, named, substitute, walk, where
from parspm.model.states import STATE, X

_NEVER = constant(2)


def switches(expr: Expr, moving: bool) -> list[Expr]:
    """The terms whose sign decides a comparison that time, or a moving particle, can flip."""
    flipping = {STATE.own, "t"} if moving else {"t"}
    return [n.args[1] - n.args[0] for n in walk(expr) if n.op in ("<", "<=") and not n.names.isdisjoint(flipping)]


@dataclass(frozen=True)
class Passage:
    """A `span` of time around t, in which particles go from `start` by `travel`, if they move.

    The path is the straight one at the starting speed. It finds a crossing to second order even if the
    speed jumps there. `inside` holds a point of it to the domain.
    """

    span: Expr
    start: Expr = X
    travel: Expr | None = None
    inside: Callable[[Expr], Expr] = lambda x: x

    def averaged(self, rate: Expr, otherwise: Expr, origin: Expr = ZERO, factor: Expr = ONE) -> Expr:
        """origin + factor·(the rate's mean over both sides of the first crossing); `otherwise` without one."""
        crossing = _NEVER
        for switch in switches(rate, self.travel is not None):
            before, after = self._at(switch, constant(0), False), self._at(switch, constant(1), False)
            flips = (before * after <= 0) & apply("!=", before, after)
            crossing = apply("min", crossing, where(flips, before / (before - after), _NEVER))
        if crossing is _NEVER:
            return otherwise
        crossing = named("crossing", crossing)
        first, second = self._at(rate, 0.5 * crossing, True), self._at(rate, 0.5 * (1 + crossing), True)
        mean = where(crossing > 0, crossing * first, 0) + where(crossing < 1, (1 - crossing) * second, 0)
        return where(crossing <= 1, origin + factor * mean, otherwise)

    def _at(self, expr: Expr, fraction: Expr, held: bool) -> Expr:
        x = self.start + fraction * self.travel if self.travel else self.start
        return substitute(expr, {"t": T + (fraction - 0.5) * self.span, **STATE.bind(self.inside(x) if held else x)})
