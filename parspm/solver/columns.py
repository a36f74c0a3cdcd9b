"""The names of the scalar results."""

import functools
from dataclasses import dataclass

from parspm.model.equation import Equation

MOMENTS = ("mass", "mean", "variance")


@dataclass(frozen=True)
class Moments:
    """The columns of one state, among these species."""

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
    """For each state of each species."""
    found = []
    for index, species in enumerate(equation.species):
        for axis in species.space.axes.values():
            suffix = species.states[axis].suffix + (f"_{species.name}" if species.name else "")
            found.append(Moments((index,), axis, mass_column(equation, index), f"mean{suffix}", f"variance{suffix}"))
    return found


@functools.lru_cache(maxsize=64)
def pooled_moments(equation: Equation) -> list[Moments]:
    """For each state, over all species that have it."""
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
