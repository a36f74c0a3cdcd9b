"""The evolution of one parameter: the fitness of rare mutants, and the strategies at which selection stops."""

from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.community import Community
from parspm.equilibria.diagram import Special
from parspm.equilibria.newton import Solution
from parspm.equilibria.presence import Group, Presence
from parspm.equilibria.reach import Method
from parspm.equilibria.system import STRATEGY, Test, Unsolved, eigenvalues
from parspm.errors import InputError
from parspm.model.equation import Equation
from parspm.model.terms import expressions_in

STRATEGIES = ("css", "branching", "repeller", "garden-of-eden")
_MUTANTS = 41


def carriers(equation: Equation, trait: str) -> list[int]:
    """The species whose own rates depend on the trait."""
    rates = [expressions_in((s.speeds, s.mortality, s.births, s.thresholds)) for s in equation.species]
    return [index for index, own in enumerate(rates) if any(trait in formula.names for formula in own)]


def evolving_group(equation: Equation, method: Method, presence: Presence, trait: str) -> Group:
    """Raises InputError unless the trait belongs to one population, whose mutants can be followed through life."""
    instead = "Make the trait the state x of a model, or give the mutant a species of its own and use `follow`."
    if equation.is_linear:
        raise InputError(f"a linear model has no resident for a mutant to invade. Follow its growth_rate over {trait}.")
    if method is not Method.HISTORIES or any(seen.is_field for seen in equation.observables.values()):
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
    """A mutant's fitness is the number of its offspring over a life, less 1, in the resident's surroundings."""

    def __init__(self, group: Group, low: float, high: float) -> None:
        self._group, self._low, self._high = group, low, high

    def is_resident(self, state: Solution) -> bool:
        return isinstance(state.system, Community) and self._group not in state.system.absent

    def _jacobian(self, state: Solution, point: Floats) -> tuple[Integers, Floats]:
        """The rows of the evolving group's births. Their own block is the next-generation matrix less the identity."""
        assert isinstance(state.system, Community)
        rows = state.system.balance.rows(self._group)
        return rows, state.system.balance.conditions(point).jacobian[rows]

    def fitness(self, state: Solution, mutant: float) -> float:
        assert isinstance(state.system, Community)
        point = np.append(state.point[:-1], mutant)
        point[np.concatenate(state.system.balance.members)] = 0.0  # the scalars hold all that the residents do
        rows, jacobian = self._jacobian(state, point)
        return float(eigenvalues(jacobian[:, rows]).real.max())

    def tests(self, state: Solution) -> dict[Test, float]:
        """The selection gradient."""
        if not self.is_resident(state):
            return {}
        rows, jacobian = self._jacobian(state, state.point)
        roots, vectors = np.linalg.eig(jacobian[:, rows].T)
        worth, births = vectors[:, roots.real.argmax()].real, state.point[rows]
        gradient = float(worth @ jacobian[:, -1] / (worth @ births)) * (self._high - self._low)
        return {Test(STRATEGY): gradient if abs(gradient) > 1e-13 else 0.0}

    def kind(self, special: Special) -> str:
        """Raises Unsolved if fitness is too flat to tell."""
        state = special.node.solution
        step = 1e-3 * min(self._high - self._low, 8 * state.scales[-1])
        lower, same, higher = (self.fitness(state, state.parameter + k * step) for k in (-1, 0, 1))
        if abs(curvature := lower + higher - 2 * same) < 1e-11:
            raise Unsolved("fitness is flat there, so it has none of the four types")
        if special.rises:
            return "garden-of-eden" if curvature < 0 else "repeller"
        return "css" if curvature < 0 else "branching"

    def invasibility(self, state: Solution) -> Sequence[tuple[float, float, float]]:
        """Rows of the resident, a mutant and its fitness, which is NaN if the mutant's life cannot be followed."""
        rows = []
        for mutant in np.linspace(self._low, self._high, _MUTANTS).tolist():
            try:
                rows.append((state.parameter, mutant, self.fitness(state, mutant)))
            except (Unsolved, np.linalg.LinAlgError):
                rows.append((state.parameter, mutant, np.nan))
        return rows
