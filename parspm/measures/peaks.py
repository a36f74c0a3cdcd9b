"""Find the peaks of a population: smooth its density, cut it at prominent valleys, and locate each part's maximum."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures.cells import density_cells, reaches_end
from parspm.measures.measure import Measure
from parspm.measures.readout import Readout, coalesced_with_atoms
from parspm.measures.rounding import TINY
from parspm.measures.summit import Basin, midpoint_edges


@dataclass(frozen=True)
class _PeakSettings:
    most_cells: int = 256  # this puts about five cells within the smoothing width
    finest: float = 1e-4  # of the domain: finer cells would split a population that has all but become an atom
    tail: float = 1e-6  # this share of the mass on each side is left out of the range, so that outliers do not widen it
    fewest_particles: int = 8  # fewer make no profile, and those that lie well apart are separate peaks
    blur: float = 0.02  # of the range: smoothing over this hides ripples, the scheme's noise from cell to cell
    shift: int = 3  # smoothing moves a maximum by less than so many of its widths
    slab: float = 0.25  # of the smoothing width: particles this near to one state's maximum give the next state's
    tie: float = 1.001  # if none is that near, the nearest do, with all that are as near to within this factor


_PEAKS = _PeakSettings()


def find_peaks(
    measure: Measure,
    prominence: float = 0.1,
    share: float = 1e-3,
    blur: bool = True,
    grain: int = 1,
    moves: bool = False,
) -> Measure:
    """Return the peaks, as particles at each one's maximum with the mass between its valleys.

    A peak that is an atom has its own mass only, without the density under it.

    Two maxima are separate peaks when the profile between them dips below the lower one by the
    fraction `prominence` of its height. A peak holds at least the fraction `share` of the mass;
    lighter ones join their neighbour. With `blur`, the profile is first smoothed over 2% of its range,
    or `grain` particle spacings if that is more, which hides the ripples that births and reconstructions leave.
    Without it the traits are taken to stand still, so a very narrow peak is taken to be converging to an atom.
    If a population of atoms `moves`, and a few cohorts hold most of it, then those that lie well apart are peaks.
    """
    total = measure.mass
    if not total > 0:
        return Measure([], [], measure.domain, atomic=True)
    profile = _Profile(measure, grain * blur, moves and measure.atomic)
    x, m = profile.x, profile.m
    stops = [*x.searchsorted(profile.cuts(prominence), "right").tolist(), len(x)]
    parts = [slice(start, stop) for start, stop in itertools.pairwise([0, *stops]) if m[start:stop].any()]
    masses = [float(m[part].sum()) for part in parts]
    centres = [float((x[part] * m[part]).sum()) / mass for part, mass in zip(parts, masses, strict=True)]
    while len(masses) > 1 and min(masses) < share * total:
        lightest = masses.index(min(masses))
        mass, centre, _ = masses.pop(lightest), centres.pop(lightest), parts.pop(lightest)
        masses[np.abs(np.subtract(centres, centre)).argmin()] += mass
    positions = []
    for k, part in enumerate(parts):
        position, atom_mass = profile.summit(part)
        positions.append(position)
        # An atom keeps only its own mass if the density under it holds at least the share of a peak.
        if atom_mass is not None and m[part].sum() - atom_mass >= share * total:
            masses[k] = atom_mass
    return Measure.trusted(np.array(positions).clip(*profile.ends), np.array(masses), measure.domain, atomic=True)


def find_joint_peaks(
    measure: Measure, prominence: float = 0.1, share: float = 1e-3, blur: bool = True, grain: int = 1
) -> Measure:
    """Return the peaks of particles with several states, by the rule of `find_peaks`.

    The population is cut at the valleys of a marginal, and each part again, until no marginal has one. A peak is then
    at the maximum of the first state, at that of the second among those who are near the first, and so on.
    """
    least, axes = share * measure.mass, range(len(measure.domains))

    def marginal(members: Integers, axis: int) -> Measure:
        x, atoms = measure.coordinates[axis][members], measure.known_atoms[members]
        return Measure(x, measure.masses[members], measure.domains[axis], measure.atomic, atoms).sorted()

    def split_at_valleys(members: Integers) -> list[Integers]:
        for axis in axes:
            x, profile = measure.coordinates[axis][members], _Profile(marginal(members, axis), grain * blur)
            if profile.is_sparse and blur and not measure.known_atoms[members].all():
                continue  # these are a few rows of a density's cells, and their gaps are no valleys
            cuts = profile.cuts(prominence)
            masses = np.bincount(cuts.searchsorted(x), measure.masses[members], len(cuts) + 1)
            # A part that is too light for a peak stays with the one before it.
            if len(heavy := np.flatnonzero(masses >= least)) > 1:
                owners = cuts[heavy[1:] - 1].searchsorted(x)
                return [part for k in range(len(heavy)) for part in split_at_valleys(members[owners == k])]
        return [members]

    def top(members: Integers) -> Iterator[float]:
        for axis in axes:
            position, width = _Profile(marginal(members, axis), grain * blur).top()
            away = np.abs(measure.coordinates[axis][members] - position)
            members = members[away <= max(width * _PEAKS.slab, _PEAKS.tie * away[measure.masses[members] > 0].min())]
            yield position

    parts = split_at_valleys(np.arange(len(measure))) if least > 0 else []
    x, *others = np.reshape([list(top(part)) for part in parts], (-1, len(axes))).T
    masses = np.array([measure.masses[part].sum() for part in parts], float)
    return Measure.trusted(x, masses, measure.domain, True, None, tuple(zip(others, measure.domains[1:], strict=True)))


def _valleys(cell_masses: Floats, prominence: float) -> Integers:
    """Return the lowest cell between each two peaks, if it is below the lower one by the fraction `prominence`."""
    slopes = np.sign(cell_masses[1:] - cell_masses[:-1])
    turns = np.flatnonzero(np.concatenate([[True], slopes[1:] != slopes[:-1], [True]])[: len(cell_masses)])
    valleys, top, bottom, heights = [], 0.0, 0, cell_masses[turns].tolist()
    for turn, height in enumerate(heights):
        if heights[bottom] < (1 - prominence) * min(top, height):
            valleys.append(bottom)
            top, bottom = height, turn
        elif height >= top:
            top, bottom = height, turn
        elif height < heights[bottom]:
            bottom = turn
    return turns[valleys]


class _Profile:
    """Holds a population on equal cells, smoothed over at least `blur` particles. If too sparse, it has no cells."""

    def __init__(self, measure: Measure, blur: int, are_cohorts: bool = False) -> None:
        x, m, self._atoms = coalesced_with_atoms(measure.positions, measure.masses, measure.known_atoms)
        self.x, self.m = x, m
        self.ends = min(measure.domain[0], x[0]), max(measure.domain[1], x[-1])
        self._blur, running = blur, m.cumsum()
        low, high = x[running.searchsorted(np.array([_PEAKS.tail, 1 - _PEAKS.tail]) * running[-1])].tolist()
        self._extent = measure.domain[1] - measure.domain[0]
        if not measure.fills_domain:
            self._extent = max(abs(low), abs(high), TINY)
        self._source = measure.source
        self._cells: Readout | None = None
        self._width = 0.0
        self._has_few_cohorts = are_cohorts
        if len(x) < _PEAKS.fewest_particles or low == high:
            return
        count = min(_PEAKS.most_cells, math.ceil((high - low) / (_PEAKS.finest * self._extent)))
        edges = np.linspace(low, high, count + 1)
        if are_cohorts:  # The inverse Simpson index is the effective number of cells that they occupy.
            shares = np.histogram(x, edges, weights=m)[0] / running[-1]
            self._has_few_cohorts = bool(1 / (shares**2).sum() < _PEAKS.fewest_particles)
        spacing = (high - low) / np.count_nonzero((x >= low) & (x <= high))
        self._width = max(_PEAKS.blur * (high - low), max(blur, 1) * spacing)
        cells = Readout(edges, self._binned(edges), np.empty(0), np.empty(0))
        self._cells = cells.blurred(edges, self._width) if blur else cells

    def _binned(self, edges: Floats) -> Floats:
        """Return the mass in each cell. Atoms amid a density stay points, but a grid of atoms is read as one."""
        if self._source:
            return self._source.rebinned(edges).cell_masses
        apart = self._atoms & bool(self._blur and np.count_nonzero(~self._atoms) > 1)
        x, m, masses = self.x, self.m, np.zeros(len(edges) - 1)
        if apart.any():
            x, m, masses = x[~apart], m[~apart], np.histogram(x[apart], edges, weights=m[apart])[0]
        return masses + np.diff(np.interp(edges, midpoint_edges(x), np.cumulative_sum(m, include_initial=True)))

    @property
    def is_sparse(self) -> bool:
        return self._cells is None

    def cuts(self, prominence: float) -> Floats:
        """Return the valleys between peaks and, in a sparse profile or among few cohorts, the middles of wide gaps."""
        middles, wide = (self.x[1:] + self.x[:-1]) / 2, self._extent / (2 * _PEAKS.fewest_particles)
        gaps = np.diff(self.x)
        is_wide = gaps > wide
        if self._has_few_cohorts:  # Sizes may span decades, so a gap is also measured against the state itself.
            is_wide |= gaps > np.maximum(np.abs(middles) / (2 * _PEAKS.fewest_particles), _PEAKS.finest * self._extent)
        if self._cells is None:
            return middles[is_wide]
        valleys = self._cells.centres[_valleys(self._cells.cell_masses, prominence)]
        return np.union1d(valleys, middles[is_wide]) if self._has_few_cohorts else valleys

    def top(self) -> tuple[float, float]:
        """Return the position of the highest maximum, and the width over which the profile was smoothed."""
        return float(np.clip(self.summit(slice(None))[0], *self.ends)), self._width

    def summit(self, part: slice) -> tuple[float, float | None]:
        """Return the position of the maximum among these particles and, if it is an atom, its mass."""
        x, m, atoms = self.x[part], self.m[part], self._atoms[part]
        if self._has_few_cohorts:
            return float(x[m.argmax()]), None
        basin = Basin(x, m, self._near_top(x))
        if self._cells is None and not atoms[m.argmax()]:
            return basin.centre, None
        heaviest = basin.heaviest()
        if self._cells is None or (atoms[heaviest] and self._blur and not self._atoms.all()):
            return float(x[heaviest]), float(m[atoms].sum())
        is_spike = basin.is_spike(heaviest)
        # Selection alone narrows a peak to an atom, which its centre nears much sooner than its maximum does.
        is_condensing = not self._blur and basin.deviation < _PEAKS.blur * self._extent
        if (is_spike or is_condensing) and self._snapped_to_end(x[heaviest]) in self.ends:
            position = x[heaviest]
        elif is_spike:
            position = basin.spike_position(heaviest)
        elif is_condensing:
            position = basin.centre
        else:
            position = basin.maximum(self._density, 2 * self._blur)
        return self._snapped_to_end(position), basin.atom_mass(position, 2 * self._width)

    def _near_top(self, x: Floats) -> tuple[float, float]:
        """Return the range of states in which the maximum among `x` lies, judged from the smoothed profile."""
        if self._cells is not None:
            centres, edges = self._cells.centres, self._cells.edges
            inside = (edges[1:] >= x[0]) & (edges[:-1] <= x[-1])
            if inside.any():
                top = centres[inside][self._cells.cell_masses[inside].argmax()]
                reach = max(_PEAKS.shift * self._width, edges[1] - edges[0])
                return top - reach, top + reach
        return x[0], x[-1]

    @functools.cached_property
    def _density(self) -> Readout:
        """Return the unsmoothed density. The domain is ignored, or a newborn's half cell at an end would be a peak."""
        if self._source:
            return self._source
        samples = ~self._atoms if np.count_nonzero(~self._atoms) >= _PEAKS.fewest_particles else slice(None)
        cells = density_cells(self.x[samples], self.m[samples], (-math.inf, math.inf))
        return Readout(*cells, np.empty(0), np.empty(0))

    def _snapped_to_end(self, position: float) -> float:
        """Move a maximum at the outermost sample to the domain's end, if that sample's cell reaches there."""
        x, (low, high) = self.x, self.ends
        if position <= x[0] and not self._atoms[0] and reaches_end(np.diff(x), x[0] - low):
            return low
        if position >= x[-1] and not self._atoms[-1] and reaches_end(np.diff(x)[::-1], high - x[-1]):
            return high
        return position
