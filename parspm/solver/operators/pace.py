"""Note the fastest rate at which offspring's lives overlap their parents' within one step.

Such a step can be wrong in the same way as two of half its length, so comparing those would not show it.
"""

from parspm.codegen.program import Loop, Sum, rows_in
from parspm.model.expression import Expr, constant, folded, number, symbol, where
from parspm.solver.program import TIME, H, Routine

#: The largest product of such a rate and the step so far; and then that rate, its time and its index.
EXCESS, RATE, WHEN, WHICH = PACE_SLOTS = ("@excess", "@excess rate", "@excess time", "@excess key")


#: The number of steps in which that product was over twice MOST_EXCESS.
UNRESOLVED = "@unresolved"
#: A step resolves the rates if it is at most this over the fastest of them.
MOST_EXCESS = 1.0


class Pacer:
    """Collects weighted means of rates while loops are written."""

    def __init__(self, routine: Routine) -> None:
        self._routine = routine
        self._means: list[tuple[int, Expr]] = []

    def average(self, loop: Loop, key: str, rate: Expr, weight: Expr, masses: Expr) -> None:
        keys = self._routine.program.paced_rates
        keys.append(key)
        above, below = (f"@pace {part} {len(keys)}" for part in ("rate", "weight"))
        if rows_in(rate):
            loop.sums.append(Sum(above, abs(rate) * weight, masses))
        loop.sums.append(Sum(below, weight, masses))
        mean = symbol(above) / symbol(below) if rows_in(rate) else where(symbol(below) > 0, abs(rate), 0)
        self._means.append((len(keys) - 1, mean))

    def note_fastest(self) -> None:
        excess, *_ = [self._routine.program.carried_value(slot) for slot in PACE_SLOTS]
        unresolved = self._routine.program.carried_value(UNRESOLVED)
        if self._means:
            is_long = folded("or", [mean * H > 2 * MOST_EXCESS for _, mean in self._means])
            self._routine.assign({UNRESOLVED: unresolved + number(is_long)})
        for which, mean in self._means:
            with self._routine.block("if {}", mean * H > excess):
                self._routine.assign({EXCESS: mean * H, RATE: mean, WHEN: TIME, WHICH: constant(which)})
