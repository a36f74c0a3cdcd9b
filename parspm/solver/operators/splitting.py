"""This is the Lie splitting of docs/paper.md (its section 2.1): transport, then the masses, each with frozen rates."""

from collections.abc import Callable

from parspm.solver.operators.births import Newcomers, birth_formulas
from parspm.solver.operators.environment import environment_rates, step_environment
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.transport import frozen_transport
from parspm.solver.program import Routine


def write_split_step(routine: Routine, react: Callable[[Routine, Observer, Newcomers], None]) -> None:
    """Write one step, in which `react` writes the mass equations from the rates at the moved particles."""
    program = routine.program
    frozen_transport(routine)
    observer, newcomers = Observer(routine), Newcomers(routine, "step")
    observer.provide(environment_rates(routine))
    for species, group in zip(program.equation.species, program.populations, strict=True):
        observer.provide([species.mortality, *birth_formulas(species)], group)
    react(routine, observer, newcomers)
    newcomers.deliver(program.populations)
    step_environment(routine)
