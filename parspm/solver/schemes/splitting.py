"""The paper's splitting (section 2.1): transport, then the masses, with rates frozen in each."""

from collections.abc import Callable

from parspm.solver.program import Routine
from parspm.solver.schemes.environment import environment_rates, step_environment
from parspm.solver.schemes.observing import Observer
from parspm.solver.schemes.offspring import Nursery, birth_formulas
from parspm.solver.schemes.transport import frozen_transport


def write_split_step(routine: Routine, react: Callable[[Routine, Observer, Nursery], None]) -> None:
    """`react` writes the mass equations, from the rates of the moved particles."""
    program = routine.program
    frozen_transport(routine)
    observer, nursery = Observer(routine), Nursery(routine, "step")
    observer.provide(environment_rates(routine))
    for species, group in zip(program.equation.species, program.residents, strict=True):
        observer.provide([species.mortality, *birth_formulas(species)], group)
    react(routine, observer, nursery)
    nursery.deliver(program.residents)
    step_environment(routine)
