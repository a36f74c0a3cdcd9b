"""Turn particles into smooth densities, for drawing.

Each particle first gets a cell (`measures.readout`). Ripples are the spurious oscillations from cell to cell that this
leaves where particles are unevenly placed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import Akima1DInterpolator
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures import Measure
from parspm.report.scales import TAIL, quantiles_of

_RESOLUTION = 400  # cells narrower than one part in this many of the figure are joined, since they would not show
_NEGLIGIBLE_PARTICLE = 0.01  # a particle with less than this share of each neighbour's mass stands for no cell
_HOLE_WIDTH = 10  # an empty cell so many times as wide as its neighbours is a gap in the population
_ON_BOUNDARY = 1 / 8  # of the spacing; a particle nearer than this to the domain's end lies on it
_MARGIN, _LOG_MARGIN = 0.12, 0.03  # of the range, so that the tails are seen to end
_LONE_MARGIN = 0.1  # of the state, for a population that has no range
_END_CELLS = 4  # a gap to the domain's end that is narrower than one of so many outer cells is filled
_UNDERSHOOT, _OVERSHOOT = 0.9, 1.2  # an interpolant may pass its two neighbours so far, which is enough to round a peak


@dataclass(frozen=True)
class _RippleFilter:
    """Says how to recognise and remove the ripples that births and reconstructions leave in a density."""

    widths: tuple[float, ...] = (2.0, 4.0, 8.0)  # in cells; each is used only where those before it leave ripples
    fewest_cells: int = 17  # the narrowest fit spans so many
    least_bend: float = 3e-3  # a second difference, relative to the density; less is under a pixel
    fewest_flips: int = 4  # of the bend's sign within three widths; a true peak or jump has at most two
    most_moved: float = 0.1  # of the mass of a few cells; more has leaked from a steep peak nearby


_RIPPLES = _RippleFilter()


@dataclass(frozen=True)
class Window:
    """Holds the range of states that a figure shows."""

    low: float
    high: float
    is_log: bool = False

    def share(self, x: Floats) -> Floats:
        """Return how far along the axis the states lie, from 0 to 1."""
        if self.is_log:
            return np.log(np.maximum(x, 1e-3 * self.low) / self.low) / np.log(self.high / self.low)
        return (x - self.low) / (self.high - self.low)

    @property
    def scale(self) -> str:
        return "log" if self.is_log else "linear"

    def edges(self, cells: int) -> Floats:
        return (np.geomspace if self.is_log else np.linspace)(self.low, self.high, cells + 1)


def common_window(measures: Sequence[Measure], is_log: bool, tail: float = TAIL) -> Window:
    """Return the part of the domain where any of the measures has its bulk, with a margin.

    A logarithmic axis has room for the rare large individuals too, who may hold most of the biomass.
    """
    present = [measure for measure in measures if measure.mass > 0]
    if not present:
        return Window(1.0, 10.0, True) if is_log else Window(0.0, 1.0)
    floor, ceiling = min(m.domain[0] for m in present), max(m.domain[1] for m in present)
    ends = np.concatenate([quantiles_of(measure, [tail, 1 - tail]) for measure in present])
    if not is_log:
        margin = _MARGIN * np.ptp(ends) or _LONE_MARGIN * abs(ends[0]) or _LONE_MARGIN
        return Window(max(ends.min() - margin, floor), min(ends.max() + margin, ceiling))
    positive = [Measure(m.positions[m.positions > 0], m.masses[m.positions > 0]) for m in present]
    if not (positive := [measure for measure in positive if measure.mass > 0]):
        raise InputError("nobody has a positive state, so its axis cannot be logarithmic")
    low = min(quantiles_of(measure, [TAIL])[0] for measure in positive)
    weighted = (Measure(m.positions, m.masses / m.mass * m.positions) for m in positive)
    high = max(quantiles_of(measure, [1 - TAIL])[0] for measure in weighted)
    factor = max((high / low) ** _LOG_MARGIN, 1 + _LONE_MARGIN)
    return Window(max(low / factor, floor), min(high * factor, ceiling), True)


@dataclass(frozen=True, eq=False)
class DensityPiece:
    """Holds a piece of density without a gap from `low` to `high`, known by its `values` at `points`."""

    low: float
    high: float
    points: Floats
    values: Floats

    def at(self, x: Floats) -> Floats:
        """Interpolate by modified Akima cubics, which do not ring at a jump, and linearly in the outer half cells."""
        inside = (x >= self.low) & (x <= self.high)
        if len(self.points) < 3:
            return np.where(inside, np.interp(x, self.points, self.values), 0.0)
        held, top = np.clip(x, self.points[0], self.points[-1]), self.values.max() or 1.0
        first, span = self.points[0], self.points[-1] - self.points[0]
        cubics = Akima1DInterpolator((self.points - first) / span, self.values / top, method="makima")
        # In a steep tail a cubic strays by decades, which a logarithmic axis would show.
        k = self.points.searchsorted(held).clip(1, len(self.points) - 1)
        ends = np.array([self.values[k - 1], self.values[k]])
        values = (top * cubics((held - first) / span)).clip(_UNDERSHOOT * ends.min(0), _OVERSHOOT * ends.max(0))
        slopes = np.diff(self.values) / np.diff(self.points)
        values += (x - held) * np.where(x < held, slopes[0], slopes[-1])
        return np.where(inside, np.maximum(values, 0.0), 0.0)


@dataclass(frozen=True, eq=False)
class SmoothedDensity:
    """Holds a density without the ripples that births and reconstructions leave, and the atoms beside it."""

    pieces: Sequence[DensityPiece]
    atom_positions: Floats
    atom_masses: Floats
    mass: float

    def __add__(self, other: "SmoothedDensity") -> "SmoothedDensity":
        """Add two densities. Species are smoothed apart first, since interleaved particles give wrong cells."""
        positions = np.append(self.atom_positions, other.atom_positions)
        masses = np.append(self.atom_masses, other.atom_masses)
        return SmoothedDensity([*self.pieces, *other.pieces], positions, masses, self.mass + other.mass)

    def at(self, x: Floats) -> Floats:
        return sum((piece.at(x) for piece in self.pieces), np.zeros(len(x)))

    def curve(self, window: Window) -> tuple[Floats, Floats]:
        """Sample the density finely enough for a smooth line, and at every piece, however narrow it is."""
        x = np.unique(np.concatenate([window.edges(2 * _RESOLUTION), *(piece.points for piece in self.pieces)]))
        x = x[(x >= window.low) & (x <= window.high)]
        return x, self.at(x)


def profile_of(measure: Measure, window: Window) -> SmoothedDensity:
    """Return a measure's smoothed density, in one piece for each stretch between gaps in the population."""
    padded = np.pad(measure.masses, 1)
    kept = measure.known_atoms | (measure.masses >= _NEGLIGIBLE_PARTICLE * np.minimum(padded[:-2], padded[2:]))
    x = measure.positions[kept]
    readout = Measure(
        x, measure.masses[kept], _readout_domain(x, measure.domain), atoms=measure.known_atoms[kept]
    ).density()
    widths, masses = np.diff(readout.edges), readout.cell_masses
    beside = np.pad(widths, 1)
    holes = np.flatnonzero((masses == 0) & (widths > _HOLE_WIDTH * np.maximum(beside[:-2], beside[2:])))
    pieces = [
        _smoothed_piece(readout.edges[first : last + 1], masses[first:last], measure.domain, window)
        for first, last in zip([0, *(holes + 1)], [*holes, len(masses)], strict=True)
        if last > first
    ]
    return SmoothedDensity(pieces, readout.atom_positions, readout.atom_masses, measure.mass)


