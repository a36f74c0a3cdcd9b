"""Compute fitness, and what atoms add to each integral, with their derivatives by every entry of a point."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.formulas import Formulas, compile_formulas
from parspm.discretisations.inputs import Inputs
from parspm.model.derivatives import derivative, derivative_along
from parspm.model.equation import Equation
from parspm.model.expression import ONE, Expr, symbol
from parspm.model.states import STATE, of_partner

#: The quantities of a trait: its fitness, the slope of that, and then its weight in each integral of its species.
FITNESS, SLOPE, FIRST_WEIGHT = range(3)
#: Each has its value, its derivative along x, and then its slopes by the inputs and by the fields that it uses.
VALUE, ALONG, FIRST_SLOPE = range(3)


@dataclass(frozen=True, eq=False)
class AtomRates:
    """Each array holds values, each followed along the last axis by its derivatives by the entries of a point.

    `scalars` are the residuals of the environment and the integrals, `fitness` and its `slope` are at each atom, and
    `ends` are the two ends of each domain. Only `sizes`, which are the scalars', have no derivatives.
    """

    scalars: Floats
    fitness: Floats
    slope: Floats
    ends: Floats
    sizes: Floats


class _Field(NamedTuple):
    """A field at some traits. `orders` are its value, slope and curvature at each.

    If asked for, `changes` has the derivatives of the first two by the entries of a point, with the traits held.
    """

    orders: Floats
    changes: Floats


def _orders(field: str) -> list[str]:
    """Name a field's value, slope and curvature."""
    return [field, f"{field} slope", f"{field} curvature"]


def _columns(x: Floats, fields: Sequence[_Field]) -> Floats:
    return np.hstack([x[:, None], *(field.orders for field in fields)])


