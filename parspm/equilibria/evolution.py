"""The evolution of one parameter: the fitness of rare mutants, and the strategies at which selection stops."""

from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.community import Community
from parspm.equilibria.diagram import SpecialPoint
from parspm.equilibria.presence import Group, Presence
from parspm.equilibria.reach import Method
from parspm.equilibria.system import STRATEGY, System, TestFunction
from parspm.errors import InputError
from parspm.model.equation import Equation
from parspm.model.terms import expressions_in
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import Solution
from parspm.numerics.spectra import eigenvalues

STRATEGIES = ("css", "branching", "repeller", "garden-of-eden")
# The number of mutants for each resident in the pairwise invasibility plot.
_MUTANTS = 41
# Fitness is differenced over this share of the range, or of eight times the trait's scale if that is less.
_CURVATURE_STEP = 1e-3
# Below these, a gradient over the whole range and a second difference of fitness are rounding.
_GRADIENT_ROUNDING, _CURVATURE_ROUNDING = 1e-13, 1e-11


def carriers(equation: Equation, trait: str) -> list[int]:
    """List the species whose own rates depend on the trait."""
    rates = [expressions_in((s.speeds, s.mortality, s.births, s.thresholds)) for s in equation.species]
    return [index for index, own in enumerate(rates) if any(trait in formula.names for formula in own)]


def evolving_group(equation: Equation, method: Method, presence: Presence, trait: str) -> Group:
    """Return the group that has the trait. Raises InputError unless its mutants can be followed through life."""
    instead = "Make the trait the state x of a model, or give the mutant a species of its own and use `follow`."
    if equation.is_linear:
        raise InputError(f"a linear model has no resident for a mutant to invade. Follow its growth_rate over {trait}.")
    if method is not Method.RENEWAL or any(seen.is_field for seen in equation.observables.values()):
        raise InputError(f"a mutant's fitness needs fixed birth states, and no hierarchy or interaction. {instead}")
    if not (species := set(carriers(equation, trait))):
        raise InputError(
            f"{trait} is in no growth, mortality, birth or transfer, so a mutant would be like the resident"
        )
    for group in presence.groups:
        if species <= group and presence.can_lack({group}) and all(isinstance(member, int) for member in group):
            return group
    raise InputError(f"{trait} must belong to one population that renews itself by births alone. {instead}")


class Evolution:
    """Adaptive dynamics (Geritz, Kisdi, Meszéna and Metz, 1998) of a trait between `low` and `high`.

    A mutant's fitness is the number of its offspring over a life, less 1, in the resident's environment.
    """

    def __init__(self, group: Group, low: float, high: float) -> None:
        self._group, self._low, self._high = group, low, high

    def is_resident(self, state: Solution[System]) -> bool:
        """Say whether the evolving group is present in a state."""
        return isinstance(state.problem, Community) and self._group not in state.problem.absent

    def _jacobian(self, state: Solution[System], point: Floats) -> tuple[Integers, Floats]:
        """Return the group's indices and its rows, whose own block is the next-generation matrix less the identity."""
        assert isinstance(state.problem, Community)
        rows = state.problem.balance.rows(self._group)
        return rows, state.problem.balance.conditions(point).jacobian[rows]

    def fitness(self, state: Solution[System], mutant: float) -> float:
        assert isinstance(state.problem, Community)
        point = np.append(state.point[:-1], mutant)
        point[np.concatenate(state.problem.balance.members)] = 0.0  # the scalars hold all that the residents do
        rows, jacobian = self._jacobian(state, point)
        return float(eigenvalues(jacobian[:, rows]).real.max())

    def tests(self, state: Solution[System]) -> dict[TestFunction, float]:
        """Evaluate the selection gradient, whose zeros are the singular strategies."""
        if not self.is_resident(state):
            return {}
        rows, jacobian = self._jacobian(state, state.point)
        roots, vectors = np.linalg.eig(jacobian[:, rows].T)
        reproductive_values, births = vectors[:, roots.real.argmax()].real, state.point[rows]
        gradient = float(reproductive_values @ jacobian[:, -1] / (reproductive_values @ births)) * (
            self._high - self._low
        )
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
