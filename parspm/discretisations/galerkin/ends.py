"""Where growth ends: at an end of the domain, at a threshold before it, or at a stop, where individuals pile up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.discretisations.fluxes import level_of
from parspm.model.derivatives import derivative
from parspm.model.expression import Expr, evaluate
from parspm.model.states import STATE
from parspm.model.terms import Species, Threshold
from parspm.numerics.failure import Unsolved

#: Two ways of computing one state may differ by this share of it, through rounding.
STATE_ROUNDING = 1e-14
#: States that are closer than this share of a mesh's width count as one, since a panel between them is mere rounding.
NARROWEST = 1e-12
# Growth is sampled in this many random environments, of up to so many decades from 1, since units are arbitrary.
_ENVIRONMENTS, _DECADES = 48, 15
# A speed is rounding if it is below this share of the largest one at so many evenly spaced states.
_SPEED_ROUNDING, _STATES = 1e-12, 33
# A diffusion is compared at these shares of the mesh's width from an end.
_FADING = 0.0, 1e-9, 1e-4


@dataclass(frozen=True)
class End:
    """One end of a mesh, which reaches as far as `place`, while the domain reaches as far as `limit`.

    Those who pass it go through the `threshold`, if there is one. Nobody passes an end that `is_closed`.
    An end `is_degenerate` if diffusion fades there at least in proportion to the distance.
    A cut-off `is_reflecting` if it holds back diffusion or a kernel, so that not all who would pass it are at its stop.
    """

    place: float
    limit: float
    threshold: Threshold | None = None
    is_closed: bool = False
    is_degenerate: bool = False
    is_reflecting: bool = False

    @property
    def is_cut(self) -> bool:
        """Whether the mesh cuts off an unbounded domain here."""
        return math.isinf(self.limit) and math.isfinite(self.place) and not self.threshold


def ends_of(species: Species, values: Mapping[str, float], axis: int = 0) -> tuple[End, End]:
    """Return the lower and upper end. Each threshold must be at a fixed level; of two at one level, the first acts."""
    low, high = (End(limit, limit) for limit in species.states[axis].bounds(values))
    for threshold in reversed(species.thresholds):
        found = level_of(threshold)
        assert found
        if found[0] != axis:
            continue
        level, (smaller, larger) = float(evaluate(found[1], values)), threshold.test.args
        holds_above = evaluate(derivative(larger - smaller, STATE.owns[axis]), {**values, STATE.owns[axis]: level}) > 0
        if holds_above and (level <= high.place or math.isclose(level, high.place, rel_tol=STATE_ROUNDING)):
            high = End(min(level, high.place), high.limit, threshold)
        if not holds_above and (level >= low.place or math.isclose(level, low.place, rel_tol=STATE_ROUNDING)):
            low = End(max(level, low.place), low.limit, threshold)
    return low, high


def is_beyond_thresholds(ends: tuple[End, End], states: Floats) -> Flags:
    """Mark the states at which newcomers would cross a threshold at once. The mesh cannot hold them."""
    low, high = ends
    slack, states = NARROWEST * (high.place - low.place), np.clip(states, low.limit, high.limit)
    return (states < low.place - slack) & bool(low.threshold) | (states > high.place + slack) & bool(high.threshold)


def beyond_threshold(key: str) -> Unsolved:
    return Unsolved(f"{key}: newcomers may arrive where the test of a threshold already holds")


def _sampled(formula: Expr, samples: Sequence[Mapping[str, float]], x: Floats) -> Floats:
    """Return a row for each state, with the formula's values in environments of many magnitudes."""
    random, unknown = np.random.default_rng(0), sorted(formula.names - {STATE.own, *samples[0]})
    decades = np.linspace(1, _DECADES, _ENVIRONMENTS)
    environments = {name: 10 ** (random.uniform(-1, 1, _ENVIRONMENTS) * decades) for name in unknown}
    found = (STATE.evaluate(formula, {**values, **environments}, x[:, None]) for values in samples)
    return np.hstack([np.broadcast_to(one, (len(x), _ENVIRONMENTS)) for one in found])


def fades_at(diffusion: Expr, samples: Sequence[Mapping[str, float]], end: float, inwards: float) -> bool:
    """Say whether a diffusion falls to zero at an end, at least in proportion to the distance from it."""
    at_end, near, farther = np.abs(_sampled(diffusion, samples, end + inwards * np.array(_FADING)))
    is_slower = (at_end > _SPEED_ROUNDING * farther / _FADING[2]) | (near / _FADING[1] > 2 * farther / _FADING[2])
    return bool((farther > 0).any() and not is_slower.any())


def stops_at(edges: Floats, species: Species, samples: Sequence[Mapping[str, float]]) -> Floats:
    """Return the edges at which growth drops to zero at once, for a few `samples` of the parameters.

    Each is moved a rounding error past its edge, within the domain, so that its rates are those beyond the jump.
    """
    low, high, found = edges[0], edges[-1], []
    gap = STATE_ROUNDING * max(abs(low), abs(high))
    usual = np.abs(_sampled(species.growth, samples, np.linspace(low, high, _STATES)))
    noise = _SPEED_ROUNDING * np.nan_to_num(usual, posinf=0.0).max(axis=0)
    for sign, reached in ((1, edges[1:]), (-1, edges[:-1])):  # growth is read twice before each edge, and once past it
        states = np.clip(reached + sign * np.array([[-100], [-1], [1]]) * gap, low, high)
        earlier, last, beyond = (sign * _sampled(species.growth, samples, x) for x in states)
        arrives = (last > noise) & (last > earlier / 2)  # growth that fades to zero brings nobody there
        rests = ((beyond == 0) | np.isnan(beyond)).all(axis=1) & (arrives & (beyond == 0)).any(axis=1)
        is_held = (arrives & (beyond <= 0)).any(axis=1) & ~rests & np.isin(reached, (low, high))
        if is_held.any():
            end = reached[is_held][0]
            raise Unsolved(f"{species.key}: growth jumps at the end x = {end:g}, and is not always 0 there")
        found.append(states[-1, rests])
    return np.unique(np.concatenate(found))
