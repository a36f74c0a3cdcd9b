"""Find which equilibrium a simulation approaches, and whether its verdict, the column `state`, fits the eigenvalues."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from parspm.equilibria.survey import Equilibrium
from parspm.model.equation import Equation
from parspm.solver.columns import pooled_moments

# A run is at a state if no result differs by more than this share, which leaves room for a coarse step.
_NEAR = 0.05


@dataclass(frozen=True)
class Approach:
    """The index of the `state` that is approached, if any, and a sentence on any `contradiction`."""

    state: int | None = None
    contradiction: str = ""


def _distance(end: Mapping[str, Any], state: Equilibrium, largest: Mapping[str, float], means: Sequence[str]) -> float:
    """Return the largest relative difference of a run's end from a state.

    A result that vanishes in the state is measured against the largest value that it is known to take.
    """
    shares = [0.0]
    for name, most in largest.items():
        found = state.estimate.results[name]
        size = found.size if found.value or name in means else most
        if math.isfinite(found.value + end[name]) and end[name] != found.value:
            shares.append(abs(end[name] - found.value) / size if size else math.inf)
    return max(shares)


def approach_of(
    equation: Equation, states: Sequence[Equilibrium], end: Mapping[str, Any], reached: Mapping[str, float]
) -> Approach:
    """Compare a simulation's row, `end`, with the states. `reached` has each result's largest size during the run."""
    if equation.is_linear:
        return _linear(states[0], end)
    means = [one.mean for one in pooled_moments(equation)]
    names = ["mass", *means, *(f"mass_{s.name}" for s in equation.species if s.name), *equation.environment]
    largest = {name: max(reached[name], *(abs(s.estimate.results[name].value) for s in states)) for name in names}
    distances = [_distance(end, state, largest, means) for state in states]
    nearest, verdict = min(range(len(states)), key=distances.__getitem__), end.get("state")
    state, is_near = states[nearest], distances[nearest] <= _NEAR
    if verdict in ("stationary", "extinct"):
        if not is_near:
            return Approach(None, f"The run is {verdict}, but near no equilibrium that was found.")
        if state.spectrum and state.is_stable is False:
            return Approach(
                nearest,
                f"The run is {verdict} at equilibrium {nearest}, which is unstable at the rate "
                f"{state.spectrum.leading.real:.3g}. It may leave later, or lack whoever would invade.",
            )
        return Approach(nearest)
    if not (is_near and state.is_stable):
        return Approach()
    if verdict == "periodic":
        if end["mass_max"] - end["mass_min"] > _NEAR * end["mass"]:
            return Approach()  # a large cycle may well surround a stable state
        return Approach(nearest, f"The run is periodic close to equilibrium {nearest}, which is stable.")
    if verdict == "exponential" and state.estimate.results["mass"].value:
        return Approach(nearest, f"The run is exponential close to equilibrium {nearest}, which is stable.")
    return Approach(nearest)


def _linear(state: Equilibrium, end: Mapping[str, Any]) -> Approach:
    """Compare the simulation of a linear model with the growth rate of its stable profile."""
    rate, verdict = state.estimate.results["growth_rate"].value, end.get("state")
    slack = _NEAR * max(abs(rate), 1 / end["t"] if end["t"] else math.inf)
    agrees = rate < 0 if verdict == "extinct" else abs(end["growth_rate"] - rate) <= slack
    if agrees:
        return Approach(0)
    if verdict in ("stationary", "exponential", "extinct"):
        return Approach(None, f"The run is {verdict}, but not at the stable profile's growth rate, {rate:.6g}.")
    return Approach()
