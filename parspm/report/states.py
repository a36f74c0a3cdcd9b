"""Find which species has which state, and reduce a population to one of its states."""

from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.job.layout import Layout
from parspm.measures import Measure
from parspm.measures.readout import coalesced
from parspm.report.scales import TAIL, quantiles_of

_ERRATIC = 1.5  # in a density, the ratio of neighbouring masses typically changes by less than this factor
_FEWEST_TO_BIN = 64  # fewer particles would make under eight cells
_LOWER_TAIL = 1e-7  # less than TAIL, since a logarithmic axis magnifies the low end


def named_states(layout: Layout, given: str | Sequence[str] | None, species: str | None) -> tuple[str, ...]:
    """Parse and check a user's choice of states, such as "age,size"."""
    names = tuple(map(str.strip, given.split(",")) if isinstance(given, str) else given or ())
    known = layout.state_names(species) if names else []
    for name in names:
        if name not in known:
            raise InputError(f"{species or 'the model'} has no state {name!r}.{suggestion(str(name), known)}")
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError("name one state, or two different ones for a map")
    return names


def marginal(measure: Measure, axis: int) -> Measure:
    """Project a measure on one axis, and bin its particles if they cannot be read as the cells of a density."""
    if not measure.others:
        return measure
    whole = measure.along(axis)
    atoms = whole.known_atoms
    spread, own = (coalesced(whole.positions[part], whole.masses[part]) for part in (~atoms, atoms))
    x, m = _binned(*spread) if _is_erratic(spread[1]) else spread
    flags = np.arange(len(x) + len(own[0])) >= len(x)
    return Measure(np.append(x, own[0]), np.append(m, own[1]), whole.domain, whole.atomic, flags).sorted()


def _is_erratic(masses: Floats) -> bool:
    if len(masses) < _FEWEST_TO_BIN:
        return False
    return bool(np.median(np.abs(np.diff(np.log(np.maximum(masses, 1e-300)), 2))) > np.log(_ERRATIC))


def _binned(x: Floats, m: Floats) -> tuple[Floats, Floats]:
    """Bin the particles linearly on √n equal cells. The few beyond the bulk stay as they are."""
    low, high = quantiles_of(Measure(x, m), [_LOWER_TAIL, 1 - TAIL])
    count, inside = round(len(x) ** 0.5), (x >= low) & (x <= high)
    if not high > low:
        return x, m
    places = np.clip((x[inside] - low) / (high - low) * count - 0.5, 0, count - 1)
    cells = np.minimum(places.astype(int), count - 2)
    shares = np.bincount(cells, m[inside] * (cells + 1 - places), count)
    shares += np.bincount(cells + 1, m[inside] * (places - cells), count)
    return np.append(low + (high - low) * (np.arange(count) + 0.5) / count, x[~inside]), np.append(shares, m[~inside])
