"""The paper's scheme: one Euler step on the masses. First order, and positive while dt·c ≤ 1."""

from parspm.model.expression import ZERO
from parspm.solver.program import H, Loop, Routine
from parspm.solver.schemes.checks import store_masses
from parspm.solver.schemes.observing import Observer
from parspm.solver.schemes.offspring import Nursery
from parspm.solver.schemes.splitting import write_split_step


def write_step(routine: Routine) -> None:
    write_split_step(routine, _react)


def _react(routine: Routine, _: Observer, nursery: Nursery) -> None:
    program = routine.program
    for index, (species, group) in enumerate(zip(program.equation.species, program.residents, strict=True)):
        loop = Loop("react", group.count)
        nursery.bear(loop, index, group, H, group.m)
        nursery.admit(index, H)
        if species.mortality is not ZERO:
            mortality = program.at(species.mortality, group)
            store_masses(loop, group, group.m * (1 - H * mortality), species, mortality, signed=True)
        routine.loop(loop)
