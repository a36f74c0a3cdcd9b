"""The scheme of docs/paper.md takes an Euler step on the masses: first order, and positive while dt·mortality ≤ 1."""

from parspm.codegen.program import Loop
from parspm.model.expression import ZERO
from parspm.solver.methods import Scheme
from parspm.solver.operators.births import Newcomers
from parspm.solver.operators.checks import store_masses
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.splitting import write_split_step
from parspm.solver.program import H, Routine


class Euler(Scheme):
    name, order, suits_lattice = "euler", 1, True

    def write_step(self, routine: Routine) -> None:
        write_split_step(routine, _react)


SCHEME = Euler()


def _react(routine: Routine, _: Observer, newcomers: Newcomers) -> None:
    program = routine.program
    for index, (species, group) in enumerate(zip(program.equation.species, program.populations, strict=True)):
        loop = Loop("react", group.count)
        newcomers.bear(loop, index, group, H, group.m)
        newcomers.admit(index, H)
        if species.mortality is not ZERO:
            mortality = program.at(species.mortality, group)
            store_masses(loop, group, group.m * (1 - H * mortality), species, mortality, signed=True)
        routine.loop(loop)