class AtomModel:
    """A model's compiled formulas for atoms. `owners` are the atoms' species.

    A point holds the scalars, the masses, the positions and the parameter. A field is an interaction's sum.
    """

    def __init__(self, equation: Equation, followed: str | None) -> None:
        self.equation, self.inputs = equation, Inputs.of(equation, followed)
        self._fields = {name: seen for name, seen in equation.observables.items() if seen.is_field}
        orders = map(_orders, self._fields)
        self._speeds = {STATE.own: ONE} | {names[k]: symbol(names[k + 1]) for names in orders for k in (0, 1)}
        self._rows: list[list[int]] = []
        direct = [*(v.rate for v in equation.environment.values()), *(e for s in equation.species for e in s.domain)]
        listed = [Formulas("direct", [], [part for e in direct for part in (e, *self.inputs.slopes(e))])]
        listed += [self._local(index) for index in range(len(equation.species))]
        listed += [self._pairs(k, seen.formula) for k, seen in enumerate(self._fields.values())]
        self._routines = compile_formulas(self.inputs.names, listed)
        self._pair_routines = {name: self._routines[f"pairs_{k}"] for k, name in enumerate(self._fields)}
        self._inner = {n: (equation.fields_in(o.formula), equation.source_fields(o)) for n, o in self._fields.items()}

    def _with_slopes(self, quantity: Expr, fields: Iterable[str]) -> list[Expr]:
        by_fields = (derivative(quantity, name) for field in fields for name in _orders(field)[:2])
        return [quantity, derivative_along(quantity, self._speeds), *self.inputs.slopes(quantity), *by_fields]

    def _local(self, index: int) -> Formulas:
        """List a species' quantities as formulas in the trait and in each field's value, slope and curvature there."""
        seen = {n: o.formula for n, o in self.equation.observables.items() if o.species == index and not o.is_field}
        self._rows.append([self.inputs.unknown.index(name) for name in seen])
        fitness = -self.equation.species[index].mortality
        quantities = fitness, derivative_along(fitness, self._speeds), *seen.values()
        results = [part for quantity in quantities for part in self._with_slopes(quantity, self._fields)]
        varying = [STATE.own, *(name for field in self._fields for name in _orders(field))]
        return Formulas(f"local_{index}", varying, results)

    def _pairs(self, k: int, kernel: Expr) -> Formulas:
        """List a kernel and its slope as quantities, each followed by its slopes by the partner's trait and fields."""
        own = self.equation.fields_in(kernel)
        partner, results = [STATE.partner, *map(of_partner, self.equation.partner_fields_in(kernel))], []
        for one in (kernel, derivative_along(kernel, self._speeds)):
            results += [*self._with_slopes(one, own), *(derivative(one, name) for name in partner)]
        return Formulas(f"pairs_{k}", [STATE.own, *(n for field in own for n in _orders(field)), *partner], results)

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the masses and the positions, as views of the point."""
        masses, positions = point[len(self.inputs.unknown) : -1].reshape(2, -1)
        return masses, positions

    def _changes(self, quantities: Floats, fields: Sequence[_Field], size: int) -> Floats:
        """Differentiate quantities by the entries of a point, through the inputs and the fields at the same traits."""
        count = len(self.inputs.unknown)
        changes, first = np.zeros((*quantities.shape[:2], size)), FIRST_SLOPE + count + 1
        changes[:, :, [*range(count), -1]] = quantities[:, :, FIRST_SLOPE:first]
        for k, field in enumerate(fields):
            changes += quantities[:, :, first + 2 * k : first + 2 * k + 2] @ field.changes
        return changes

    def _field(self, name: str, values: Floats, point: Floats, owners: Integers, x: Floats, changes: bool) -> _Field:
        """Sum a kernel over the atoms of its species, after the fields that it uses at `x` and at those atoms."""
        sources, routine = np.flatnonzero(owners == self._fields[name].species), self._pair_routines[name]
        masses, y = (part[sources] for part in self.split(point))
        own, theirs = (
            [self._field(inner, values, point, owners, at, changes) for inner in names]
            for names, at in zip(self._inner[name], (x, y), strict=True)
        )
        targets, partners = _columns(x, own), np.column_stack([y, *(field.orders[:, 0] for field in theirs)])
        pairs = np.hstack([targets.repeat(len(y), axis=0), np.tile(partners, (len(x), 1))])
        kernel = routine(values, pairs).reshape(len(x), len(y), 2, routine.width // 2).transpose(0, 2, 3, 1)
        sums = kernel @ masses
        orders = sums[:, [0, 1, 1], [VALUE, VALUE, ALONG]]
        if not changes:
            return _Field(orders, np.empty(0))
        found, by_masses = self._changes(sums, own, len(point)), len(self.inputs.unknown) + sources
        by_partner = kernel[:, :, -partners.shape[1] :] * masses
        found[:, :, by_masses] += kernel[:, :, VALUE]
        found[:, :, by_masses + len(owners)] += by_partner[:, :, 0]
        for k, field in enumerate(theirs, 1):  # a partner's field also changes as the partner moves
            found += by_partner[:, :, k] @ field.changes[:, 0]
            found[:, :, by_masses + len(owners)] += by_partner[:, :, k] * field.orders[:, 1]
        return _Field(orders, found)

    def _quantities(
        self, values: Floats, point: Floats, owners: Integers, index: int, x: Floats, changes: bool = False
    ) -> tuple[Floats, Sequence[_Field]]:
        """Evaluate a species' quantities and the fields at some traits."""
        fields = [self._field(name, values, point, owners, x, changes) for name in self._fields]
        routine, count = self._routines[f"local_{index}"], FIRST_WEIGHT + len(self._rows[index])
        return routine(values, _columns(x, fields)).reshape(len(x), count, routine.width // count), fields

    def landscape(self, values: Floats, point: Floats, owners: Integers, index: int, x: Floats) -> Floats:
        """Return the fitness of rare traits of a species, its slope and its curvature."""
        found = self._quantities(values, point, owners, index, x)[0]
        return found[:, [FITNESS, SLOPE, SLOPE], [VALUE, VALUE, ALONG]].T

    def feedback(self, values: Floats, point: Floats, owners: Integers, index: int, x: Floats) -> Floats:
        """Sum how much the fitness of rare traits depends on the logarithm of each scalar and each field."""
        found, fields = self._quantities(values, point, owners, index, x)
        count, slopes = len(self.inputs.unknown), found[:, FITNESS, FIRST_SLOPE:]
        by_fields = slopes[:, count + 1 :: 2] * _columns(x, fields)[:, 1::3]
        return np.abs(np.hstack([slopes[:, :count] * point[:count], by_fields])).sum(axis=1)

    def _of_atoms(self, values: Floats, point: Floats, owners: Integers, index: int) -> Floats:
        """Return the quantities of each atom of a species, and their derivatives by the point."""
        own = np.flatnonzero(owners == index)
        local, fields = self._quantities(values, point, owners, index, self.split(point)[1][own], changes=True)
        changes = self._changes(local, fields, len(point))
        changes[np.arange(len(own)), :, len(self.inputs.unknown) + len(owners) + own] += local[:, :, ALONG]
        return np.concatenate([local[:, :, VALUE, None], changes], axis=2)

    def rates(self, point: Floats, owners: Integers, parameters: Mapping[str, float], widths: Floats) -> AtomRates:
        """Evaluate the rates at a point. `widths` are those of each species' window."""
        values, masses = self.inputs.values(point, parameters), self.split(point)[0]
        count, variables = len(self.inputs.unknown), len(self.equation.environment)
        given = self._routines["direct"].once(values).reshape(-1, count + 2)
        direct = np.zeros((len(given), 1 + len(point)))
        direct[:, : count + 1], direct[:, -1] = given[:, :-1], given[:, -1]
        scalars, sizes = -np.eye(count, 1 + len(point), 1), np.zeros(count)
        scalars[:, 0] = -point[:count]
        scalars[:variables] = direct[:variables]
        fitness, slope = np.empty((2, len(owners), 1 + len(point)))
        for index, rows in enumerate(self._rows):
            own, found = np.flatnonzero(owners == index), self._of_atoms(values, point, owners, index)
            fitness[own], slope[own] = found[:, FITNESS], found[:, SLOPE]
            for row, weights in zip(rows, found[:, FIRST_WEIGHT:].transpose(1, 0, 2), strict=True):
                scalars[row] += masses[own] @ weights
                scalars[row, 1 + count + own] += weights[:, 0]
                moved = np.abs(weights[np.arange(len(own)), 1 + count + len(owners) + own])
                # A weight may vanish at an atom, so its change over a hundredth of the window adds to its size.
                sizes[row] = np.abs(masses[own]) @ (np.abs(weights[:, 0]) + widths[index] / 100 * moved)
        ends = direct[variables:].reshape(-1, 2, 1 + len(point))
        return AtomRates(scalars, fitness, slope, ends, np.maximum(sizes, np.abs(point[:count])))


@functools.lru_cache(maxsize=64)
def atom_model(equation: Equation, followed: str | None) -> AtomModel:
    return AtomModel(equation, followed)
