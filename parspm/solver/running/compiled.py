"""Compile a model once, and keep its machine code on disk."""

import functools
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.codegen.emit import Source
from parspm.codegen.program import Cause, Code, Loop, rows_in
from parspm.model.equation import Equation
from parspm.model.expression import walk
from parspm.model.python_rate import PythonRate
from parspm.solver.fast.cross_approximation import cross_approximation
from parspm.solver.kernels import stepping
from parspm.solver.kernels.hierarchy import ranked_sum
from parspm.solver.methods import Variant
from parspm.solver.operators.pulses import write_pulses
from parspm.solver.operators.sampling import write_sample
from parspm.solver.operators.upkeep import write_tidying
from parspm.solver.program import Program

_SIMPLE_MODEL = 150  # a particle's step of so many operations has weight 1
_SORTING = 600  # `larger` and `smaller` sort the particles at each use, which counts as so many operations
_UNVECTORISED = 8  # operations count so many times in a loop that calls a table or a Python function


@dataclass(frozen=True, eq=False)
class Compiled:
    """A compiled model has the address of each of its `routines`, and what `codegen.emit.Source` says of them.

    `weight` is roughly what one particle's step costs, where a simple model's costs 1.
    """

    program: Program
    routines: Integers
    tables: Floats
    sites: list[list[Cause]]
    widest_sums: int
    weight: float
    python_rates: list[PythonRate]


@functools.lru_cache(maxsize=64)
def _written(equation: Equation, variant: Variant) -> tuple[Program, Source]:
    program = Program(equation, variant)
    variant.scheme.write_step(program.step)
    for index in range(len(equation.species)):
        if not equation.has_grid(index):
            variant.reconstruction.write(program.step, index)
    write_pulses(program.pulse)
    write_sample(program.sample)
    write_tidying(program.tidy)  # last, since it must know of every stored matrix
    return program, Source(program)


def is_cached(equation: Equation, variant: Variant) -> bool:
    return all(module.is_cached() for module in _written(equation, variant)[1].modules)


@functools.lru_cache(maxsize=64)
def compile_model(equation: Equation, variant: Variant) -> Compiled:
    program, source = _written(equation, variant)
    addresses = np.array([module.compiled().address for module in source.modules], np.int64)
    stepping.advance.compile()
    if program.matrices:
        cross_approximation.compile()
    return Compiled(
        program,
        addresses,
        source.externals.packed_tables(),
        source.sites,
        source.widest_sums,
        _weight(program),
        source.externals.python_rates,
    )


def _weight(program: Program) -> float:
    """Estimate the cost of one particle's step from its number of operations."""
    operations, counts = 0, {group.count for group in program.populations}
    for _, statement in program.step.statements:
        if isinstance(statement, Loop) and statement.count in counts:
            nodes = [node for node in walk(*statement.expressions()) if rows_in(node)]
            operations += len(nodes) * (_UNVECTORISED if any(node.op == "external" for node in nodes) else 1)
        if isinstance(statement, Code) and statement.template.startswith(ranked_sum.__name__):
            operations += _SORTING
    return max(operations / _SIMPLE_MODEL, 1.0)
