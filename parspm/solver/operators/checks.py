"""Generated code checks rates and masses at each step. A `Cause` tells the user what a failed check means."""

import dataclasses
import math
import sys

from parspm.codegen.program import USUAL, Cause, Group, Loop, rows_in
from parspm.model.expression import ONE, ZERO, Expr, apply, constant, named, substitute
from parspm.model.terms import Species
from parspm.solver.program import H

_FIX_FORMULA = "Make the formula finite there, with where(...) if need be."
LIMIT_GROWTH = "Limit the population's growth, or shorten t_end."
#: A number for each parent that is this slightly negative is a rounded zero. So is a rate that gives it in one step.
LEAST_COUNT = constant(-1e-14)
LEAST_RATE = named("least rate", LEAST_COUNT / H)


def is_finite(value: Expr) -> Expr:
    return abs(value) < math.inf


def not_finite(key: str, value: Expr, group: Group | None = None, remedy: str = _FIX_FORMULA) -> Cause:
    return Cause(key, value, apply("not", is_finite(value)), "{key} is {value} {place}. " + remedy, group)


def not_finite_or_negative(key: str, value: Expr, group: Group | None = None, least: Expr = ZERO) -> list[Cause]:
    message = "{key} is {value} {place}, which would make a negative mass. Use max(..., 0) if 0 is meant."
    return [not_finite(key, value, group), Cause(key, value, value < least, message, group)]


def check_not_negative(loop: Loop, key: str, value: Expr, group: Group | None, least: Expr = ZERO) -> None:
    loop.checks.append(is_finite(value) & (value >= least))
    loop.causes += not_finite_or_negative(key, value, group, least)


def store_masses(
    loop: Loop, group: Group, masses: Expr, species: Species, mortality: Expr, signed: bool = False
) -> None:
    """Store the group's new masses, and check that they are finite and, if they may be `signed`, not negative."""
    loop.stores[group.m.value] = masses
    # LLVM would turn a test between 0 and infinity into one of the bits, which takes four times the instructions.
    sound = (masses <= sys.float_info.max) & (masses >= 0) if signed else masses < math.inf
    if len(rows_in(masses)) == 1 and not rows_in(mortality):
        # All masses get the same factor. If that lies in [0, 1], no mass needs a check of its own.
        factor = substitute(masses, dict.fromkeys(rows_in(masses), ONE))
        loop.usual, sound = (factor >= 0) & (factor <= 1), apply("or", USUAL, sound)
    loop.checks.append(sound)
    key = f"{species.key}.mortality"
    below_zero = 'mass turned negative {place}, where {key} is {value}. Use dt below {limit} or scheme = "strang".'
    overflow = "mass overflowed {place}, where {key} is {value}. " + LIMIT_GROWTH
    undefined, spoilt = not_finite(key, mortality, group), apply("not", is_finite(group.m))
    loop.causes += [
        dataclasses.replace(undefined, bad=undefined.bad & spoilt),
        Cause(key, mortality, group.m < 0, below_zero, group),
        Cause(key, mortality, spoilt, overflow, group),
    ]
