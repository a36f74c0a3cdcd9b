"""Average a rate that jumps over a particle's passage, which is its path during a span of time.

A rate such as where(x < 27, ...) taken at the middle of a step is wrong for up to half of the step in which a particle
crosses the threshold. That is a first-order error, and can even drive a false cycle. Splitting the step at the crossing
restores second order.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from parspm.model.expression import ONE, ZERO, Expr, T, apply, constant, external, named, substitute, total, walk, where
from parspm.model.states import OWN, STATE
from parspm.model.structure import is_jump

_NO_CROSSING = constant(2)  # as a fraction of the passage, any number above 1


def switches(expr: Expr, moving: bool) -> list[Expr]:
    """List the sub-expressions that jump as time passes or, if it is `moving`, as a particle moves."""
    flipping = {*STATE.owns, "t"} if moving else {"t"}
    jumps = [node for node in walk(expr) if is_jump(node) and not node.names.isdisjoint(flipping)]
    # A `floor` or a step table of the time alone needs no averaging, since steps end at its jumps.
    return [node for node in jumps if node.is_test or (moving and STATE.occurs_in(node))]


@dataclass(frozen=True)
class Passage:
    """A passage lasts for a `span` of time around t, in which particles go from `start` by `travel` if they move.

    The path is the straight one at the starting speed. It finds a crossing to second order even if the speed jumps
    there. `inside` clamps a point of it to the domain.
    """

    span: Expr
    start: tuple[Expr, ...] = OWN
    travel: tuple[Expr, ...] | None = None
    inside: Callable[[tuple[Expr, ...]], tuple[Expr, ...]] = lambda x: x

    def averaged(self, rate: Expr, otherwise: Expr, origin: Expr = ZERO, factor: Expr = ONE) -> Expr:
        """Return origin + factor·(the rate's mean over the passage), or `otherwise` if no jump is crossed.

        The mean is the midpoint rule on the parts between the first and the last crossing and the two ends.
        """
        if not (cuts := self._cuts(rate)):
            return otherwise
        mean = total(
            where(end > start, (end - start) * self._at(rate, 0.5 * (start + end), True), 0)
            for start, end in itertools.pairwise(cuts)
        )
        return where(cuts[1] <= 1, origin + factor * mean, otherwise)

    def end_state(self, speed: Expr, axis: int, otherwise: Expr) -> Expr:
        """Return the state on one axis after the passage, or `otherwise` if no jump of its `speed` is crossed.

        A particle that a jump stops ends exactly on it, so that all who stop there are on the same side.
        """
        end, found = self.averaged(speed, otherwise, self.start[axis], self.span), switches(speed, moving=True)
        if not (self.travel and found and all(OWN[axis].value in one.names and "t" not in one.names for one in found)):
            return end
        cuts = self._cuts(speed)
        has_stopped = (cuts[1] <= 1) & apply("==", self._at(speed, 0.5 * (cuts[-2] + 1), True), ZERO)
        return where(has_stopped, self.start[axis] + cuts[-2] * self.travel[axis], end)

    def _cuts(self, rate: Expr) -> list[Expr]:
        """List 0, the fractions at the first and last crossing, and 1. The list is empty if the rate cannot jump."""
        found = switches(rate, self.travel is not None)
        if not found:
            return []
        first, last = _NO_CROSSING, ZERO
        for switch in found:
            before, after = self._signed_distances(switch)
            flips, crossing = (before * after <= 0) & apply("!=", before, after), before / (before - after)
            first = apply("min", first, where(flips, crossing, _NO_CROSSING))
            last = apply("max", last, where(flips, crossing, 0))
        first = named("crossing", first)
        return [ZERO, first, named("last crossing", last), ONE] if len(found) > 1 else [ZERO, first, ONE]

    def _signed_distances(self, switch: Expr) -> tuple[Expr, Expr]:
        """Return how far the switch is past its jump at the two ends. The signs differ if it is crossed."""
        argument = switch.args[1] - switch.args[0] if switch.is_test else switch.args[0]
        before, after = self._at(argument, constant(0), False), self._at(argument, constant(1), False)
        if switch.is_test:
            return before, after
        higher = apply("max", before, after)
        if switch.op == "external":
            edge = higher - external(switch.value.overshoot, higher)
            if switch.value.outside != "periodic":
                edge = apply("min", edge, switch.value.points[-1])
        else:
            edge = apply("floor", higher)
        return before - edge, after - edge

    def _at(self, expr: Expr, fraction: Expr, held: bool) -> Expr:
        """Return `expr` at a fraction of the passage. With `held`, the state is clamped to the domain."""
        x = self.start
        if self.travel:
            x = tuple(a if way is ZERO else a + fraction * way for a, way in zip(x, self.travel, strict=True))
        return substitute(expr, {"t": T + (fraction - 0.5) * self.span, **STATE.bind(self.inside(x) if held else x)})
