"""Write the source terms of one sub-step, which are births and immigration.

Offspring at a fixed state form one particle. Those of a pooled birth share one distribution, and are placed together.
Those of any other birth that spreads have states that depend on the parent's, and are placed for each parent.
"""

import dataclasses
import math
from collections.abc import Sequence

from parspm.codegen import work
from parspm.codegen.program import Cause, Group, Loop, Sum, rows_in
from parspm.model.expression import ZERO, Expr, apply, symbol, where
from parspm.model.passage import Passage
from parspm.model.terms import Birth, Immigration, Species, digest_of, expressions_in
from parspm.solver.fast.conditions import has_lattice
from parspm.solver.kernels.particles import append_one, join_or_append, scatter_offspring
from parspm.solver.operators.appending import append_from_loop, require_inside
from parspm.solver.operators.checks import LEAST_COUNT, LEAST_RATE, is_finite, not_finite, not_finite_or_negative
from parspm.solver.operators.immigration import immigrate
from parspm.solver.operators.offspring_kernels import spread_by_kernel, spread_pooled
from parspm.solver.program import Routine, held_inside, is_inside


def birth_formulas(species: Species) -> list[Expr]:
    """List all formulas that the species' births and immigration evaluate."""
    return expressions_in((species.births, species.immigration))


