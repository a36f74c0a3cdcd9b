"""Compile a model's life histories, with their derivatives. `births` and `layout` define the terms."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from parspm.arrays import Integers
from parspm.discretisations.fluxes import NOWHERE, flux_symbol, flux_symbols
from parspm.discretisations.formulas import Formulas, compile_formulas
from parspm.discretisations.inputs import Inputs
from parspm.discretisations.renewal.births import BirthState, birth_states, fixed_arrival
from parspm.discretisations.renewal.cycle import Contributions, life_cycle
from parspm.discretisations.renewal.life import Tracer
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, symbol, total
from parspm.model.terms import Threshold


class RenewalModel:
    """The unknowns are the scalars, and the birth rate at each birth state. The scalars include the total of each
    hierarchy and, at `arrival_rows[k]`, the position of birth state k if that depends on an earlier life.

    The routine `direct` takes the birth rates. For each unknown it gives the part of its residual that passes through
    no life, and that part's row of the Jacobian. Then comes `at`, as in a `Cohort`, for each birth state.
    """

    def __init__(self, equation: Equation, followed: str | None) -> None:
        self.equation, self.births = equation, birth_states(equation)
        hierarchies = [name for name, seen in equation.observables.items() if seen.is_field]
        passed = {k: [part.value for part in birth.place] for k, birth in enumerate(self.births) if birth.threshold}
        self.inputs = Inputs.of(equation, followed, [*hierarchies, *(name for own in passed.values() for name in own)])
        self.arrival_rows = {k: np.array(list(map(self.inputs.unknown.index, own))) for k, own in passed.items()}
        fluxes = [flux_symbols(equation, index) for index in range(len(equation.species))]
        self.flux_rows = [list(map(self.inputs.unknown.index, own)) for own in fluxes]
        self.first_birth = len(self.inputs.unknown)
        built = [life_cycle(equation, k, self.inputs, self._contributions(k)) for k in range(len(equation.species))]
        self.cycles = [cycle for cycle, _ in built]
        amounts = [f"births {k}" for k in range(len(self.births))]
        direct = Formulas("direct", amounts, [*self._direct(amounts), *self._places()])
        self.routines = compile_formulas(self.inputs.names, [direct, *(one for _, listed in built for one in listed)])
        last = self.first_birth + len(self.births)
        #: For each birth state, the entries of a point that its life depends on.
        self.columns = [
            np.append(self.cycles[birth.species].columns, (row, last))
            for row, birth in enumerate(self.births, self.first_birth)
        ]
        #: For each species, the totals of the hierarchies that its life depends on.
        self.total_rows = [
            np.array([k for k in cycle.columns.tolist() if self.inputs.unknown[k] in hierarchies], np.int64)
            for cycle in self.cycles
        ]
        self.tracers = [
            Tracer(cycle, {one.name.partition("_")[0]: self.routines[one.name] for one in listed})
            for cycle, listed in built
        ]

    def _direct(self, amounts: Sequence[str]) -> Iterator[Expr]:
        """Yield each residual's part that passes through no life, followed by its row of the Jacobian."""
        residuals = [variable.rate for variable in self.equation.environment.values()]
        residuals += [-symbol(name) for name in self.inputs.unknown[len(residuals) :]]
        for birth, amount in zip(self.births, amounts, strict=True):
            immigration = self.equation.species[birth.species].immigration
            residuals.append(total(a.rate for a in immigration if birth.is_at(birth.species, a.point)) - symbol(amount))
        for residual in residuals:
            *by_scalars, by_parameter = self.inputs.slopes(residual)
            yield from (residual, *by_scalars, *(derivative(residual, amount) for amount in amounts), by_parameter)

    def _places(self) -> Iterator[Expr]:
        """Yield each coordinate of each birth state, followed by its slopes."""
        for birth in self.births:
            for part in birth.place:
                slopes = self.inputs.slopes(part)
                yield from (part, *(slopes[k] for k in self.cycles[birth.species].columns), ZERO, slopes[-1])

    def _contributions(self, index: int) -> Contributions:
        equation, species, weights = self.equation, self.equation.species[index], {}
        for name, observable in equation.observables.items():
            if observable.species == index:
                weights[self.inputs.unknown.index(name)] = observable.formula
        for row, state in enumerate(self.births, self.first_birth):
            if rates := [birth.rate for birth in species.births if state.is_at(birth.into, birth.point)]:
                weights[row] = total(rates)
        crossing = [self._crossing(index, threshold) for threshold in species.thresholds]
        passing = frozenset(k for k, one in enumerate(species.thresholds) if not fixed_arrival(equation, one))
        places = [part for birth in self.births if birth.species == index for part in birth.place]
        return Contributions(weights, crossing, self._counted(species.outflow, index), passing, places)

    def _counted(self, name: str, index: int) -> dict[int, Expr]:
        return {self.inputs.unknown.index(flux_symbol(name, index)): ONE} if name else {}

    def _crossing(self, index: int, threshold: Threshold) -> dict[int, Expr]:
        """Return what crossing adds, by row. `rows_filled` corrects the row of a threshold that passes on a state."""
        if threshold.birth.into == NOWHERE:
            return self._counted(threshold.name, index)
        place = fixed_arrival(self.equation, threshold)
        if place:
            k = next(k for k, state in enumerate(self.births) if state.is_at(threshold.birth.into, place))
        else:
            k = next(k for k, state in enumerate(self.births) if self._comes_through(state, index, threshold))
        return {self.first_birth + k: threshold.birth.rate} | self._counted(threshold.name, index)

    def _comes_through(self, state: BirthState, index: int, threshold: Threshold) -> bool:
        return state.source is not None and self.births[state.source].species == index and state.threshold is threshold

    def threshold_number(self, birth: BirthState) -> int:
        """Say which of its source's thresholds leads to a state that is passed on."""
        assert birth.source is not None
        thresholds = self.equation.species[self.births[birth.source].species].thresholds
        return next(k for k, threshold in enumerate(thresholds) if threshold is birth.threshold)

    def rows_filled(self, source: int, fate: int | None) -> Integers:
        """List the unknowns that the life from one birth state adds to: for each yield, and for any state passed on."""
        index = self.births[source].species
        rows = self.cycles[index].rows
        if fate is None or fate not in self.cycles[index].passing:
            return rows
        threshold = self.equation.species[index].thresholds[fate]
        heirs = [k for k, state in enumerate(self.births) if self._comes_through(state, index, threshold)]
        own = next(k for k in heirs if self.births[k].source == source)
        rows = np.where(rows == self.first_birth + heirs[0], self.first_birth + own, rows)
        return np.append(rows, self.arrival_rows[own])


@functools.lru_cache(maxsize=64)
def renewal_model(equation: Equation, followed: str | None) -> RenewalModel:
    return RenewalModel(equation, followed)
