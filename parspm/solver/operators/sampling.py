"""The scalar results at one time."""

from parspm.codegen.program import Loop, Sum
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, T, symbol, total, where
from parspm.solver.operators.checks import not_finite
from parspm.solver.operators.observing import Observer
from parspm.solver.program import Routine

MOMENTS = ("mass", "mean", "variance")


def series_columns(equation: Equation) -> list[str]:
    own = [f"{moment}_{species.name}" for species in equation.species if species.name for moment in MOMENTS]
    return ["t", *MOMENTS, *own, *equation.integrals, *equation.environment]


def write_sample(routine: Routine) -> None:
    """Write the values of `series_columns` to the routine's `sums`."""
    equation = routine.program.equation
    parts = [_write_moments(routine, index) for index in range(len(equation.species))]
    Observer(routine).provide(list(equation.integrals.values()))
    own = [moment for species, part in zip(equation.species, parts, strict=True) if species.name for moment in part]
    values = [T, *_pooled(parts), *own, *equation.integrals.values(), *map(symbol, equation.environment)]
    for k, value in enumerate(values):
        routine.code(f"sums[{k}] = {{}}", value)


def _write_moments(routine: Routine, index: int) -> tuple[Expr, Expr, Expr]:
    group, key = routine.program.populations[index], routine.program.equation.species[index].key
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
