"""Freeze the jumps and kinks of formulas, so that a life history is smooth from one to the next."""

from collections.abc import Sequence, Set

import numpy as np

from parspm.model.derivatives import table_slope
from parspm.model.expression import Expr, apply, external, named, symbol, walk, where
from parspm.model.tabulated import Tabulated

# This stands for infinity, which would make a margin NaN.
_FAR = 1e300
_ROUNDING = 1e-14  # the share of their sizes by which two sides of a comparison may differ through rounding


def margin(low: Expr, high: Expr) -> Expr:
    """Return a formula that is positive until `low` has passed `high` by more than rounding.

    So a state that only stalls at a switch never trips it.
    """
    return high - low + _ROUNDING * (abs(low) + abs(high))


class Switches:
    """Rewrites formulas so that each switch that depends on a `moving` symbol reads a mode, which is a stored number.

    `formulas` are the rewritten ones, and `modes` gives each mode's value at a state. The modes hold for as long as no
    formula of `guards` is negative.
    """

    def __init__(self, formulas: Sequence[Expr], moving: Set[str]) -> None:
        self.modes: dict[str, Expr] = {}
        self.guards: list[Expr] = []
        frozen: dict[Expr, Expr] = {}
        for node in walk(*formulas):
            frozen[node] = node
            if node.args and not node.names.isdisjoint(moving):
                frozen[node] = self._frozen(node, [frozen[arg] for arg in node.args])
        self.formulas = [frozen[formula] for formula in formulas]

    def _mode(self, value: Expr) -> Expr:
        name = f"mode {len(self.modes)}"
        self.modes[name] = value
        return symbol(name)

    def _side(self, test: Expr, low: Expr, high: Expr) -> Expr:
        """Freeze a test that `low` is below `high`, with a guard for its reversal."""
        holds = self._mode(where(test, 1, 0)) > 0.5
        self.guards.append(where(holds, margin(low, high), margin(high, low)))
        return holds

    def _frozen(self, node: Expr, args: list[Expr]) -> Expr:
        """Rebuild a node from its frozen arguments, with a mode in place of any choice that it makes."""
        match node.op:
            case "<" | "<=":
                return self._side(node, *args)
            case "min" | "max":
                lower, higher = args if node.op == "min" else args[::-1]
                return where(self._side(node.args[0] <= node.args[1], *args), lower, higher)
            case "abs":
                return where(self._side(node.args[0] >= 0, -args[0], args[0]), args[0], -args[0])
            case "floor" | "ceil":
                whole = self._mode(node)
                low = whole if node.op == "floor" else whole - 1
                self.guards += [margin(low, args[0]), margin(args[0], low + 1)]
                return whole
            case "named":
                return named(node.value, args[0])
            case "external" if isinstance(node.value, Tabulated):
                return self._piece(node, args[0])
            case "external":
                return external(node.value, *args)
        return apply(node.op, *args)

    def _piece(self, node: Expr, argument: Expr) -> Expr:
        """Freeze a table to its present linear piece, with a guard for each end of that."""
        table, given = node.value, node.args[0]
        gaps = np.append(np.diff(table.points), _FAR)
        widths = Tabulated(table.name, table.points, gaps, np.zeros(len(gaps)), table.overshoot.outside)
        low = given - external(table.overshoot, given)
        high = low + external(widths, given)
        if table.outside != "periodic":
            before, last = given < table.points[0], table.points[-1]
            low, high = where(before, -_FAR, apply("min", low, last)), where(before, table.points[0], high)
            high = where(given >= last, _FAR, high)
        self.guards += [margin(self._mode(low), argument), margin(argument, self._mode(high))]
        if table.is_stepped:
            return self._mode(node)
        return self._mode(node) + self._mode(table_slope(table, given)) * (argument - self._mode(given))
