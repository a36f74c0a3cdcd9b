"""Compute fitness, and what atoms add to each integral, with their derivatives by every entry of a point."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.formulas import Formulas, compile_formulas
from parspm.discretisations.inputs import Inputs
from parspm.model.derivatives import derivative, derivative_along
from parspm.model.equation import Equation
from parspm.model.expression import ONE, Expr, symbol
from parspm.model.states import STATE

#: The quantities of a trait: its fitness, the slope of that, and then its weight in each integral of its species.
FITNESS, SLOPE, FIRST_WEIGHT = range(3)
#: Each has its value, its derivative along x, and then its slopes by the inputs and by the fields.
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


class AtomModel:
    """A model's compiled formulas for atoms. `owners` are the atoms' species.

    A point holds the scalars, the masses, the positions and the parameter. A field is an interaction's sum.
    """

    def __init__(self, equation: Equation, followed: str | None) -> None:
        self.equation, self.inputs = equation, Inputs.of(equation, followed)
        self._fields = {name: seen for name, seen in equation.observables.items() if seen.is_field}
        self._orders = [[name, f"{name} slope", f"{name} curvature"] for name in self._fields]
        self._speeds = {STATE.own: ONE} | {o[k]: symbol(o[k + 1]) for o in self._orders for k in (0, 1)}
        self._rows: list[list[int]] = []
        direct = [*(v.rate for v in equation.environment.values()), *(e for s in equation.species for e in s.domain)]
        listed = [Formulas("direct", [], [part for e in direct for part in (e, *self.inputs.slopes(e))])]
        listed += [self._local(index) for index in range(len(equation.species))]
        listed += [self._pairs(k, seen.formula) for k, seen in enumerate(self._fields.values())]
        self._routines = compile_formulas(self.inputs.names, listed)

    def _local(self, index: int) -> Formulas:
        """List a species' quantities as formulas in the trait and in each field's value, slope and curvature there."""
        seen = {n: o.formula for n, o in self.equation.observables.items() if o.species == index and not o.is_field}
        self._rows.append([self.inputs.unknown.index(name) for name in seen])
        fitness, results = -self.equation.species[index].mortality, []
        for quantity in (fitness, derivative_along(fitness, self._speeds), *seen.values()):
            results += [quantity, derivative_along(quantity, self._speeds), *self.inputs.slopes(quantity)]
            results += [derivative(quantity, name) for orders in self._orders for name in orders[:2]]
        return Formulas(f"local_{index}", [STATE.own, *(name for names in self._orders for name in names)], results)

    def _pairs(self, k: int, kernel: Expr) -> Formulas:
        """List a field's kernel and its slope in the trait, each with derivatives by both traits and the inputs."""
        results = []
        for one in (kernel, derivative(kernel, STATE.own)):
            results += [one, derivative(one, STATE.own), derivative(one, STATE.partner), *self.inputs.slopes(one)]
        return Formulas(f"pairs_{k}", [STATE.own, STATE.partner], results)

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the masses and the positions, as views of the point."""
        masses, positions = point[len(self.inputs.unknown) : -1].reshape(2, -1)
        return masses, positions

    def _quantities(
        self, values: Floats, point: Floats, owners: Integers, index: int, x: Floats
    ) -> tuple[Floats, Floats, Sequence[Floats]]:
        """Evaluate a species' quantities and the fields at some traits, and each field's kernel with its atoms."""
        masses, positions = self.split(point)
        columns, kernels = np.empty((len(x), 1 + 3 * len(self._fields))), []
        columns[:, 0] = x
        for k, seen in enumerate(self._fields.values()):
            theirs, routine = owners == seen.species, self._routines[f"pairs_{k}"]
            pairs = np.empty((len(x), np.count_nonzero(theirs), 2))
            pairs[:, :, 0], pairs[:, :, 1] = x[:, None], positions[theirs]
            kernel = routine(values, pairs.reshape(-1, 2)).reshape(*pairs.shape, routine.width // 2)
            columns[:, 1 + 3 * k : 3 + 3 * k] = masses[theirs] @ kernel[:, :, :, VALUE]
            columns[:, 3 + 3 * k] = kernel[:, :, 1, ALONG] @ masses[theirs]
            kernels.append(kernel)
        routine, count = self._routines[f"local_{index}"], FIRST_WEIGHT + len(self._rows[index])
        return routine(values, columns).reshape(len(x), count, routine.width // count), columns[:, 1::3], kernels

    def landscape(self, values: Floats, point: Floats, owners: Integers, index: int, x: Floats) -> Floats:
        """Return the fitness of rare traits of a species, its slope and its curvature."""
        found = self._quantities(values, point, owners, index, x)[0]
        return found[:, [FITNESS, SLOPE, SLOPE], [VALUE, VALUE, ALONG]].T

    def feedback(self, values: Floats, point: Floats, owners: Integers, index: int, x: Floats) -> Floats:
        """Sum how much the fitness of rare traits depends on the logarithm of each scalar and each field."""
        found, fields, _ = self._quantities(values, point, owners, index, x)
        count, slopes = len(self.inputs.unknown), found[:, FITNESS, FIRST_SLOPE:]
        return np.abs(slopes[:, :count] * point[:count]).sum(axis=1) + np.abs(slopes[:, count + 1 :: 2] * fields).sum(1)

    def _of_atoms(self, values: Floats, point: Floats, owners: Integers, index: int) -> Floats:
        """Return the quantities of each atom of a species, and their derivatives by the point."""
        count, own, (masses, positions) = len(self.inputs.unknown), np.flatnonzero(owners == index), self.split(point)
        local, _, kernels = self._quantities(values, point, owners, index, positions[own])
        found, first_field = np.zeros((*local.shape[:2], 1 + len(point))), FIRST_SLOPE + count + 1
        slopes, inputs = found[:, :, 1:], [*range(count), -1]
        found[:, :, 0], slopes[:, :, inputs] = local[:, :, VALUE], local[:, :, FIRST_SLOPE:first_field]
        slopes[np.arange(len(own)), :, count + len(owners) + own] = local[:, :, ALONG]
        for k, (seen, kernel) in enumerate(zip(self._fields.values(), kernels, strict=True)):
            theirs = np.flatnonzero(owners == seen.species)
            felt = local[:, None, :, first_field + 2 * k : first_field + 2 * k + 2] @ kernel  # atom, source, quantity
            felt = felt.transpose(0, 2, 3, 1)
            slopes[:, :, count + theirs] += felt[:, :, VALUE]
            slopes[:, :, count + len(owners) + theirs] += felt[:, :, 2] * masses[theirs]
            slopes[:, :, inputs] += felt[:, :, 3:] @ masses[theirs]
        return found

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
