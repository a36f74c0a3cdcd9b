"""Decide whether a model qualifies for the fast paths that need fixed positions, which are `lattice` and `low_rank`."""

from parspm.model.expression import Expr
from parspm.model.states import STATE
from parspm.model.terms import expressions_in
from parspm.solver.program import Program


def _is_constant(program: Program, *expressions: Expr) -> bool:
    return all(expr.names <= {*STATE.both, *program.equation.parameters} for expr in expressions)


def has_lattice(program: Program) -> bool:
    """Tell whether the same finite set of positions recurs between reconstructions."""
    species, variant = program.equation.species[0], program.variant
    return (
        variant.fast_paths
        and variant.scheme.suits_lattice
        and variant.reconstruction.is_on_grid
        and len(program.equation.species) == 1
        and not species.moves
        and not species.immigration
        and all(
            b.spreads and not b.is_continuous and _is_constant(program, *expressions_in((b.at, b.kernel, b.support)))
            for b in species.births
        )
    )


def has_matrix(program: Program, interaction: str, target: int) -> bool:
    """Tell whether the interaction, at the particles of the species `target`, is the same matrix at every step."""
    observable = program.equation.observables[interaction]
    fixed = all(program.variant.fixes_positions(program.equation, index) for index in (target, observable.species))
    pinned = has_lattice(program) or fixed
    return program.variant.fast_paths and program.axes == 1 and pinned and _is_constant(program, observable.formula)
