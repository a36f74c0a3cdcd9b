"""A seed, a family and a number give one call of `parspm.solve`, and its truth."""

import functools
from dataclasses import dataclass

import parspm
from reference.families import FAMILIES
from reference.families.family import Draw, Family, Problem
from reference.families.truth import Truth, truth_of
from reference.families.units import Units
from reference.sampling import random_seed

#: The manual gives this as the default of `solver.tolerance`.
DEFAULT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Case:
    """`parameters` and `problem` are in units of order 1. A `tolerance` of None is the default one."""

    number: int
    family: Family
    parameters: dict[str, float]
    problem: Problem
    units: Units
    tolerance: float | None
    asks_verdict: bool

    @functools.cached_property
    def truth(self) -> Truth:
        return truth_of(self.problem, self.family.counts).in_units(self.units, self.family.fluxes)

    @property
    def promised_tolerance(self) -> float:
        return self.tolerance or DEFAULT_TOLERANCE

    @property
    def arguments(self) -> dict:
        """The keywords of `parspm.solve`."""
        given = {
            "parameters": self.parameters | self.units.parameters,
            "t_end": self.problem.t_end * self.units.time_unit,
            "tolerance": self.tolerance,
            "stationary": {} if self.asks_verdict else None,
            "output": self.family.output or None,
        }
        return {key: value for key, value in given.items() if value is not None}

    def solve(self, **more) -> parspm.Solution:
        return parspm.solve(self.family.model, **self.arguments | more)


def draw_case(seed: int, name: str, number: int) -> Case:
    """Draw the case with this number from the named family."""
    return case_from(Draw(*random_seed(seed, name, number)), FAMILIES[name], number)


def case_from(draw: Draw, family: Family, number: int = 0) -> Case:
    units = draw.units(family.shifts, family.states)
    tolerance = None if draw.chance(0.5) else float(f"{draw.log(1e-5, 1e-3):.1g}")
    asks_verdict = draw.chance(0.7)
    parameters, problem = family.drawn(draw)
    return Case(number, family, parameters, problem, units, tolerance, asks_verdict and bool(problem.attractor))
