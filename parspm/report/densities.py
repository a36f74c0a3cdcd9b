"""Particles as smooth densities, for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures import Measure
from parspm.report.scales import quantiles_of

# Cells narrower than one part in this many of the figure are joined.
_RESOLUTION = 400
# A particle with less than this share of each neighbour's mass stands for no cell.
_CRUMB = 0.01
#: Widths of the filters, in cells. Each is used only where those before it have left ripples.
_WIDTHS = (2.0, 4.0, 8.0)
# Ripples bend the density by more than this share, and change the direction of the bend so often within three widths.
_LEAST_BEND, _FEWEST_FLIPS = 3e-3, 4
# A filter may change the mass of a few neighbouring cells by this share.
_MOST_MOVED = 0.1


@dataclass(frozen=True)
class Window:
    """The range of states that a figure shows."""

    low: float
    high: float
    is_log: bool = False

    def share(self, x: Floats) -> Floats:
        """How far along the axis the states are."""
        if self.is_log:
            return np.log(np.maximum(x, 1e-3 * self.low) / self.low) / np.log(self.high / self.low)
        return (x - self.low) / (self.high - self.low)

    def edges(self, cells: int) -> Floats:
        return (np.geomspace if self.is_log else np.linspace)(self.low, self.high, cells + 1)


def common_window(measures: Sequence[Measure], is_log: bool, tail: float = 1e-5) -> Window:
    """The part of the domain where any of the measures has its bulk, with a margin.

    A logarithmic axis has room for the rare large individuals too, who may hold most of the biomass.
    """
    present = [measure for measure in measures if measure.mass > 0]
    if not present:
        return Window(1.0, 10.0, True) if is_log else Window(0.0, 1.0)
    floor, ceiling = min(m.domain[0] for m in present), max(m.domain[1] for m in present)
    ends = np.concatenate([quantiles_of(measure, [tail, 1 - tail]) for measure in present])
    if not is_log:
        margin = 0.12 * np.ptp(ends) or 0.1 * abs(ends[0]) or 0.1
        return Window(max(ends.min() - margin, floor), min(ends.max() + margin, ceiling))
    positive = [Measure(m.positions[m.positions > 0], m.masses[m.positions > 0]) for m in present]
    if not (positive := [measure for measure in positive if measure.mass > 0]):
        raise InputError("nobody has a positive state, so its axis cannot be logarithmic")
    low = min(quantiles_of(measure, [1e-5])[0] for measure in positive)
    weighted = (Measure(m.positions, m.masses / m.mass * m.positions) for m in positive)
    high = max(quantiles_of(measure, [1 - 1e-5])[0] for measure in weighted)
    factor = max((high / low) ** 0.03, 1.1)
    return Window(max(low / factor, floor), min(high * factor, ceiling), True)


@dataclass(frozen=True, eq=False)
class Stretch:
    """A density without a hole from `low` to `high`, known by its `values` at `points`."""

    low: float
    high: float
    points: Floats
    values: Floats

    def at(self, x: Floats) -> Floats:
        """Akima's cubics round a peak, and do not ring at a jump. The last half cell goes on straight."""
        from scipy.interpolate import Akima1DInterpolator

        inside = (x >= self.low) & (x <= self.high)
        if len(self.points) < 3:
            return np.where(inside, np.interp(x, self.points, self.values), 0.0)
        held, top = np.clip(x, self.points[0], self.points[-1]), self.values.max() or 1.0
        first, span = self.points[0], self.points[-1] - self.points[0]
        cubics = Akima1DInterpolator((self.points - first) / span, self.values / top, method="makima")
        # In a steep tail a cubic strays by decades, which a logarithmic axis would show.
        k = self.points.searchsorted(held).clip(1, len(self.points) - 1)
        ends = np.array([self.values[k - 1], self.values[k]])
        values = np.clip(top * cubics((held - first) / span), 0.9 * ends.min(axis=0), 1.2 * ends.max(axis=0))
        slopes = np.diff(self.values) / np.diff(self.points)
        values += (x - held) * np.where(x < held, slopes[0], slopes[-1])
        return np.where(inside, np.maximum(values, 0.0), 0.0)


