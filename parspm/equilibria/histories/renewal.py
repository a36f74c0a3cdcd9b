"""The balance of a model with finitely many birth states: over their lives, newborns bring about what they saw."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.balance import Balance, Part
from parspm.equilibria.histories import tracing
from parspm.equilibria.histories.births import BirthState
from parspm.equilibria.histories.characteristic import Characteristic
from parspm.equilibria.histories.life import Cohort, Life
from parspm.equilibria.histories.model import HistoryModel
from parspm.equilibria.histories.roots import growth_rate, polished, rightmost_roots
from parspm.equilibria.inputs import domains_of, initial_samples, initial_scalars
from parspm.equilibria.landmarks import landmarks
from parspm.equilibria.panels import as_cells
from parspm.equilibria.system import Linearised, Population, Spectrum, Unsolved, matrix_spectrum
from parspm.measures import Measure
from parspm.model.expression import substitute
from parspm.model.states import OWN, STATE, X

_CELLS = 300
# An unbounded domain is searched for features at these multiples of the initial data's extent.
_REACHES = (2.0, 30.0, 500.0)


@dataclass(frozen=True, eq=False)
class _Evaluated:
    """`direct` is the part of the Jacobian that passes through no life, and life k fills its `rows[k]`
    and `columns[k]`."""

    key: bytes
    lives: Sequence[Life]
    rows: Sequence[Integers]
    columns: Sequence[Integers]
    direct: Floats
    linear: Linearised


def _axes_table(marks: Sequence[Floats]) -> Floats:
    """That of `tracing`, but for the domain's ends."""
    table = np.full((len(marks), tracing.MARKS + max(map(len, marks))), np.nan)
    for row, own in zip(table, marks, strict=True):
        row[tracing.EXTENT], row[tracing.MARKS : tracing.MARKS + len(own)] = own[-1] - own[0], own
    return table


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
        self._axes = list(map(_axes_table, self._marks))
        # The error of Gauss's rule is far below that of the polynomials, which is what is controlled.
        self._tolerance, self._depth = min(tolerance / 10, 1e-9), 50.0
        self._last: _Evaluated | None = None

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

    def _evaluate(self, point: Floats) -> _Evaluated:
        if self._last and self._last.key == point.tobytes():
            return self._last
        model, count, values = self.model, len(point) - 1, self.inputs.values(point, self.parameters)
        variables, first = len(self.equation.environment), model.first_birth
        given = model.routines["direct"].once(values).reshape(-1, first + 2)
        rows, places = model.direct_rows, given[len(model.direct_rows) :].reshape(len(model.births), -1, first + 2)
        residual, direct, sizes = -point[:-1], -np.eye(count, count + 1), np.zeros(count)
        residual[:variables], direct[:variables] = 0.0, 0.0
        residual[rows] += given[: len(rows), 0]
        direct[rows, :first] += given[: len(rows), 1:-1]
        direct[rows, -1] += given[: len(rows), -1]
        jacobian, lives, filled, columns = direct.copy(), list[Life](), [], []
        for k, (birth, at) in enumerate(zip(model.births, places, strict=True)):
            cycle, row = model.cycles[birth.species], first + k
            if birth.source is not None:
                at[:, 0], source = self._passed_on(birth, lives[birth.source]), lives[birth.source]
                residual[model.arrival_rows[k]] += at[:, 0]
                sizes[model.arrival_rows[k]] = np.abs(at[:, 0]) + 1e-3 * np.abs(source.positions).max(axis=(0, 1))
            start = np.column_stack([at[:, 0], at[:, 1 + cycle.columns], np.zeros(len(at)), at[:, -1]])
            lives.append(life := self._live(birth.species, values, point[row], start))
            filled.append(model.rows_filled(k, life.fate))
            columns.append(np.append(cycle.columns, (row, count)))
            own, totals = filled[-1][: len(cycle.rows)], life.lifetime(life.yields) + life.legacy
            residual[own] += point[row] * totals
            sizes[own] += abs(point[row]) * (life.lifetime(np.abs(life.yields)) + np.abs(life.legacy))
            # A life is not traced for ever, so a flux is known only to a share of the births.
            sizes[model.flux_rows[birth.species]] += 1e-9 * abs(point[row])
            if point[row] or life.fate in cycle.passing:
                jacobian[filled[-1][:, None], columns[-1]] += life.response([0.0])[0].real
            else:
                jacobian[own, row] += totals
        for own in model.arrival_rows.values():  # these unknowns only record what the lives have settled
            following = jacobian[own]
            following[:, own] = 0.0
            felt = jacobian[:, own]
            felt[own] = 0.0
            jacobian += felt @ following
            jacobian[:, own] -= felt
        sizes = np.maximum(sizes, np.abs(point[:-1]))
        sizes[first:] = np.abs(point[first:-1])
        self._last = _Evaluated(point.tobytes(), lives, filled, columns, direct, Linearised(residual, jacobian, sizes))
        return self._last

    def _passed_on(self, birth: BirthState, source: Life) -> Floats:
        """If the source's life ends in another way, nobody arrives, and any state in the domain will do."""
        number = self.model.threshold_number(birth)
        if source.fate == number:
            return source.arrivals[number]
        known = dict(zip(self.inputs.names, source.cohort.values.tolist(), strict=True))
        low, high = np.transpose(domains_of(self.equation.species[birth.species], known))
        return np.clip(np.nan_to_num(source.arrivals[number]), low, high)

    def _live(self, index: int, values: Floats, birth_rate: float, at: Floats) -> Life:
        species, cycle, axes = self.equation.species[index], self.model.cycles[index], self._axes[index].copy()
        domains = domains_of(species, dict(zip(self.inputs.names, values.tolist(), strict=True)))
        for row, own, (low, high) in zip(axes, at, domains, strict=True):
            # A threshold is passed by a rounding error, and so may an end be that it leads to.
            slack = 1e-12 * max(abs(end) for end in (low, high, 0.0) if math.isfinite(end))
            if not low - slack <= own[0] <= high + slack:
                raise Unsolved(f"{species.key}: the birth state {own[0]:g} is outside the domain")
            row[tracing.LOW], row[tracing.HIGH], own[0] = low, high, min(max(own[0], low), high)
        cohort = Cohort(cycle, self.model.own_routines[index], values, birth_rate, at, axes, self._tolerance)
        life = cohort.live(self._depth)
        is_immortal = life.rates[-1, tracing.END, tracing.LOG_SURVIVAL] == 0
        if not birth_rate and is_immortal and life.ending in (tracing.ENDLESS, tracing.FULL):
            return life  # with nobody there, it only has to show that a newcomer would multiply
        if birth_rate and len(life.widths) > 1 and not all(map(life.keeps_growing, cycle.ordering)):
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
        lives = [(found.lives[k], found.rows[k], found.columns[k]) for k in rows[rows >= first] - first]
        seen += [row for life, filled, _ in lives if life.cohort.birth_rate for row in filled[len(life.legacy) :]]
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
            if len(marks) > 1:
                continue  # a point of rest in several states is seen only by the lives that approach it
            x = np.union1d(marks[0], np.linspace(marks[0][0], marks[0][-1], 257))
            speed, loss = (STATE.evaluate(rate, known, x) + 0 * x for rate in (species.growth, species.mortality))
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

    def _by_species(self, point: Floats, parts: Sequence[tuple[Floats, Floats]]) -> list[Measure]:
        known, measures = self.inputs.named(point, self.parameters), []
        for species, rows in zip(self.equation.species, self.members, strict=True):
            own = [parts[k] for k in rows - self.model.first_birth]
            x = np.concatenate([positions.reshape(-1, self.equation.axes) for positions, _ in own])
            m, domains = np.concatenate([masses.ravel() for _, masses in own]), domains_of(species, known)
            first, *others = (np.clip(column, *domain) for column, domain in zip(x[m > 0].T, domains, strict=True))
            further = tuple(zip(others, domains[1:], strict=True))
            measures.append(Measure.trusted(first, m[m > 0], domains[0], not species.moves, others=further))
        return measures

    def population(self, point: Floats) -> Population:
        parts = [(life.positions, life.masses) for life in self._evaluate(point).lives]
        return Population(self._by_species(point, parts), self.inputs.named(point, self.parameters))

    def measures(self, point: Floats) -> Sequence[Measure]:
        parts = []
        for life, birth in zip(self._evaluate(point).lives, self.model.births, strict=True):
            cells = _CELLS if self.equation.species[birth.species].moves else 1
            parts.append(as_cells(tracing.RULE, life.positions[1:], life.masses[1:], cells))
        return [measure if measure.others else measure.sorted() for measure in self._by_species(point, parts)]

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        finer = copy.copy(self)
        finer._tolerance, finer._depth, finer._last = max(self._tolerance / 200, 1e-13), self._depth + 20, None
        return finer, point
