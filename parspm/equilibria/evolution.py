"""The evolution of one parameter: the fitness of rare mutants, and the strategies at which selection stops."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.fluxes import with_flux_integrals
from parspm.discretisations.renewal.equations import Renewal
from parspm.discretisations.renewal.model import RenewalModel, renewal_model
from parspm.equilibria.community import Community
from parspm.equilibria.diagram import SpecialPoint
from parspm.equilibria.formulation import Formulation
from parspm.equilibria.lumping import Lumping
from parspm.equilibria.mutants import evolving_group, mutant_equation, resident_symbol
from parspm.equilibria.system import STRATEGY, System, TestFunction
from parspm.model.expression import evaluate
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import Solution
from parspm.numerics.pencils import eliminated
from parspm.numerics.spectra import eigenvalues

STRATEGIES = ("css", "branching", "repeller", "garden-of-eden")  # css is a continuously stable strategy
# The number of mutants for each resident in the pairwise invasibility plot.
_MUTANTS = 41
# Fitness is differenced over this share of the range, or of eight times the trait's scale if that is less.
_CURVATURE_STEP = 1e-3
# Below these, a gradient over the whole range and a second difference of fitness are rounding.
_GRADIENT_ROUNDING, _CURVATURE_ROUNDING = 1e-13, 1e-11
# A mutant that equals the resident has a fitness of zero, up to this share of the terms that cancel in it.
_OWN_FITNESS = 1e-6


class Evolution:
    """Adaptive dynamics (Geritz, Kisdi, Meszéna and Metz, 1998) of the followed parameter.

    A mutant's fitness is the Perron root of its block of the Jacobian, in the model that `mutants` writes. That is the
    number of its offspring over a life, less 1. Raises InputError if the model gives a mutant no fitness.
    """

    def __init__(self, formulation: Formulation, tolerance: float) -> None:
        assert formulation.followed
        self._formulation, self._tolerance, self._trait = formulation, tolerance, formulation.followed.parameter
        self._low, self._high = formulation.followed.low, formulation.followed.high
        group, compartments = evolving_group(formulation, self._trait), formulation.lumping.compartments
        self._lumping = Lumping(mutant_equation(formulation, group, self._trait), compartments)
        self._compartments = [one for one in compartments if one.species in group]
        variables = [member for member in group if isinstance(member, str)] + [one.name for one in self._compartments]
        species = [k for k, index in enumerate(self._lumping.kept) if index in group]
        self._group = frozenset[int | str]([*species, *variables])

    def compiled(self) -> RenewalModel:
        parameters = {**self._lumping.equation.parameters, **self._lumping.written.parameters}
        return renewal_model(with_flux_integrals(replace(self._lumping.equation, parameters=parameters)), self._trait)

    @functools.cached_property
    def _mutants(self) -> Renewal:
        values = np.linspace(self._low, self._high, 3).tolist()
        return Renewal(self.compiled(), self._formulation.equation.parameters, values, self._tolerance)

    def is_resident(self, state: Solution[System]) -> bool:
        """Say whether the evolving group is present in a state."""
        return isinstance(state.problem, Community) and not self._group.isdisjoint(state.problem.present)

    def _without_mutants(self, state: Solution[System]) -> Floats:
        """Return the point of the mutant's model at which there are only a state's residents."""
        assert isinstance(state.problem, Community)
        residents, mutants = state.problem.balance, self._mutants
        scalars = self._formulation.lumping.scalars(residents.inputs.named(state.point, residents.parameters))
        scalars |= {resident_symbol(name): value for name, value in scalars.items()}
        point, unknown = np.zeros(mutants.size), mutants.inputs.unknown
        for k, name in enumerate(unknown):
            if resident_symbol(name) not in unknown:  # otherwise it is the mutant's
                point[k] = scalars.get(name, 0.0)
        for index in set(range(len(residents.members))) - self._group:
            point[mutants.members[index]] = state.point[residents.members[index]]
        point[mutants.rows(self._group)], point[-1] = 0.0, state.parameter
        return point

    def _block(self, point: Floats) -> Floats:
        """Return the mutant's rows of the Jacobian, by its own amounts and then by the trait, without its integrals."""
        rows, integrals = self._mutants.rows(self._group), self._mutants.integrals(self._group)
        places = np.concatenate([rows, [-1], integrals])
        block = self._mutants.conditions(point).jacobian[np.ix_(places, places)]
        return eliminated(block, np.arange(len(places)) <= len(rows))[:-1]

    def _lifetimes(self, point: Floats) -> Floats:
        """Return the factors that make the mutant's columns count per newborn: a compartment's mean stay, or 1."""
        values, rows = self._mutants.inputs.named(point, self._mutants.parameters), self._mutants.rows(self._group)
        found, written = np.ones(self._mutants.size), self._lumping.written
        for one in self._compartments:
            loss = evaluate(one.at(written.species[one.species].mortality), self._lumping.scalars(values))
            if written.gains_particles(one.species) and loss > 0:
                found[self._mutants.inputs.unknown.index(one.name)] = 1 / loss
        return found[rows]

    def fitness(self, state: Solution[System], mutant: float) -> float:
        point = self._without_mutants(state)
        point[-1] = mutant
        return float(eigenvalues(self._block(point)[:, :-1] * self._lifetimes(point)).real.max())

    def tests(self, state: Solution[System]) -> dict[TestFunction, float]:
        """Evaluate the selection gradient, whose zeros are the singular strategies."""
        if not self.is_resident(state):
            return {}
        point, rows = self._without_mutants(state), self._mutants.rows(self._group)
        roots, vectors = np.linalg.eig((block := self._block(point)[:, :-1]) * (lifetimes := self._lifetimes(point)))
        leading = roots.real.argmax()
        if abs(roots[leading]) > _OWN_FITNESS * max(1.0, np.abs(block * lifetimes).max()):
            raise Unsolved(f"a mutant that equals the resident has the fitness {roots[leading].real:.3g}, and not 0")
        reproductive_values, point[rows] = np.linalg.inv(vectors)[leading], (lifetimes * vectors[:, leading]).real
        # The mutant's model is linear, so one step of Newton's method gives these amounts their integrals.
        linear, integrals = self._mutants.conditions(point), self._mutants.integrals(self._group)
        point[integrals] -= np.linalg.solve(linear.jacobian[np.ix_(integrals, integrals)], linear.residual[integrals])
        gradient = float((reproductive_values @ self._block(point)[:, -1]).real) * (self._high - self._low)
        return {TestFunction(STRATEGY): gradient if abs(gradient) > _GRADIENT_ROUNDING else 0.0}

    def kind(self, special: SpecialPoint) -> str:
        """Classify a singular strategy by its convergence stability and by whether it can be invaded.

        Raises Unsolved if fitness is too flat to tell.
        """
        state = special.node.solution
        step = _CURVATURE_STEP * min(self._high - self._low, 8 * state.scales[-1])
        lower, same, higher = (self.fitness(state, state.parameter + k * step) for k in (-1, 0, 1))
        if abs(curvature := lower + higher - 2 * same) < _CURVATURE_ROUNDING:
            raise Unsolved("fitness is flat there, so it has none of the four types")
        if special.rises:
            return "garden-of-eden" if curvature < 0 else "repeller"
        return "css" if curvature < 0 else "branching"

    def invasibility(self, state: Solution[System]) -> Sequence[tuple[float, float, float]]:
        """List rows of the resident, a mutant and its fitness, which is NaN if the mutant's life cannot be followed."""
        rows = []
        for mutant in np.linspace(self._low, self._high, _MUTANTS).tolist():
            try:
                rows.append((state.parameter, mutant, self.fitness(state, mutant)))
            except (Unsolved, np.linalg.LinAlgError):
                rows.append((state.parameter, mutant, np.nan))
        return rows
