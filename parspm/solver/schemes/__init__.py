"""The schemes, and the parts of a step that they share. Each writes statements into a program."""

from parspm.model.equation import Equation
from parspm.solver.program import Program
from parspm.solver.schemes import euler, exponential, sampling, strang, upkeep
from parspm.solver.settings import Variant

_STEPS = {"euler": euler.write_step, "exponential": exponential.write_step, "strang": strang.write_step}


def build_program(equation: Equation, variant: Variant) -> Program:
    program = Program(equation, variant)
    _STEPS[variant.scheme](program.step)
    upkeep.write_reconstruction(program.step)
    sampling.write_sample(program.sample)
    upkeep.write_tidying(program.tidy)  # last, since it must know of every stored matrix
    return program
