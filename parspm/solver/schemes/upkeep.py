"""Keep the number of particles in bounds: reconstruct, merge, and drop what has vanished."""

from parspm.model.expression import symbol
from parspm.solver.kernels import work
from parspm.solver.program import Group, Routine, bounds
from parspm.solver.schemes.shortcuts import has_lattice

_KERNELS = {"fixed-location": "to_fixed_locations", "equal-mass": "to_equal_masses", "moments": "to_gauss_points"}
_FEWEST_TO_MERGE = 256


def reduce_group(routine: Routine, index: int, group: Group, method: str) -> None:
    operands = group.count, group.x, group.m, group.count, work.CELLS, *bounds(index)[:2]
    routine.code(f"{{}} = {_KERNELS[method]}({{}}, {{}}, {{}}, {{}}, {{}}, {{}}, rows, stride)", *operands)


def write_reconstruction(routine: Routine) -> None:
    program, method = routine.program, routine.program.variant.method
    for index, group in enumerate(program.residents):
        if method == "auto" and program.equation.multiplies(index):
            with routine.block("if {} and {} > 2 * {}", work.DUE, group.count, work.CELLS):
                reduce_group(routine, index, group, "moments")
        elif has_lattice(program):
            with routine.block("if {} and {}", work.DUE, work.LATTICE):
                routine.code("gather_into_cells({}, {}, {}, {})", group.m, group.count, work.CELLS, work.LATTICE)
            with routine.block("elif {}", work.DUE):
                reduce_group(routine, index, group, method)
        elif method in _KERNELS:
            with routine.block("if {}", work.DUE):
                reduce_group(routine, index, group, method)
            if method == "equal-mass" and program.variant.fast_paths and program.equation.multiplies(index):
                # Each step would double the number of sorted runs; merging two at a time is cheaper.
                with routine.block("else"):
                    routine.code("sort_particles({}, {}, {}, rows, stride)", group.x, group.m, group.count)


def write_tidying(routine: Routine) -> None:
    program, equation = routine.program, routine.program.equation
    in_matrices = {i for name, target in program.matrices for i in (target, equation.observables[name].species)}
    thinning = []
    for index, group in enumerate(program.residents):
        drop = "{} = drop_vanished({}, {}, {})", group.count, group.x, group.m, group.count
        if has_lattice(program):
            with routine.block("if {}", work.LATTICE):
                routine.code("zero_vanished({}, {})", group.m, group.count)
            with routine.block("else"):
                routine.code(*drop)
        elif index in in_matrices:
            thinning.append(group)
        else:
            routine.code(*drop)
        if program.variant.method == "auto" and not equation.is_closed(index) and not equation.multiplies(index):
            _write_merging(routine, index, group)
    # A stored matrix has to be rebuilt when particles leave, which pays once a sixteenth have.
    for group in thinning:
        with routine.block("if 16 * zero_vanished({}, {}) > {}", group.m, group.count, group.count):
            routine.code("return w.THINNED")


def _write_merging(routine: Routine, index: int, group: Group) -> None:
    """Merging sorts, so it waits until the count has grown by a quarter."""
    merged, tolerance = routine.program.register(f"merged {index}"), symbol("@merge")
    routine.program.carried.append(merged)
    with routine.block(f"if {{}} > 0 and 4 * {{}} > 5 * max({{}}, {_FEWEST_TO_MERGE})", tolerance, group.count, merged):
        operands = group.count, merged, group.x, group.m, group.count, tolerance
        routine.code("{} = {} = merge_converged({}, {}, {}, {}, rows, stride)", *operands)
