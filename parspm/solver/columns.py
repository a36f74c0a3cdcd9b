"""Name the scalar results, which are the columns of a simulation's series."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.model.states import STATE

MOMENTS = ("mass", "mean", "variance")
#: One row of the series, by the names of its columns.
Sample = dict[str, float]


@dataclass(frozen=True)
class Moments:
    """Names the columns that describe the state on one `axis`, over the given `species`."""

    species: tuple[int, ...]
    axis: int
    mass: str
    mean: str
    variance: str


def mass_column(equation: Equation, index: int) -> str:
    name = equation.species[index].name
    return f"mass_{name}" if name else "mass"


@functools.lru_cache(maxsize=64)
def own_moments(equation: Equation) -> list[Moments]:
    """Return the columns of each state of each species."""
    found = []
    for index, species in enumerate(equation.species):
        for axis in species.space.axes.values():
            suffix = species.states[axis].suffix + (f"_{species.name}" if species.name else "")
            found.append(Moments((index,), axis, mass_column(equation, index), f"mean{suffix}", f"variance{suffix}"))
    return found


@functools.lru_cache(maxsize=64)
def pooled_moments(equation: Equation) -> list[Moments]:
    """Return the columns of each state, over all species that have it."""
    owners: dict[tuple[str, int], list[int]] = {}
    for index, species in enumerate(equation.species):
        for axis in species.space.axes.values():
            owners.setdefault((species.states[axis].suffix, axis), []).append(index)
    return [Moments(tuple(own), axis, "mass", f"mean{end}", f"variance{end}") for (end, axis), own in owners.items()]


def all_moments(equation: Equation) -> list[Moments]:
    return list(dict.fromkeys([*pooled_moments(equation), *own_moments(equation)]))


def overall_columns(equation: Equation) -> list[str]:
    return ["mass", *(name for one in pooled_moments(equation) for name in (one.mean, one.variance))]


@functools.lru_cache(maxsize=64)
def series_columns(equation: Equation) -> list[str]:
    own = []
    for index, species in enumerate(equation.species):
        if species.name:
            moments = [one for one in own_moments(equation) if one.species == (index,)]
            own += [mass_column(equation, index), *(name for one in moments for name in (one.mean, one.variance))]
    return ["t", *overall_columns(equation), *own, *equation.integrals, *equation.edge_fluxes, *equation.environment]


def proportional_columns(equation: Equation) -> list[str]:
    """Return the columns that scale with the total mass, if all others are independent of it. Otherwise return none."""
    weights = [one.formula for one in equation.observables.values()]
    if not equation.is_linear or equation.environment or equation.needs(*weights) & equation.observables.keys():
        return []
    masses = [f"mass_{species.name}" for species in equation.species if species.name]
    return ["mass", *masses, *equation.integrals, *equation.edge_fluxes]


def named_sample(equation: Equation, row: Floats) -> Sample:
    return dict(zip(series_columns(equation), row.tolist(), strict=True))


def named_series(equation: Equation, series: Floats) -> dict[str, Floats]:
    return dict(zip(series_columns(equation), series.T, strict=True))


def mean_states(equation: Equation, index: int, results: Mapping[str, Any]) -> dict[str, Any]:
    """Return the mean states of one species, under the names that the states have in formulas."""
    return {STATE.owns[one.axis]: results[one.mean] for one in own_moments(equation) if one.species == (index,)}
