"""The balance of a model with finitely many birth states: over their lives, newborns bring about what they saw."""

import copy
import functools
import math
import weakref
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.balance import Balance, Part
from parspm.equilibria.histories import layout
from parspm.equilibria.histories.census import Census, Setting
from parspm.equilibria.histories.characteristic import Characteristic
from parspm.equilibria.histories.life import Life
from parspm.equilibria.histories.model import HistoryModel
from parspm.equilibria.histories.roots import growth_rate, polished, rightmost_roots
from parspm.equilibria.inputs import domains_of, initial_samples, initial_scalars
from parspm.equilibria.landmarks import landmarks
from parspm.equilibria.panels import Cells, as_cells
from parspm.equilibria.system import Linearised, Population, Spectrum, Unsolved, matrix_spectrum
from parspm.measures import Measure
from parspm.model.expression import substitute
from parspm.model.states import OWN, STATE, X
from parspm.model.terms import Species

_CELLS = 300
# An unbounded domain is searched for features at these multiples of the initial data's extent.
_REACHES = (2.0, 30.0, 500.0)


def _axes_table(marks: Sequence[Floats], domains: Sequence[tuple[float, float]]) -> Floats:
    """That of `layout`."""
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
    turnover = 1.0  # each newborn replaces itself

    def __init__(
        self, model: HistoryModel, parameters: Mapping[str, float], values: Sequence[float], tolerance: float
    ) -> None:
        """`values` are a few of those that the followed parameter will take."""
        self.model, self.equation, self.inputs, self.parameters = model, model.equation, model.inputs, parameters
        owners = np.array([birth.species for birth in model.births])
        self.members = [model.first_birth + np.flatnonzero(owners == index) for index in range(len(model.cycles))]
        axes = range(self.equation.axes)
        self._marks = [[self._landmarks(index, axis, values) for axis in axes] for index in range(len(model.cycles))]
        # The error of Gauss's rule is far below that of the polynomials, which is what is controlled.
        self._tolerance, self._depth = min(tolerance / 10, 1e-9), 50.0
        ends = [end for species in self.equation.species for state in species.states for end in state.domain]
        self._has_fixed_domains = not any(self.inputs.followed in end.names for end in ends)
        self._fixed_setting: Setting | None = None
        # The lives at a point are kept for as long as a solution there is, and the last ones anyway.
        self._known = weakref.WeakValueDictionary[bytes, Census]()
        self._last: Census | None = None

    def _landmarks(self, index: int, axis: int, values: Sequence[float]) -> Floats:
        species, found = self.equation.species[index], []
        swap = {STATE.own: OWN[axis], STATE.owns[axis]: X}
        formulas = [substitute(formula, swap) for formula in self.model.cycles[index].formulas]
        for known in (self.inputs.at(value, self.parameters) for value in values):
            (low, high), x = domains_of(species, known)[axis], initial_samples(self.equation, known)[index][0][axis]
            x = np.append(x, [end for end in (low, high) if math.isfinite(end)] or [0.0])
            for reach in _REACHES[:1] if math.isfinite(high - low) else _REACHES:
                far = math.inf if math.isfinite(high - low) else reach * (np.ptp(x) or 1.0)
                found.append(landmarks(formulas, max(low, x.min() - far), min(high, x.max() + far), known))
        marks = np.unique(np.concatenate(found))
        return np.append(marks[: -1 : len(values)], marks[-1])

    def _setting(self, point: Floats) -> Setting:
        if self._fixed_setting:
            return self._fixed_setting
        known, own = self.inputs.named(point, self.parameters), zip(self.equation.species, self._marks, strict=True)
        axes = [_axes_table(marks, domains_of(species, known)) for species, marks in own]
        setting = Setting(self.parameters, axes, self._tolerance, self._depth)
        if self._has_fixed_domains:
            self._fixed_setting = setting
        return setting

    def _evaluate(self, point: Floats) -> Census:
        if (found := self._known.get(key := point.tobytes())) is None:
            found = self._known[key] = Census(self.model, self._setting(point), point)
        self._last = found
        return found

    def conditions(self, point: Floats) -> Linearised:
        found = self._evaluate(point)
        return Linearised(found.residual, found.jacobian, found.sizes, source=found)

    def rounding(self, block: Floats) -> float:
        return 1e-12

    def hint(self, value: float, factor: float) -> Floats:
        known = self.inputs.at(value, self.parameters)
        scalars = initial_scalars(self.equation, known, factor)
        point = np.zeros(self.size)
        point[: self.model.first_birth], point[-1] = [scalars.get(name, 0.0) for name in self.inputs.unknown], value
        samples = initial_samples(self.equation, known)
        for species, rows, (x, m) in zip(self.equation.species, self.members, samples, strict=True):
            rates = np.abs(STATE.evaluate(species.mortality, known | scalars, tuple(x))) * m
            point[rows] = factor * (np.nan_to_num(rates).sum() or m.sum()) / len(rows)
        return point

    def _characteristic(self, point: Floats, part: Part) -> Characteristic:
        found, rows, first = self._evaluate(point), self.rows(part), self.model.first_birth
        seen = [k for k in self.integrals(part) if self.inputs.unknown[k] in self.equation.drivers]
        if not (point[rows].any() or (rows < first).any()):
            seen = []  # nothing in an absent species feels its integrals
        lives = [(found.lives[k], found.rows[k], self.model.columns[k]) for k in rows[rows >= first] - first]
        seen += [row for life, filled, _ in lives if life.cohort.birth_rate for row in filled[len(life.legacy) :]]
        return Characteristic(lives, found.direct, np.append(rows, seen).astype(np.int64), int((rows < first).sum()))

    def _without_lives(self, point: Floats, part: Part) -> Spectrum:
        rows = self.rows(part)
        return matrix_spectrum(self._evaluate(point).direct[rows[:, None], rows])

    def spectrum(self, point: Floats, part: Part, near: Sequence[complex]) -> Spectrum:
        if not any(isinstance(member, int) for member in part):
            found = self._without_lives(point, part)
        else:
            found = rightmost_roots(self._characteristic(point, part), near)
        growth = self._growth_at_rest(point)
        return found.with_invaders([Spectrum.of([complex(growth)], 1e-2 * growth)]) if growth > 0 else found

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        if any(isinstance(member, int) for member in part):
            return growth_rate(self._characteristic(point, part))
        found = self._without_lives(point, part)
        return Spectrum.of([complex(found.leading.real)], found.error + 1e-10 * found.modulus)

    @functools.cached_property
    def _resting_places(self) -> list[tuple[Species, Floats]]:
        """A point of rest in several states is seen only by the lives that approach it."""
        return [
            (species, np.union1d(marks[0], np.linspace(marks[0][0], marks[0][-1], 257)))
            for species, marks in zip(self.equation.species, self._marks, strict=True)
            if len(marks) == 1
        ]

    def _growth_at_rest(self, point: Floats) -> float:
        """The most that individuals multiply, through a negative mortality, at a state that they never leave."""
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
        if not any(isinstance(member, int) for member in part):
            return min(self._without_lives(point, part).roots, key=lambda root: abs(root - guess))
        if (root := polished(self._characteristic(point, part), guess, [])) is None:
            raise Unsolved("an eigenvalue was lost")
        return root

    def _by_species(self, point: Floats) -> Iterator[tuple[Species, list[Life]]]:
        lives = self._evaluate(point).lives
        for species, rows in zip(self.equation.species, self.members, strict=True):
            yield species, [lives[row - self.model.first_birth] for row in rows.tolist()]

    def population(self, point: Floats) -> Population:
        measures = [
            _measure(species, lives, [Cells(life.positions, life.masses) for life in lives])
            for species, lives in self._by_species(point)
        ]
        return Population(measures, self.inputs.named(point, self.parameters))

    def measures(self, point: Floats) -> Sequence[Measure]:
        found = []
        for species, lives in self._by_species(point):
            count = _CELLS if species.moves else 1
            parts = [as_cells(layout.RULE, life.positions[1:], life.masses[1:], count) for life in lives]
            measure, densities = _measure(species, lives, parts), [one.density for one in parts if len(one.masses)]
            if not measure.others:
                order, source = measure.positions.argsort(kind="stable"), densities[0] if len(densities) == 1 else None
                x, m = measure.positions[order], measure.masses[order]
                measure = Measure.trusted(x, m, measure.domain, measure.atomic, source=source)
            found.append(measure)
        return found

    @functools.cached_property
    def _twin(self) -> "Renewal":
        twin = copy.copy(self)
        twin._tolerance, twin._depth = max(self._tolerance / 200, 1e-13), self._depth + 20
        twin._known, twin._fixed_setting = weakref.WeakValueDictionary(), None
        return twin

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        return self._twin, point
