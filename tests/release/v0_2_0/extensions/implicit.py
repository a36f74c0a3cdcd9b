"""A small scheme with a kernel of its own: the paper's splitting, with an implicit step for deaths."""

from parspm.codegen.program import Loop
from parspm.native.jit import kernel
from parspm.solver.methods import Scheme
from parspm.solver.operators.splitting import write_split_step
from parspm.solver.program import H


@kernel
def divide(masses, divisors, count):
    for i in range(count):
        masses[i] /= divisors[i]


class Implicit(Scheme):
    name, order = "implicit", 1

    def write_step(self, routine):
        write_split_step(routine, react)


def react(routine, observer, newcomers):
    program, divisors = routine.program, routine.program.row("divisors")
    for index, (species, group) in enumerate(zip(program.equation.species, program.populations, strict=True)):
        loop = Loop("react", group.count, {divisors.value: 1 + H * program.at(species.mortality, group)})
        newcomers.bear(loop, index, group, H, group.m)
        newcomers.admit(index, H)
        routine.loop(loop)
        routine.call(divide, group.m, divisors, group.count)


SCHEME = Implicit()
