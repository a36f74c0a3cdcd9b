"""Renewal equations: lifetime output reproduces the birth rates and the environment."""

import copy
import functools
import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.balance import Balance, Part, Population, species_in
from parspm.discretisations.cells import Cells, as_cells
from parspm.discretisations.inputs import domains_of, initial_samples, initial_scalars
from parspm.discretisations.landmarks import landmarks
from parspm.discretisations.renewal import layout
from parspm.discretisations.renewal.characteristic import Characteristic
from parspm.discretisations.renewal.hierarchy import check_matched
from parspm.discretisations.renewal.life import Life
from parspm.discretisations.renewal.model import RenewalModel
from parspm.discretisations.renewal.refining import refined_roots
from parspm.discretisations.renewal.roots import growth_rate, rightmost_roots
from parspm.discretisations.renewal.totals import LifetimeTotals, TracingSettings
from parspm.measures import Measure
from parspm.model.expression import substitute
from parspm.model.states import OWN, STATE, X
from parspm.model.terms import Species
from parspm.numerics.failure import Unsolved
from parspm.numerics.pencils import Pencil, eliminated
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum, matrix_spectrum


@dataclass(frozen=True)
class _RenewalSettings:
    #: A life is stored as this many cells.
    cells: int = 300
    #: An unbounded domain is searched for features at these multiples of the initial data's extent.
    reaches: tuple[float, ...] = (2.0, 30.0, 500.0)
    #: The loosest tolerance on a panel's polynomials. The error of Gauss's rule is far below theirs.
    loosest_tolerance: float = 1e-9
    #: A life is traced until the logarithm of survival has fallen by at least this much.
    depth: float = 50.0
    #: The finer discretisation divides the tolerance by this, down to what rounding allows, and goes deeper.
    finer_factor: float = 200.0
    tightest_tolerance: float = 1e-13
    finer_depth: float = 70.0
    #: Points of rest are sought at so many states, which gives the growth rate there to about this share.
    resting_samples: int = 257
    resting_accuracy: float = 1e-2


_SETTINGS = _RenewalSettings()


def _axes_table(marks: Sequence[Floats], domains: Sequence[tuple[float, float]]) -> Floats:
    """Pack each axis's domain and landmarks into the table `axes` of `layout`."""
    table = np.full((len(marks), layout.MARKS + max(map(len, marks))), np.nan)
    for row, own, domain in zip(table, marks, domains, strict=True):
        row[layout.LOW], row[layout.HIGH] = domain
        row[layout.EXTENT], row[layout.MARKS : layout.MARKS + len(own)] = own[-1] - own[0], own
    return table


def _measure(species: Species, lives: Sequence[Life], parts: Sequence[Cells]) -> Measure:
    domains = [(row[layout.LOW], row[layout.HIGH]) for row in lives[0].cohort.axes[:, : layout.MARKS].tolist()]
    x = np.concatenate([part.positions.reshape(-1, len(domains)) for part in parts])
    m = np.concatenate([part.masses.ravel() for part in parts])
    kept = m > 0
    first, *others = (x[:, axis][kept].clip(*domain) for axis, domain in enumerate(domains))
    further = tuple(zip(others, domains[1:], strict=True))
    return Measure.trusted(first, m[kept], domains[0], not species.moves, others=further)


