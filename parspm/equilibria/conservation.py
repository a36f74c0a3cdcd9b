"""Find the totals that a model conserves, and single out the states that have their initial values.

A conserved total leaves a whole line of stationary states. So each total gets an unfolding parameter
(Muñoz-Almaraz, Freire, Galán, Doedel and Vanderbauwhede, 2003): one more death rate, the imbalance, whose equation is
that the total has its initial value. No other term changes the total, so at a solution the imbalance is zero.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.fluxes import at_level, flux_symbol
from parspm.discretisations.inputs import initial_samples
from parspm.equilibria.sampling import Group, Member, Samples
from parspm.model.derivatives import derivative_along
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, evaluate, substitute, symbol, total
from parspm.model.states import OWN, STATE
from parspm.model.structure import is_smooth_in
from parspm.model.terms import Birth, Environment, Observable, Species

_IMBALANCE = "imbalance "
# A random population has so many particles in each species, and is up to so many powers of ten from the initial one.
_PARTICLES, _DECADES = 32, 2
# A total's change is rounding if it is below the first share of its terms, and so is a weight below the second.
_NO_CHANGE, _NO_WEIGHT = 1e-12, 1e-8


def is_imbalance(name: str) -> bool:
    return name.startswith(_IMBALANCE)


@dataclass(frozen=True)
class Part:
    """One part of a total: a variable, or the integral of a `weight` over a species. It counts `factor` times."""

    member: Member
    weight: Expr = ONE
    factor: float = 1.0


@dataclass(frozen=True)
class Total:
    """A sum that the model conserves. Its parts typically turn over at the `rate`."""

    parts: Sequence[Part]
    rate: float

    @property
    def is_positive(self) -> bool:
        """Whether it is a sum of amounts, and no difference."""
        return all(part.factor > 0 for part in self.parts)

    @property
    def members(self) -> Group:
        return frozenset(part.member for part in self.parts)


class _RandomPopulations:
    """Random states of the whole model. Arrays have a row for each particle, and a column for each sample."""

    def __init__(self, equation: Equation, parameters: Mapping[str, Any], count: int) -> None:
        self._equation, self._random, self._count = equation, np.random.default_rng(0), count
        samples = Samples(equation, parameters, count)
        self.values = samples.values | {name: start * self._spread() for name, start in samples.starts.items()}
        middle = {name: float(np.mean(value)) for name, value in parameters.items()}
        starts = list(zip(equation.species, initial_samples(equation, middle), strict=True))
        self._states = [self._positions(species, x) for species, (x, _) in starts]
        self._masses = [m.sum() / _PARTICLES * self._spread() * self._spread(_PARTICLES) for _, (_, m) in starts]
        #: For each species and each way out of it: a random flux, the state there, and any birth that follows.
        self._exits = [list(self._fluxes(species)) for species in equation.species]
        for name, seen in equation.observables.items():
            if seen.is_field:  # a total must then be conserved whatever the field is
                self.values[name] = self._masses[seen.species] * self._spread(_PARTICLES)
            elif seen.formula is not ZERO:
                self.values[name] = self.summed(seen.species, seen.formula).sum(axis=0)

    def _spread(self, *rows: int) -> Floats:
        return 10 ** self._random.uniform(-_DECADES, _DECADES, (*rows, self._count))

    def _positions(self, species: Species, initial: Floats) -> tuple[Floats, ...]:
        """Draw states from all of a bounded domain, and from near and far in an unbounded one."""
        found = []
        for state, own in zip(species.states, initial, strict=True):
            low, high = (evaluate(end, self.values) for end in state.domain)
            reach = (np.ptp(own) or 1.0) * self._spread(_PARTICLES)
            low, high = (
                np.where(np.isinf(low), own.min() - reach, low),
                np.where(np.isinf(high), own.max() + reach, high),
            )
            found.append(low + (high - low) * self._random.random(reach.shape))
        return tuple(found)

    def _fluxes(self, species: Species) -> Iterator[tuple[Floats, dict[str, Expr], Birth | None]]:
        """Yield a random flux through each threshold and open end, with the state there and the birth that follows."""
        index, mass = species.index, self._masses[species.index].sum(axis=0)
        exits: list[tuple[str, dict[str, Expr], Birth | None]] = []
        for one in species.thresholds:
            exits.append((one.name, {x.value: at_level(one, x) for x in OWN[: len(species.states)]}, one.birth))
        for axis, state in enumerate(species.states):
            for outwards, end in zip((-1, 1), state.domain, strict=True):
                at_end = {STATE.owns[axis]: end}
                is_caught = any(np.all(self._at(index, substitute(t.test, at_end))) for t in species.thresholds)
                leaves = np.mean(outwards * self._at(index, substitute(state.growth, at_end)) > 0) > 0.5
                if leaves and not is_caught and np.all(np.isfinite(evaluate(end, self.values))):
                    exits.append((species.outflow, at_end, None))
        self.values |= {flux_symbol(name, index): 0.0 for name, _, _ in exits}
        for name, place, birth in exits:
            self.values[flux_symbol(name, index)] += (flux := mass * self._spread())
            yield flux, place, birth

    def _at(self, index: int, formula: Expr) -> Any:
        return STATE.evaluate(formula, self.values, self._states[index])

    def summed(self, index: int, weight: Expr) -> Floats:
        """Return each particle's part of an integral."""
        return np.asarray(self._masses[index] * self._at(index, weight))

    def amounts(self, part: Part) -> Floats:
        """Return the size of a part in each sample."""
        if isinstance(part.member, str):
            return np.abs(self.values[part.member])
        return np.abs(self.summed(part.member, part.weight)).sum(axis=0)

    def changes(self, part: Part) -> Iterator[Any]:
        """Yield the terms of a part's rate of change."""
        if isinstance(part.member, str):
            yield evaluate(self._equation.environment[part.member].rate, self.values)
            return
        index, species = part.member, self._equation.species[part.member]

        def arriving(birth: Birth) -> Expr:
            return birth.rate * substitute(part.weight, STATE.bind(() if birth.spans else birth.point))

        growing = derivative_along(part.weight, STATE.bind(species.speeds))
        for rate in (growing, *(-loss * part.weight for loss in species.losses)):
            yield from self.summed(index, rate)  # they may cancel among the particles, as in the replicator equation
        for arrival in species.immigration:
            if arrival.spans:  # only whether it is zero can matter
                yield np.abs(self._at(index, arrival.rate) * np.ones_like(self._masses[index])).mean(axis=0)
            else:
                yield evaluate(arrival.rate * substitute(part.weight, STATE.bind(arrival.point)), self.values)
        for source, parents in enumerate(self._equation.species):
            for birth in (birth for birth in parents.births if birth.into == index):
                yield self.summed(source, arriving(birth)).sum(axis=0)
            for flux, place, replacing in self._exits[source]:
                gained = arriving(replacing) if replacing and replacing.into == index else ZERO
                for weight in (gained, -part.weight if source == index else ZERO):
                    each = self._at(source, substitute(weight, place)) * np.ones_like(self._masses[source])
                    yield flux * each[0]


