"""A population with several states, as weighted particles."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.measures.measure import Measure

Limits = tuple[float, float]


@dataclass(frozen=True, eq=False)
class JointMeasure:
    """The measure Σ masses[i] δ(positions[i]), where `positions` has a column for each of the `states`.

    `domains` has each state's ends. `atomic` and `atoms` are as for a `Measure`.
    """

    states: tuple[str, ...]
    positions: Floats
    masses: Floats
    domains: tuple[Limits, ...]
    atomic: bool = False
    atoms: NDArray[np.bool_] | None = None

    @classmethod
    def of(cls, measure: Measure, names: Sequence[str]) -> "JointMeasure":
        """From the solver's particles, with the name along each axis. An axis without one is left out."""
        axes = [axis for axis, name in enumerate(names) if name]
        positions, domains = (
            np.column_stack([measure.coordinates[k] for k in axes]),
            tuple(measure.domains[k] for k in axes),
        )
        return cls(tuple(names[k] for k in axes), positions, measure.masses, domains, measure.atomic, measure.atoms)

    def __len__(self) -> int:
        return len(self.masses)

    def __getitem__(self, state: str) -> Floats:
        """Each particle's value of one state."""
        return self.positions[:, self._axis(state)]

    @property
    def mass(self) -> float:
        return float(self.masses.sum())

    @property
    def mean(self) -> dict[str, float]:
        return {state: self.marginal(state).mean for state in self.states}

    @property
    def variance(self) -> dict[str, float]:
        return {state: self.marginal(state).variance for state in self.states}

    def marginal(self, state: str) -> Measure:
        return Measure(self[state], self.masses, self.domains[self._axis(state)], self.atomic, self.atoms).sorted()

    def count(self, **box: Limits) -> float:
        """The mass with each named state in [low, high). The upper end of a state's domain is included."""
        return self.integrate(lambda **_: 1.0, **box)

    def integrate(self, weight: Callable[..., Any], /, **box: Limits) -> float:
        """∫ weight dμ over a box. `weight` gets an array for each state, by name."""
        weights = weight(**{state: self[state] for state in self.states})
        return self.weighted_sum(
            np.broadcast_to(weights, self.masses.shape), {self._axis(name): box[name] for name in box}
        )

    def weighted_sum(self, weights: Floats, box: Mapping[int, Limits]) -> float:
        """Of one weight for each particle, over a box by axis. A particle counts with the part of its cell inside."""
        parts = self.masses.copy()
        for axis, limits in box.items():
            parts *= self._shares(weights, axis, *limits)
        return float((parts[parts > 0] * weights[parts > 0]).sum())

    def _axis(self, state: str) -> int:
        if state not in self.states:
            raise InputError(f"there is no state {state!r}.{suggestion(state, self.states)}")
        return self.states.index(state)

    def _shares(self, weights: Floats, axis: int, low: float, high: float) -> Floats:
        """The marginal's read-out says how much lies below each limit. Particles fill that up in their order."""
        places, groups = np.unique(self.positions[:, axis], return_inverse=True)
        masses, marginal = np.bincount(groups, self.masses, len(places)), self.marginal(self.states[axis]).density()
        before, shares = np.cumsum(masses) - masses, []
        with np.errstate(all="ignore"):
            tilts = _tilts(np.bincount(groups, self.masses * weights, len(places)) / masses)
        for limit in (low, high):
            below = marginal.integrate(np.ones_like, -math.inf, limit) if limit > -math.inf else 0.0
            with np.errstate(all="ignore"):
                share = np.nan_to_num(np.clip((below - before) / masses, 0, 1))
            # The part of a cell below the limit has the weight of its own middle, or no error could be extrapolated.
            share *= 1 - (1 - share) * tilts / 2
            # Far from the limit, and where masses are too small to show in the sums, the position decides.
            near = np.abs(np.arange(len(places)) - places.searchsorted(limit)) <= 2 + math.sqrt(len(places))
            shares.append(
                np.where(near & (masses > 1e-9 * self.mass), share, places < limit if limit < math.inf else 1)
            )
        return np.asarray(np.maximum(shares[1] - shares[0], 0.0)[groups])


def _tilts(values: Floats) -> Floats:
    """The gentler of the changes from the value before and to the one after, relative to each value."""
    changes = np.diff(values, prepend=np.nan, append=np.nan)
    gentler = np.clip(changes[:-1], np.minimum(changes[1:], 0), np.maximum(changes[1:], 0))
    return np.asarray(np.clip(np.nan_to_num(gentler / values), -2, 2))


def projections(measure: Measure | JointMeasure) -> list[Measure]:
    """Onto each axis, and onto each diagonal of two."""
    axes = list(measure.positions.T if isinstance(measure, JointMeasure) else measure.coordinates)
    diagonals = [(a + sign * b) / math.sqrt(2) for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    found = [
        Measure(x, measure.masses, domain, measure.atomic, measure.atoms)
        for x, domain in zip(axes, measure.domains, strict=True)
    ]
    return found + [Measure(x, measure.masses, atomic=measure.atomic, atoms=measure.atoms) for x in diagonals]