class Renewal(Balance):
    """The balance of a model with finitely many birth states. A species' amounts are its birth rates at those."""

    turnover = 1.0  # each newborn replaces itself

    def __init__(
        self, model: RenewalModel, parameters: Mapping[str, float], values: Sequence[float], tolerance: float
    ) -> None:
        """`values` are a few of those that the followed parameter will take."""
        self.model, self.equation, self.inputs, self.parameters = model, model.equation, model.inputs, parameters
        owners = np.array([birth.species for birth in model.births])
        self.members = [model.first_birth + np.flatnonzero(owners == index) for index in range(len(model.cycles))]
        axes = range(self.equation.axes)
        self._marks = [[self._landmarks(index, axis, values) for axis in axes] for index in range(len(model.cycles))]
        self._tolerance, self._depth = min(tolerance / 10, _SETTINGS.loosest_tolerance), _SETTINGS.depth
        ends = [end for species in self.equation.species for state in species.states for end in state.domain]
        self._has_fixed_domains = not any(self.inputs.followed in end.names for end in ends)
        self._fixed_setting: TracingSettings | None = None
        # The lives at a point are kept for as long as a solution there is, and the last ones anyway.
        self._known = weakref.WeakValueDictionary[bytes, LifetimeTotals]()
        self._last: LifetimeTotals | None = None
        self._guesses: dict[tuple[float, float], Floats] = {}

    def _landmarks(self, index: int, axis: int, values: Sequence[float]) -> Floats:
        """Find landmarks along one axis for all of `values`, and thin them to about the number for one."""
        species, found = self.equation.species[index], []
        swap = {STATE.own: OWN[axis], STATE.owns[axis]: X}
        formulas = [substitute(formula, swap) for formula in self.model.cycles[index].formulas]
        for known in (self.inputs.at(value, self.parameters) for value in values):
            (low, high), x = domains_of(species, known)[axis], initial_samples(self.equation, known)[index][0][axis]
            x = np.append(x, [end for end in (low, high) if math.isfinite(end)] or [0.0])
            for reach in _SETTINGS.reaches[:1] if math.isfinite(high - low) else _SETTINGS.reaches:
                far = math.inf if math.isfinite(high - low) else reach * (np.ptp(x) or 1.0)
                found.append(landmarks(formulas, max(low, x.min() - far), min(high, x.max() + far), known))
        marks = np.unique(np.concatenate(found))
        return np.append(marks[: -1 : len(values)], marks[-1])

    def _setting(self, point: Floats) -> TracingSettings:
        if self._fixed_setting:
            return self._fixed_setting
        known, own = self.inputs.named(point, self.parameters), zip(self.equation.species, self._marks, strict=True)
        axes = [_axes_table(marks, domains_of(species, known)) for species, marks in own]
        setting = TracingSettings(self.parameters, axes, self._tolerance, self._depth)
        if self._has_fixed_domains:
            self._fixed_setting = setting
        return setting

    def _evaluate(self, point: Floats) -> LifetimeTotals:
        if (found := self._known.get(key := point.tobytes())) is None:
            found = self._known[key] = LifetimeTotals(self.model, self._setting(point), point)
        self._last = found
        return found

    def conditions(self, point: Floats) -> Linearised:
        found = self._evaluate(point)
        return Linearised(found.residual, found.jacobian, found.sizes, source=found)

    def rounding(self, pencil: Pencil) -> float:
        return 1e-12  # its matrix counts offspring per newborn, so it has no unit

    def first_guess(self, value: float, factor: float) -> Floats:
        if (value, factor) not in self._guesses:  # a search asks again for each community
            self._guesses[value, factor] = self._from_initial_data(value, factor)
        return self._guesses[value, factor].copy()

    def _from_initial_data(self, value: float, factor: float) -> Floats:
        """Guess the birth rates that would replace the deaths among `factor` times the initial data."""
        known = self.inputs.at(value, self.parameters)
        scalars = initial_scalars(self.equation, known, factor)
        point = np.zeros(self.size)
        point[: self.model.first_birth], point[-1] = [scalars.get(name, 0.0) for name in self.inputs.unknown], value
        samples = initial_samples(self.equation, known)
        for species, rows, (x, m) in zip(self.equation.species, self.members, samples, strict=True):
            rates = np.abs(STATE.evaluate(species.mortality, known | scalars, tuple(x))) * m
            point[rows] = factor * (np.nan_to_num(rates).sum() or m.sum()) / len(rows)
        return point

    def _characteristic(self, point: Floats, part: Part, direct: Floats, zeros: int = 0) -> Characteristic:
        """Build the characteristic function of a part. `direct` is the Jacobian without the part's own lives.

        An integral takes part if `direct` or a life feels it, and so does any state that a life passes on.
        """
        found, rows, integrals = self._evaluate(point), self.rows(part), self.integrals(part)
        first = self.model.first_birth
        lives = [(found.lives[k], found.rows[k], self.model.columns[k]) for k in rows[rows >= first] - first]
        links = direct != 0
        np.fill_diagonal(links, False)
        is_felt, passed_on = links[rows].any(axis=0) | links[integrals].any(axis=0), list[int]()
        for life, filled, columns in lives:
            if life.cohort.birth_rate:
                is_felt[columns] = True
                passed_on += filled[len(life.net) :].tolist()
        unknowns = np.concatenate([rows, integrals[is_felt[integrals]], passed_on]).astype(np.int64)
        return Characteristic(lives, direct, unknowns, int((rows < first).sum()), zeros)

    def _of_residents(self, point: Floats, part: Part, zeros: int = 0) -> Characteristic:
        """Build the function of a part that is present. The lives outside it are empty, and so add nothing."""
        return self._characteristic(point, part, self._evaluate(point).direct, zeros)

    def _of_invaders(self, point: Floats, part: Part) -> Characteristic:
        """Build the function of an absent part, whose own lives fill only the columns of its birth rates.

        Others send it newcomers at rates that vanish with it, so they respond without delay, as in the Jacobian.
        """
        found, first = self._evaluate(point), self.model.first_birth
        return self._characteristic(point, part, np.hstack([found.jacobian[:, :first], found.direct[:, first:]]))

    def _without_lives(self, point: Floats, part: Part, zeros: int = 0) -> Spectrum:
        """Return the spectrum of a part that consists of environment variables alone."""
        rows = self.rows(part)
        return matrix_spectrum(self._evaluate(point).direct[rows[:, None], rows], zeros=zeros)

    def spectrum(self, point: Floats, part: Part, near: Sequence[complex], zeros: int = 0) -> Spectrum:
        if not species_in(part):
            found = self._without_lives(point, part, zeros)
        else:
            found = rightmost_roots(self._of_residents(point, part, zeros), near)
        growth = self._growth_at_rest(point)
        return (
            found.joined([Spectrum.of([complex(growth)], _SETTINGS.resting_accuracy * growth)]) if growth > 0 else found
        )

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        if species_in(part):
            return growth_rate(self._of_invaders(point, part))
        places = np.append(rows := self.rows(part), self.integrals(part))
        block = self._evaluate(point).jacobian[np.ix_(places, places)]
        found = matrix_spectrum(eliminated(block, np.arange(len(places)) < len(rows)))
        return Spectrum.of([complex(found.leading.real)], found.error + 1e-10 * found.modulus)

    @functools.cached_property
    def _resting_places(self) -> list[tuple[Species, Floats]]:
        """The states at which to look for growth that stops. With several axes, only a life can find that."""
        return [
            (species, np.union1d(marks[0], np.linspace(marks[0][0], marks[0][-1], _SETTINGS.resting_samples)))
            for species, marks in zip(self.equation.species, self._marks, strict=True)
            if len(marks) == 1
        ]

    def _growth_at_rest(self, point: Floats) -> float:
        """Find how fast individuals multiply, through a negative mortality, at a state that they never leave."""
        known, most = self.inputs.named(point, self.parameters), 0.0
        for species, x in self._resting_places:
            if not np.count_nonzero((loss := STATE.evaluate(species.mortality, known, x) + 0 * x) < 0):
                continue
            speed = STATE.evaluate(species.growth, known, x) + 0 * x
            for threshold in species.thresholds:
                loss = np.where(STATE.evaluate(threshold.test, known, x), 0.0, loss)
            rests = (speed == 0) | np.append((speed[:-1] > 0) & (speed[1:] < 0), False)
            most = max(most, float(np.nan_to_num(-loss[rests]).max(initial=0.0)))
        return most

    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        if not species_in(part):
            return self._without_lives(point, part).nearest(guess)
        if not (roots := refined_roots(self._of_residents(point, part), [guess])):
            raise Unsolved("an eigenvalue was lost")
        return roots[0]

    def _by_species(self, point: Floats) -> Iterator[tuple[Species, list[Life]]]:
        lives = self._evaluate(point).lives
        for species, rows in zip(self.equation.species, self.members, strict=True):
            yield species, [lives[row - self.model.first_birth] for row in rows.tolist()]

    def population(self, point: Floats) -> Population:
        for birth, life in zip(self.model.births, self._evaluate(point).lives, strict=True):
            check_matched(life, self.model.total_rows[birth.species])
        measures = [
            _measure(species, lives, [Cells(life.positions, life.masses) for life in lives])
            for species, lives in self._by_species(point)
        ]
        return Population(measures, self.inputs.named(point, self.parameters))

    def measures(self, point: Floats) -> Sequence[Measure]:
        found = []
        for species, lives in self._by_species(point):
            count = _SETTINGS.cells if species.moves else 1
            parts = [as_cells(layout.RULE, life.positions[1:], life.masses[1:], count) for life in lives]
            measure, densities = _measure(species, lives, parts), [one.density for one in parts if len(one.masses)]
            if not measure.others:
                order, source = measure.positions.argsort(kind="stable"), densities[0] if len(densities) == 1 else None
                x, m = measure.positions[order], measure.masses[order]
                measure = Measure.trusted(x, m, measure.domain, measure.atomic, source=source)
            found.append(measure)
        return found

    @functools.cached_property
    def _finer(self) -> "Renewal":
        finer = copy.copy(self)
        finer._tolerance = max(self._tolerance / _SETTINGS.finer_factor, _SETTINGS.tightest_tolerance)
        finer._depth = _SETTINGS.finer_depth
        finer._known, finer._fixed_setting = weakref.WeakValueDictionary(), None
        return finer

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        return self._finer, point
