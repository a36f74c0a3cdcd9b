"""The states at which growth drops to zero at once, so that individuals arrive and stay as an atom."""

from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.model.states import STATE
from parspm.model.terms import Species
from parspm.numerics.failure import Unsolved

_SAMPLES = 48


def _speeds(species: Species, knowns: Sequence[Mapping[str, float]], x: Floats) -> Floats:
    """A row for each state, with its growth in surroundings of many magnitudes."""
    random, unknown = np.random.default_rng(0), sorted(species.growth.names - {STATE.own, *knowns[0]})
    made_up = {name: 10 ** (random.uniform(-1, 1, _SAMPLES) * np.linspace(1, 15, _SAMPLES)) for name in unknown}
    found = (STATE.evaluate(species.growth, {**known, **made_up}, x[:, None]) for known in knowns)
    return np.hstack([np.broadcast_to(speeds, (len(x), _SAMPLES)) for speeds in found])


def stops_at(edges: Floats, species: Species, knowns: Sequence[Mapping[str, float]]) -> Floats:
    """Each lies a rounding error past its edge, where its rates are those beyond the jump, or else at the very end.

    `edges` include the domain's ends and every jump. `knowns` are the parameters at a few places in their range.
    """
    low, high, found = edges[0], edges[-1], []
    gap = 1e-14 * max(abs(low), abs(high))
    noise = 1e-12 * np.nan_to_num(np.abs(_speeds(species, knowns, np.linspace(low, high, 33))), posinf=0.0).max(axis=0)
    for sign, reached in ((1, edges[1:]), (-1, edges[:-1])):
        states = np.clip(reached + sign * np.array([[-100], [-1], [1]]) * gap, low, high)
        earlier, last, beyond = (sign * _speeds(species, knowns, x) for x in states)
        arrives = (last > noise) & (last > earlier / 2)  # growth that fades to zero brings nobody there
        rests = ((beyond == 0) | np.isnan(beyond)).all(axis=1) & (arrives & (beyond == 0)).any(axis=1)
        is_held = (arrives & (beyond <= 0)).any(axis=1) & ~rests & np.isin(reached, (low, high))
        if is_held.any():
            end = reached[is_held][0]
            raise Unsolved(f"{species.key}: growth jumps at the end x = {end:g}, and is not always 0 there")
        found.append(states[-1, rests])
    return np.unique(np.concatenate(found))
