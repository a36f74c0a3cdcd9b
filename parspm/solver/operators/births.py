"""Births and immigration during one sub-step."""

import dataclasses
import math
from collections.abc import Sequence

from parspm.codegen import work
from parspm.codegen.program import Cause, Group, Loop, Sum, rows_in
from parspm.model.equation import Birth, Immigration, Species, expressions_in
from parspm.model.expression import ZERO, Expr, apply, constant, named, symbol, where
from parspm.model.passage import Passage
from parspm.solver.fast.conditions import has_lattice
from parspm.solver.kernels.particles import (
    append_one,
    join_or_append,
    scatter_offspring,
    unit_midpoints,
)
from parspm.solver.operators.appending import append_from_loop
from parspm.solver.operators.checks import is_finite, negative, not_finite
from parspm.solver.operators.mutation import spread_by_kernel, spread_pooled
from parspm.solver.operators.outflow import HIGH, LOW
from parspm.solver.program import H, Routine, bounds, leeway

# A rate that is this slightly negative is a rounded zero.
_LEAST_RATE = named("least rate", constant(-1e-14) / H)


def birth_formulas(species: Species) -> list[Expr]:
    """All that must be evaluated to bring newcomers into the world."""
    return expressions_in((species.births, species.immigration))


class Newcomers:
    """Collects newcomers while the parents' loops are written, then delivers them.

    With `joining`, those at a fixed state join a particle that stands there already.
    """

    def __init__(self, routine: Routine, name: str, joining: bool = False) -> None:
        self._routine, self._program, self._name = routine, routine.program, name
        self._add_one = join_or_append if joining else append_one
        self._pooled: dict[Birth, Expr] = {}
        self._spreading: list[tuple[Birth, Group, Expr]] = []
        self._newborns: dict[tuple[int, str], tuple[str, Expr, Expr]] = {}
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
        """Have `loop` count the offspring of `masses`, which are β·`exposure` for each unit.

        `births` are the channels to count, if not all.
        """
        for birth in self._program.equation.species[index].births if births is None else births:
            rate, key = self._program.rate(birth.rate, parents), f"{birth.key}.rate"
            loop.checks.append(rate >= _LEAST_RATE)
            loop.causes += [not_finite(key, rate, parents), negative(key, rate, rate < _LEAST_RATE, parents)]
            if birth.is_pooled:
                slot = f"@born {self._name} {parents.name} {len(loop.sums)}"
                loop.sums.append(Sum(slot, exposure * rate, masses))
                loop.checks.append(rate < math.inf)
                self._pooled[birth] = self._pooled.get(birth, ZERO) + symbol(slot)
            elif birth.spreads:
                born = self._program.row(f"born {self._name} {len(self._spreading)}")
                loop.stores[born.value] = exposure * rate * masses
                loop.checks.append(rate < math.inf)
                self._spreading.append((birth, parents, born))
            else:
                assert birth.at
                slot = f"@born {self._name} {parents.name} {len(loop.sums)}"
                uniform = not rows_in(exposure)
                loop.sums.append(Sum(slot, rate if uniform else exposure * rate, masses))
                self._rates.append(not_finite(key, rate, parents))  # an infinite one shows in the sum
                self._add_newborn(birth.into, birth.key, birth.at, exposure * symbol(slot) if uniform else symbol(slot))

    def admit(self, index: int, exposure: Expr, passage: Passage | None = None) -> None:
        """Let the species' immigrants in for the time `exposure`."""
        for arrival in self._program.equation.species[index].immigration:
            if passage:
                arrival = dataclasses.replace(arrival, rate=passage.averaged(arrival.rate, arrival.rate))
            self._inflows.append((index, arrival, exposure))
            if arrival.at is not None:
                self._add_newborn(index, arrival.key, arrival.at, exposure * arrival.rate)

    def _add_newborn(self, into: int, key: str, at: Expr, mass: Expr) -> None:
        """All newcomers at one fixed state form one particle."""
        known = self._newborns.get((into, at.digest))
        self._newborns[into, at.digest] = (key, at, mass) if known is None else (*known[:2], known[2] + mass)

    def deliver(self, homes: Sequence[Group]) -> None:
        """Append the newcomers to each species' group in `homes`."""
        routine, program = self._routine, self._program
        # Appending to the parents' own group must not make parents of the newcomers.
        counted: dict[int, int] = {}
        for _, parents, _ in self._spreading:
            if parents.count not in counted:
                counted[parents.count] = program.register(f"parents {parents.count}")
                routine.code("{} = {}", counted[parents.count], parents.count)
        for k, (birth, parents, born) in enumerate(self._spreading):
            parents = dataclasses.replace(parents, count=counted[parents.count])
            if not has_lattice(program):
                self._spread(birth, parents, born, homes[birth.into])
                continue
            plan = [program.register(f"lattice {part} {k}") for part in ("points", "nodes", "weights")]
            with routine.block("if {}", work.LATTICE):
                routine.call(scatter_offspring, parents.m, parents.count, born, *plan)
            with routine.block("else"):
                self._spread(birth, parents, born, homes[birth.into])
        for birth, born in self._pooled.items():
            spread_pooled(routine, birth, born, homes[birth.into])
        for index, arrival, exposure in self._inflows:
            self._immigrate(index, arrival, exposure, homes[index])
        for (into, _), (key, at, mass) in self._newborns.items():
            self._place(into, key, at, mass, homes[into])

    def _place(self, into: int, key: str, at: Expr, mass: Expr, home: Group) -> None:
        low, high, _ = bounds(into)
        outside = (mass > 0) & apply(
            "not", (at >= low - leeway(into, LOW)) & (at <= high + leeway(into, HIGH)) & is_finite(at)
        )
        overflow = "mass overflowed {place}, through {key}. Limit the population's growth, or shorten t_end."
        self._routine.require(
            [
                Cause(f"{key}.at", at, outside, "{key} is {value} {place}, outside the domain. Widen the domain."),
                *self._rates,
                Cause(f"{key}.rate", mass, apply("not", is_finite(mass)), overflow),
            ]
        )
        self._routine.call(
            self._add_one, home.x, home.m, home.count, apply("clamp", at, low, high), mass, count=home.count
        )

    def _spread(self, birth: Birth, parents: Group, born: Expr, home: Group) -> None:
        if birth.at is None:
            spread_by_kernel(self._routine, birth, parents, born, home)
            return
        at = where(born > 0, self._program.at(birth.at, parents), 0)
        loop = Loop("place", parents.count, checks=[is_finite(at)], causes=[not_finite(f"{birth.key}.at", at, parents)])
        append_from_loop(self._routine, loop, birth.into, at, None, home, born)

    def _immigrate(self, index: int, arrival: Immigration, exposure: Expr, home: Group) -> None:
        routine, program = self._routine, self._program
        if arrival.support is None:
            key = f"{arrival.key}.rate"
            routine.require([not_finite(key, arrival.rate), negative(key, arrival.rate, arrival.rate < _LEAST_RATE)])
            return
        low, high = arrival.support
        width, unit, cells = high - low, program.row("unit midpoints"), symbol("@arrivals")
        message = "{key} has width {value} {place}. It must be bounded, with its low end first."
        routine.require(
            [Cause(f"{arrival.key}.support", width, apply("not", is_finite(width) & (width >= 0)), message)]
        )
        routine.call(unit_midpoints, unit, work.ARRIVALS)
        routine.code("{} = {}", cells, work.ARRIVALS)
        placed = Group("arrivals", program.row("x newcomers"), program.row("m newcomers"), work.ARRIVALS)
        x, key, stored = low + width * unit, f"{arrival.key}.density", program.at(arrival.rate, placed)
        density = program.at(arrival.rate, placed, x)
        loop = Loop("immigrate", work.ARRIVALS, checks=[is_finite(density) & (density >= _LEAST_RATE)])
        loop.causes += [not_finite(key, stored, placed), negative(key, stored, stored < _LEAST_RATE, placed)]
        append_from_loop(self._routine, loop, index, x, (exposure * width / cells) * density, home, placed.m)
