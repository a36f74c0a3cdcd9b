"""Trace the lives from all birth states at one point, and add them up to the renewal equations and their Jacobian."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.renewal import layout
from parspm.discretisations.renewal.births import BirthState
from parspm.discretisations.renewal.hierarchy import matched_life
from parspm.discretisations.renewal.life import Cohort, Life
from parspm.discretisations.renewal.model import RenewalModel
from parspm.numerics.failure import Unsolved

# A state that is passed on may be 0, and is measured against this share of the largest in the life before it.
_LEAST_STATE = 1e-3
# A flux is measured against at least this share of the birth rate, since a life is not traced for ever.
_LEAST_FLUX = 1e-9
# A threshold is passed by a rounding error, so a birth state may lie outside its domain by this share of an end.
_DOMAIN_SLACK = 1e-12


@dataclass(frozen=True, eq=False)
class TracingSettings:
    """How lives are traced. Each species has its `axes` as in `layout`, and `tracing` explains the rest."""

    parameters: Mapping[str, float]
    axes: Sequence[Floats]
    tolerance: float
    depth: float


class LifetimeTotals:
    """The `lives` at one point, and the `residual`, `jacobian` and `sizes` that they give.

    `direct` is the part of the Jacobian that passes through no life, and life k adds to the rows `rows[k]`.
    """

    def __init__(self, model: RenewalModel, setting: TracingSettings, point: Floats) -> None:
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
                self.sizes[own] = np.abs(at[:, 0]) + _LEAST_STATE * np.abs(source.positions).max(axis=(0, 1))
            self._add(self._trace(birth.species, float(point[first + k]), at))
        for own in model.arrival_rows.values():
            self._eliminate(own, np.zeros(len(own)))
        for birth, life in zip(model.births, self.lives, strict=True):
            if len(own := model.total_rows[birth.species]) and life.cohort.birth_rate:
                self._eliminate(own, self.residual[own] + point[own] - life.cohort.values[own])
        self.sizes[first:] = 0.0
        self.sizes = np.maximum(self.sizes, np.abs(point[:-1]))

    def _eliminate(self, own: Integers, unsettled: Floats) -> None:
        """Remove some unknowns from all other equations, since they only record what the lives have settled.

        `unsettled` is the residual of their equations at the values that the lives were traced with.
        """
        following, felt = self.jacobian[own], self.jacobian[:, own]
        felt[own] = 0.0
        try:
            inverse = np.linalg.inv(-following[:, own])
        except np.linalg.LinAlgError:
            raise Unsolved("a hierarchy does not determine its total") from None
        following, shift = inverse @ following, inverse @ unsettled
        self.jacobian[own] = following
        self.jacobian += felt @ following
        self.jacobian[:, own] = 0.0
        self.jacobian[own, own] = -1.0
        self.residual += felt @ shift
        self.residual[own] += shift - unsettled

    def _add(self, life: Life) -> None:
        """Add what the next birth state's cohort yields over its life."""
        model, k, cycle, birth_rate = self._model, len(self.lives), life.cohort.cycle, life.cohort.birth_rate
        filled, totals, gross = model.rows_filled(k, fate := life.fate), life.net, life.gross
        self.lives.append(life)
        self.rows.append(filled)
        if cycle.has_exit_yield:
            totals, gross = totals + life.exit_yield, gross + np.abs(life.exit_yield)
        own = filled[: len(totals)]
        if birth_rate:
            self.residual[own] += birth_rate * totals
            self.sizes[own] += abs(birth_rate) * gross
            for row in model.flux_rows[model.births[k].species]:
                self.sizes[row] += _LEAST_FLUX * abs(birth_rate)
        if birth_rate or fate in cycle.passing:
            self.jacobian[filled[:, None], model.columns[k]] += life.steady_response()
        else:
            self.jacobian[own, model.first_birth + k] += totals

    def _passed_on(self, birth: BirthState, source: Life) -> Floats:
        """Return the state that a life passes on. If it ends otherwise, nobody arrives, and any state will do."""
        number, axes = self._model.threshold_number(birth), self._setting.axes[birth.species]
        if source.fate == number:
            return source.arrivals[number]
        return np.clip(np.nan_to_num(source.arrivals[number]), axes[:, layout.LOW], axes[:, layout.HIGH])

    def _trace(self, index: int, birth_rate: float, at: Floats) -> Life:
        """Trace a species' life from the birth state `at`, with the totals of its hierarchies solved for."""
        model, setting, axes = self._model, self._setting, self._setting.axes[index]
        species, cycle = model.equation.species[index], model.cycles[index]
        for axis in range(len(at)):
            low, high, place = axes[axis, layout.LOW], axes[axis, layout.HIGH], at[axis, 0]
            if not low <= place <= high:
                slack = _DOMAIN_SLACK * max(abs(end) for end in (low, high, 0.0) if math.isfinite(end))
                if not low - slack <= place <= high + slack:
                    raise Unsolved(f"{species.key}: the birth state {place:g} is outside the domain")
                at[axis, 0] = min(max(place, low), high)
        rows = model.total_rows[index]

        def traced(totals: Floats | None = None) -> Life:
            values = self._values
            if totals is not None:
                values = values.copy()
                values[rows] = totals
            return Cohort(model.tracers[index], values, birth_rate, at, axes, setting.tolerance).trace(setting.depth)

        life = matched_life(traced, rows, self._values[rows]) if len(rows) and birth_rate else traced()
        is_endless = not birth_rate and life.ending in (layout.ENDLESS, layout.FULL)
        if is_endless and life.rates[-1, layout.END, layout.LOG_SURVIVAL] == 0:
            return life  # with nobody there, it only has to show that a newcomer would multiply
        if birth_rate and len(life.panels) > 1 and not all(map(life.keeps_growing, cycle.ordering)):
            raise Unsolved(f"{species.key}: a hierarchy needs the older to be the larger, but growth stops or reverses")
        return life.checked()
