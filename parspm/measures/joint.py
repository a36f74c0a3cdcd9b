"""A joint measure is a population with several states, as weighted particles."""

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
from parspm.measures.readout import minmod

Limits = tuple[float, float]
_LEAST_VISIBLE = 1e-9  # the share of a lighter particle would be lost in the rounding of the cumulative mass


@dataclass(frozen=True, eq=False)
class JointMeasure:
    """This is the measure Σ masses[i] δ(positions[i]), where `positions` has a column for each of the `states`.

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
        """Convert the solver's particles, given the name of each axis. An axis without a name is left out."""
        axes = [axis for axis, name in enumerate(names) if name]
        positions = np.column_stack([measure.coordinates[k] for k in axes])
        domains = tuple(measure.domains[k] for k in axes)
        return cls(tuple(names[k] for k in axes), positions, measure.masses, domains, measure.atomic, measure.atoms)

    def __len__(self) -> int:
        return len(self.masses)

    def __getitem__(self, state: str) -> Floats:
        """Return each particle's value of one state."""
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
        """Return the mass with each named state in [low, high). The upper end of a state's domain is included."""
        return self.integrate(lambda **_: 1.0, **box)

    def integrate(self, weight: Callable[..., Any], /, **box: Limits) -> float:
        """Return ∫ weight dμ over a box. `weight` gets an array for each state, by name."""
        weights = weight(**{state: self[state] for state in self.states})
        limits = {self._axis(name): box[name] for name in box}
        return self.weighted_sum(np.broadcast_to(weights, self.masses.shape), limits)

    def weighted_sum(self, weights: Floats, box: Mapping[int, Limits]) -> float:
        """Sum weights·masses over a box by axis. A particle counts with the part of its cell that is inside."""
        parts = self.masses.copy()
        for axis, limits in box.items():
            parts *= self._shares(weights, axis, *limits)
        return float((parts[parts > 0] * weights[parts > 0]).sum())

    def _axis(self, state: str) -> int:
        if state not in self.states:
            raise InputError(f"there is no state {state!r}.{suggestion(state, self.states)}")
        return self.states.index(state)

    def _shares(self, weights: Floats, axis: int, low: float, high: float) -> Floats:
        """Return each particle's share between two limits along an axis, corrected for the slope of the `weights`.

        The marginal's density gives the mass below a limit, and the particles make that up in the order of position.
        """
        places, groups = np.unique(self.positions[:, axis], return_inverse=True)
        masses, marginal = np.bincount(groups, self.masses, len(places)), self.marginal(self.states[axis]).density()
        before, shares = np.cumsum(masses) - masses, []
        with np.errstate(all="ignore"):
            slopes = _relative_slopes(np.bincount(groups, self.masses * weights, len(places)) / masses)
        for limit in (low, high):
            below = marginal.integrate(np.ones_like, -math.inf, limit) if limit > -math.inf else 0.0
            with np.errstate(all="ignore"):
                share = np.nan_to_num(np.clip((below - before) / masses, 0, 1))
            # The part of a cell below the limit is weighted at its own middle. Otherwise the error would be irregular.
            share *= 1 - (1 - share) * slopes / 2
            # Far from the limit, and where masses are too small to show in the sums, the position decides.
            near = np.abs(np.arange(len(places)) - places.searchsorted(limit)) <= 2 + math.sqrt(len(places))
            is_below = places < limit if limit < math.inf else 1
            shares.append(np.where(near & (masses > _LEAST_VISIBLE * self.mass), share, is_below))
        return np.asarray(np.maximum(shares[1] - shares[0], 0.0)[groups])


def _relative_slopes(values: Floats) -> Floats:
    """Return the minmod-limited change across each cell, relative to its value. Within ±2 no sign changes."""
    changes = np.diff(values, prepend=np.nan, append=np.nan)
    return np.asarray(np.clip(np.nan_to_num(minmod(changes) / values), -2, 2))


def projections(measure: Measure | JointMeasure) -> list[Measure]:
    """Project onto each axis, and onto each diagonal of two axes."""
    axes = list(measure.positions.T if isinstance(measure, JointMeasure) else measure.coordinates)
    diagonals = [(a + sign * b) / math.sqrt(2) for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    domains = [*measure.domains, *[(-math.inf, math.inf)] * len(diagonals)]
    pairs = zip([*axes, *diagonals], domains, strict=True)
    return [Measure(x, measure.masses, domain, measure.atomic, measure.atoms) for x, domain in pairs]