@dataclass(frozen=True, eq=False)
class Profile:
    """A density without the ripples that births and reconstructions leave, and the atoms beside it."""

    stretches: Sequence[Stretch]
    atom_positions: Floats
    atom_masses: Floats
    mass: float

    def __add__(self, other: "Profile") -> "Profile":
        """Each species is read by itself first, since interleaved particles stand for no cells."""
        positions = np.append(self.atom_positions, other.atom_positions)
        masses = np.append(self.atom_masses, other.atom_masses)
        return Profile([*self.stretches, *other.stretches], positions, masses, self.mass + other.mass)

    def at(self, x: Floats) -> Floats:
        return sum((stretch.at(x) for stretch in self.stretches), np.zeros(len(x)))

    def curve(self, window: Window) -> tuple[Floats, Floats]:
        """Points enough for a smooth line, with those of each stretch, however narrow it is."""
        x = np.unique(np.concatenate([window.edges(2 * _RESOLUTION), *(stretch.points for stretch in self.stretches)]))
        x = x[(x >= window.low) & (x <= window.high)]
        return x, self.at(x)


def profile_of(measure: Measure, window: Window) -> Profile:
    padded = np.pad(measure.masses, 1)
    kept = measure.known_atoms | (measure.masses >= _CRUMB * np.minimum(padded[:-2], padded[2:]))
    x = measure.positions[kept]
    readout = Measure(x, measure.masses[kept], _ends(x, measure.domain), atoms=measure.known_atoms[kept]).density()
    widths, masses = np.diff(readout.edges), readout.cell_masses
    beside = np.pad(widths, 1)
    holes = np.flatnonzero((masses == 0) & (widths > 10 * np.maximum(beside[:-2], beside[2:])))
    stretches = [
        _stretch(readout.edges[first : last + 1], masses[first:last], measure.domain, window)
        for first, last in zip([0, *(holes + 1)], [*holes, len(masses)], strict=True)
        if last > first
    ]
    return Profile(stretches, readout.atom_positions, readout.atom_masses, measure.mass)


def _ends(x: Floats, domain: tuple[float, float]) -> tuple[float, float]:
    """Without its end of the domain, a newborn on the boundary gets a whole cell and does not show as a spike."""
    if len(x) < 2:
        return domain
    low = domain[0] if x[0] - domain[0] > (x[1] - x[0]) / 8 else -np.inf
    return low, domain[1] if domain[1] - x[-1] > (x[-1] - x[-2]) / 8 else np.inf


def _stretch(edges: Floats, masses: Floats, domain: tuple[float, float], window: Window) -> Stretch:
    reach = np.diff(edges)
    low = domain[0] if edges[0] - domain[0] < reach[:4].max() else edges[0]
    high = domain[1] if domain[1] - edges[-1] < reach[-4:].max() else edges[-1]
    # Whole cells are joined, since cutting them would add a beat of its own.
    starts = np.unique(np.floor(_RESOLUTION * window.share(edges[:-1]).clip(-0.5, 1.5)), return_index=True)[1]
    edges, masses = np.append(edges[starts], edges[-1]), np.add.reduceat(masses, starts)
    centres = (edges[1:] + edges[:-1]) / 2
    values = masses / np.diff(edges)
    if window.is_log:  # mass per decade varies far less than the density, and so bears averaging
        shown = edges[:-1] > 0
        low_edges, high_edges = np.log(edges[:-1][shown]), np.log(edges[1:][shown])
        middles, widths = (low_edges + high_edges) / 2, high_edges - low_edges
        centres[shown] = np.exp(middles)
        values[shown] = _without_ripples(middles, widths, masses[shown]) / centres[shown]
    else:
        values = _without_ripples(centres, np.diff(edges), masses)
    points, first = np.unique(centres, return_index=True)
    return Stretch(low, high, points, values[first])


