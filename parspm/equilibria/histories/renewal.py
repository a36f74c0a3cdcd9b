"""The balance of a model with finitely many birth states: over their lives, newborns bring about what they saw."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.balance import Balance, Part
from parspm.equilibria.histories import tracing
from parspm.equilibria.histories.characteristic import Characteristic
from parspm.equilibria.histories.life import Cohort, Life
from parspm.equilibria.histories.model import HistoryModel
from parspm.equilibria.histories.roots import growth_rate, polished, rightmost_roots
from parspm.equilibria.inputs import domain_of, initial_samples, initial_scalars
from parspm.equilibria.landmarks import landmarks
from parspm.equilibria.panels import as_cells
from parspm.equilibria.system import Linearised, Population, Spectrum, Unsolved, matrix_spectrum
from parspm.measures import Measure
from parspm.model.states import STATE

_CELLS = 300
# An unbounded domain is searched for features at these multiples of the initial data's extent.
_REACHES = (2.0, 30.0, 500.0)


@dataclass(frozen=True, eq=False)
class _Evaluated:
    """`direct` is the part of the Jacobian that passes through no life, and life k fills its `columns[k]`."""

    key: bytes
    lives: Sequence[Life]
    columns: Sequence[Integers]
    direct: Floats
    linear: Linearised


class Renewal(Balance):
    turnover = 1.0  # each newborn replaces itself

    def __init__(
        self, model: HistoryModel, parameters: Mapping[str, float], values: Sequence[float], tolerance: float
    ) -> None:
        """`values` are a few of those that the followed parameter will take."""
        self.model, self.equation, self.inputs, self.parameters = model, model.equation, model.inputs, parameters
        owners = np.array([birth.species for birth in model.births])
        self.members = [model.first_birth + np.flatnonzero(owners == index) for index in range(len(model.cycles))]
        self._marks = [self._landmarks(index, values) for index in range(len(model.cycles))]
        # The error of Gauss's rule is far below that of the polynomials, which is what is controlled.
        self._tolerance, self._depth = min(tolerance / 10, 1e-9), 50.0
        self._last: _Evaluated | None = None

    def _landmarks(self, index: int, values: Sequence[float]) -> Floats:
        species, formulas, found = self.equation.species[index], self.model.cycles[index].formulas, []
        for known in (self.inputs.at(value, self.parameters) for value in values):
            (low, high), x = domain_of(species, known), initial_samples(self.equation, known)[index][0]
            x = np.append(x, [end for end in (low, high) if math.isfinite(end)] or [0.0])
            for reach in _REACHES[:1] if math.isfinite(high - low) else _REACHES:
                far = math.inf if math.isfinite(high - low) else reach * (np.ptp(x) or 1.0)
                found.append(landmarks(formulas, max(low, x.min() - far), min(high, x.max() + far), known))
        marks = np.unique(np.concatenate(found))
        return np.append(marks[: -1 : len(values)], marks[-1])

    def _evaluate(self, point: Floats) -> _Evaluated:
        if self._last and self._last.key == point.tobytes():
            return self._last
        model, count, values = self.model, len(point) - 1, self.inputs.values(point, self.parameters)
        variables, births = len(self.equation.environment), len(model.births)
        given = model.routines["direct"].once(values).reshape(variables + 2 * births, -1)
        rows = model.direct_rows
        residual, direct, sizes = -point[:-1], -np.eye(count, count + 1), np.zeros(count)
        residual[:variables], direct[:variables] = 0.0, 0.0
        residual[rows] += given[:-births, 0]
        direct[rows, : model.first_birth] += given[:-births, 1:-1]
        direct[rows, -1] += given[:-births, -1]
        jacobian, lives, columns = direct.copy(), [], []
        for row, birth, at in zip(range(model.first_birth, count), model.births, given[-births:], strict=True):
            cycle = model.cycles[birth.species]
            start = np.concatenate([at[:1], at[1 + cycle.columns], [0.0], at[-1:]])
            lives.append(life := self._live(birth.species, values, point[row], start))
            columns.append(np.append(cycle.columns, (row, count)))
            residual[cycle.rows] += point[row] * life.lifetime(life.yields)
            sizes[cycle.rows] += abs(point[row]) * life.lifetime(np.abs(life.yields))
            if point[row]:
                jacobian[cycle.rows[:, None], columns[-1]] += life.response([0.0])[0].real
            else:
                jacobian[cycle.rows, row] += life.lifetime(life.yields)
        sizes = np.maximum(sizes, np.abs(point[:-1]))
        sizes[model.first_birth :] = np.abs(point[model.first_birth : -1])
        self._last = _Evaluated(point.tobytes(), lives, columns, direct, Linearised(residual, jacobian, sizes))
        return self._last

    def _live(self, index: int, values: Floats, birth_rate: float, at: Floats) -> Life:
        species, cycle = self.equation.species[index], self.model.cycles[index]
        low, high = domain_of(species, dict(zip(self.inputs.names, values.tolist(), strict=True)))
        if not low <= at[0] <= high:
            raise Unsolved(f"{species.key}: the birth state {at[0]:g} is outside the domain")
        rates, modes, slopes = (self.model.routines[f"{name}_{index}"] for name in ("rates", "modes", "slopes"))
        domain, marks = (float(low), float(high)), self._marks[index]
        cohort = Cohort(cycle, rates, modes, slopes, values, birth_rate, at, domain, marks, self._tolerance)
        life = cohort.live(self._depth)
        is_immortal = life.rates[-1, tracing.END, tracing.LOG_SURVIVAL] == 0
        if not birth_rate and is_immortal and life.ending in (tracing.ENDLESS, tracing.FULL):
            return life  # with nobody there, it only has to show that a newcomer would multiply
        if birth_rate and cycle.states > tracing.FIRST_SUM and not life.keeps_growing:
            raise Unsolved(f"{species.key}: a hierarchy needs the older to be the larger, but growth stops or reverses")
        return life.checked()

    def conditions(self, point: Floats) -> Linearised:
        return self._evaluate(point).linear

    def rounding(self, block: Floats) -> float:
        return 1e-12

    def hint(self, value: float, factor: float) -> Floats:
        known = self.inputs.at(value, self.parameters)
        scalars = initial_scalars(self.equation, known, factor)
        point = np.zeros(self.size)
        point[: self.model.first_birth], point[-1] = [scalars[name] for name in self.inputs.unknown], value
        samples = initial_samples(self.equation, known)
        for species, rows, (x, m) in zip(self.equation.species, self.members, samples, strict=True):
            rates = np.abs(STATE.evaluate(species.mortality, known | scalars, x)) * m
            point[rows] = factor * (np.nan_to_num(rates).sum() or m.sum()) / len(rows)
        return point

    def _characteristic(self, point: Floats, part: Part) -> Characteristic:
        found, rows, first = self._evaluate(point), self.rows(part), self.model.first_birth
        seen = [k for k in self.integrals(part) if self.inputs.unknown[k] in self.equation.drivers]
        if not (point[rows].any() or (rows < first).any()):
            seen = []  # nothing in an absent species feels its integrals
        lives = [(found.lives[k], found.columns[k]) for k in rows[rows >= first] - first]
        return Characteristic(lives, found.direct, np.append(rows, seen).astype(np.int64), int((rows < first).sum()))

    def _without_lives(self, point: Floats, part: Part) -> Spectrum:
        rows = self.rows(part)
        return matrix_spectrum(self._evaluate(point).direct[np.ix_(rows, rows)])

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
        return Spectrum.of([complex(found.leading.real)], found.error + 1e-10 * abs(found.leading))

    def _growth_at_rest(self, point: Floats) -> float:
        """The most that individuals multiply, through a negative mortality, at a state that they never leave."""
        known, most = self.inputs.named(point, self.parameters), 0.0
        for species, marks in zip(self.equation.species, self._marks, strict=True):
            x = np.union1d(marks, np.linspace(marks[0], marks[-1], 257))
            speed, loss = (STATE.evaluate(rate, known, x) + 0 * x for rate in (species.growth, species.mortality))
            rests = (speed == 0) | np.append((speed[:-1] > 0) & (speed[1:] < 0), False)
            most = max(most, float(np.nan_to_num(-loss[rests]).max(initial=0.0)))
        return most

    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        if not any(isinstance(member, int) for member in part):
            return min(self._without_lives(point, part).roots, key=lambda root: abs(root - guess))
        if (root := polished(self._characteristic(point, part), guess, [])) is None:
            raise Unsolved("an eigenvalue was lost")
        return root

    def _by_species(self, point: Floats, parts: Sequence[tuple[Floats, Floats]]) -> list[Measure]:
        known, measures = self.inputs.named(point, self.parameters), []
        for species, rows in zip(self.equation.species, self.members, strict=True):
            x, m = (np.concatenate([parts[k][i].ravel() for k in rows - self.model.first_birth]) for i in (0, 1))
            domain = domain_of(species, known)
            measures.append(Measure(np.clip(x[m > 0], *domain), m[m > 0], domain, not species.moves))
        return measures

    def population(self, point: Floats) -> Population:
        parts = [(life.positions, life.masses) for life in self._evaluate(point).lives]
        return Population(self._by_species(point, parts), self.inputs.named(point, self.parameters))

    def measures(self, point: Floats) -> Sequence[Measure]:
        parts = []
        for life, birth in zip(self._evaluate(point).lives, self.model.births, strict=True):
            cells = _CELLS if self.equation.species[birth.species].moves else 1
            parts.append(as_cells(tracing.RULE, life.positions[1:], life.masses[1:], cells))
        return [measure.sorted() for measure in self._by_species(point, parts)]

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        finer = copy.copy(self)
        finer._tolerance, finer._depth, finer._last = max(self._tolerance / 200, 1e-13), self._depth + 20, None
        return finer, point
