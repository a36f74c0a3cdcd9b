"""The conditions that a step must meet, and what to tell the user when one does not hold."""

import dataclasses
import math
import sys

from parspm.codegen.program import USUAL, Cause, Group, Loop, rows_in
from parspm.model.expression import ONE, Expr, apply, constant, named, substitute
from parspm.model.terms import Species
from parspm.solver.program import H

_FIX_FORMULA = "Make the formula finite there, with where(...) if need be."
#: A rate that is this slightly negative is a rounded zero.
LEAST_RATE = named("least rate", constant(-1e-14) / H)


def is_finite(value: Expr) -> Expr:
    return abs(value) < math.inf


def not_finite(key: str, value: Expr, group: Group | None = None, remedy: str = _FIX_FORMULA) -> Cause:
    return Cause(key, value, apply("not", is_finite(value)), "{key} is {value} {place}. " + remedy, group)


def negative(key: str, value: Expr, bad: Expr, group: Group | None = None) -> Cause:
    message = "{key} is {value} {place}, which would make a negative mass. Use max(..., 0) if 0 is meant."
    return Cause(key, value, bad, message, group)


def store_masses(
    loop: Loop, group: Group, masses: Expr, species: Species, mortality: Expr, signed: bool = False
) -> None:
    """Give the group new masses, which `mortality` must have left finite and, if `signed`, not negative."""
    loop.stores[group.m.value] = masses
    # LLVM would turn a test between 0 and infinity into one of the bits, which takes four times the instructions.
    sound = (masses <= sys.float_info.max) & (masses >= 0) if signed else masses < math.inf
    if len(rows_in(masses)) == 1 and not rows_in(mortality):
        # The same for all: if it shrinks a mass of 1, it can spoil none.
        factor = substitute(masses, dict.fromkeys(rows_in(masses), ONE))
        loop.usual, sound = (factor >= 0) & (factor <= 1), apply("or", USUAL, sound)
    loop.checks.append(sound)
    key = f"{species.key}.mortality"
    below_zero = 'mass turned negative {place}, where {key} is {value}. Use dt below {limit} or scheme = "strang".'
    overflow = "mass overflowed {place}, where {key} is {value}. Limit the population's growth, or shorten t_end."
    undefined, spoilt = not_finite(key, mortality, group), apply("not", is_finite(group.m))
    loop.causes += [
        dataclasses.replace(undefined, bad=undefined.bad & spoilt),
        Cause(key, mortality, group.m < 0, below_zero, group),
        Cause(key, mortality, spoilt, overflow, group),
    ]
