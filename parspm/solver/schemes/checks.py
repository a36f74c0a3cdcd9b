"""The conditions that a step must meet, and what to tell the user when one does not hold."""

import math

from parspm.model.equation import Species
from parspm.model.expression import Expr, apply
from parspm.solver.program import Group, Loop, Suspect

_FIX_FORMULA = "Make the formula finite there, with where(...) if need be."


def is_finite(value: Expr) -> Expr:
    return abs(value) < math.inf


def not_finite(key: str, value: Expr, group: Group | None = None, remedy: str = _FIX_FORMULA) -> Suspect:
    return Suspect(key, value, apply("not", is_finite(value)), "{key} is {value} {place}. " + remedy, group)


def negative(key: str, value: Expr, bad: Expr, group: Group | None = None) -> Suspect:
    message = "{key} is {value} {place}, which would make a negative mass. Use max(..., 0) if 0 is meant."
    return Suspect(key, value, bad, message, group)


def store_masses(loop: Loop, group: Group, masses: Expr, species: Species, mortality: Expr) -> None:
    """Give the group new masses, which `mortality` must have left finite."""
    loop.stores[group.m.value] = masses
    loop.checks.append(masses < math.inf)
    key = f"{species.key}.mortality"
    below_zero = 'mass turned negative {place}, where {key} is {value}. Use dt below {limit} or scheme = "strang".'
    overflow = "mass overflowed {place}, where {key} is {value}. Limit the population's growth, or shorten t_end."
    loop.suspects += [
        Suspect(key, mortality, apply("not", is_finite(mortality)) & apply("not", is_finite(group.m)), not_finite(key, mortality).message, group),
        Suspect(key, mortality, group.m < 0, below_zero, group),
        Suspect(key, mortality, apply("not", is_finite(group.m)), overflow, group),
    ]