def _candidates(equation: Equation) -> Iterator[Part]:
    """Yield what a total may consist of: variables, numbers of individuals, and smooth functions of their state."""
    yield from map(Part, equation.environment)
    for species in equation.species:
        yield Part(species.index)
        is_spread = any(birth.spans and birth.into == species.index for _, birth in equation.channels)
        if species.diffuses or is_spread or any(arrival.spans for arrival in species.immigration):
            continue
        own = [seen.formula for seen in equation.observables.values() if seen.species == species.index]
        for weight in dict.fromkeys([*(OWN[axis] for axis in species.space.axes.values()), *own]):
            is_fixed = weight.names <= {*equation.parameters, *STATE.owns}
            if is_fixed and STATE.occurs_in(weight) and all(is_smooth_in(weight, name) for name in STATE.owns):
                yield Part(species.index, weight)


def _independent(parts: Sequence[Part], populations: _RandomPopulations) -> Iterator[Part]:
    """Leave out each weight that is a combination of its species' earlier ones."""
    earlier: dict[int, list[Floats]] = {}
    for part in parts:
        if isinstance(part.member, int):
            row, rows = populations.summed(part.member, part.weight).ravel(), earlier.setdefault(part.member, [])
            row = row / np.linalg.norm(row)
            if not np.isfinite(row).all() or np.linalg.matrix_rank([*rows, row], _NO_WEIGHT) == len(rows):
                continue
            rows.append(row)
        yield part


