"""These metrics measure the distance between two populations.

Each argument is a `Measure`, a `(positions, masses)` pair, a `Readout` or a `Density`. Or both are a
`JointMeasure`, and their distance is the largest between their `projections`. M is a total mass, and the paper is that
of Carrillo, Gwiazda and Ulikowska (see docs/paper.md).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures.density import Density
from parspm.measures.joint import JointMeasure, projections
from parspm.measures.measure import Measure
from parspm.measures.readout import Readout

Population = Measure | Readout | Density | tuple[ArrayLike, ArrayLike]

# A density is replaced by its averages on this many cells, which moves a distance by a term in (cell width)².
_DENSITY_CELLS = 1 << 14


class _AnyStates(Protocol):
    def __call__(self, first: Population | JointMeasure, second: Population | JointMeasure) -> float: ...


def _over_projections(metric: Callable[[Population, Population], float]) -> _AnyStates:
    """Extend a metric on the line to populations with several states."""

    @functools.wraps(metric)
    def distance(first: Population | JointMeasure, second: Population | JointMeasure) -> float:
        if not isinstance(first, JointMeasure) and not isinstance(second, JointMeasure):
            return metric(first, second)
        if not (
            isinstance(first, JointMeasure) and isinstance(second, JointMeasure) and {*first.states} == {*second.states}
        ):
            raise InputError("a distance needs two populations with the same states. Take a marginal of each.")
        order = [second.states.index(state) for state in first.states]
        domains = tuple(second.domains[k] for k in order)
        second = dataclasses.replace(second, states=first.states, positions=second.positions[:, order], domains=domains)
        return max(map(metric, projections(first), projections(second)))

    return distance


@_over_projections
def w1(first: Population, second: Population) -> float:
    """Return the 1-Wasserstein distance W₁ between the two populations, each scaled to mass 1."""
    pair = _readouts(first, second)
    if not (pair[0].mass > 0 and pair[1].mass > 0):
        raise InputError("W1 is not defined for a population of mass 0; use rho or flat")
    return _w1(*pair)


@_over_projections
def rho(first: Population, second: Population) -> float:
    """Return the paper's ρ = min(M₁, M₂) W₁ + |M₁ − M₂|, an upper bound on the flat metric."""
    return _rho(*_readouts(first, second), mass_weight=1)


@_over_projections
def paper(first: Population, second: Population) -> float:
    """Return ρ + |M₁ − M₂|, which is the error that the paper's Tables 1 and 2 really list."""
    return _rho(*_readouts(first, second), mass_weight=2)


@_over_projections
def flat(first: Population, second: Population) -> float:
    """Return the flat (bounded Lipschitz) metric, in O(N log N). Between particles it is exact."""
    from parspm.measures.flat_metric import flat_norm  # reading a result does not import numba

    one, other = _readouts(first, second)
    points = _knots(one, other)
    if len(one.edges) or len(other.edges):
        cuts = np.union1d(points, np.linspace(points[0], points[-1], 4 * _DENSITY_CELLS + 1))
        one, other = one.rebinned(cuts), other.rebinned(cuts)
    positions = np.concatenate([one.atom_positions, other.atom_positions, one.centres])
    weights = np.concatenate([one.atom_masses, -other.atom_masses, one.cell_masses - other.cell_masses])
    distinct, index = np.unique(positions, return_inverse=True)
    return float(flat_norm(distinct, np.bincount(index, weights, len(distinct)).astype(float)))


METRICS: dict[str, Callable[[Population, Population], float]] = {"rho": rho, "flat": flat, "paper": paper}


def _readouts(*populations: Population) -> tuple[Readout, Readout]:
    parts = [p if isinstance(p, Density) else _readout(p) for p in populations]
    cuts = _knots(*(part for part in parts if isinstance(part, Readout)))
    first, second = (p.readout(cuts, _DENSITY_CELLS) if isinstance(p, Density) else p for p in parts)
    return first, second


def _readout(population: Measure | Readout | tuple[ArrayLike, ArrayLike]) -> Readout:
    if isinstance(population, Readout):
        return population
    measure = (population if isinstance(population, Measure) else Measure(*population)).sorted()
    return Readout(np.empty(0), np.empty(0), measure.positions, measure.masses)


def _knots(*parts: Readout) -> Floats:
    """Return all edges and atoms in order. Between them the distribution functions are linear."""
    return np.unique(np.concatenate([[], *(a for part in parts for a in (part.edges, part.atom_positions))]))


def _rho(first: Readout, second: Readout, mass_weight: int) -> float:
    smaller = min(first.mass, second.mass)
    transport = smaller * _w1(first, second) if smaller > 0 else 0.0
    return transport + mass_weight * abs(first.mass - second.mass)


def _w1(first: Readout, second: Readout) -> float:
    """Return ∫ |F₁ − F₂| dx (Vallender 1974). The difference of the distribution functions is linear between knots."""
    knots = _knots(first, second)
    left, right = np.zeros((2, len(knots) - 1))
    for part, sign in ((first, 1.0), (second, -1.0)):
        spread = part.cumulative(knots)
        atoms = np.append(0.0, np.cumsum(part.atom_masses))
        passed = atoms[np.searchsorted(part.atom_positions, knots[:-1], side="right")]
        left += sign * (spread[:-1] + passed) / part.mass
        right += sign * (spread[1:] + passed) / part.mass
    height = np.abs(left) + np.abs(right)
    crossing = left * right < 0
    height[crossing] = (left[crossing] ** 2 + right[crossing] ** 2) / height[crossing]
    return float((height * np.diff(knots)).sum() / 2)