class Newcomers:
    """This collects newborns and immigrants while the parents' loops are written, and then appends them.

    With `joining`, those at a fixed state join a particle that stands there already. If they come `at_once`, each
    birth's rate is a number for each parent.
    """

    def __init__(self, routine: Routine, name: str, joining: bool = False, at_once: bool = False) -> None:
        self._routine, self._program, self._name = routine, routine.program, name
        self._add_one = join_or_append if joining and routine.program.axes == 1 else append_one
        self._least, self._rate_key = (LEAST_COUNT, "count") if at_once else (LEAST_RATE, "rate")
        self._sums = 0
        self._pooled: dict[Birth, Expr] = {}
        self._spreading: list[tuple[Birth, Group, Expr]] = []
        self._newborns: dict[tuple[int, str], tuple[str, tuple[Expr, ...], Expr]] = {}
        self._rates: list[Cause] = []
        self._inflows: list[tuple[int, Immigration, Expr]] = []

    def bear(
        self,
        loop: Loop,
        index: int,
        parents: Group,
        exposure: Expr,
        masses: Expr,
        births: Sequence[Birth] | None = None,
    ) -> None:
        """Have `loop` count the offspring of `masses`, which are β·`exposure` for each unit of mass.

        `exposure` is the time that a parent lives in the sub-step. `births` are those to count, if not all.
        """
        for birth in self._program.equation.species[index].births if births is None else births:
            rate, key = self._program.rate(birth.rate, parents), f"{birth.key}.{self._rate_key}"
            loop.checks.append(rate >= self._least)
            loop.causes += not_finite_or_negative(key, rate, parents, self._least)
            if birth.is_pooled:
                slot = self._new_slot(parents)
                loop.sums.append(Sum(slot, exposure * rate, masses))
                loop.checks.append(rate < math.inf)
                self._pooled[birth] = self._pooled.get(birth, ZERO) + symbol(slot)
            elif birth.spreads:
                born = self._program.row(f"born {self._name} {len(self._spreading)}")
                loop.stores[born.value] = exposure * rate * masses
                loop.checks.append(rate < math.inf)
                self._spreading.append((birth, parents, born))
            else:
                slot = self._new_slot(parents)
                uniform = not rows_in(exposure)
                loop.sums.append(Sum(slot, rate if uniform else exposure * rate, masses))
                self._rates.append(not_finite(key, rate, parents))  # an infinite one shows in the sum
                born = exposure * symbol(slot) if uniform else symbol(slot)
                self._add_newborn(birth.into, birth.key, birth.point, born)

    def _new_slot(self, parents: Group) -> str:
        self._sums += 1
        return f"@born {self._name} {parents.name} {self._sums}"

    def admit(self, index: int, exposure: Expr, passage: Passage | None = None) -> None:
        """Let the species' immigrants in for the time `exposure`. A `passage` averages their rate over jumps."""
        for arrival in self._program.equation.species[index].immigration:
            if passage:
                arrival = dataclasses.replace(arrival, rate=passage.averaged(arrival.rate, arrival.rate))
            self._inflows.append((index, arrival, exposure))
            if not arrival.spans:
                self._add_newborn(index, arrival.key, arrival.point, exposure * arrival.rate)

    def _add_newborn(self, into: int, key: str, at: tuple[Expr, ...], mass: Expr) -> None:
        """Add a mass to the one particle that all newcomers at a fixed state form."""
        known = self._newborns.get((into, digest_of(at)))
        self._newborns[into, digest_of(at)] = (key, at, mass) if known is None else (*known[:2], known[2] + mass)

    def deliver(self, homes: Sequence[Group]) -> None:
        """Append the newcomers to each species' group in `homes`."""
        routine, program = self._routine, self._program
        # Appending to the parents' own group must not make parents of the newcomers.
        counted: dict[int, int] = {}
        if len(self._spreading) == 1 and not self._spreading[0][0].spans:
            # One loop places them all before any is appended. On the parents' own count, it fuses with their loop.
            counted = {parents.count: parents.count for _, parents, _ in self._spreading}
        for _, parents, _ in self._spreading:
            if parents.count not in counted:
                counted[parents.count] = program.register(f"parents {parents.count}")
                routine.code("{} = {}", counted[parents.count], parents.count)
        for k, (birth, parents, born) in enumerate(self._spreading):
            parents = dataclasses.replace(parents, count=counted[parents.count])
            if not has_lattice(program):
                self._append_spread(birth, parents, born, homes[birth.into])
                continue
            plan = [program.register(f"lattice {part} {k}") for part in ("points", "nodes", "weights")]
            with routine.block("if {}", work.LATTICE):
                routine.call(scatter_offspring, parents.m, parents.count, born, *plan)
            with routine.block("else"):
                self._append_spread(birth, parents, born, homes[birth.into])
        for birth, born in self._pooled.items():
            spread_pooled(routine, birth, born, homes[birth.into])
        for index, arrival, exposure in self._inflows:
            immigrate(routine, index, arrival, exposure, homes[index])
        for (into, _), (key, at, mass) in self._newborns.items():
            self._append_newborn(into, key, at, mass, homes[into])

    def _append_newborn(self, into: int, key: str, at: tuple[Expr, ...], mass: Expr, home: Group) -> None:
        routine, states = self._routine, self._program.equation.species[into].states
        outside = "{key} is {value} {place}, outside the domain. Widen the domain."
        overflow = "mass overflowed {place}, through {key}. Limit the population's growth, or shorten t_end."
        causes = []
        for axis, (state, x) in enumerate(zip(states, at, strict=True)):
            is_outside = (mass > 0) & apply("not", is_inside(into, axis, x))
            causes.append(Cause(f"{key}.at.{state.name}" if state.suffix else f"{key}.at", x, is_outside, outside))
        too_many = Cause(f"{key}.{self._rate_key}", mass, apply("not", is_finite(mass)), overflow)
        routine.require([*causes, *self._rates, too_many])
        first, *others = held_inside(into, at)
        for row, x in zip(home.states[1:], others, strict=True):
            routine.code("{}[{}] = {}", row, home.count, x)
        routine.call(self._add_one, home.x, home.m, home.count, first, mass, count=home.count)

    def _append_spread(self, birth: Birth, parents: Group, born: Expr, home: Group) -> None:
        """Append offspring whose state follows their parent's, or is drawn from a kernel."""
        if birth.spans:
            spread_by_kernel(self._routine, birth, parents, born, home)
            return
        program, key = self._program, f"{birth.key}.at"
        at = tuple(where(born > 0, program.at(x, parents), 0) for x in birth.point)
        loop = Loop("place", parents.count, checks=list(map(is_finite, at)))
        loop.causes += [not_finite(key, x, parents) for x in at]
        if program.equation.is_transfer(birth):  # a rate that is averaged over a jump reaches a little beyond it
            applies = (born > 0) & (program.at(birth.rate, parents) > 0)
            require_inside(loop, program, key, birth.into, at, applies, parents)
            at = held_inside(birth.into, at)
        append_from_loop(self._routine, loop, birth.into, at, None, home, born)