def _null_vectors(net: Floats, gross: Floats) -> Floats:
    """Return a sparse basis of the null space of `net`, in rows. `gross` has the sizes of the terms in each entry."""
    units = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in gross.T])
    sizes = (gross / units).max(axis=1, keepdims=True)
    _, singular_values, vectors = np.linalg.svd(net / units / np.where(sizes > 0, sizes, 1.0))
    basis = vectors[np.count_nonzero(singular_values > _NO_CHANGE) :]
    for k in range(len(basis)):  # Gauss–Jordan elimination separates totals that have nothing in common
        pivot = np.abs(basis[k]).argmax()
        row = basis[k] / basis[k, pivot]
        basis -= np.outer(basis[:, pivot], row)
        basis[k] = row
    return np.where(np.abs(basis) > _NO_WEIGHT, basis / units, 0.0)


@np.errstate(all="ignore")  # samples at which a rate overflows are left out
def conserved_totals(equation: Equation, parameters: Mapping[str, Any]) -> list[Total]:
    """Find the sums whose rates of change cancel in random populations. The followed parameter is given as a range."""
    candidates = list(_candidates(equation))  # samples far outnumber these, so that no sum cancels in all by chance
    populations = _RandomPopulations(equation, parameters, count := 3 * len(candidates) + 16)
    parts = list(_independent(candidates, populations))
    terms = [np.array([term * np.ones(count) for term in populations.changes(part)]) for part in parts]
    net, gross = np.array([own.sum(axis=0) for own in terms]).T, np.array([np.abs(own).sum(axis=0) for own in terms]).T
    is_defined = np.isfinite(gross).all(axis=1)
    if is_defined.sum() <= len(parts):
        return []
    totals, amounts = [], np.array([populations.amounts(part) for part in parts]).T
    for factors in _null_vectors(net[is_defined], gross[is_defined]):
        factors = factors / factors[np.flatnonzero(factors)[0]]
        rate = np.median((gross @ np.abs(factors) / (amounts @ np.abs(factors)))[is_defined])
        own = [replace(part, factor=factor) for part, factor in zip(parts, factors.tolist(), strict=True) if factor]
        totals.append(Total(own, float(rate)))
    return totals


def imbalance_symbol(number: int) -> str:
    return f"{_IMBALANCE}{number}"


def with_total_fixed(equation: Equation, number: int, conserved: Total, value: Expr) -> Equation:
    """Add the imbalance that holds a total at a value. Its factors become parameters, so that a sweep compiles once."""
    name, species = imbalance_symbol(number), list(equation.species)
    parameters, observables, environment = (
        dict(equation.parameters),
        dict(equation.observables),
        {**equation.environment},
    )
    amounts = []
    for k, part in enumerate(conserved.parts):
        factor, loss = f"factor {k} of total {number}", symbol(name) if part.factor > 0 else -symbol(name)
        parameters[factor] = part.factor
        if isinstance(part.member, str):
            amount, variable = part.member, environment[part.member]
            environment[amount] = replace(variable, rate=variable.rate - loss * symbol(amount))
        else:
            amount, own = f"part {k} of total {number}", species[part.member]
            observables[amount] = Observable(own.key, "integrals", part.member, part.weight)
            if all(earlier.member != part.member for earlier in conserved.parts[:k]):
                species[part.member] = replace(own, dilution=own.dilution + loss)
        amounts.append(symbol(factor) * symbol(amount))
    environment[name] = Environment("model", total(amounts) - value, ZERO)
    return replace(
        equation, parameters=parameters, species=tuple(species), observables=observables, environment=environment
    )
