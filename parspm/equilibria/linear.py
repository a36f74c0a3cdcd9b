"""A linear model has no state to settle on, but a profile that grows at a steady rate.

That profile is the stationary state of the model with one more death rate, which holds its mass at 1.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.balance import species_in
from parspm.discretisations.renewal.equations import Renewal
from parspm.equilibria.community import Community
from parspm.equilibria.sampling import Group
from parspm.equilibria.system import INVASION, System, TestFunction
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, symbol, total
from parspm.model.terms import Environment, Observable
from parspm.numerics.bracketing import root_between
from parspm.numerics.continuation import Departure
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import NEWTON, Solution
from parspm.numerics.spectra import Spectrum

#: The symbol of that death rate. It is the first unknown.
GROWTH_RATE = "growth rate"
# The relative accuracy of a growth rate.
_ACCURACY = 1e-9
# A bracket for a growth rate widens by the first factor, up to the second size. So many halvings exhaust a float.
_WIDENING, _FASTEST, _MOST_HALVINGS = 16, 1e30, 80


def held_at_unit_mass(equation: Equation) -> Equation:
    """Add the death rate that holds the total mass at 1, as an environment variable whose rate is the mass less 1."""
    masses = {f"mass {i}": Observable(s.key, "integrals", i, ONE) for i, s in enumerate(equation.species)}
    return dataclasses.replace(
        equation,
        species=tuple(dataclasses.replace(s, dilution=symbol(GROWTH_RATE)) for s in equation.species),
        observables={**equation.observables, **masses},
        environment={GROWTH_RATE: Environment("model", total(map(symbol, masses)) - 1, ZERO)},
    )


def growth_spectrum(rate: float, size: float) -> Spectrum:
    """Return a linear model's spectrum, which is its growth rate. `size` is the scale of that rate."""
    return Spectrum.of([complex(rate)], _ACCURACY * size)


class LinearCommunity(Community):
    """The equations for the profile of the fastest-growing `Group` of species, with all that descend from it."""

    def is_admissible(self, point: Floats) -> bool:
        try:
            return super().is_admissible(point) and all(gain <= 0 for gain in super().tests(point).values())
        except Unsolved:
            return False

    def tests(self, point: Floats) -> dict[TestFunction, float]:
        return {TestFunction(INVASION, -1): float(point[0])}

    def departures(self, point: Floats, test: TestFunction) -> list[Departure[System]]:
        return []

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        return growth_spectrum(point[0], self.linearise(point).sizes[0])


def _root_of_falling(function: Callable[[float], float]) -> float:
    """Find the root of a decreasing function, which may be infinite to the left, on any scale."""
    if not (first := function(0.0)):
        return 0.0
    side = math.copysign(1, first)
    near, far = 0.0, 2 * first if math.isfinite(first) else 1.0
    while (function(far) > 0) == (side > 0):
        near, far = far, _WIDENING * far
        if abs(far) > _FASTEST:
            raise Unsolved("the population leaves no descendants")
    low, high = sorted((near, far))
    for _ in range(_MOST_HALVINGS):
        if math.isfinite(function(low)):
            return root_between(function, low, high, 1e-300, _ACCURACY)
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) > 0 else (low, middle)
    raise Unsolved("births are too few to give the population a stable profile")


def growing_states(empty: LinearCommunity, value: float) -> list[Solution[System]]:
    """Find the stable profile. Its growth rate is the death rate at which the fastest group cannot quite invade."""

    def holding(rate: float) -> Floats:
        point = empty.emptied(empty.balance.first_guess(value, 1.0))
        point[0] = rate
        return point

    def rate_of(group: Group) -> float:
        def gain(rate: float) -> float:
            try:
                return empty.invasion(holding(rate), group).gain
            except Unsolved:
                if rate > 0:
                    raise
                return math.inf  # nobody dies

        return _root_of_falling(gain)

    # In renewal equations, a species that cannot breed has no birth rate for the death rate to hold in check.
    barren = empty.presence.dependants if isinstance(empty.balance, Renewal) else ()
    groups = [group for group in empty.presence.groups if not (species_in(group) and group in barren)]
    if not (rates := {group: rate_of(group) for group in groups}):
        raise Unsolved("the population leaves no descendants")
    fastest = max(rates, key=rates.__getitem__)
    system, guess = empty.with_arrival_of(fastest), holding(rates[fastest])
    direction = empty.invasion(guess, fastest).direction
    mass = empty.balance.conditions(guess).jacobian[0] @ direction
    solution: Solution[System] = NEWTON.converge(system, guess + direction / np.abs(mass))
    if not system.is_admissible(solution.point):
        raise Unsolved("the profile that was found is not positive")
    return [solution]
