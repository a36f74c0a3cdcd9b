"""The fluxes through thresholds and ends of the domain: the integrals that count them, and where they are crossed."""

import dataclasses

from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, substitute, symbol, total
from parspm.model.states import OWN, STATE
from parspm.model.structure import affine_parts
from parspm.model.terms import Observable, Threshold

#: The species that a threshold leads into if its flux is all that counts. It is no index.
NOWHERE = -1


def flux_symbol(name: str, index: int) -> str:
    """Name one species' part of a named flux."""
    return f"{name} from {index}"


def flux_symbols(equation: Equation, index: int) -> list[str]:
    """List a species' parts of all fluxes, in an equation that has its flux integrals."""
    return [part for name in equation.edge_fluxes if (part := flux_symbol(name, index)) in equation.observables]


def with_flux_integrals(equation: Equation) -> Equation:
    """Make each named flux an integral of weight 0, to which a discretisation adds those who cross."""
    observables, integrals = dict(equation.observables), dict(equation.integrals)
    for name in equation.edge_fluxes:
        parts = {
            flux_symbol(name, index): Observable(species.key, "integrals", index, ZERO)
            for index, species in enumerate(equation.species)
            if name in (species.outflow, *(one.name for one in species.thresholds))
        }
        observables |= parts
        integrals[name] = integrals.get(name, ZERO) + total(map(symbol, parts))
    return dataclasses.replace(equation, observables=observables, integrals=integrals)


def comparisons_in(test: Expr) -> list[Expr]:
    """List the comparisons that a test combines with `and` and `or`."""
    return [one for arg in test.args for one in comparisons_in(arg)] if test.op in ("and", "or") else [test]


def level_of(threshold: Threshold) -> tuple[int, Expr] | None:
    """Return the axis and the value on it at which the test comes true, if that is the same for all individuals."""
    if threshold.test.op not in ("<", "<="):
        return None
    gap = threshold.test.args[0] - threshold.test.args[1]
    for axis, own in enumerate(OWN):
        if (parts := affine_parts(gap, own)) and parts[1] is not ZERO:
            return axis, -parts[0] / parts[1]
    return None


def at_level(threshold: Threshold, formula: Expr) -> Expr:
    """Return the formula for someone who crosses, with the threshold's level in place of that state."""
    level = level_of(threshold)
    return substitute(formula, {STATE.owns[level[0]]: level[1]}) if level else formula
