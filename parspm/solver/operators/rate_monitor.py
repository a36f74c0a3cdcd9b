"""Record the largest product of the step and a rate of fertility or of the parents' mortality.

A step that is longer than a generation can be wrong in the same way as two of half its length. Step doubling would not
show that error, so step control needs this indicator too.
"""

from parspm.codegen.program import Loop, Sum, rows_in
from parspm.model.expression import Expr, constant, folded, number, symbol, where
from parspm.solver.program import TIME, H, Routine

#: These slots hold the excess, the largest product of a rate and the step so far, and that rate, its time and index.
EXCESS, RATE, WHEN, WHICH = FASTEST_RATE_SLOTS = ("@excess", "@excess rate", "@excess time", "@excess key")
#: This slot counts the steps in which that product was over twice MOST_EXCESS.
UNRESOLVED = "@unresolved"
#: A step resolves the rates if it is at most this over the fastest of them.
MOST_EXCESS = 1.0


class RateMonitor:
    """This collects weighted means of rates while loops are written, and then records the fastest."""

    def __init__(self, routine: Routine) -> None:
        self._routine = routine
        self._means: list[tuple[int, Expr]] = []

    def average(self, loop: Loop, key: str, rate: Expr, weight: Expr, masses: Expr) -> None:
        """Have `loop` sum what gives the mean of |rate|, weighted by `weight` times `masses`. `key` is its job key."""
        keys = self._routine.program.monitored_rates
        keys.append(key)
        above, below = (f"@pace {part} {len(keys)}" for part in ("rate", "weight"))
        if rows_in(rate):
            loop.sums.append(Sum(above, abs(rate) * weight, masses))
        loop.sums.append(Sum(below, weight, masses))
        mean = symbol(above) / symbol(below) if rows_in(rate) else where(symbol(below) > 0, abs(rate), 0)
        self._means.append((len(keys) - 1, mean))

    def note_fastest(self) -> None:
        excess, *_ = [self._routine.program.carried_value(slot) for slot in FASTEST_RATE_SLOTS]
        unresolved = self._routine.program.carried_value(UNRESOLVED)
        if self._means:
            is_long = folded("or", [mean * H > 2 * MOST_EXCESS for _, mean in self._means])
            self._routine.assign({UNRESOLVED: unresolved + number(is_long)})
        for which, mean in self._means:
            with self._routine.block("if {}", mean * H > excess):
                self._routine.assign({EXCESS: mean * H, RATE: mean, WHEN: TIME, WHICH: constant(which)})
