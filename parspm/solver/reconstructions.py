"""Each reconstruction writes the statements that end a step. docs/methods.md describes them under their names.

At run time, `work.DUE` says whether this step reconstructs, and `work.CELLS` is `solver.reconstruct.particles`.
"""

from collections.abc import Callable

from parspm.codegen import work
from parspm.codegen.program import Group, whole
from parspm.measures.reduction import to_equal_masses, to_fixed_locations
from parspm.measures.sorting import sort_particles
from parspm.model.equation import Equation
from parspm.solver.fast.conditions import has_lattice
from parspm.solver.kernels.boxes import to_subsets
from parspm.solver.kernels.cohorts import to_gauss_points_between
from parspm.solver.kernels.particles import gather_into_cells
from parspm.solver.methods import Reconstruction
from parspm.solver.program import SCRATCH, Routine, bounds


def reduce_group(routine: Routine, index: int, group: Group, kernel: Callable[..., int]) -> None:
    """Call a kernel of `measures.reduction` on some particles of a species."""
    routine.replace_particles(index, group, kernel, work.CELLS, *bounds(index)[:2])


def reduce_to_moments(routine: Routine, index: int, group: Group) -> None:
    """Keep each cell's low moments, by Gauss rules in one state or Carathéodory recombination in several."""
    if routine.program.axes > 1:
        routine.replace_particles(index, group, to_subsets, work.CELLS, whole(routine.program.axes), SCRATCH)
        return
    breaks = routine.program.register(f"breaks {index}")
    routine.replace_particles(index, group, to_gauss_points_between, work.CELLS, *bounds(index)[:2], breaks)


class Auto(Reconstruction):
    """This uses `moments` for a species whose births multiply its particles, and merges cohorts in the others."""

    name, is_unconditional, merges_cohorts = "auto", False, True

    def shifts_particles(self, equation: Equation, index: int) -> bool:
        return equation.multiplies(index)

    def write(self, routine: Routine, index: int) -> None:
        group = routine.program.populations[index]
        if routine.program.equation.multiplies(index):
            with routine.block("if {} and {} > 2 * {}", work.DUE, group.count, work.CELLS):
                reduce_to_moments(routine, index, group)


class FixedLocation(Reconstruction):
    name, is_on_grid, takes_several_states = "fixed-location", True, False

    def write(self, routine: Routine, index: int) -> None:
        group, condition = routine.program.populations[index], "if {}"
        if has_lattice(routine.program):
            with routine.block("if {} and {}", work.DUE, work.LATTICE):
                routine.call(gather_into_cells, group.m, group.count, work.CELLS, work.LATTICE)
            condition = "elif {}"
        with routine.block(condition, work.DUE):
            reduce_group(routine, index, group, to_fixed_locations)


class EqualMass(Reconstruction):
    name, takes_several_states = "equal-mass", False

    def write(self, routine: Routine, index: int) -> None:
        program, group = routine.program, routine.program.populations[index]
        with routine.block("if {}", work.DUE):
            reduce_group(routine, index, group, to_equal_masses)
        if program.fast_paths and program.equation.multiplies(index):
            # Each step would double the number of sorted runs; merging two at a time is cheaper.
            with routine.block("else"):
                routine.call(sort_particles, group.x, group.m, group.count, "rows", "stride")


class Moments(Reconstruction):
    name = "moments"

    def shifts_particles(self, equation: Equation, index: int) -> bool:
        return True

    def write(self, routine: Routine, index: int) -> None:
        with routine.block("if {}", work.DUE):
            reduce_to_moments(routine, index, routine.program.populations[index])


class Never(Reconstruction):
    name, is_unconditional, limits_count = "none", False, False

    def write(self, routine: Routine, index: int) -> None:
        """Leave the particles as they are."""


RECONSTRUCTIONS = {method.name: method for method in (Auto(), FixedLocation(), EqualMass(), Moments(), Never())}
