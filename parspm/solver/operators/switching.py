"""Switches are transfers that keep the state. They form a Markov chain, which a matrix exponential solves."""

import dataclasses
import functools
from dataclasses import dataclass

from parspm.codegen.program import Group, Loop, Operand
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, folded, total
from parspm.model.passage import Passage
from parspm.model.terms import Birth, digest_of
from parspm.solver.kernels.particles import count_present
from parspm.solver.kernels.switching import follow_switches
from parspm.solver.operators.appending import NewAtoms, append, append_from_loop, require_inside
from parspm.solver.operators.checks import LEAST_RATE, LIMIT_GROWTH, is_finite, not_finite, not_finite_or_negative
from parspm.solver.program import SCRATCH, Program, Routine, held_inside


@dataclass(frozen=True)
class Fate:
    """A fate is the share of mass that is `left` in a species at the end of a span, and the time `lived` in it.

    `group` is the same particles, as this species' rates see them.
    """

    species: int
    group: Group
    lived: Expr
    left: Expr


def _shares_domain(equation: Equation, first: int, second: int) -> bool:
    return len({digest_of([state.domain for state in equation.species[k].states]) for k in (first, second)}) == 1


def as_member(program: Program, index: int, kind: int, group: Group) -> Group:
    """Return the particles of the species `index`, clamped to the domain of the species `kind`."""
    if _shares_domain(program.equation, index, kind):
        return group
    passage = group.passage
    if isinstance(passage, Passage):
        passage = dataclasses.replace(passage, inside=functools.partial(held_inside, kind))
    return dataclasses.replace(group, states=held_inside(kind, group.states), passage=passage)


def _switches(equation: Equation, index: int) -> list[tuple[int, Birth]]:
    kinds = equation.switches_from(index)
    return [(kind, birth) for kind in kinds for birth in equation.species[kind].births if equation.is_switch(birth)]


def other_losses(program: Program, index: int, group: Group) -> Expr:
    """Return the mortality without switches. It is summed afresh, or a fast switch would round a slow death away."""
    species = program.equation.species[index]
    losses, gains = list(species.losses), []
    for birth in filter(program.equation.is_switch, species.births):
        if birth.rate in losses:
            losses.remove(birth.rate)
        else:  # its count is not 1, so the leaving and the arriving do not cancel
            gains.append(birth.rate)
    return total(program.rate(rate, group) for rate in losses) - total(program.rate(rate, group) for rate in gains)


def switching_fates(routine: Routine, index: int, group: Group, span: Expr, is_newborn: bool) -> list[Fate]:
    """Return the fate in the particles' species, then in each that they can reach. The next call reuses the rows."""
    program, equation = routine.program, routine.program.equation
    kinds, switches = equation.switches_from(index), _switches(equation, index)
    members = {kind: as_member(program, index, kind, group) for kind in kinds}
    rates = {f"{equation.species[kind].key}.mortality": other_losses(program, kind, members[kind]) for kind in kinds}
    moves = [(f"{birth.key}.rate", program.rate(birth.rate, members[kind])) for kind, birth in switches]
    rows = [program.row(f"switch rate {index} {k}") for k in range(len(kinds) + len(switches))]
    fates = [program.row(f"fate {index} {k}") for k in range(2 * len(kinds))]
    values = [*rates.values(), *(rate for _, rate in moves)]
    loop = Loop("switch", group.count, {row.value: rate for row, rate in zip(rows, values, strict=True)})
    for key, rate in moves:
        loop.checks.append(rate >= LEAST_RATE)
        loop.causes += not_finite_or_negative(key, rate, group, LEAST_RATE)
    loop.checks += map(is_finite, values)
    loop.causes += [not_finite(key, rate, group) for key, rate in rates.items()]
    routine.loop(loop)
    links = program.row("switch links")
    ends = [kinds.index(end) for kind, birth in switches for end in (kind, birth.into)]
    for k, number in enumerate([len(kinds), len(switches), *ends]):
        routine.code(f"{{}}[{k}] = {number}", links)
    newborn = f"np.bool_({is_newborn})"
    routine.call(follow_switches, links, rows[0], group.count, span, newborn, fates[0], "stride", SCRATCH)
    return [Fate(kind, members[kind], fates[len(kinds) + k], fates[k]) for k, kind in enumerate(kinds)]


class Switched:
    """This holds those who have changed species, until all loops over the populations are done."""

    def __init__(self, routine: Routine, name: str) -> None:
        self._routine, self._name = routine, name
        #: Each part has its first species, its new one, and its particles.
        self.parts: list[tuple[int, int, Group]] = []

    def store(self, loop: Loop, index: int, group: Group, fate: Fate) -> None:
        program = self._routine.program
        row, masses = program.row(f"m {self._name} {index} {fate.species}"), group.m * fate.left
        loop.stores[row.value] = masses
        loop.checks.append(is_finite(masses))
        key = f"the mass of {program.equation.species[fate.species].key}"
        loop.causes.append(not_finite(key, row, group, LIMIT_GROWTH))
        self.parts.append((index, fate.species, dataclasses.replace(group, m=row)))

    def deliver(self, atoms: NewAtoms | None = None) -> None:
        """Append them to their new species. With `atoms`, they come from the populations, and atoms stay atoms."""
        routine, program = self._routine, self._routine.program
        counts = {index: program.register(f"switching {index}") for index, _, _ in self.parts}
        for index, count in {index: group.count for index, _, group in self.parts}.items():
            routine.code("{} = {}", counts[index], count)
        for index, kind, group in self.parts:
            group, home = dataclasses.replace(group, count=counts[index]), program.populations[kind]
            if atoms and atoms.wants(kind) and not program.equation.multiplies(kind):
                leading: Operand = group.count if program.equation.is_atomic(index) else program.atoms_of(index)
                routine.call(count_present, group.m, leading, count=(present := program.register("present")))
                atoms.note(kind, home.count, present)
            if _shares_domain(program.equation, index, kind):
                append(routine, kind, home, group)
                continue
            loop = Loop("place", group.count)
            entering = [(s, birth) for s, birth in _switches(program.equation, index) if birth.into == kind]
            rates = [program.at(birth.rate, as_member(program, index, s, group)) > ZERO for s, birth in entering]
            key = f"the state after {entering[0][1].key}"
            require_inside(loop, program, key, kind, group.states, (group.m > 0) & folded("or", rates), group)
            append_from_loop(routine, loop, kind, held_inside(kind, group.states), None, home, group.m)
