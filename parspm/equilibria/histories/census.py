"""The lives from all birth states at one point, and the stationary conditions that they add up to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.histories import layout
from parspm.equilibria.histories.births import BirthState
from parspm.equilibria.histories.life import Cohort, Life
from parspm.equilibria.histories.model import HistoryModel
from parspm.equilibria.system import Unsolved

_STEADY = np.zeros(1, complex)


@dataclass(frozen=True, eq=False)
class Setting:
    """How lives are traced. Each species has its `axes` as in `layout`."""

    parameters: Mapping[str, float]
    axes: Sequence[Floats]
    tolerance: float
    depth: float


class Census:
    """`direct` is the part of the Jacobian that passes through no life, and life k fills its `rows[k]`."""

    def __init__(self, model: HistoryModel, setting: Setting, point: Floats) -> None:
        self._model, self._setting, self._values = model, setting, model.inputs.values(point, setting.parameters)
        first, count, axes = model.first_birth, len(point) - 1, model.equation.axes
        given, start = model.routines["direct"](self._values, point[None, first:-1])[0], count * (count + 2)
        rows = given[:start].reshape(count, count + 2)
        self.direct, self.residual, self.jacobian = rows[:, 1:], rows[:, 0].copy(), rows[:, 1:].copy()
        self.sizes, self.lives, self.rows = np.zeros(count), list[Life](), list[Integers]()
        for k, birth in enumerate(model.births):
            at = given[start : start + axes * (1 + len(model.columns[k]))].reshape(axes, -1)
            start += at.size
            if birth.source is not None:
                source, own = self.lives[birth.source], model.arrival_rows[k]
                at[:, 0] = self._passed_on(birth, source)
                self.residual[own] += at[:, 0]
                self.sizes[own] = np.abs(at[:, 0]) + 1e-3 * np.abs(source.positions).max(axis=(0, 1))
            self._add(self._live(birth.species, float(point[first + k]), at))
        for own in model.arrival_rows.values():  # these unknowns only record what the lives have settled
            following = self.jacobian[own]
            following[:, own] = 0.0
            felt = self.jacobian[:, own]
            felt[own] = 0.0
            self.jacobian += felt @ following
            self.jacobian[:, own] -= felt
        self.sizes[first:] = 0.0
        self.sizes = np.maximum(self.sizes, np.abs(point[:-1]))

    def _add(self, life: Life) -> None:
        """What the next birth state's cohort brings about."""
        model, k, cycle, birth_rate = self._model, len(self.lives), life.cohort.cycle, life.cohort.birth_rate
        filled, totals, gross = model.rows_filled(k, fate := life.fate), life.net, life.gross
        self.lives.append(life)
        self.rows.append(filled)
        if cycle.has_legacy:
            totals, gross = totals + life.legacy, gross + np.abs(life.legacy)
        own = filled[: len(totals)]
        if birth_rate:
            self.residual[own] += birth_rate * totals
            self.sizes[own] += abs(birth_rate) * gross
            for row in model.flux_rows[model.births[k].species]:
                self.sizes[row] += 1e-9 * abs(birth_rate)  # a life is not traced for ever
        if birth_rate or fate in cycle.passing:
            self.jacobian[filled[:, None], model.columns[k]] += life.response(_STEADY)[0].real
        else:
            self.jacobian[own, model.first_birth + k] += totals

    def _passed_on(self, birth: BirthState, source: Life) -> Floats:
        """If the source's life ends in another way, nobody arrives, and any state in the domain will do."""
        number, axes = self._model.threshold_number(birth), self._setting.axes[birth.species]
        if source.fate == number:
            return source.arrivals[number]
        return np.clip(np.nan_to_num(source.arrivals[number]), axes[:, layout.LOW], axes[:, layout.HIGH])

    def _live(self, index: int, birth_rate: float, at: Floats) -> Life:
        model, setting, axes = self._model, self._setting, self._setting.axes[index]
        species, cycle = model.equation.species[index], model.cycles[index]
        for axis in range(len(at)):
            low, high, place = axes[axis, layout.LOW], axes[axis, layout.HIGH], at[axis, 0]
            if not low <= place <= high:
                # A threshold is passed by a rounding error, and so may an end be that it leads to.
                slack = 1e-12 * max(abs(end) for end in (low, high, 0.0) if math.isfinite(end))
                if not low - slack <= place <= high + slack:
                    raise Unsolved(f"{species.key}: the birth state {place:g} is outside the domain")
                at[axis, 0] = min(max(place, low), high)
        cohort = Cohort(model.tracers[index], self._values, birth_rate, at, axes, setting.tolerance)
        life = cohort.live(setting.depth)
        is_endless = not birth_rate and life.ending in (layout.ENDLESS, layout.FULL)
        if is_endless and life.rates[-1, layout.END, layout.LOG_SURVIVAL] == 0:
            return life  # with nobody there, it only has to show that a newcomer would multiply
        if birth_rate and len(life.panels) > 1 and not all(map(life.keeps_growing, cycle.ordering)):
            raise Unsolved(f"{species.key}: a hierarchy needs the older to be the larger, but growth stops or reverses")
        return life.checked()
