"""Where a density ends: at its domain's ends, or before them at a threshold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.fluxes import level_of
from parspm.model.derivatives import derivative
from parspm.model.expression import evaluate
from parspm.model.states import STATE
from parspm.model.terms import Species, Threshold
from parspm.numerics.failure import Unsolved


@dataclass(frozen=True)
class End:
    """The density reaches as far as `place`, and the domain as far as `limit`.

    Those who pass go through the `threshold`, if there is one. Nobody passes where it `is_closed`.
    """

    place: float
    limit: float
    threshold: Threshold | None = None
    is_closed: bool = False


def ends_of(species: Species, values: Mapping[str, float]) -> tuple[End, End]:
    """Each threshold must be at one level. Of two at the same level, the first acts."""
    low, high = (End(limit, limit) for limit in species.space.bounds(values))
    for threshold in reversed(species.thresholds):
        found = level_of(threshold)
        assert found
        level, (smaller, larger) = float(evaluate(found[1], values)), threshold.test.args
        holds_above = evaluate(derivative(larger - smaller, STATE.own), {**values, STATE.own: level}) > 0
        if holds_above and (level <= high.place or math.isclose(level, high.place, rel_tol=1e-14)):
            high = End(min(level, high.place), high.limit, threshold)
        if not holds_above and (level >= low.place or math.isclose(level, low.place, rel_tol=1e-14)):
            low = End(max(level, low.place), low.limit, threshold)
    return low, high


def require_short_of_thresholds(ends: tuple[End, End], states: Floats, key: str) -> None:
    """The mesh has no room for newcomers who would cross at once."""
    low, high = ends
    slack, states = 1e-12 * (high.place - low.place), np.clip(states, low.limit, high.limit)
    if (states < low.place - slack).any() or (states > high.place + slack).any():
        raise Unsolved(f"{key}: newcomers may arrive where the test of a threshold already holds")
