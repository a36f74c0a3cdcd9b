"""Estimate what a step costs, in units of one particle's step in a simple model."""

import functools
from dataclasses import dataclass

from parspm.model.equation import Equation
from parspm.model.expression import ZERO
from parspm.solver.methods import spread_points
from parspm.solver.operators.observing import has_one_state_each
from parspm.solver.running.compiled import Compiled
from parspm.solver.settings import Settings


@dataclass(frozen=True)
class _Costs:
    """These are rough costs of the parts of a step. Unless it says otherwise, each is for one particle."""

    overhead: int = 100  # A step costs this much without any particle.
    spread_point: int = 12  # Each point of a density of newcomers costs this, however many particles there are.
    threshold: int = 3  # Each threshold is tested.
    switch: int = 10  # Transfers that keep the state cost this for each species that they lead to.
    grid_axis: int = 8  # Mass is passed along each diffusing axis of a grid.
    split_axis: int = 3  # Without a grid, each diffusing axis adds so many particles to reconstruct.
    reconstruction: tuple[int, int] = (10, 150)  # It costs this in one state, and in several.
    offspring: tuple[int, int] = (4, 25)  # In several states, each offspring is also sorted into a box.
    stored_pair: int = 4  # An interaction is read from a stored matrix.
    max_rank: int = 64  # Any other interaction in one state is counted as two products of at most this rank.


_COSTS = _Costs()


def step_effort(compiled: Compiled, settings: Settings, count: int) -> float:
    """Return the cost of one step with `count` particles."""
    program, equation = compiled.program, compiled.program.equation
    offspring = _COSTS.offspring[equation.axes > 1] * equation.fan_out(settings.points)
    if not all(map(has_one_state_each, program.pairs.values())):
        interaction = count
    else:
        interaction = _COSTS.stored_pair if program.matrices else 2 * min(count, _COSTS.max_rank)
    each = compiled.weight + offspring + _kernel_cost(equation) + len(program.pairs) * interaction
    return float(_COSTS.overhead + count * each + _COSTS.spread_point * spread_points(equation, settings))


@functools.lru_cache(maxsize=64)
def _kernel_cost(equation: Equation) -> float:
    """Return the cost of the shared kernels for one particle, averaged over the species."""
    costs = []
    for index, species in enumerate(equation.species):
        diffusing = sum(state.diffusion is not ZERO for state in species.states)
        cost = _COSTS.switch * (len(equation.switches_from(index)) - 1) + _COSTS.threshold * len(species.thresholds)
        if equation.has_grid(index):
            cost += _COSTS.grid_axis * diffusing
        elif diffusing or (equation.axes > 1 and equation.multiplies(index)):
            cost += _COSTS.reconstruction[equation.axes > 1] * (1 + _COSTS.split_axis * diffusing)
        costs.append(cost)
    return sum(costs) / len(costs)
