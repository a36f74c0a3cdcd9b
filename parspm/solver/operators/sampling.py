"""The scalar results at one time."""

import dataclasses

from parspm.codegen.program import Group, Loop, Sum
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, T, symbol, total, where
from parspm.model.passage import Passage, switches
from parspm.model.states import STATE
from parspm.solver.kernels.cells import cell_edges, fit_to_end, sorted_copy
from parspm.solver.operators.checks import not_finite
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.outflow import HIGH, is_open, sides_with_outflow
from parspm.solver.program import Routine, bounds

MOMENTS = ("mass", "mean", "variance")


def series_columns(equation: Equation) -> list[str]:
    own = [f"{moment}_{species.name}" for species in equation.species if species.name for moment in MOMENTS]
    return ["t", *MOMENTS, *own, *equation.integrals, *equation.environment]


def write_sample(routine: Routine) -> None:
    """Write the values of `series_columns` to the routine's `sums`."""
    program, equation = routine.program, routine.program.equation
    if program.variant.scheme.fits_features:
        program.seen = [_write_cells(routine, index) for index in range(len(equation.species))]
    parts = [_write_moments(routine, index) for index in range(len(equation.species))]
    Observer(routine, [[group] for group in program.seen]).provide(list(equation.integrals.values()))
    own = [moment for species, part in zip(equation.species, parts, strict=True) if species.name for moment in part]
    values = [T, *_pooled(parts), *own, *equation.integrals.values(), *map(symbol, equation.environment)]
    for k, value in enumerate(values):
        routine.code(f"sums[{k}] = {{}}", value)


def _write_cells(routine: Routine, index: int) -> Group:
    """The species' particles, fitted to the ends that they flow through, and as cells if a weight jumps."""
    program, equation = routine.program, routine.program.equation
    group, sides = program.populations[index], sides_with_outflow(equation, index)
    weights = [o.formula for o in equation.observables.values() if o.species == index and not o.is_field]
    has_jumps = any(STATE.occurs_in(switch) for weight in weights for switch in switches(weight, moving=True))
    # The first cells are cut at the jumps, and stay so if the particles stay.
    has_jumps &= not program.variant.fixes_positions(equation, index)
    if equation.is_atomic(index) or not (sides or has_jumps):
        return group
    seen, atoms = program.group(f"seen {index}"), program.atoms.get(index, "np.int64(0)")
    in_order = ONE if has_jumps else total(is_open(program, index, side) for side in sides)
    copied = group.x, group.m, group.count, atoms, seen.x, seen.m, in_order
    routine.call(sorted_copy, *copied, "rows", "stride", count=seen.count)
    for side in sides:
        with routine.block("if {} > 0", is_open(program, index, side)):
            inwards = "np.int64(-1)" if side == HIGH else "np.int64(1)"
            routine.call(fit_to_end, seen.x, seen.m, seen.count, atoms, bounds(index)[side], inwards)
    if not has_jumps:
        return seen
    left, width = program.row(f"left {index}"), program.row(f"width {index}")
    routine.call(cell_edges, seen.x, seen.count, atoms, *bounds(index)[:2], left, width)
    return dataclasses.replace(seen, passage=Passage(ZERO, left, width))


def _write_moments(routine: Routine, index: int) -> tuple[Expr, Expr, Expr]:
    group, key = routine.program.seen[index], routine.program.equation.species[index].key
    mass, mean, variance = (symbol(f"@{moment} {index}") for moment in MOMENTS)
    routine.loop(Loop("mass", group.count, sums=[Sum(mass.value, ONE, group.m)]))
    routine.require([not_finite(f"the mass of {key}", mass, remedy="Limit the population's growth, or shorten t_end.")])
    # Shares of the mass, so that neither a huge nor a tiny population leaves the range of numbers.
    share, distance = group.m / mass, group.x - mean
    routine.loop(Loop("mean", group.count, sums=[Sum(mean.value, group.x, share)]))
    routine.loop(Loop("variance", group.count, sums=[Sum(variance.value, distance * distance, share)]))
    return mass, where(mass > 0, mean, float("nan")), where(mass > 0, variance, float("nan"))


def _pooled(parts: list[tuple[Expr, Expr, Expr]]) -> tuple[Expr, Expr, Expr]:
    if len(parts) == 1:
        return parts[0]
    mass = total(part[0] for part in parts)
    mean = total(m / mass * where(m > 0, centre, ZERO) for m, centre, _ in parts)
    return (
        mass,
        mean,
        total(m / mass * where(m > 0, v + (centre - mean) * (centre - mean), ZERO) for m, centre, v in parts),
    )
