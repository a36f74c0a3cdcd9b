"""Bound the number of particles between steps: drop vanished masses, merge converged cohorts, and thin the rest."""

from parspm.codegen import work
from parspm.codegen.program import Group, whole
from parspm.measures.reduction import merge_converged
from parspm.model.expression import Expr, symbol
from parspm.solver.fast.conditions import has_lattice
from parspm.solver.kernels.boxes import thin_to_subsets
from parspm.solver.kernels.cohorts import thin_cohorts
from parspm.solver.kernels.particles import count_present, drop_vanished, zero_vanished
from parspm.solver.kernels.rows import keep_present, merge_successive
from parspm.solver.operators.appending import merge_coincident
from parspm.solver.program import SCRATCH, Routine

_FEWEST_TO_MERGE = 256  # fewer particles cost too little for the sorting to pay


def write_tidying(routine: Routine) -> None:
    """Write the `tidy` routine. Particles of a lattice, a grid or a stored matrix keep their places, with mass 0."""
    program, equation = routine.program, routine.program.equation
    in_matrices = []
    for index, group in enumerate(program.populations):
        if has_lattice(program):
            with routine.block("if {}", work.LATTICE):
                routine.call(zero_vanished, group.m, group.count)
            with routine.block("else"):
                routine.call(drop_vanished, group.x, group.m, group.count, count=group.count)
        elif index in program.in_matrices:
            in_matrices.append(group)
        elif equation.has_grid(index):
            routine.call(zero_vanished, group.m, group.count)
        else:
            if index in program.atoms:
                routine.call(count_present, group.m, program.atoms[index], count=program.atoms[index])
            if program.axes == 1:
                routine.call(drop_vanished, group.x, group.m, group.count, count=group.count)
            else:
                routine.call(keep_present, group.x, group.m, group.count, *program.shape, count=group.count)
        gains_cohorts = equation.gains_particles(index) and not equation.multiplies(index)
        if program.variant.reconstruction.merges_cohorts and gains_cohorts:
            _write_merging(routine, index, group)
    # A stored matrix has to be rebuilt when particles leave, which pays once a sixteenth have.
    for group in in_matrices:
        vanished = program.register("vanished")
        routine.call(zero_vanished, group.m, group.count, count=vanished)
        with routine.block("if 16 * {} > {}", vanished, group.count):
            routine.code("return w.SPARSE")


def _write_merging(routine: Routine, index: int, group: Group) -> None:
    """Merge cohorts that have converged. That needs a sort, so it waits until the count has grown by a quarter."""
    merged, tolerance = routine.program.register(f"merged {index}"), symbol("@merge")
    routine.program.carried.append(merged)
    with routine.block(f"if {{}} > 0 and 4 * {{}} > 5 * max({{}}, {_FEWEST_TO_MERGE})", tolerance, group.count, merged):
        if routine.program.axes == 1:
            routine.replace_particles(index, group, merge_converged, tolerance)
        else:
            merge_coincident(routine, index)
            routine.replace_particles(index, group, merge_successive, tolerance, whole(routine.program.axes))
        routine.code("{} = {}", merged, group.count)
    if routine.program.equation.species[index].moves:
        _write_thinning(routine, index, group)


def kept_range(index: int) -> tuple[Expr, Expr]:
    """Return the slots of the two states between which cohorts are not thinned."""
    return symbol(f"@keep from {index}"), symbol(f"@keep to {index}")


def _write_thinning(routine: Routine, index: int, group: Group) -> None:
    """Thin cohorts past the limit COHORTS, once they have grown by a sixteenth plus a quarter of it since last time."""
    left = routine.program.carried_value(f"@thinned {index}")
    most_kept = routine.program.register("most kept")
    routine.code("{} = min({}, {})", left, left, group.count)
    is_due = "if 0 < {} < {} and 16 * {} > 17 * {} + 4 * {}"
    with routine.block(is_due, work.COHORTS, group.count, group.count, left, work.COHORTS):
        if routine.program.axes == 1:
            routine.replace_particles(index, group, thin_cohorts, work.COHORTS, most_kept, *kept_range(index))
        else:
            ranges, axes = routine.program.register(f"kept ranges {index}"), whole(routine.program.axes)
            routine.replace_particles(index, group, thin_to_subsets, work.COHORTS, most_kept, ranges, axes, SCRATCH)
        routine.code("{} = {}", left, group.count)