def _readout_domain(x: Floats, domain: tuple[float, float]) -> tuple[float, float]:
    """Drop an end of the domain on which a particle lies, so that it gets a whole cell and shows no spike."""
    if len(x) < 2:
        return domain
    low = domain[0] if x[0] - domain[0] > (x[1] - x[0]) * _ON_BOUNDARY else -np.inf
    return low, domain[1] if domain[1] - x[-1] > (x[-1] - x[-2]) * _ON_BOUNDARY else np.inf


def _smoothed_piece(edges: Floats, masses: Floats, domain: tuple[float, float], window: Window) -> DensityPiece:
    """Join cells too narrow to show, remove ripples, and extend the piece to a nearby end of the domain."""
    reach = np.diff(edges)
    low = domain[0] if edges[0] - domain[0] < reach[:_END_CELLS].max() else edges[0]
    high = domain[1] if domain[1] - edges[-1] < reach[-_END_CELLS:].max() else edges[-1]
    # Whole cells are joined, since cutting them on a regular grid would add a moiré pattern.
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
    return DensityPiece(low, high, points, values[first])


def _without_ripples(centres: Floats, widths: Floats, masses: Floats) -> Floats:
    """Return the cells' densities, fitted locally only where they ripple, so that jumps and peaks stay sharp."""
    values, weight = masses / widths, np.ones(len(masses))
    for width in _RIPPLES.widths if len(masses) >= _RIPPLES.fewest_cells else ():
        weight = weight * _soft_mask(_ripples(centres, values, width), width)
        if not weight.any():
            break
        change = _local_parabolas(centres, widths, masses / widths, width) - values
        moved, held = (gaussian_filter1d(part * widths, width / 2) for part in (change, values))
        weight = weight * (1 - _soft_mask(np.abs(moved) > _RIPPLES.most_moved * held, width))
        values = values + weight * change
    return values


