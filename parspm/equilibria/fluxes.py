"""Who crosses a threshold or an end of the domain: the columns that count them, and the state at which they cross."""

import dataclasses

from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, substitute, symbol, total
from parspm.model.states import OWN, STATE
from parspm.model.structure import affine_parts
from parspm.model.terms import Observable, Threshold


def flux_symbol(name: str, index: int) -> str:
    """One species' part of a named flux."""
    return f"{name} from {index}"


def flux_symbols(equation: Equation, index: int) -> list[str]:
    """All of a species' parts, in an equation that has its flux integrals."""
    return [part for name in equation.edge_fluxes if (part := flux_symbol(name, index)) in equation.observables]


def with_flux_integrals(equation: Equation) -> Equation:
    """Each named flux becomes an integral of weight 0, to which a method adds those who cross."""
    observables, integrals = dict(equation.observables), dict(equation.integrals)
    for name in equation.edge_fluxes:
        parts = {
            flux_symbol(name, index): Observable(species.key, "integrals", index, ZERO)
            for index, species in enumerate(equation.species)
            if name in (species.outflow, *(one.name for one in species.thresholds))
        }
        observables |= parts
        integrals[name] = total(map(symbol, parts))
    return dataclasses.replace(equation, observables=observables, integrals=integrals)


def level_of(threshold: Threshold) -> tuple[int, Expr] | None:
    """The axis and the value on it at which the test comes true, if that is the same for all individuals."""
    if threshold.test.op not in ("<", "<="):
        return None
    gap = threshold.test.args[0] - threshold.test.args[1]
    for axis, own in enumerate(OWN):
        if (parts := affine_parts(gap, own)) and parts[1] is not ZERO:
            return axis, -parts[0] / parts[1]
    return None


def at_level(threshold: Threshold, formula: Expr) -> Expr:
    """The formula for someone who crosses, with the state put in that the test settles."""
    level = level_of(threshold)
    return substitute(formula, {STATE.owns[level[0]]: level[1]}) if level else formula
