"""The peaks of a population's profile."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures.cells import density_cells, groups_of, reaches_end
from parspm.measures.measure import Measure
from parspm.measures.readout import Readout, coalesced_with_atoms
from parspm.measures.summit import Basin, midpoint_edges

# The profile is judged on at most this many cells, none finer than this fraction of the domain.
_MOST_CELLS, _FINEST = 256, 1e-4
# With fewer particles there is no profile, and those that lie well apart are separate peaks.
_FEWEST_FOR_A_PROFILE = 8
_BLUR = 0.02


def find_peaks(
    measure: Measure, prominence: float = 0.1, share: float = 1e-3, blur: bool = True, grain: int = 1
) -> Measure:
    """The peaks, as particles at each one's maximum with the mass between its valleys.

    A peak that is an atom has its own mass only, without the density under it.

    Two maxima are separate peaks when the profile between them dips below the lower one by the
    fraction `prominence` of its height. A peak holds at least the fraction `share` of the mass;
    lighter ones join their neighbour. With `blur`, the profile is first smoothed over 2% of its range,
    or the room of `grain` particles if that is more, which hides the ripples that births and reconstructions
    leave. Without it the traits are taken to stand still, and a very narrow peak for an atom in the making.
    """
    total = measure.mass
    if not total > 0:
        return Measure([], [], measure.domain, atomic=True)
    profile = _Profile(measure, grain * blur)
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
        # Less than a peak's share is no density to tell an atom from.
        if atom_mass is not None and m[part].sum() - atom_mass >= share * total:
            masses[k] = atom_mass
    return Measure.trusted(np.array(positions).clip(*profile.ends), np.array(masses), measure.domain, atomic=True)


def find_joint_peaks(
    measure: Measure, prominence: float = 0.1, share: float = 1e-3, blur: bool = True, grain: int = 1
) -> Measure:
    """The peaks of particles with several states, by the rule of `find_peaks`.

    The population is cut at the valleys of a marginal, and each part again, until no marginal has one. A peak is then
    at the maximum of the first state, at that of the second among those who are near the first, and so on.
    """
    least, axes = share * measure.mass, range(len(measure.domains))

    def marginal(members: Integers, axis: int) -> Measure:
        x, atoms = measure.coordinates[axis][members], measure.known_atoms[members]
        return Measure(x, measure.masses[members], measure.domains[axis], measure.atomic, atoms).sorted()

    def parted(members: Integers) -> list[Integers]:
        for axis in axes:
            x, profile = measure.coordinates[axis][members], _Profile(marginal(members, axis), grain * blur)
            if profile.is_sparse and blur and not measure.known_atoms[members].all():
                continue  # a few rows of a density's cells
            cuts = profile.cuts(prominence)
            masses = np.bincount(cuts.searchsorted(x), measure.masses[members], len(cuts) + 1)
            # A part that is too light for a peak stays with the one before it.
            if len(heavy := np.flatnonzero(masses >= least)) > 1:
                owners = cuts[heavy[1:] - 1].searchsorted(x)
                return [part for k in range(len(heavy)) for part in parted(members[owners == k])]
        return [members]

    def top(members: Integers) -> Iterator[float]:
        for axis in axes:
            position, width = _Profile(marginal(members, axis), grain * blur).top()
            away = np.abs(measure.coordinates[axis][members] - position)
            members = members[away <= max(width / 4, 1.001 * away[measure.masses[members] > 0].min())]
            yield position

    parts = parted(np.arange(len(measure))) if least > 0 else []
    x, *others = np.reshape([list(top(part)) for part in parts], (-1, len(axes))).T
    masses = np.array([measure.masses[part].sum() for part in parts], float)
    return Measure.trusted(x, masses, measure.domain, True, None, tuple(zip(others, measure.domains[1:], strict=True)))


class _Profile:
    """A population on equal cells, smoothed over at least `blur` particles."""

    def __init__(self, measure: Measure, blur: int) -> None:
        x, m, self._atoms = coalesced_with_atoms(measure.positions, measure.masses, measure.known_atoms)
        self.x, self.m = x, m
        self.ends = min(measure.domain[0], x[0]), max(measure.domain[1], x[-1])
        self._blur, running = blur, m.cumsum()
        low, high = x[running.searchsorted(np.array([1e-6, 1 - 1e-6]) * running[-1])].tolist()
        self._extent = measure.domain[1] - measure.domain[0]
        if not measure.fills_domain:
            self._extent = max(abs(low), abs(high), 1e-300)
        self._source = measure.source
        self._cells: Readout | None = None
        self._width = 0.0
        if len(x) < _FEWEST_FOR_A_PROFILE or low == high:
            return
        edges = np.linspace(low, high, min(_MOST_CELLS, math.ceil((high - low) / (_FINEST * self._extent))) + 1)
        spacing = (high - low) / np.count_nonzero((x >= low) & (x <= high))
        self._width = max(_BLUR * (high - low), max(blur, 1) * spacing)
        cells = Readout(edges, self._binned(edges), np.empty(0), np.empty(0))
        self._cells = cells.blurred(edges, self._width) if blur else cells

    def _binned(self, edges: Floats) -> Floats:
        """Atoms among samples fill their own cell. Without samples, or blur, they are a grid of traits."""
        if self._source:
            return self._source.rebinned(edges).cell_masses
        apart = self._atoms & bool(self._blur and np.count_nonzero(~self._atoms) > 1)
        x, m, masses = self.x, self.m, np.zeros(len(edges) - 1)
        if apart.any():
            x, m, masses = x[~apart], m[~apart], np.histogram(x[apart], edges, weights=m[apart])[0]
        for group in groups_of(x):
            masses = masses + np.diff(
                np.interp(edges, midpoint_edges(x[group]), np.cumulative_sum(m[group], include_initial=True))
            )
        return masses

    @property
    def is_sparse(self) -> bool:
        return self._cells is None

    def cuts(self, prominence: float) -> Floats:
        """The points between peaks."""
        if self._cells is not None:
            from parspm.measures.valleys import valleys_of  # reading a result does not import numba

            return self._cells.centres[valleys_of(self._cells.cell_masses, prominence)]
        return ((self.x[1:] + self.x[:-1]) / 2)[np.diff(self.x) > self._extent / (2 * _FEWEST_FOR_A_PROFILE)]

    def top(self) -> tuple[float, float]:
        """The highest maximum, and the width over which the profile was smoothed."""
        return float(np.clip(self.summit(slice(None))[0], *self.ends)), self._width

    def summit(self, part: slice) -> tuple[float, float | None]:
        """The maximum among these particles and, if it is an atom, its mass."""
        x, m, atoms = self.x[part], self.m[part], self._atoms[part]
        basin = Basin(x, m, self._near_top(x))
        if self._cells is None and not atoms[m.argmax()]:
            return basin.centre, None
        heaviest = basin.heaviest()
        if self._cells is None or (atoms[heaviest] and self._blur and not self._atoms.all()):
            return float(x[heaviest]), float(m[atoms].sum())
        is_spike = basin.is_spike(heaviest)
        # Selection alone narrows a peak to an atom, which its centre nears much sooner than its maximum does.
        is_condensing = not self._blur and basin.deviation < _BLUR * self._extent
        if (is_spike or is_condensing) and self._at_end(x[heaviest]) in self.ends:
            position = x[heaviest]
        elif is_spike:
            position = basin.spike_position(heaviest)
        elif is_condensing:
            position = basin.centre
        else:
            position = basin.maximum(self._density, 2 * self._blur)
        return self._at_end(position), basin.atom_mass(position, 2 * self._width)

    def _near_top(self, x: Floats) -> tuple[float, float]:
        """Smoothing moves a maximum by less than three of its widths."""
        if self._cells is not None:
            centres, edges = self._cells.centres, self._cells.edges
            inside = (edges[1:] >= x[0]) & (edges[:-1] <= x[-1])
            if inside.any():
                top = centres[inside][self._cells.cell_masses[inside].argmax()]
                reach = max(3 * self._width, edges[1] - edges[0])
                return top - reach, top + reach
        return x[0], x[-1]

    @functools.cached_property
    def _density(self) -> Readout:
        """Without the domain, a newborn on its end gets a whole cell and is no maximum."""
        if self._source:
            return self._source
        samples = ~self._atoms if np.count_nonzero(~self._atoms) >= _FEWEST_FOR_A_PROFILE else slice(None)
        cells = density_cells(self.x[samples], self.m[samples], (-math.inf, math.inf))
        return Readout(*cells, np.empty(0), np.empty(0))

    def _at_end(self, position: float) -> float:
        """The outermost sample stands for all up to the end of the domain."""
        x, (low, high) = self.x, self.ends
        if position <= x[0] and not self._atoms[0] and reaches_end(np.diff(x), x[0] - low):
            return low
        if position >= x[-1] and not self._atoms[-1] and reaches_end(np.diff(x)[::-1], high - x[-1]):
            return high
        return position
