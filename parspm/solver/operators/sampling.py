"""Write the routine that computes the scalar results at one time."""

import math

from parspm.codegen.program import Loop, Sum
from parspm.model.expression import ONE, ZERO, Expr, T, symbol, total, where
from parspm.solver.columns import mass_column, own_moments, pooled_moments, series_columns
from parspm.solver.operators.cells import write_cells, write_edge_fluxes
from parspm.solver.operators.checks import LIMIT_GROWTH, not_finite
from parspm.solver.operators.observing import Observer
from parspm.solver.program import Routine


def write_sample(routine: Routine) -> None:
    """Write the values of `series_columns` to the routine's `sums`."""
    program, equation = routine.program, routine.program.equation
    everyone = range(len(equation.species))
    if program.variant.scheme.fits_features:
        integrals = [o for o in equation.observables.values() if not o.is_field]
        program.seen = write_cells(routine, [[o.formula for o in integrals if o.species == i] for i in everyone])
    masses = [symbol(f"@mass {index}") for index in everyone]
    moments: dict[tuple[int, int], tuple[Expr, Expr]] = {}
    for index in everyone:
        moments |= _write_moments(routine, index, masses[index])
    observer = Observer(routine, [[group] for group in program.seen])
    observer.provide(list(equation.integrals.values()))
    values = {"t": T, "mass": total(masses), **equation.integrals}
    values |= {name: symbol(name) for name in equation.environment}
    values |= dict(zip(equation.edge_fluxes, write_edge_fluxes(routine, observer), strict=True))
    values |= {mass_column(equation, index): masses[index] for index in everyone}
    for one in (*own_moments(equation), *pooled_moments(equation)):
        values[one.mean], values[one.variance] = _pooled([(masses[i], *moments[i, one.axis]) for i in one.species])
    for k, name in enumerate(series_columns(equation)):
        routine.code(f"sums[{k}] = {{}}", values[name])


def _write_moments(routine: Routine, index: int, mass: Expr) -> dict[tuple[int, int], tuple[Expr, Expr]]:
    """Sum the mass, and return the mean and the variance along each axis by the two-pass algorithm."""
    group, species = routine.program.seen[index], routine.program.equation.species[index]
    routine.loop(Loop("mass", group.count, sums=[Sum(mass.value, ONE, group.m)]))
    routine.require([not_finite(f"the mass of {species.key}", mass, remedy=LIMIT_GROWTH)])
    # Shares of the mass, so that neither a huge nor a tiny population leaves the range of numbers.
    share, means, variances, found = group.m / mass, Loop("mean", group.count), Loop("variance", group.count), {}
    for axis in species.space.axes.values():
        mean, variance, x = symbol(f"@mean {index} {axis}"), symbol(f"@variance {index} {axis}"), group.states[axis]
        means.sums.append(Sum(mean.value, x, share))
        variances.sums.append(Sum(variance.value, (x - mean) * (x - mean), share))
        found[index, axis] = where(mass > 0, mean, math.nan), where(mass > 0, variance, math.nan)
    routine.loop(means)
    routine.loop(variances)
    return found


def _pooled(parts: list[tuple[Expr, Expr, Expr]]) -> tuple[Expr, Expr]:
    """Combine the parts' masses, means and variances by the law of total variance."""
    if len(parts) == 1:
        return parts[0][1:]
    mass = total(part[0] for part in parts)
    mean = total(m / mass * where(m > 0, centre, ZERO) for m, centre, _ in parts)
    return mean, total(m / mass * where(m > 0, v + (centre - mean) * (centre - mean), ZERO) for m, centre, v in parts)