def _soft_mask(marked: NDArray[np.bool_], width: float) -> Floats:
    """Return weights that are 1 around the marked cells, and fall smoothly to 0."""
    return gaussian_filter1d(maximum_filter1d(marked, 2 * round(2 * width) + 1).astype(float), width)


def _local_parabolas(centres: Floats, widths: Floats, values: Floats, reach: float) -> Floats:
    """Smooth by local quadratic regression with Gaussian weights, which keeps the height of a peak.

    Cells count by their width. A misplaced edge then takes from one what it gives to the next, and cancels.
    """
    offsets = np.arange(-round(4 * reach), round(4 * reach) + 1)  # the Gaussian is negligible beyond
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
    """Mark the cells around which the density's curvature keeps changing sign."""
    step = round(width / _RIPPLES.widths[0])
    before, own, after = slice(None, -2 * step), slice(step, -step), slice(2 * step, None)
    with np.errstate(all="ignore"):
        size = np.maximum(values[own], np.maximum(values[before], values[after]))
        share = (points[own] - points[before]) / (points[after] - points[before])
        bend = (values[own] - values[before] - share * (values[after] - values[before])) / size
    marked = np.flatnonzero(np.abs(bend) > _RIPPLES.least_bend)
    flips = marked[1:][np.diff(bend[marked] > 0)] + step
    cells, reach = np.arange(len(values)), 3 * width
    return flips.searchsorted(cells + reach, "right") - flips.searchsorted(cells - reach) >= _RIPPLES.fewest_flips


def summed_profile(measures: Sequence[Measure], window: Window) -> SmoothedDensity:
    first, *others = (profile_of(measure, window) for measure in measures)
    return sum(others, first)


def density_image(populations: Sequence[Sequence[Measure] | None], window: Window, cells: int) -> Floats:
    """Return a column for each population: its mass in equal cells, relative to the most. An atom fills its cell."""
    edges, image = window.edges(cells), np.full((cells, len(populations)), np.nan)
    for k, measures in enumerate(populations):
        if measures is not None:
            profile = summed_profile(measures, window)
            x, y = profile.curve(window)
            below = np.append(0.0, np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2))
            masses = np.diff(np.interp(edges, x, below))
            # An atom does not set the scale, or it would hide the density that it stands on.
            most = max(masses.max(), profile.mass / cells) or 1.0
            masses += np.histogram(profile.atom_positions, edges, weights=profile.atom_masses)[0]
            image[:, k] = np.minimum(masses / most, 1.0)
    return image
