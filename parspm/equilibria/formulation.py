"""Turn a model, as it is written, into the equation that is solved at one task's parameters."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.atoms.model import atom_model
from parspm.discretisations.atoms.traits import TraitSpace
from parspm.discretisations.balance import Balance, Population
from parspm.discretisations.fluxes import with_flux_integrals
from parspm.discretisations.galerkin.first_balance import first_balance
from parspm.discretisations.galerkin.mesher import Mesher
from parspm.discretisations.galerkin.rates import galerkin_model
from parspm.discretisations.renewal.equations import Renewal
from parspm.discretisations.renewal.life import compile_kernels
from parspm.discretisations.renewal.model import renewal_model
from parspm.equilibria.compartments import find_compartments
from parspm.equilibria.conservation import Total, conserved_totals, imbalance_symbol, with_total_fixed
from parspm.equilibria.idle_states import Projection, projection_of
from parspm.equilibria.initial_totals import accurate_integral, rough_integral
from parspm.equilibria.linear import held_at_unit_mass
from parspm.equilibria.lumping import Lumping
from parspm.equilibria.presence import Presence
from parspm.equilibria.reach import Method, check_rates, check_regulated, method_for, refusal
from parspm.equilibria.sampling import Group, Samples
from parspm.equilibria.system import System
from parspm.equilibria.transient import fitted_traits
from parspm.errors import InputError
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, evaluate, symbol
from parspm.model.states import STATE, is_unbounded
from parspm.numerics.failure import Unsolved

# A total is a linear function of the followed parameter if it is off a line by less than this share of its size.
_STRAIGHT = 1e-11
# That is tried at these shares of the range. They are uneven, so that no symmetric curve passes for a line.
_SHARES = np.array([0.0, 0.19, 0.43, 0.74, 1.0])
# An imbalance above this share of a total's turnover is no discretisation error: the total is not conserved there.
_MOST_IMBALANCE = 1e-4


@dataclass(frozen=True)
class ParameterRange:
    """The values of a parameter to follow, or over which it evolves. Every branch has a point at those in `at`."""

    parameter: str
    low: float
    high: float
    evolves: bool = False
    at: Sequence[float] = ()
    is_logarithmic: bool = False


class Formulation:
    """The `equation` to solve, whose parameters have the task's values. Raises InputError if it is out of reach.

    It differs from the `written` one in that a linear model has a fixed mass, idle states may be left out,
    compartments are variables, fluxes are integrals, and conserved `totals` are fixed.
    """

    def __init__(self, written: Equation, parameters: Mapping[str, float], followed: ParameterRange | None) -> None:
        check_rates(written)
        self.written, self.followed, self.name = written, followed, followed.parameter if followed else None
        #: The ends and the middle of the followed parameter's range.
        self._values = np.linspace(followed.low, followed.high, 3).tolist() if followed else [0.0]
        equation = replace(held_at_unit_mass(written) if written.is_linear else written, parameters=dict(parameters))
        self._projection = projection_of(equation, Samples(equation, self.ranges(equation)))
        if not self._projection:
            self._formulate(equation)
        elif self._is_solvable_whole(equation, self._projection):
            self._projection = None
        else:
            self._formulate(self._projection.equation)

    def _formulate(self, equation: Equation) -> None:
        self.lumping = Lumping(equation, find_compartments(equation, Samples(equation, self.ranges(equation))))
        numbers = self.lumping.initial_numbers(self._at(self._values[len(self._values) // 2]), rough_integral)
        self.equation = with_flux_integrals(
            replace(self.lumping.equation, parameters={**equation.parameters, **numbers})
        )
        self.totals: list[Total] = []
        if not self.written.is_linear:
            self._fix_totals()
        if not any(one.is_positive for one in self.totals):
            check_regulated(self.written)
        self.method = method_for(self.equation)

    def _is_solvable_whole(self, equation: Equation, projection: Projection) -> bool:
        """Formulate the model with its idle states, and say whether that gives their distribution at a fair cost.

        A density is not worth having for a constant state, nor for one that is reset at birth and has no bound.
        """
        try:
            self._formulate(equation)
        except InputError:
            return False
        for index, axis in projection.dropped if self.method is Method.GALERKIN else ():
            state, places = equation.species[index].states[axis], equation.arrival_states(index, axis)
            is_inherited = any(place is None or STATE.occurs_in(place) for place in places)
            if (state.growth, state.diffusion) == (ZERO, ZERO) or (is_unbounded(state.domain) and not is_inherited):
                return False
        return True

    @property
    def idle_states(self) -> list[tuple[int, int]]:
        """The species and the axis of each state that has no effect and is left out."""
        return self._projection.dropped if self._projection else []

    @functools.cached_property
    def unknown_states(self) -> set[tuple[int, int]]:
        """The species and the axis of each state whose distribution is not computed."""
        unplaced = [one.species for one in self.lumping.compartments if not one.is_placed]
        return {*self.idle_states, *itertools.product(unplaced, range(self.written.axes))}

    def ranges(self, equation: Equation) -> dict[str, Any]:
        """Return an equation's parameters, with the followed one as the two ends of its range."""
        followed = self.followed
        return {**equation.parameters, **({followed.parameter: (followed.low, followed.high)} if followed else {})}

    def _at(self, value: float) -> dict[str, float]:
        return {**self.lumping.written.parameters, **({self.name: value} if self.name else {})}

    def _fix_totals(self) -> None:
        """Hold each conserved total at its initial value, which may rise in step with the followed parameter."""
        free = self.equation
        totals = conserved_totals(free, self.ranges(free))
        if self.name and len(conserved_totals(free, {**free.parameters, self.name: self._values[1]})) > len(totals):
            raise refusal("model", f"it conserves a total whose weights change with {self.name}; a [sweep] can vary it")
        places = np.interp(_SHARES, (0, 1), (self._values[0], self._values[-1])) if self.name else np.zeros(1)
        for conserved in totals:
            amounts, number = [self._initial_total(conserved, place) for place in places.tolist()], len(self.totals)
            if conserved.is_positive and not any(amounts):
                continue  # its members are absent for ever
            given, value = {f"total {number}": amounts[0]}, symbol(f"total {number}")
            if self.name and len(set(amounts)) > 1:
                slope = (amounts[-1] - amounts[0]) / (self._values[-1] - self._values[0])
                line = amounts[0] + slope * (places - places[0])
                if np.abs(line - amounts).max() > _STRAIGHT * max(map(abs, amounts)):
                    raise refusal("model", f"its conserved total is not a linear function of {self.name}")
                given = {f"total {number}": amounts[0] - slope * self._values[0], f"slope of total {number}": slope}
                value += symbol(f"slope of total {number}") * symbol(self.name)
            equation = replace(self.equation, parameters={**self.equation.parameters, **given})
            self.equation = with_total_fixed(equation, number, conserved, value)
            self.totals.append(conserved)

    def _initial_total(self, conserved: Total, value: float) -> float:
        values = self._at(value) | self.lumping.initial_numbers(self._at(value), accurate_integral)
        found = 0.0
        for part in conserved.parts:
            if isinstance(part.member, str):
                found += part.factor * evaluate(self.equation.environment[part.member].initial, values)
            else:
                found += part.factor * accurate_integral(self.equation.species[part.member], part.weight, values)
        return found

    @functools.cached_property
    def presence(self) -> Presence:
        labels = {one.name: self.written.species[one.species].name for one in self.lumping.compartments}
        positive: list[Group] = [one.members for one in self.totals if one.is_positive]
        return Presence(self.equation, self.ranges(self.equation), labels, positive)

    def compile(self) -> None:
        if self.method is Method.RENEWAL:
            renewal_model(self.equation, self.name)
            compile_kernels()
        elif self.method is Method.ATOMS:
            atom_model(self.equation, self.name)
        else:
            galerkin_model(self.equation, self.name)

    def discretisation(self, tolerance: float, poll: Callable[[], None] = lambda: None) -> Balance | TraitSpace:
        """Set up the first discretisation, fitted to the ends and the middle of the range."""
        parameters = self.equation.parameters
        if self.method is Method.RENEWAL:
            return Renewal(renewal_model(self.equation, self.name), parameters, self._values, tolerance)
        if self.method is Method.ATOMS:
            return fitted_traits(atom_model(self.equation, self.name), parameters, self.presence, self._values)
        return first_balance(Mesher(galerkin_model(self.equation, self.name), parameters, self._values, poll))

    def as_written(self, population: Population) -> Population:
        """Return a solution with a measure for each written species. Raises Unsolved if it is not a true state."""
        for number, conserved in enumerate(self.totals):
            if abs(population.scalars[imbalance_symbol(number)]) > _MOST_IMBALANCE * (conserved.rate or np.inf):
                raise Unsolved("a total that seemed to be conserved is not so at this state")
        measures = self.lumping.measures(population.measures, population.scalars)
        if self._projection:
            measures = self._projection.measures(measures, population.scalars)
        return Population(measures, population.scalars)

    def measures(self, system: System, point: Floats) -> Sequence[Measure]:
        """Return each written species of a solution as particles that can be read as a density."""
        if not (self.lumping.compartments or self._projection):
            return system.measures(point)
        return self.as_written(Population(system.measures(point), system.population(point).scalars)).measures