def _without_ripples(centres: Floats, widths: Floats, masses: Floats) -> Floats:
    """Local fits where the cells ripple, and the cells themselves elsewhere, so jumps and peaks stay sharp."""
    from scipy.ndimage import gaussian_filter1d

    values, weight = masses / widths, np.ones(len(masses))
    for width in _WIDTHS if len(masses) > 16 else ():
        weight = weight * _spread(_ripples(centres, values, width), width)
        if not weight.any():
            break
        change = _local_parabolas(centres, widths, masses / widths, width) - values
        # Ripples cancel among neighbours. What does not cancel has leaked from a steep peak nearby.
        moved, held = (gaussian_filter1d(part * widths, width / 2) for part in (change, values))
        weight = weight * (1 - _spread(np.abs(moved) > _MOST_MOVED * held, width))
        values = values + weight * change
    return values


def _spread(marked: NDArray[np.bool_], width: float) -> Floats:
    """1 around the marked cells, falling smoothly to 0."""
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d

    return gaussian_filter1d(maximum_filter1d(marked, 2 * round(2 * width) + 1).astype(float), width)


def _local_parabolas(centres: Floats, widths: Floats, values: Floats, reach: float) -> Floats:
    """At each cell, the parabola that fits its neighbours best. Unlike an average, it keeps the height of a peak.

    Cells count by their width. A misplaced edge then takes from one what it gives to the next, and cancels.
    """
    offsets = np.arange(-round(4 * reach), round(4 * reach) + 1)
    cells = np.arange(len(centres))[:, None] + offsets
    near = cells.clip(0, len(centres) - 1)
    weights = np.where(cells == near, widths[near], 0.0) * np.exp(-0.5 * (offsets / reach) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    distances = centres[near] - centres[:, None]
    distances /= np.abs(distances).max(axis=1, keepdims=True)
    powers = distances[..., None] ** np.arange(3)
    normal = np.einsum("ck,cki,ckj->cij", weights, powers, powers)
    sums = np.einsum("ck,cki->ci", weights * values[near], powers)
    fitted = np.einsum("ci,ci->c", np.linalg.pinv(normal, hermitian=True)[:, 0], sums)
    return np.clip(fitted, values[near].min(axis=1), values[near].max(axis=1))


def _ripples(points: Floats, values: Floats, width: float) -> NDArray[np.bool_]:
    """Where the density bends to and fro within a few cells. A true peak or jump does so twice at most."""
    step = round(width / _WIDTHS[0])
    before, own, after = slice(None, -2 * step), slice(step, -step), slice(2 * step, None)
    with np.errstate(all="ignore"):
        size = np.maximum(values[own], np.maximum(values[before], values[after]))
        share = (points[own] - points[before]) / (points[after] - points[before])
        bend = (values[own] - values[before] - share * (values[after] - values[before])) / size
    marked = np.flatnonzero(np.abs(bend) > _LEAST_BEND)
    flips = marked[1:][np.diff(bend[marked] > 0)] + step
    cells, reach = np.arange(len(values)), 3 * width
    return flips.searchsorted(cells + reach, "right") - flips.searchsorted(cells - reach) >= _FEWEST_FLIPS


def joint_profile(measures: Sequence[Measure], window: Window) -> Profile:
    first, *others = (profile_of(measure, window) for measure in measures)
    return sum(others, first)


def density_image(states: Sequence[Sequence[Measure] | None], window: Window, cells: int) -> Floats:
    """One column for each state: its mass in equal cells of the axis, relative to the most. An atom fills its cell."""
    edges, image = window.edges(cells), np.full((cells, len(states)), np.nan)
    for k, measures in enumerate(states):
        if measures is not None:
            profile = joint_profile(measures, window)
            x, y = profile.curve(window)
            below = np.append(0.0, np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2))
            masses = np.diff(np.interp(edges, x, below))
            # An atom does not set the scale, or it would hide the density that it stands on.
            most = max(masses.max(), profile.mass / cells) or 1.0
            masses += np.histogram(profile.atom_positions, edges, weights=profile.atom_masses)[0]
            image[:, k] = np.minimum(masses / most, 1.0)
    return image
